"""The prior on the nodes. `fit.objective` says the same in plain numpy.

Arrays are flat, so a neighbour is a fixed stride away in any number of dimensions. Those that are
read at a neighbour have `max(strides)` zeros before and after their values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled
from napari_suppose.fit.kernels.products import along_axes

_CHUNK = 1024  # nodes whose gradient stays in the first-level cache


class Weights(NamedTuple):
    """The prior of one descent, which each round renews."""

    dark: np.float32
    broad: Floats
    """The part of the roots that costs nothing."""
    strides: Ints
    smoothness: Floats
    """For each stride, the weight on the squared difference to that neighbour."""
    sparsity: Floats
    roots: Floats
    """A work array."""


@compiled
def _rim_of_roots(density: Floats, dark: np.float32, broad: Floats, roots: Floats) -> int:
    """Fill in the roots, less their broad part, and say where they begin."""
    rim = (len(roots) - len(density)) // 2
    here = roots[rim:]
    for i in range(len(density)):
        here[i] = np.sqrt(density[i] + dark) - broad[i]
    return rim


@compiled
def mean_squares(density: Floats, weights: Weights, tables: Ints, out: Floats) -> None:
    """Fill `out` with the roots' squared differences along each stride, mapped by its table."""
    rim = _rim_of_roots(density, weights.dark, weights.broad, weights.roots)
    squares = np.empty_like(density)
    for k in range(len(tables)):
        here, after = weights.roots[rim:], weights.roots[rim + weights.strides[k] :]
        for i in range(len(squares)):
            squares[i] = (after[i] - here[i]) * (after[i] - here[i])
        means = along_axes(tables[k], squares)
        for i in range(len(means)):
            out[k, i] = means[i]


@compiled
def spread(coarse: Floats, tables: Ints, weights: Weights, stiffness: Floats) -> None:
    """Renew the smoothness from a coarse grid, and add a bound on its curvature at each node."""
    rim, zero = (len(weights.roots) - len(stiffness)) // 2, np.float32(0)
    for k in range(len(tables)):
        fine = along_axes(tables[k], coarse[k])
        onward, back = (
            weights.smoothness[k, rim:],
            weights.smoothness[k, rim - weights.strides[k] :],
        )
        for i in range(len(fine)):
            onward[i] = fine[i]
        for i in range(len(fine)):
            stiffness[i] += max(onward[i], zero) + max(back[i], zero)


@compiled
def with_prior(misfit: Floats, density: Floats, weights: Weights) -> Floats:
    """Return the gradient of the `misfit`, with that of the prior added."""
    gradient = np.empty_like(misfit)
    dark, broad, strides, smoothness, sparsity, roots = weights
    rim, push = _rim_of_roots(density, dark, broad, roots), np.empty(_CHUNK, np.float32)
    for start in range(0, len(density), _CHUNK):
        n, at = min(_CHUNK, len(density) - start), rim + start
        here = roots[at:]
        for i in range(n):
            push[i] = 0
        for k in range(len(strides)):
            after, before = roots[at + strides[k] :], roots[at - strides[k] :]
            onward, back = smoothness[k, at:], smoothness[k, at - strides[k] :]
            for i in range(n):
                push[i] += onward[i] * (here[i] - after[i]) + back[i] * (here[i] - before[i])
        out, given = gradient[start:], misfit[start:]
        sparse, under = sparsity[start:], broad[start:]
        for i in range(n):
            out[i] = given[i] + sparse[i] + np.float32(0.5) * push[i] / (here[i] + under[i])
    return gradient
