"""Maps between grids against plain matrices and scipy's filters."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_suppose.fit.grid import (
    GridAxis,
    blurring,
    finer,
    interpolation,
    pixel_grid,
    shape_of,
    smoothing,
)
from napari_suppose.fit.separable import Separable, folded_panels_of

sizes = st.integers(1, 120)


@given(
    st.lists(st.tuples(sizes, sizes, sizes), min_size=1, max_size=3),
    st.sampled_from([(), (1,), (3,), (2, 2)]),
    st.integers(0, 99),
)
def test_a_map_in_panels_is_the_product_with_its_matrices(axes, batch, seed):
    rng, matrices = np.random.default_rng(seed), []
    for rows, columns, band in axes:
        apart = np.subtract.outer(np.linspace(0, columns, rows), np.arange(columns))
        matrices.append(rng.normal(size=apart.shape) * (np.abs(apart) < band / 8))
    wanted = values = rng.standard_normal([*batch, *(n for _, n, _ in axes)], np.float32)
    for matrix in matrices:
        wanted = np.tensordot(wanted, matrix, (len(batch), 1))
    slack = 1e-5 * np.abs(wanted).max()
    np.testing.assert_allclose(Separable.of(matrices)(values), wanted, atol=slack)


@given(sizes, sizes, st.sampled_from([1, 5, 40]))
def test_a_folded_matrix_gives_the_same_product(rows, columns, lines):
    rng = np.random.default_rng(0)
    matrix, values = rng.normal(size=(rows, columns)), rng.normal(size=(2, columns, lines))
    matrix += matrix[::-1, ::-1].copy()
    found = Separable([folded_panels_of(matrix), folded_panels_of(np.eye(lines))])(values)
    np.testing.assert_allclose(found, matrix @ values, atol=1e-4)


def test_a_pickled_map_does_not_depend_on_the_original():
    grid, values = pixel_grid([50, 40]), np.random.default_rng(0).random((50, 40))
    original = Separable.of(np.eye(along.count)[::-1] for along in grid)
    copy = pickle.loads(pickle.dumps(original))
    original.table[:] = 0
    np.testing.assert_allclose(copy(values), values[::-1, ::-1], rtol=1e-6)


@given(st.integers(60, 400), st.floats(0.6, 5))
def test_smoothing_is_a_gaussian_filter(size, sigma):
    values, grid = np.random.default_rng(0).random(size, np.float32), pixel_grid([size])
    error = smoothing(grid, grid, [sigma])(values) - ndimage.gaussian_filter(values, sigma)
    assert np.abs(error[20:-20]).max() < 0.006  # it stops at 3.2 sigma


@given(st.integers(2, 300), st.floats(0.2, 7), st.floats(-20, 20))
def test_interpolation_is_linear_and_level_beyond_the_ends(size, spacing, origin):
    values, to = np.random.default_rng(0).random(size, np.float32), GridAxis(origin, spacing, 150)
    wanted = np.interp(to.places, np.arange(size), values)
    np.testing.assert_allclose(interpolation((to,), pixel_grid([size]))(values), wanted, atol=1e-5)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=2), st.floats(0.3, 2), st.booleans())
def test_a_blur_keeps_the_light_and_a_level_up_to_the_edges(shape, sigma, of_finer):
    grid = pixel_grid(shape)
    blur, adjoint = blurring(grid, [sigma] * len(grid), of_finer)
    fine = np.random.default_rng(0).random(shape_of(finer(grid) if of_finer else grid), np.float32)
    np.testing.assert_allclose(blur(fine).mean(), fine.mean(), rtol=1e-5)
    np.testing.assert_allclose(blur(np.ones_like(fine)), 1, rtol=1e-5)
    np.testing.assert_allclose(adjoint(np.ones(shape)), 1, rtol=1e-5)
