"""The cost of a cloud: noise-weighted χ², with α and the background solved by least squares."""

from __future__ import annotations

from typing import NamedTuple

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.basics import add_scaled, dot, multiply
from napari_suppose.fit.kernels.penalty import Penalty, add_push, roughness
from napari_suppose.fit.kernels.separable import Separable, apply
from napari_suppose.fit.kernels.simd import LANES, load, repeat, store, total
from napari_suppose.jit import kernel


class Surface(NamedTuple):
    """The background's basis: no function, one constant, or a grid of splines."""

    to_knots: Separable
    to_pixels: Separable
    cholesky: Floats
    """L of the weighted normal equations, a row for each function: [j, d] holds L[j + d, j]."""


class Target(NamedTuple):
    """What a cloud is scored against."""

    to_pixels: Separable
    to_mesh: Separable
    surface: Surface
    weights: Floats
    data: Floats
    """The image, less the background that fits it best alone."""
    flux: float
    """If positive, α is not fitted: the model's pixels add up to this."""
    penalty: Penalty
    limits: Floats
    """The least and the greatest coordinates of a source: two rows laid out like a cloud."""


class Scratch(NamedTuple):
    """One thread's work arrays."""

    light: Floats
    """Pixels: after `score`, the blurred cloud less its own best background."""
    misfit: Floats
    """Pixels: after `score`, the weighted residual."""
    potential: Floats
    """Mesh: after `find_potential`, half of what one more source there would cost."""
    flux: Floats
    knots: Floats
    solution: Floats
    work: Floats


@kernel
def remove_background(surface: Surface, weights: Floats, pixels: Floats, scratch: Scratch) -> None:
    """Subtract the weighted least-squares background from `pixels`."""
    factor, knots, x = surface.cholesky, scratch.knots, scratch.solution
    count, bands = factor.shape
    if count == 1:
        mean = repeat(dot(weights, pixels) / factor[0, 0] ** 2)
        for i in range(0, pixels.size, LANES):
            store(pixels, i, load(pixels, i) - mean)
    elif count > 1:
        multiply(weights, pixels, scratch.misfit)
        apply(surface.to_knots, scratch.misfit, knots, scratch.work)
        columns = count // len(knots)
        for j in range(count):
            x[j] = knots[j // columns, j % columns]
        for j in range(count):
            x[j] /= factor[j, 0]
            known, row, rest = x[j], factor[j, 1:], x[j + 1 :]
            for d in range(min(bands - 1, len(rest))):
                rest[d] -= row[d] * known
        for j in range(count - 1, -1, -1):
            known, row, rest = x[j], factor[j, 1:], x[j + 1 :]
            for d in range(min(bands - 1, len(rest))):
                known -= row[d] * rest[d]
            x[j] = known / factor[j, 0]
            knots[j // columns, j % columns] = x[j]
        apply(surface.to_pixels, knots, scratch.misfit, scratch.work)
        add_scaled(pixels, -1.0, scratch.misfit)


@kernel
def score(target: Target, scratch: Scratch, mesh: Floats) -> tuple[float, float]:
    """The cost of the cloud drawn on `mesh`, and its α."""
    light, weights, data = scratch.light, target.weights, target.data
    apply(target.to_pixels, mesh, light, scratch.work)
    remove_background(target.surface, weights, light, scratch)
    overlaps, squares = repeat(0), repeat(0)
    for i in range(0, light.size, LANES):
        weighted = load(weights, i) * load(light, i)
        overlaps = overlaps + weighted * load(data, i)
        squares = squares + weighted * load(light, i)
    rough = toll = 0.0
    if target.penalty.active:
        rough = roughness(target.penalty, mesh, scratch.flux)
        toll = dot(target.penalty.toll, mesh)
    overlap = total(overlaps)
    alpha = max(overlap - toll, 0.1 * overlap, 1e-12) / (total(squares) + rough + 1e-20)
    if target.flux > 0:
        alpha = target.flux / (_seen(light, weights) + 1e-20)
    chi2 = 0.0
    for row in range(0, light.size, light.shape[1]):
        sums = repeat(0)
        for i in range(row, row + light.shape[1], LANES):
            residual = repeat(alpha) * load(light, i) - load(data, i)
            weighted = load(weights, i) * residual
            store(scratch.misfit, i, weighted)
            sums = sums + weighted * residual
        chi2 += total(sums)
    return chi2 + alpha * (alpha * rough + 2 * toll), alpha


@kernel
def _seen(light: Floats, weights: Floats) -> float:
    """The light that falls on fitted pixels."""
    sums = repeat(0)
    for i in range(0, light.size, LANES):
        sums = sums + load(light, i) * (load(weights, i) / (load(weights, i) + 1e-20))
    return total(sums)


@kernel
def find_potential(target: Target, scratch: Scratch, alpha: float) -> None:
    """Fill `scratch.potential` for the cloud that was scored last."""
    apply(target.to_mesh, scratch.misfit, scratch.potential, scratch.work)
    add_push(target.penalty, scratch.potential, scratch.flux, alpha)
