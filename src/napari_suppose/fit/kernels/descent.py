"""One step down the objective. `fit.objective` says the same in plain numpy.

Arrays are flat, so a neighbour is a fixed stride away in any number of dimensions. Those that are
read at a neighbour have `max(strides)` zeros before and after their values.
"""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

_CHUNK = 1024  # nodes whose gradient stays in the first-level cache
FAINTEST = np.float32(1e-5)
"""The least amplitude. At zero the likelihood could never raise it again."""


@compiled
def add_prior(
    density: Floats,
    dark: float,
    strides: Ints,
    smoothness: Floats,
    sparsity: Floats,
    roots: Floats,
    gradient: Floats,
) -> None:
    """Add the prior's gradient with respect to the density. `roots` is a padded work array."""
    rim, offset = (len(roots) - len(density)) // 2, np.float32(dark)
    here = roots[rim:]
    for i in range(len(density)):
        here[i] = np.sqrt(density[i] + offset)
    push = np.empty(_CHUNK, np.float32)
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
        out, toll = gradient[start:], sparsity[start:]
        for i in range(n):
            out[i] += toll[i] + push[i] / (here[i] + here[i])


@compiled
def move(
    gradient: Floats,
    rate: Floats,
    momentum: float,
    amplitude: Floats,
    ahead: Floats,
    density: Floats,
) -> None:
    """Nesterov's step from the amplitudes `ahead`, whose squares are the `density`.

    No step more than doubles or halves an amplitude, so data that no density fits do no harm.
    """
    beta, half, one, two = np.float32(momentum), np.float32(0.5), np.float32(1), np.float32(2)
    for i in range(len(amplitude)):
        new = max(ahead[i] * min(max(one - rate[i] * gradient[i], half), two), FAINTEST)
        further = min(max(new + beta * (new - amplitude[i]), half * new), two * new)
        amplitude[i], ahead[i], density[i] = new, further, further * further
