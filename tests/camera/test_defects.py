import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_suppose import PSF, deconvolve
from napari_suppose.camera import defects
from tests.camera.scenes import FWHM, OFFSET, body, exposed, measured, spots, texture

both = pytest.mark.parametrize("ndim", [2, 3])
TOP = 4095
SPECKS = {
    "hot pixels": (np.s_[..., [3, 40, 71], [4, 55, 0]], 9000),
    "a dead pixel": (np.s_[..., 17, 17], 0),
    "a speck": (np.s_[..., 35:37, 35:37], 20_000),
    "a blot": (np.s_[..., 55:58, 54:58], 20_000),
    "a cosmic ray": (np.s_[..., np.arange(10, 30), np.arange(25, 45)], 5000),
    "a hot column": (np.s_[..., 57], 1500),
}


@given(
    st.sampled_from([2, 3]),
    st.floats(1.2, 7),
    st.sampled_from([5, 300, 50_000]),
    st.integers(0, 99),
)
def test_spots_are_no_defects(ndim, fwhm, peak, seed):
    patch = measured(exposed(spots(ndim, peak, fwhm, seed), seed), fwhm).patch
    assert patch.fitted.all()
    assert not patch.clipped.any()


@both
@pytest.mark.parametrize("photons", [0.05, 0.5, 3])
def test_single_photons_on_black_are_no_defects(ndim, photons):
    counts = 5 * np.random.default_rng(0).poisson(body(ndim, photons) + spots(ndim, 4 * photons))
    patch = measured(counts).patch
    assert patch.fitted.mean() > 0.999
    assert not patch.clipped.any()


@both
def test_a_photomultipliers_pulses_are_no_defects_but_a_cosmic_ray_among_them_is(ndim):
    rng = np.random.default_rng(0)
    counts = rng.gamma(2 * rng.poisson(0.1 + body(ndim, 10)), 30).round()
    counts[..., 5, 5] = 4000
    np.testing.assert_array_equal(measured(counts).hot, counts == 4000)


@both
@pytest.mark.parametrize("speck", SPECKS)
def test_what_is_sharper_than_any_light_is_left_out(ndim, speck):
    clean = exposed(spots(ndim, 300))
    image, (where, value) = clean.copy(), SPECKS[speck]
    image[where] = value
    np.testing.assert_array_equal(measured(image).hot, image != clean)


def corrected(counts, how):
    rng, (y, x) = np.random.default_rng(1), np.indices(counts.shape[-2:]) / counts.shape[-1] - 0.5
    if how == "dark":
        return counts - rng.normal(OFFSET, 3, y.shape)
    if how == "flat":
        return (counts - OFFSET) / (1 - 0.5 * (y**2 + x**2))
    if how == "measured flat":
        return (counts - OFFSET) / rng.normal(1 - 0.5 * (y**2 + x**2), 0.003)
    if how == "bleaching":
        return counts * np.linspace(1, 1.2, len(counts)).reshape(-1, *[1] * (counts.ndim - 1))
    return counts


@both
@pytest.mark.parametrize("how", ["none", "dark", "flat", "measured flat", "bleaching"])
@pytest.mark.parametrize("specimen", ["spots", "body"])
def test_clipping_is_found_after_a_correction_and_only_where_it_is(ndim, how, specimen):
    counts = exposed(spots(ndim, 20_000) if specimen == "spots" else body(ndim, 6000))
    clipped = measured(corrected(np.minimum(counts, TOP), how)).patch.clipped
    assert clipped[counts >= TOP].mean() > 0.75  # the smallest plateaus are all rim
    assert counts[clipped].min() > 0.85 * TOP
    assert not measured(corrected(counts, how)).patch.clipped.any()


@both
@pytest.mark.parametrize("step", [100, 300, 1000, 3000])
def test_a_tile_with_a_higher_offset_is_not_clipped(ndim, step):
    image = exposed(spots(ndim, 100))
    image[..., 35:] += step
    assert not measured(image).patch.clipped.any()


@both
def test_the_padding_that_a_registration_leaves_is_left_out(ndim):
    clean = exposed(texture(ndim, 300))
    image = ndimage.shift(clean, [0, 5.5, -3][-ndim:], order=1, mode="grid-constant")
    if ndim == 3:
        image[0] = 0
    fitted = measured(image).patch.fitted
    assert image[fitted].min() > OFFSET
    assert fitted[..., 9:, :-6][3:].all()


@both
def test_values_that_are_missing_are_left_out_and_add_no_noise(ndim):
    image = exposed(texture(ndim, 300))
    whole = measured(image).noise.variance(300.0)
    image[..., 20:40, 30:45] = np.nan
    image[np.random.default_rng(0).random(image.shape) < 0.05] = np.inf
    found = measured(image)
    np.testing.assert_array_equal(found.patch.fitted, np.isfinite(image))
    assert found.noise.variance(300.0) == pytest.approx(whole, rel=0.2)


def test_a_result_counts_what_was_left_out_and_keeps_the_spots_light():
    light = spots(2, 6000)[:36, :36]
    counts = exposed(light)
    image = np.minimum(counts, TOP)
    image[[16, 33], [15, 2]] = 3000
    result = deconvolve(image, PSF.gaussian(FWHM))
    assert (result.n_hot, result.n_saturated) == (2, np.count_nonzero(counts >= TOP))
    np.testing.assert_array_equal(result.used, (image == counts) & (image < TOP))
    above = result.model.sum() - counts.sum()
    assert abs(above) < 0.15 * light.sum()


def test_a_masked_array_is_fitted_like_one_with_nan():
    image, mask = exposed(spots(2, 300))[:32, :32], np.eye(32, dtype=bool)
    masked, holed = np.ma.masked_array(image, mask), np.where(mask, np.nan, image)
    one, other = (deconvolve(each, PSF.gaussian(FWHM)).positions for each in (masked, holed))
    np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(("fwhm", "gap"), [(2.0, 3.6), (2.4, 4.5), (2.4, 3.5), (3.0, 5.0)])
def test_two_close_bright_lines_are_no_speck(fwhm, gap, ndim):
    across = np.arange(44.0) * np.ones((30, 1))
    light = sum(6000 * 0.5 ** ((2 * (across - at) / fwhm) ** 2) for at in (19, 19 + gap))
    image = np.random.default_rng(0).poisson(40 + light).astype(np.float32)
    assert not defects.remove_outliers(image[0] if ndim == 1 else image, (fwhm,) * ndim, 1).any()


@pytest.mark.parametrize("shape", [(1,), (7,), (1, 5), (2, 2), (9, 8), (3, 6, 7)])
def test_extremes_are_those_of_scipy(shape):
    values, ndim = np.random.default_rng(0).random(shape), min(len(shape), 2)
    wanted = ndimage.maximum_filter(values, 5, mode="nearest", axes=range(-ndim, 0))
    np.testing.assert_array_equal(defects.minmax_filter(np.maximum, values, ndim, reach=2), wanted)


def test_spikes_are_found_where_the_parts_of_a_large_frame_meet():
    image = np.random.default_rng(0).normal(100, 3, (700, 700)).astype(np.float32)
    rows = np.arange(3, 697)
    struck = np.zeros(image.shape, bool)
    struck[rows, rows * 37 % 690 + 5] = struck[rows + 1, rows * 37 % 690 + 5] = True
    image[struck] += 500
    found = defects.remove_outliers(image, (4.0, 4.0), 0.01)
    assert found[struck].all()
    assert np.count_nonzero(found & ~struck) < 0.05 * struck.sum()
    assert image.max() < 125
