import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.region import Region
from napari_suppose.render import histogram, sources_window, spheres
from tests.clouds import result_of


def moments(picture, axis):
    along = picture.data.sum(axis=tuple(set(range(picture.data.ndim)) - {axis}), dtype=float)
    mean = np.average(picture.axes[axis], weights=along)
    return mean, np.average((picture.axes[axis] - mean) ** 2, weights=along)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    ndim=st.integers(1, 3),
    start=st.integers(0, 50),
    size=st.integers(1, 20),
    bin_px=st.floats(0.1, 30),
    diameter=st.floats(0.01, 25),
)
def test_both_pictures_keep_the_light_even_at_the_edge(ndim, start, size, bin_px, diameter):
    bin_px = max(bin_px, 0.8 * (ndim - 2))
    region = Region((start,) * ndim, (size,) * ndim)
    shares = np.vstack([np.random.default_rng(0).random((40, ndim)), [[0] * ndim, [0.999] * ndim]])
    result = result_of(start - 0.5 + size * shares, region, intensity=7.5)
    for picture in histogram(result, bin_px), spheres(result, diameter, bin_px):
        assert picture.data.dtype == np.float32
        assert picture.data.min() >= 0
        assert picture.data.sum(dtype=float) == pytest.approx(42 * 7.5, rel=1e-4)


def test_a_source_lands_in_the_bin_that_covers_it():
    picture = histogram(result_of([[10.3, 24.9]], Region((8, 20), (6, 7))))
    assert picture.data.shape == (12, 14)
    assert picture.origin == (7.75, 19.75)
    row, column = np.argwhere(picture.data)[0]
    assert (picture.axes[0][row], picture.axes[1][column]) == (10.25, 24.75)


def test_pictures_of_different_regions_share_one_grid():
    first, second = (
        histogram(result_of(np.empty((0, 2)), Region(start, (9, 9))), 0.7)
        for start in [(0, 0), (13, 31)]
    )
    steps = np.subtract(second.origin, first.origin) / 0.7
    np.testing.assert_allclose(steps, np.round(steps), atol=1e-9)


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(("diameter", "bin_px"), [(1.5, 0.5), (4, 0.5), (4, 0.1)])
def test_a_sphere_sits_on_its_source_and_has_a_solid_spheres_width(ndim, diameter, bin_px):
    region, variances = Region((0,) * ndim, (20,) * ndim), []
    for place in 9 + bin_px * np.arange(0.05, 1, 0.1):
        mean, variance = moments(spheres(result_of([[place] * ndim], region), diameter, bin_px), 0)
        assert mean == pytest.approx(place, abs=1e-3)
        variances.append(variance)
    width = np.sqrt(np.mean(variances) - bin_px**2 / 12)
    assert width == pytest.approx(diameter / np.sqrt(20), rel=0.05)


def test_a_filament_does_not_fade_at_the_edge():
    line = np.column_stack([np.linspace(-0.495, 9.495, 1000), np.full(1000, 5.0)])
    along = spheres(result_of(line, Region((0, 0), (10, 10))), 3).data.sum(axis=1)
    np.testing.assert_allclose(along, along.mean(), rtol=0.01)


def test_no_sources_give_a_black_picture():
    result = result_of(np.empty((0, 2)), Region((0, 0), (5, 5)), intensity=0.0)
    assert not histogram(result).data.any()
    assert not spheres(result, 2).data.any()


@pytest.mark.parametrize("bad", [0, -1, float("nan"), float("inf"), 1e-7, 1e-300, 1e30, "0.5"])
def test_an_absurd_bin_is_refused(bad):
    with pytest.raises(SupposeError, match="bin_px"):
        histogram(result_of([[1, 1]], Region((0, 0), (50, 50))), bad)


@pytest.mark.parametrize("bad", [0, -1, float("nan"), 1e5, None])
def test_an_absurd_sphere_is_refused(bad):
    with pytest.raises(SupposeError, match="diameter_px"):
        spheres(result_of([[1, 1]], Region((0, 0), (50, 50))), bad)


@pytest.mark.parametrize("diameter", [None, 1.5, 7.0])
def test_a_window_shows_its_part_of_the_whole_picture(diameter):
    positions = np.random.default_rng(0).uniform(0, 39, (3000, 2))
    result = result_of(positions, Region((0, 0), (40, 40)), intensity=3.0)
    whole = histogram(result, 0.4) if diameter is None else spheres(result, diameter, 0.4)
    window = sources_window(result, 0.4, (0, 41), (20, 9), diameter)
    np.testing.assert_allclose(window, whole.data[:20, 41:50], atol=1e-4)
