import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose import PSF, SupposeError, fit_psf
from tests.psf.specimens import airy, distance, draw, expose, gaussian, lattice


@given(st.floats(1.5, 30), st.floats(1.5, 30), st.floats(-0.5, 0.5))
def test_a_gaussian_has_its_widths_and_keeps_its_light_at_any_phase(tall, wide, phase):
    psf = PSF.gaussian((tall, wide))
    assert psf.fwhm == pytest.approx((tall, wide))
    heights = psf.sample(np.array([0, tall / 2]), np.array([0, wide / 2]))
    assert heights / heights[0, 0] == pytest.approx(np.array([[1, 0.5], [0.5, 0.25]]))
    axes = (np.arange(-r, r + 1) + phase for r in psf.radius)
    assert psf.sample(*axes).sum() == pytest.approx(1, abs=3e-3)


def test_without_beads_g_is_as_large_as_the_error_says():
    psf = PSF.gaussian(4, error=0.1)
    assert psf.residual_autocorrelation.max() == pytest.approx(0.1**2 * np.sum(psf.kernel**2))


@pytest.mark.parametrize("size", [50, 130])
def test_rescaling_keeps_the_shape_in_nanometres_and_says_so(size):
    positions, shape = lattice(2, 40)
    measured = fit_psf(expose(draw(shape, positions, airy(5), 20_000)), pixel_size_nm=100).psf
    pictured = PSF.from_image(draw((41, 41), [(20, 20)], gaussian(5)), pixel_size_nm=100)
    for psf in (measured, pictured, PSF.gaussian(5, pixel_size_nm=100)):
        rescaled = psf.rescaled(size)
        assert np.multiply(rescaled.fwhm, size) == pytest.approx(np.multiply(psf.fwhm, 100), 0.01)
        assert rescaled.origin.endswith("rescaled from 100 nm pixels")
        assert psf.rescaled(100.01) is psf
    rescaled = measured.rescaled(size)
    assert distance(rescaled, airy(500 / size)) == pytest.approx(distance(measured, airy(5)), 0.05)
    before, after = (
        np.linalg.norm(psf.residual) / np.linalg.norm(psf.kernel) for psf in (measured, rescaled)
    )
    assert after == pytest.approx(before, rel=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PSF.gaussian(0.8), "fwhm is 0.8 pixels.*more magnification"),
        (lambda: PSF.gaussian(250), "Check that it is in pixels"),
        (lambda: PSF.gaussian(np.nan), "fwhm is nan"),
        (lambda: PSF.gaussian("3"), "not a finite number"),
        (lambda: PSF.gaussian((3, 3, 3)), "one for each axis"),
        (lambda: PSF.gaussian(3, ndim=0), "ndim is 0"),
        (lambda: PSF.gaussian(3, error=7), "error is 7"),
        (lambda: PSF.from_optics(60, 520, 65), "na is 60"),
        (lambda: PSF.from_optics(1.4, 0.52, 65), "in nanometres"),
        (lambda: PSF.from_optics(1.4, 520, 0), "pixel_size_nm is 0"),
        (lambda: PSF.from_optics(1.4, 520, 0.065), "of 0.065 nm.*in nanometres"),
        (lambda: PSF.from_optics(1.4, 520, 6500), "of 6500 nm.*magnification"),
        (lambda: PSF.gaussian(3).rescaled(65), "own pixel_size_nm is not known"),
        (lambda: PSF.gaussian(3, pixel_size_nm=65).rescaled(400), "between 1 and 64"),
    ],
)
def test_bad_numbers_name_their_cause(make, message):
    with pytest.raises(SupposeError, match=message):
        make()
