"""The fast kernels against the plain statement of the objective."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose import PSF
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.grid import GridAxis, coarser, finer, shape_of
from napari_suppose.fit.kernels import descent as kernels
from napari_suppose.fit.kernels.products import Filter
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.objective import Objective
from napari_suppose.fit.parameters import BODY, SOFT, THIN, Round
from napari_suppose.fit.prior import Prior
from napari_suppose.fit.separable import Separable, flat
from napari_suppose.fit.whitening import Whitening
from napari_suppose.geometry.region import Region

FWHM, DARK = 3.0, 0.3
PIXELS = {1: (12,), 2: (6, 5), 3: (3, 4, 3)}


def matrix_of(linear, shape):
    """In double precision, so that differences of the objective are exact enough."""
    units = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    columns = np.array([linear(unit) for unit in units], float)
    return lambda values: np.tensordot(values.ravel(), columns, 1)


def weighed(specimen, grid, density, fwhm, dark=DARK, coarse=None, evidence=0):
    prior = Prior(specimen, grid, coarse or coarser(grid, np.divide(fwhm, 2)), fwhm)
    light = prior.of_nodes(density)
    weights = prior.blank(dark)
    prior.renew(
        weights, density, light + dark, np.full_like(light, dark), evidence + 0 * light, 1.0
    )
    rim = weights.strides.max()
    edges = weights.smoothness[:, rim:-rim].reshape(-1, *density.shape)
    return weights, list(zip(prior.steps, edges, strict=True))


def problem(ndim, specimens, seed):
    """Each part's objective while the others are held, a function that takes plain steps down them
    at a rate, and their densities."""
    rng, shape = np.random.default_rng(seed), PIXELS[ndim]
    grid, psf = tuple(GridAxis(-0.4, 0.7, n + 2) for n in shape), PSF.gaussian(FWHM, ndim)
    blur, same = blur_for(psf, grid, Region.of(None, shape)), Separable([])
    priors = [Prior(specimen, grid, grid, psf.fwhm) for specimen in specimens]
    densities = [
        rng.gamma(2, 5, shape_of(finer(grid) if specimen.finer else grid)).astype(np.float32)
        for specimen in specimens
    ]
    seen = [matrix_of(p.to_grid, x.shape) for p, x in zip(priors, densities, strict=True)]
    weighings = [
        weighed(p.parameters, grid, p.to_grid(x), psf.fwhm)
        for p, x in zip(priors, densities, strict=True)
    ]
    variance = rng.uniform(1, 4, shape).astype(np.float32)
    pixels, exact = rng.normal(10, 3, shape).astype(np.float32), matrix_of(blur, shape_of(grid))

    def objective(number, densities):
        weights, edges = weighings[number]
        held = sum(exact(seen[k](x)) for k, x in enumerate(densities) if k != number)
        sparsity, broad = (x.reshape(shape_of(grid)) for x in (weights.sparsity, weights.broad))
        return Objective(
            exact, pixels - held, 1 / variance, edges, sparsity, DARK, broad, seen[number]
        )

    def stepped(densities, rate):
        scale, parts = flat(variance**-0.5), []
        for prior, (weights, _), density in zip(priors, weighings, densities, strict=True):
            amplitude = flat(np.sqrt(density))
            rates = np.full_like(amplitude, rate * weights.broad.size / density.size)
            tables = prior.to_grid.table, prior.of_grid.table
            parts.append(
                kernels.Unknowns(
                    amplitude, amplitude.copy(), rates, weights, *tables, prior.stencil
                )
            )
        gains, mirrored = np.ones((1, pixels.size), "f4"), np.empty((0, pixels.size), np.uint32)
        filters = blur.forward, Filter(same.table, gains, mirrored, same.table), blur.adjoint
        pull, momenta = -scale * flat(pixels), np.zeros(1, "f4")
        kernels.descend(filters, scale, pull, momenta, (parts[0], parts[-1]), len(parts))
        return [
            np.square(part.amplitude).reshape(density.shape)
            for part, density in zip(parts, densities, strict=True)
        ]

    return objective, stepped, densities


KINDS = pytest.mark.parametrize(
    ("ndim", "specimens"),
    [(1, [SOFT]), (2, [SOFT]), (3, [SOFT]), (1, [THIN, BODY]), (2, [THIN, BODY])],
)


@KINDS
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_kernels_give_the_gradient_of_the_objective(ndim, specimens, seed):
    objective, stepped, densities = problem(ndim, specimens, seed)
    for number, density in enumerate(densities):
        wanted = objective(number, densities).gradient(density.astype(float))
        rate = 0.3 / np.abs(wanted).max()
        felt = (1 - np.sqrt(stepped(densities, rate)[number] / density)) / rate
        np.testing.assert_allclose(felt, wanted, atol=1e-4 * np.abs(wanted).max())


@KINDS
def test_steps_lower_the_objective_and_keep_the_light_positive(ndim, specimens):
    objective, stepped, densities = problem(ndim, specimens, 0)
    for _ in range(20):
        before, densities = densities, stepped(densities, 0.02)
        for number, (old, new) in enumerate(zip(before, densities, strict=True)):
            assert objective(number, before)(new) < objective(number, before)(old)
            assert new.min() > 0


@pytest.mark.parametrize("angle", [0.0, 0.5, np.pi / 4, 2.0])
def test_a_ridge_is_smoothed_along_itself_and_not_across(angle):
    grid = (GridAxis(0.0, 0.5, 60),) * 2
    y, x = np.indices(shape_of(grid)) * 0.5 - 15
    along, across = y * np.sin(angle) + x * np.cos(angle), y * np.cos(angle) - x * np.sin(angle)
    ridge = np.float32(1000 * np.exp(-(across**2) / 2))
    _, edges = weighed(SOFT, grid, ridge, (FWHM, FWHM))
    cost_along, cost_across = (
        sum(weight[30, 31] * v[30 + a, 30 + b] ** 2 for (a, b), weight in edges)
        for v in (along, across)
    )
    assert cost_along > 10 * cost_across > 0


@pytest.mark.parametrize("ndim", [1, 2, 3])
@given(seed=st.integers(0, 1000))
def test_no_pattern_has_a_negative_penalty_however_uneven_the_light(ndim, seed):
    rng, grid = np.random.default_rng(seed), (GridAxis(0.0, 0.5, (40, 16, 8)[ndim - 1]),) * ndim
    density = np.float32(1e6 * (rng.random(shape_of(grid)) < 0.02))
    weights, pairs = weighed(THIN, grid, density, (FWHM,) * ndim)
    edges = [weight.ravel() for _, weight in pairs]
    units = np.eye(density.size)
    differences = [units - np.roll(units, stride, axis=1) for stride in weights.strides]
    penalty = sum(d.T @ (weight[:, None] * d) for d, weight in zip(differences, edges, strict=True))
    values = np.linalg.eigvalsh(penalty)
    assert values[0] > -1e-6 * values[-1]


@pytest.mark.parametrize("shape", [(40,), (24, 22)])
def test_the_descent_ends_where_the_objective_is_least(shape):
    """Its steps see only a filtered residual, on fewer samples than there are pixels."""
    ndim, rng, box = len(shape), np.random.default_rng(0), Region.of(None, shape)
    psf, grid = PSF.gaussian(4.0, ndim, error=0), tuple(GridAxis(-1.0, 1.0, n + 2) for n in shape)
    blur = blur_for(psf, grid, box, (1 / 12,) * ndim)
    pixels = blur(np.float32(rng.gamma(8, 2, shape_of(grid)))) + rng.standard_normal(shape, "f4")
    everywhere = np.ones(shape, bool)
    patch = Patch(pixels, everywhere, ~everywhere, 0.0, psf, box, zero=0.0)
    descent = Descent(patch, grid, {SOFT: np.full(shape_of(grid), 10, "f4")}, 0 * pixels)
    for done in range(50):
        descent.advance(Round(), 60, 1.0 if done else None)
    dark, samples = patch.dilution**0.5, Whitening(psf, shape).samples
    weights, edges = weighed(SOFT, grid, descent.density, psf.fwhm, dark, samples, descent.evidence)
    sparsity, broad = (each.reshape(shape_of(grid)) for each in (weights.sparsity, weights.broad))
    terms = (matrix_of(blur, shape_of(grid)), pixels, everywhere)
    whole, misfit = (
        Objective(
            *terms,
            [(step, share * weight) for step, weight in edges],
            share * sparsity,
            dark,
            broad,
        ).gradient(descent.density.astype(float))[(slice(7, -7),) * ndim]
        for share in (1, 0)
    )
    assert np.linalg.norm(whole) < 0.02 * np.linalg.norm(misfit)
