import numpy as np
import pytest
from scipy import ndimage

from napari_suppose import PSF, deconvolve
from tests.camera.scenes import (
    FWHM,
    body,
    exposed,
    measured,
    over_the_truth,
    spots,
    texture,
)

both = pytest.mark.parametrize("ndim", [2, 3])
PLANE = (-2, -1)
FILTERS = {
    "shifted": lambda image: ndimage.shift(
        image, [0, 0.5, 0.4][-image.ndim :], order=1, mode="nearest"
    ),
    "turned": lambda image: ndimage.rotate(image, 9, PLANE, False, order=1, mode="mirror"),
    "box": lambda image: ndimage.uniform_filter(image, 3, axes=PLANE),
    "Gaussian": lambda image: ndimage.gaussian_filter(image, 0.8, axes=PLANE),
    "Gaussian, rounded": lambda image: ndimage.gaussian_filter(image, 0.8, axes=PLANE).round(),
}


@both
@pytest.mark.parametrize("specimen", [spots, texture, body])
@pytest.mark.parametrize("gain", [0.5, 8.0])
def test_white_noise_is_measured_without_bias(ndim, specimen, gain):
    light = specimen(ndim, 800)
    levels = np.quantile(light, 0.2), 400
    found = [over_the_truth(exposed(light, seed, gain), levels, gain=gain) for seed in range(6)]
    np.testing.assert_allclose(np.mean(found, axis=0), 1, rtol=0.12)


@both
@pytest.mark.parametrize("specimen", [spots, texture])
@pytest.mark.parametrize("how", FILTERS)
def test_a_filter_hides_no_noise_and_makes_no_defects(ndim, specimen, how):
    light = specimen(ndim, 300)
    image = FILTERS[how](exposed(light))
    # These filters leave the lowest frequencies as they were.
    assert 0.7 < over_the_truth(image, np.quantile(light, 0.3)) < 1.8
    found = measured(image)
    assert not found.patch.clipped.any()
    assert found.hot.mean() < 5e-4


def test_a_median_filter_hides_no_noise_where_there_is_empty_space():
    light = spots(2, 100)
    light[:, 56:] = 0
    assert 0.7 < over_the_truth(ndimage.median_filter(exposed(light), 3), 0) < 2


@pytest.mark.parametrize("order", [0, 1, 3])
def test_an_enlarged_image_has_the_noise_of_its_larger_pixels(order):
    image = ndimage.zoom(exposed(body(2, 300)), 2, order=order, grid_mode=True, mode="reflect")
    assert 0.65 < over_the_truth(image, 0, 2 * FWHM) / 4 < 1.6
    found = measured(image, 2 * FWHM)
    assert not found.patch.clipped.any()
    assert found.hot.mean() < 1e-3


@pytest.mark.parametrize("shift", [0.25, 0.5])
def test_noise_that_planes_share_is_counted(shift):
    image = ndimage.shift(exposed(spots(3, 300)), (shift, 0, 0), order=1, mode="nearest")
    assert over_the_truth(image, 0) == pytest.approx(1, rel=0.2)


def test_a_fixed_pattern_is_not_taken_for_a_filter_along_z():
    pattern = np.random.default_rng(1).normal(0, 3, (72, 72))
    assert over_the_truth(exposed(spots(3, 300)) + pattern, 0) == pytest.approx(48 / 39, rel=0.15)


@both
@pytest.mark.parametrize("flaw", ["bright", "clipped", "block"])
def test_one_flaw_leaves_the_noise_elsewhere_as_it_is(ndim, flaw):
    light = texture(ndim, 150)
    point = np.exp(-0.2 * np.square(np.indices(light.shape) - 7.3).sum(axis=0))
    image = exposed(light + 50_000 * point * (flaw != "block"))
    if flaw == "clipped":
        image = np.minimum(image, 4095)
    if flaw == "block":
        image[..., 30:34, 30:33] = 20_000
    np.testing.assert_allclose(over_the_truth(image, [10, 80]), 1, rtol=0.25)


@both
@pytest.mark.parametrize("fwhm", [1.2, 1.6])
def test_spots_hardly_wider_than_a_pixel_are_not_noise(ndim, fwhm):
    dark, lit = over_the_truth(exposed(spots(ndim, 1500, fwhm)), [0, 500], fwhm)
    assert dark == pytest.approx(1, rel=0.1)
    assert 0.5 < lit < 8  # the spots leak into every frequency, so it errs on the cautious side


def test_noise_that_is_given_is_used():
    result = deconvolve(exposed(spots(2, 300))[:32, :32], PSF.gaussian(FWHM), noise=12)
    assert result.noise.floor == pytest.approx(144)


@pytest.mark.parametrize("shape", [(4, 4), (5, 200), (2, 9, 9), (30, 4, 4)])
def test_the_smallest_images_get_a_noise_of_the_right_order(shape):
    assert 0.2 < over_the_truth(exposed(np.zeros(shape)), 0) < 4


@both
@pytest.mark.parametrize("fwhm", [1.5, 2.2, 4])
def test_the_gain_is_found_on_a_black_that_has_no_noise(ndim, fwhm):
    counts = 20 * np.random.default_rng(0).poisson(body(ndim, 100)[..., :40, :40]) + 0.0
    counts[counts > 0] += np.random.default_rng(1).integers(-9, 10, np.count_nonzero(counts))
    noise = measured(counts, fwhm).noise
    assert noise.variance(2000.0) == pytest.approx(20**2 * 100, rel=0.5)
    assert 0.05 < noise.floor / 20**2 < 1  # in photons
