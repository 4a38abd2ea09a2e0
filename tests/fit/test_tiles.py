"""Regions that are fitted in several tiles, by either method."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks import specimens
from napari_suppose import Noise, Search, deconvolve, histogram
from napari_suppose.fit import default
from napari_suppose.fit.grid import pixel_grid
from napari_suppose.fit.tiles.tiling import PIXEL_MARGIN, tiles_of
from napari_suppose.geometry.region import Region
from tests.fit.scenes import EXACT, fibres, shoot

SIZE = 110
SHOT = fibres(SIZE, haze=0.2)
STRIP = np.s_[:8, :]  # three tiles that a genetic search finishes soon
METHODS = pytest.mark.parametrize("method", ["hybrid", "genetic"])


def fit(image=SHOT.image, side=12, **options):
    """With tiles of this many FWHM, and few sources for a genetic search."""
    if options.get("method") == "genetic":
        options = {"n_sources": 600} | options
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(default.TILE_SIDE, 2, side)
        return deconvolve(image, EXACT, **options)


def picture(result):
    return result.intensity * specimens.draw(result.positions, SIZE, specimens.detail_of(SHOT))


@pytest.fixture(scope="module", params=["hybrid", "genetic"])
def result(request):
    return fit(roi=STRIP, method=request.param, workers=3)


@given(st.lists(st.integers(4, 150), min_size=1, max_size=3), st.floats(2, 6))
def test_the_cores_cover_a_window_once_and_the_shares_add_up_to_one(shape, fwhm):
    covered, shares = np.zeros(shape, int), np.zeros(shape)
    for tile in tiles_of(shape, Region.of(None, tuple(shape)), [fwhm] * len(shape), 12, 3):
        covered[tile.core.slices] += 1
        shares[tile.window.slices] += tile.share(pixel_grid(tile.window.shape))
    assert (covered == 1).all()
    np.testing.assert_allclose(shares, 1, atol=1e-5)


def test_the_joins_do_not_show():
    """Along them, the error is that of a fit in one piece."""
    joins = np.zeros((SIZE, SIZE), dtype=bool)
    tiles = tiles_of(joins.shape, Region.of(None, joins.shape), EXACT.fwhm, 12, PIXEL_MARGIN)
    assert len(tiles) > 3
    for start in {tile.core.start[0] for tile in tiles} - {0}:
        joins[start - 3 : start + 3] = joins[:, start - 3 : start + 3] = True
    joins = joins.repeat(specimens.ZOOM, 0).repeat(specimens.ZOOM, 1)
    truth = SHOT.light * specimens.draw(SHOT.truth, SIZE, specimens.detail_of(SHOT))
    tiled, whole = (np.linalg.norm((picture(fit(side=s)) - truth)[joins]) for s in (12, 99))
    assert tiled < 1.1 * whole


def test_one_alpha_explains_the_whole_region(result):
    assert result.residual_in_noise.std() == pytest.approx(1, abs=0.15)
    assert result.model.sum() == pytest.approx(result.image.sum(), rel=0.01)
    assert not result.warnings


def test_the_number_of_workers_does_not_matter(result):
    alone = fit(roi=STRIP, method=result.settings.method, workers=1)
    np.testing.assert_array_equal(alone.positions, result.positions)


@METHODS
def test_n_and_the_light_are_those_of_the_whole_region_in_every_state(method):
    result = fit(roi=STRIP, n_sources=601, method=method, explore=True)
    assert [len(state.positions) for state in result.states] == [601] * 7
    lights = [state.intensity for state in result.states]
    assert lights == pytest.approx([result.intensity] * 7, rel=0.1)


@METHODS
def test_empty_and_blank_tiles_get_no_sources(method):
    image = shoot(specimens.line([20, 20], 0.3, 20), SIZE).image
    image[65:] = np.nan
    result = fit(image, method=method)
    assert np.quantile(result.positions, 0.99) < 35
    assert result.positions[:, 0].max() < 70
    assert np.isfinite(result.model).all()


@pytest.mark.parametrize("n_sources", [None, 4000])
def test_stop_keeps_the_tiles_that_are_done_and_leaves_the_others_out(n_sources, monkeypatch):
    monkeypatch.setattr(default, "MAX_WORKING_BYTES", 0)  # so that no tile runs far ahead
    cancel = threading.Event()
    result = fit(
        n_sources=n_sources,
        search=Search(max_generations=100),
        workers=1,
        progress=lambda _: cancel.set(),
        cancel=cancel,
    )
    assert result.stop_reason == "stopped"
    assert "stopped early" in result.doubts
    assert result.used[:30, :30].all()
    assert not result.used[60:].any()
    assert 0 < result.positions[:, 0].max() < 70


def fit_a_wide_body(**options):
    """The result, and the counts in bins of 10 pixels in the middle of a disc of 500."""
    inside = np.hypot(*np.indices((SIZE, SIZE)) - 55.0) < 46
    light = 500 * ndimage.gaussian_filter(inside.astype(float), EXACT.profile.sigma)
    image = np.random.default_rng(0).poisson(100 + light)
    result = fit(image, noise=Noise(100, 1, 100), **options)
    return result, histogram(result, 10).data[3:8, 3:8] / 100


@pytest.mark.parametrize("background", ["auto", "constant"])
def test_a_body_wider_than_a_tile_is_whole_and_even(background):
    result, middle = fit_a_wide_body(background=background)
    np.testing.assert_allclose(middle, 500, rtol=0.08)
    np.testing.assert_allclose(result.background, 100, atol=10)
    assert result.noise.variance(600) == pytest.approx(600)


def test_a_genetic_search_takes_no_wide_body_for_its_constant():
    _, middle = fit_a_wide_body(method="genetic", background="constant", n_sources=6000)
    assert middle.mean() == pytest.approx(500, rel=0.05)
