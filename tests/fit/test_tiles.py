import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks import specimens
from benchmarks.whole_images import seam_ratio
from napari_suppose import Noise, deconvolve, histogram
from napari_suppose.fit.tiles.tiling import TILE_SIDE, split
from napari_suppose.geometry.region import Region
from tests.fit.scenes import EXACT, fibres, shoot


@pytest.fixture(scope="module")
def shot():
    return fibres(310, haze=0.2)


@pytest.fixture(scope="module")
def result(shot):
    return deconvolve(shot.image, EXACT, workers=2)


@given(st.integers(4, 700), st.integers(4, 700), st.sampled_from(["hybrid", "genetic"]))
def test_tiles_cover_a_region_once(rows, columns, method):
    mask = np.tri(rows, columns, dtype=bool)
    covered = np.zeros(mask.shape, int)
    for tile in split(Region.of(mask, mask.shape), EXACT, method):
        covered[tile.slices] += tile.pixels
    np.testing.assert_array_equal(covered, mask)


def test_the_joins_do_not_show(shot, result):
    assert len(split(result.region, EXACT, "hybrid")) == 9
    assert specimens.cloud_error(result.positions, shot) < 0.25
    assert seam_ratio(result, shot) < 1.1


def test_one_alpha_explains_the_whole_image(shot, result):
    light = shot.light * np.count_nonzero(result.region.holds(shot.truth))
    assert result.intensity * result.n_sources == pytest.approx(light, rel=0.03)
    assert result.residual_in_noise.std() == pytest.approx(1, abs=0.1)
    assert not result.warnings


def test_the_number_of_workers_does_not_matter(shot, result):
    alone = deconvolve(shot.image, EXACT, workers=1)
    np.testing.assert_array_equal(alone.positions, result.positions)


def test_n_is_for_the_whole_region_in_every_state(shot):
    result = deconvolve(shot.image, EXACT, np.s_[:40, :], 9001, explore=True)
    assert [len(state.positions) for state in result.states] == [9001] * 7
    assert result.chi2 < 1.3


def test_empty_and_blank_tiles_get_no_sources():
    image = shoot(specimens.line([50, 50], 0.3, 60), 310).image
    image[200:] = np.nan
    result = deconvolve(image, EXACT)
    assert result.positions.max() < 90
    assert np.isfinite(result.model).all()
    assert not result.warnings


@pytest.mark.parametrize("n_sources", [None, 50_000])
def test_stop_keeps_the_tiles_that_are_done(shot, n_sources):
    cancel = threading.Event()
    result = deconvolve(
        shot.image,
        EXACT,
        None,
        n_sources,
        workers=1,
        progress=lambda _: cancel.set(),
        cancel=cancel,
    )
    assert result.stop_reason == "stopped"
    assert "never reached are empty" in result.doubts["stopped early"]
    assert 0 < np.ptp(result.positions, axis=0).max() < 105
    assert result.intensity * result.n_sources < shot.light * len(shot.truth) / 4


@pytest.mark.parametrize("background", ["auto", "constant"])
def test_a_body_wider_than_a_tile_is_whole_and_even(monkeypatch, background):
    monkeypatch.setitem(TILE_SIDE, "hybrid", 14)
    inside = np.hypot(*np.indices((144, 144)) - 72.0) < 62
    light = 500 * ndimage.gaussian_filter(inside.astype(float), EXACT.profile.sigma)
    image = np.random.default_rng(0).poisson(100 + light)
    result = deconvolve(image, EXACT, background=background, noise=Noise(100, 1, 100))
    middle = histogram(result, 8).data[4:14, 4:14] / 64
    np.testing.assert_allclose(middle, 500, rtol=0.08)
    np.testing.assert_allclose(result.background, 100, atol=5)
    np.testing.assert_allclose(result.image, image)
    assert result.noise.variance(600) == pytest.approx(600)
    assert (result.background_kind, result.warnings) == ("constant", [])
