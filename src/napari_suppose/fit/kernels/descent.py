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
_HALF, _ONE, _TWO = np.array([0.5, 1, 2], np.float32)


class Unknowns(NamedTuple):
    """Those of one part of the specimen. Arrays are flat."""

    amplitude: Floats
    ahead: Floats
    """Where Nesterov's next step starts."""
    squares: Floats
    """Of `ahead`."""
    rate: Floats
    prior: Weights
    to_grid: Ints
    of_grid: Ints


@compiled
def descend(
    filters: tuple[Filter, Filter, Filter],
    scale: Floats,
    pull: Floats,
    momenta: Floats,
    parts: tuple[Unknowns, Unknowns],
    n_parts: int,
) -> None:
    """One step for each momentum. The filters are the blur, the whitening and the blur's adjoint.

    There are always two `parts`, so that it is compiled once; the second need not count.
    No step more than doubles or halves an amplitude, so data that no density fits do no harm.
    """
    for momentum in momenta:
        first = second = total = along_axes(parts[0].to_grid, parts[0].squares)
        if n_parts > 1:
            second, total = along_axes(parts[1].to_grid, parts[1].squares), np.empty_like(first)
            for i in range(len(total)):
                total[i] = first[i] + second[i]
        scores = filtered(filters[0], total)
        for i in range(len(scores)):
            scores[i] *= scale[i]
        scores = filtered(filters[1], scores)
        for i in range(len(scores)):
            scores[i] = scale[i] * (scores[i] + pull[i])
        misfit = filtered(filters[2], scores)
        for k in range(n_parts):
            amplitude, ahead, squares, rate, prior, _, of_grid = parts[k]
            gradient = along_axes(of_grid, with_prior(misfit, second if k else first, prior))
            for i in range(len(ahead)):
                new = max(ahead[i] * min(max(_ONE - rate[i] * gradient[i], _HALF), _TWO), FAINTEST)
                further = min(max(new + momentum * (new - amplitude[i]), _HALF * new), _TWO * new)
                amplitude[i], ahead[i], squares[i] = new, further, further * further
