"""The steps of a round, in one call, so that tiles seldom wait for Python's lock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled
from napari_suppose.fit.kernels.prior import Weights, with_prior
from napari_suppose.fit.kernels.products import Filter, along_axes, filtered

FAINTEST = np.float32(1e-5)
"""The least amplitude. At zero the likelihood could never raise it again."""
TAPS = 6
"""The nodes along an axis that one node of the finer grid is blurred onto."""
_RIM = TAPS // 2
_ZERO, _HALF, _ONE, _TWO = np.array([0, 0.5, 1, 2], np.float32)


class Stencil(NamedTuple):
    """The blur from the finer grid of a plane or a spectrum, row by row. Edges are mirrors."""

    rows: Ints
    """(finer rows, `TAPS`): the rows that each is blurred onto. Empty if there is no finer grid."""
    down: Floats
    """The weights of those rows."""
    across: Floats
    """(`TAPS`,): the weights along a row for the first half of a cell. The other's are reversed."""


class Unknowns(NamedTuple):
    """The unknowns of one component of the specimen, with its prior. Arrays are flat."""

    amplitude: Floats
    ahead: Floats
    """Where Nesterov's next step starts."""
    rate: Floats
    prior: Weights
    to_grid: Ints
    of_grid: Ints
    stencil: Stencil


@compiled
def descend(
    filters: tuple[Filter, Filter, Filter],
    scale: Floats,
    pull: Floats,
    momenta: Floats,
    components: tuple[Unknowns, Unknowns],
    count: int,
) -> None:
    """Take one step for each momentum. The filters are the blur, the whitening and the adjoint.

    There are always two `components`, so that it is compiled once. The first `count` are used.
    """
    first = second = _density(components[0])
    if count > 1:
        second = _density(components[1])
    for momentum in momenta:
        total = first
        if count > 1:
            total = np.empty_like(first)
            for i in range(len(total)):
                total[i] = first[i] + second[i]
        scores = filtered(filters[0], total)
        for i in range(len(scores)):
            scores[i] *= scale[i]
        scores = filtered(filters[1], scores)
        for i in range(len(scores)):
            scores[i] = scale[i] * (scores[i] + pull[i])
        misfit = filtered(filters[2], scores)
        first = _step(components[0], with_prior(misfit, first, components[0].prior), momentum)
        if count > 1:
            second = _step(components[1], with_prior(misfit, second, components[1].prior), momentum)


@compiled
def _density(of: Unknowns) -> Floats:
    squares = np.empty_like(of.ahead)
    for i in range(len(squares)):
        squares[i] = of.ahead[i] * of.ahead[i]
    return along_axes(of.to_grid, squares)


@compiled
def _update(
    amplitude: Floats, ahead: Floats, rate: Floats, gradient: Floats, momentum: np.float32
) -> None:
    """Take one accelerated step, and overwrite the gradient with the new density.

    No step more than doubles or halves an amplitude, so data that no density fits do no harm.
    """
    for i in range(len(gradient)):
        new = max(ahead[i] * min(max(_ONE - rate[i] * gradient[i], _HALF), _TWO), FAINTEST)
        further = min(max(new + momentum * (new - amplitude[i]), _HALF * new), _TWO * new)
        amplitude[i], ahead[i], gradient[i] = new, further, further * further


@compiled
def _step(of: Unknowns, gradient: Floats, momentum: np.float32) -> Floats:
    """Step down a gradient that is given on the grid, and return the new density there.

    A finer grid is too large for the cache. So each of its rows gets its gradient, takes its step
    and is blurred back before the next row is touched.
    """
    rows, down, across = of.stencil
    if not len(rows):
        values = along_axes(of.of_grid, gradient)
        _update(of.amplitude, of.ahead, of.rate, values, momentum)
        return along_axes(of.to_grid, values)
    n = len(of.ahead) // len(rows) // 2
    density, share = np.zeros_like(gradient), np.float32(len(gradient) / len(of.ahead))
    padded, wide = np.empty(n + 2 * _RIM, np.float32), np.empty(2 * n + 4 * _RIM, np.float32)
    line, fine = padded[_RIM : _RIM + n], wide[2 * _RIM : 2 * (_RIM + n)]
    lefts, rights = np.empty_like(padded), np.empty_like(padded)
    w = across[0], across[1], across[2], across[3], across[4], across[5]
    for row in range(len(rows)):
        for i in range(n):
            line[i] = 0
        for k in range(TAPS):
            source, weight = gradient[rows[row, k] * n :], down[row, k]
            for i in range(n):
                line[i] += weight * source[i]
        for i in range(_RIM):
            padded[_RIM - 1 - i], padded[_RIM + n + i] = line[i], line[n - 1 - i]
        for i in range(n):
            left = right = _ZERO
            for k in range(TAPS):
                left += w[k] * padded[i + k]
                right += w[TAPS - 1 - k] * padded[i + k + 1]
            fine[2 * i], fine[2 * i + 1] = left, right
        at = 2 * n * row
        _update(of.amplitude[at:], of.ahead[at:], of.rate[at:], fine, momentum)
        for i in range(2 * _RIM):
            wide[2 * _RIM - 1 - i], wide[2 * (_RIM + n) + i] = fine[i], fine[2 * n - 1 - i]
        for i in range(n + 2 * _RIM):
            lefts[i], rights[i] = wide[2 * i], wide[2 * i + 1]
        for i in range(n):
            total = _ZERO
            for k in range(TAPS):
                total += w[k] * rights[i + k] + w[TAPS - 1 - k] * lefts[i + k + 1]
            line[i] = share * total
        for k in range(TAPS):
            target, weight = density[rows[row, k] * n :], down[row, k]
            for i in range(n):
                target[i] += weight * line[i]
    return density
