"""The noise, and the pixels that are left out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks import specimens
from napari_suppose import PSF, deconvolve
from tests.fit.scenes import EXACT, fibres, measured, pair


@pytest.mark.parametrize("gain", [0.5, 8.0])
def test_noise_that_grows_with_the_signal_is_measured(gain):
    noise = measured(gain * fibres(96).image + 500).noise
    photons = np.array([100.0, 1000.0])
    np.testing.assert_allclose(
        noise.variance(gain * photons + 500), gain**2 * (photons + 4), rtol=0.2
    )


def test_noise_is_found_in_a_resampled_image():
    image = ndimage.zoom(np.random.default_rng(0).normal(0, 10, (64, 64)), 2, order=3)
    sigma = np.sqrt(measured(image, PSF.gaussian(8)).noise.floor)
    assert sigma == pytest.approx(20, rel=0.25)  # of white noise with the same low frequencies


def test_noise_that_is_given_is_used():
    assert deconvolve(pair().image, EXACT, noise=12).noise.floor == pytest.approx(144)


@given(st.floats(1.5, 8), st.sampled_from([5, 300, 50_000]), st.integers(0, 99))
def test_puncta_are_not_taken_for_defects(fwhm, peak, seed):
    truth = specimens.puncta(30, np.random.default_rng(seed))
    shot = specimens.photograph(truth, 30, specimens.Microscope(fwhm, peak, 1, 0), seed)
    assert measured(shot.image, PSF.gaussian(fwhm)).patch.fitted.all()


def spoil_by_hot_pixels(image):
    image[[3, 15, 31], [4, 14, 0]] = 60_000
    return 3, 0


def spoil_by_saturation(image):
    clipped = np.count_nonzero(image >= 1800)
    np.minimum(image, 1800, out=image)
    return 0, clipped


def spoil_by_nan(image):
    image[np.random.default_rng(0).random(image.shape) < 0.15] = np.nan
    image[0, 0] = np.inf
    return 0, 0


def spoil_by_padding(image):
    image[:, :4] = 0
    image[:, 4] /= 2
    return 0, 0


@pytest.mark.parametrize(
    "spoil", [spoil_by_hot_pixels, spoil_by_saturation, spoil_by_nan, spoil_by_padding]
)
def test_bad_pixels_are_left_out_and_counted(spoil):
    shot = pair()
    image = shot.image.copy()
    counted = spoil(image)
    result = deconvolve(image, EXACT)
    assert (result.n_hot, result.n_saturated) == counted
    np.testing.assert_array_equal(result.used, image == shot.image)
    assert specimens.cloud_error(result.positions, shot) < 0.3


def test_a_masked_array_is_fitted_like_one_with_nan():
    image = pair().image
    mask = np.eye(32, dtype=bool)
    masked, holed = np.ma.masked_array(image, mask), np.where(mask, np.nan, image)
    np.testing.assert_array_equal(
        deconvolve(masked, EXACT).positions, deconvolve(holed, EXACT).positions
    )
