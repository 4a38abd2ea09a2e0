import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose import PSF, SupposeError
from tests.psf.specimens import airy, distance, draw, expose, gaussian, lattice, through_focus


@given(
    st.floats(3, 9),
    st.tuples(st.floats(-6, 6), st.floats(-6, 6)),
    st.sampled_from([1e-6, 1.0, 65_000.0]),
    st.sampled_from([airy, gaussian]),
)
def test_it_is_centred_freed_of_background_and_normalised(fwhm, shift, scale, shape):
    image = draw((96, 81), [np.add((48, 40), shift)], shape(fwhm), scale) + scale / 10
    psf = PSF.from_image(image)
    assert distance(psf, shape(fwhm)) < 0.015
    assert psf.sample(*(np.arange(-r, r + 1.0) for r in psf.radius)).sum() == pytest.approx(1, 0.01)


def test_the_centre_may_be_in_the_first_pixel():
    image = np.fft.ifftshift(draw((32, 32), [(16, 16)], gaussian((5, 3))))
    assert PSF.from_image(image).fwhm == pytest.approx((5, 3), rel=0.02)


def test_a_3d_psf_gives_its_plane_of_focus():
    psf = PSF.from_image(through_focus((48, 48), [(24, 23.5)], 4, focus=3, depth=8))
    assert psf.fwhm == pytest.approx((4, 4), rel=0.05)
    assert psf.origin.endswith("in plane 4")


def test_noise_adds_to_the_error_and_leaves_no_negative_light():
    light = draw((48, 48), [(24, 24)], gaussian(4), 300)
    clean, noisy = PSF.from_image(light), PSF.from_image(expose(light))
    assert noisy.error > 1.3 * clean.error
    assert noisy.profile.values.min() >= 0
    assert distance(noisy, gaussian(4)) < noisy.error


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (draw((84, 84), lattice(3, 24)[0], gaussian(4)), "several beads"),
        (draw((32, 32), [(1, 16)], gaussian(5)), "one whole spot"),
        (expose(np.zeros((32, 32))), "spot"),
        (draw((32, 32), [(16, 16)], gaussian(0.5)), "pixel"),
    ],
    ids=["beads", "cut off", "noise", "one pixel"],
)
def test_what_is_no_psf_is_refused(image, message):
    with pytest.raises(SupposeError, match=message):
        PSF.from_image(image)
