"""Many regions as one picture, painted a window at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose.geometry.region import Region
from napari_suppose.plugin.deconvolve_dock.mosaic import Cloud, Mosaic


def cloud(start, seed=0, inset=0.0):
    spread = np.random.default_rng(seed).uniform(inset - 0.5, 11.5 - inset, (50, 2))
    positions = np.add(start, spread)
    return Cloud(Region(start, (12, 12)), positions, 2.0)


@given(
    starts=st.lists(st.tuples(st.integers(0, 200), st.integers(0, 200)), min_size=1, max_size=3),
    bin_px=st.floats(0.2, 5),
    diameter=st.none() | st.floats(0.5, 8),
)
def test_the_light_and_its_centre_are_kept(starts, bin_px, diameter):
    # Spheres are cut at the outline, and are never drawn on coarse bins.
    bin_px, inset = (min(bin_px, 0.5), diameter / 2 + 1.5) if diameter else (bin_px, 0)
    clouds = [cloud(start, seed, inset) for seed, start in enumerate(starts)]
    data, origin = Mosaic({(): clouds}, bin_px, diameter).layer_data((), (212, 212))
    values = np.nan_to_num(data)
    assert values.sum() == pytest.approx(100 * len(clouds), rel=1e-3)
    centre = [(values * axis).sum() / values.sum() for axis in np.indices(values.shape)]
    truth = np.mean([each.positions.mean(axis=0) for each in clouds], axis=0)
    assert origin + bin_px * np.array(centre) == pytest.approx(truth, abs=0.25 * bin_px)


@given(
    st.tuples(st.integers(0, 2) | st.slices(3), st.integers(0, 39) | st.slices(40), st.slices(40))
)
def test_a_slice_of_a_stack_is_that_part_of_the_whole(key):
    mosaic = Mosaic({(0,): [cloud((4, 4))], (2,): [cloud((3, 5))]}, 0.5, 2.0)
    data, _ = mosaic.layer_data((3,), (20, 20))
    np.testing.assert_allclose(data[key], np.asarray(data)[key], atol=1e-5)


def test_the_image_shows_through_wherever_there_is_no_region():
    lone = Cloud(Region((4, 6), (5, 3)), np.array([[6.0, 7.0], [8.4, 5.6]]), 1.0)
    data, _ = Mosaic({(): [lone]}, 0.5, 2.0).layer_data((), (20, 20))
    covered = np.zeros((40, 40), bool)
    covered[8:18, 12:18] = True
    assert np.array_equal(np.isfinite(data), covered)


def test_spheres_cross_the_join_of_two_regions_whole():
    left = Cloud(Region((0, 0), (8, 8)), np.array([[4.0, 7.4]]), 1.0)
    right = Cloud(Region((0, 8), (8, 8)), np.empty((0, 2)), 1.0)
    for clouds in ([left, right], [right, left]):
        data, origin = Mosaic({(): clouds}, 0.5, 3.0).layer_data((), (8, 16))
        assert (data.shape, origin) == ((16, 32), (-0.25, -0.25))
        assert data.sum() == pytest.approx(1, rel=1e-3)
