"""The fast kernels against the plain statement of the objective."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose import PSF
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.grid import Ticks, cell_of, shape_of
from napari_suppose.fit.kernels import descent as kernels
from napari_suppose.fit.objective import Objective
from napari_suppose.fit.prior import SOFT, THIN, Prior
from napari_suppose.fit.pyramid import Pyramid, finer
from napari_suppose.geometry.region import Region

FWHM, DARK = 3.0, 0.3
PIXELS = {1: (12,), 2: (6, 5), 3: (3, 4, 3)}


def matrix_of(linear, shape):
    """In double precision, so that differences of the objective are exact enough."""
    units = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    columns = np.array([linear(unit) for unit in units], float)
    return lambda values: np.tensordot(values.ravel(), columns, 1)


def problem(ndim, specimen, seed):
    rng, shape = np.random.default_rng(seed), PIXELS[ndim]
    grid, psf = tuple(Ticks(-0.4, 0.7, n + 2) for n in shape), PSF.gaussian(FWHM, ndim)
    blur = blur_for(psf, grid, Region.of(None, shape))
    pyramid = Pyramid(grid, (specimen.grain * FWHM,) * ndim) if specimen.grain else None
    density = rng.gamma(2, 5, shape_of(finer(grid) if pyramid else grid)).astype(np.float32)
    z = pyramid.reduce(density) if pyramid else density
    variance = rng.uniform(1, 4, shape).astype(np.float32)
    prior = Prior(specimen, grid, shape, psf.fwhm)
    weights = prior.weights(z, variance, DARK, 1.0, blurred=False)
    edges = weights.smoothness[:, prior.rim : -prior.rim].reshape(-1, *z.shape)
    pixels = rng.normal(10, 3, shape).astype(np.float32)
    objective = Objective(
        matrix_of(blur, z.shape),
        pixels,
        1 / variance,
        list(zip(prior.steps, edges, strict=True)),
        weights.sparsity.reshape(z.shape),
        DARK,
        matrix_of(pyramid.reduce, density.shape) if pyramid else np.asarray,
    )

    def fast_gradient(density):
        z = pyramid.reduce(density) if pyramid else density
        gradient, roots = blur.adjoint((blur(z) - pixels) / variance), 0 * weights.smoothness[0]
        terms = (DARK, prior.strides, weights.smoothness, weights.sparsity, roots)
        kernels.add_prior(z.ravel(), *terms, gradient.ravel())
        return pyramid.expand(gradient) / 2**ndim if pyramid else gradient

    return objective, fast_gradient, density


KINDS = pytest.mark.parametrize(
    ("ndim", "specimen"), [(1, SOFT), (2, SOFT), (3, SOFT), (1, THIN), (2, THIN)]
)


@KINDS
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_kernels_give_the_gradient_of_the_objective(ndim, specimen, seed):
    objective, fast_gradient, density = problem(ndim, specimen, seed)
    wanted = objective.gradient(density.astype(float))
    np.testing.assert_allclose(fast_gradient(density), wanted, atol=1e-4 * np.abs(wanted).max())


@KINDS
def test_steps_lower_the_objective_and_keep_the_light_positive(ndim, specimen):
    objective, fast_gradient, density = problem(ndim, specimen, 0)
    amplitude, ahead = np.sqrt(density), np.sqrt(density)
    rate, values = np.full(density.size, 0.02, np.float32), [objective(density)]
    for _ in range(20):
        unknowns = (amplitude.ravel(), ahead.ravel(), density.ravel())
        kernels.move(fast_gradient(density).ravel(), rate, 0.0, *unknowns)
        values.append(objective(density))
    assert all(after < before for before, after in itertools.pairwise(values))
    assert density.min() > 0


@pytest.mark.parametrize("angle", [0.0, 0.5, np.pi / 4, 2.0])
def test_a_ridge_is_smoothed_along_itself_and_not_across(angle):
    grid = (Ticks(0.0, 0.5, 60),) * 2
    y, x = np.indices(shape_of(grid)) * 0.5 - 15
    along, across = y * np.sin(angle) + x * np.cos(angle), y * np.cos(angle) - x * np.sin(angle)
    ridge = np.float32(1000 * np.exp(-(across**2) / 2))
    prior = Prior(SOFT, grid, (30, 30), (FWHM, FWHM))
    edges = prior.weights(ridge, np.ones((30, 30), np.float32), DARK, 1.0, False).smoothness
    at_crest = edges[:, prior.rim + 30 * 60 + 31] / cell_of(grid)
    cost_along, cost_across = (
        at_crest @ np.square([v[30 + a, 30 + b] for a, b in prior.steps]) for v in (along, across)
    )
    assert cost_along > 10 * cost_across > 0
