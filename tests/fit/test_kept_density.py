"""A gradient result keeps its density, and all that is drawn from it agrees with its sources."""

from dataclasses import replace

import numpy as np
import pytest

from napari_suppose import PSF, SupposeError, deconvolve, histogram, picture
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.sources import PointSources
from napari_suppose.render import light_in_bins, picture_window

SLACK = {1: 0.03, 2: 0.03, 3: 0.16}  # in a volume, sources lie at four places along a cell


def fit(shape, masked=False):
    rng, psf = np.random.default_rng(0), PSF.gaussian(3.4, len(shape))
    axes = [np.arange(size) for size in shape]
    places = rng.uniform(3, np.subtract(shape, 4), (5, len(shape)))
    light = sum(psf.sample(*map(np.subtract, axes, place)) for place in places)
    roi = sum(np.ix_(*axes)) < 0.6 * sum(shape) if masked else None
    return deconvolve(rng.poisson(20 + 900 * light / light.max()), psf, roi, workers=1)


@pytest.fixture(scope="module", params=[((90,),), ((40, 44),), ((40, 44), True), ((12, 20, 22),)])
def result(request):
    return fit(*request.param)


def as_points(result):
    sources = PointSources(result.positions, result.state.margin, result.intensity)
    return replace(result, states=(replace(result.state, sources=sources),))


def test_nothing_but_the_positions_draws_all_sources():
    result = fit((12, 20, 22))
    assert result.n_sources > 4096
    for draw in (picture, histogram, light_in_bins):
        draw(result)
    assert result.model.any()
    result.sample_positions(100)
    assert "positions" not in vars(result.state.sources)
    assert len(result.positions) == result.n_sources


@pytest.mark.parametrize("bin_px", [0.5, 0.7, 3])
def test_the_density_and_its_sources_put_the_same_light_in_bins(result, bin_px):
    ours, theirs = (light_in_bins(one, bin_px).data for one in (result, as_points(result)))
    assert ours.sum() == pytest.approx(result.n_sources * result.intensity, rel=1e-4)
    assert np.abs(ours - theirs).max() < SLACK[ours.ndim] * ours.max() + 2 * result.intensity


def test_the_model_is_that_of_the_sources(result):
    assert np.abs(result.model - as_points(result).model).max() < 0.02 * result.model.max()
    assert np.nanmean(result.residual_in_noise**2) == pytest.approx(result.chi2, rel=0.05)


def test_a_histogram_comes_from_the_density_unless_the_number_of_sources_was_set(result):
    counted = histogram(replace(result, settings=Settings(result.n_sources)), 2).data
    np.testing.assert_array_equal(counted, histogram(as_points(result), 2).data)
    binned = histogram(result, 2).data
    assert binned.sum() == pytest.approx(counted.sum(), rel=1e-4)
    assert (
        np.abs(binned - counted).max() < SLACK[counted.ndim] * counted.max() + 3 * result.intensity
    )


def test_a_window_is_part_of_the_picture(result):
    whole, ndim = picture(result).data, result.psf.ndim
    window = np.nan_to_num(picture_window(result, 0.5, (7,) * ndim, (11,) * ndim))
    np.testing.assert_allclose(window, whole[(slice(7, 18),) * ndim], rtol=1e-4, atol=1e-3)


def test_a_sample_is_spread_as_the_sources_are(result):
    for one in (result, as_points(result)):
        some = one.sample_positions(150)
        assert len(some) == 150
        assert one.region.holds(some).all()
        np.testing.assert_allclose(some.mean(axis=0), one.positions.mean(axis=0), atol=0.5)
        assert one.sample_positions(10**9) is one.positions
    with pytest.raises(SupposeError, match="limit"):
        result.sample_positions(0)


def test_light_and_pixels_are_known_around_a_region():
    whole, part = fit((40, 44)), fit((40, 44), masked=True)
    assert part.window.shape == whole.window.shape == (40, 44)
    np.testing.assert_array_equal(part.window_image, whole.window_image)
    for one in (part, as_points(part)):
        around = light_in_bins(one, 1, one.window).data.sum()
        assert around == pytest.approx(light_in_bins(whole, 1).data.sum(), rel=0.03)
