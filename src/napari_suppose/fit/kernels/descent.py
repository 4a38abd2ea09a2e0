"""The steps of a round, in one call, so that tiles seldom wait for Python's lock."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled
from napari_suppose.fit.kernels.prior import Weights, add_gradient
from napari_suppose.fit.kernels.products import Filter, along_axes, filtered

FAINTEST = np.float32(1e-5)
"""The least amplitude. At zero the likelihood could never raise it again."""
_HALF, _ONE, _TWO = np.array([0.5, 1, 2], np.float32)


@compiled
def descend(
    filters: tuple[Filter, Filter, Filter],
    scale: Floats,
    pull: Floats,
    prior: Weights,
    pyramid: tuple[Ints, Ints],
    rate: Floats,
    momenta: Floats,
    amplitude: Floats,
    ahead: Floats,
) -> None:
    """Nesterov's steps from the amplitudes `ahead`, one for each momentum. Arrays are flat.

    The filters are the blur, the whitening and the blur's adjoint. No step more than doubles or
    halves an amplitude, so data that no density fits do no harm.
    """
    squares = np.empty_like(ahead)
    for momentum in momenta:
        for i in range(len(ahead)):
            squares[i] = ahead[i] * ahead[i]
        density = along_axes(pyramid[0], squares)
        scores = filtered(filters[0], density)
        for i in range(len(scores)):
            scores[i] *= scale[i]
        scores = filtered(filters[1], scores)
        for i in range(len(scores)):
            scores[i] = scale[i] * (scores[i] + pull[i])
        gradient = filtered(filters[2], scores)
        add_gradient(density, prior, gradient)
        gradient = along_axes(pyramid[1], gradient)
        for i in range(len(ahead)):
            new = max(ahead[i] * min(max(_ONE - rate[i] * gradient[i], _HALF), _TWO), FAINTEST)
            further = new + momentum * (new - amplitude[i])
            amplitude[i], ahead[i] = new, min(max(further, _HALF * new), _TWO * new)
