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
def step(
    ahead: Floats,
    amplitude: Floats,
    pull: Floats,
    strides: Ints,
    smoothness: Floats,
    sparsity: Floats,
    rate: Floats,
    momentum: float,
    next_ahead: Floats,
    density: Floats,
) -> None:
    """Nesterov's step from the amplitudes `ahead`, where `pull` is the likelihood's gradient.

    Updates `amplitude`, and fills `next_ahead` and its square, `density`.
    """
    rim, beta = (len(ahead) - len(amplitude)) // 2, np.float32(momentum)
    gradient = np.empty(_CHUNK, np.float32)
    for start in range(0, len(amplitude), _CHUNK):
        n, at = min(_CHUNK, len(amplitude) - start), rim + start
        here, pulled = ahead[at:], pull[start:]
        for i in range(n):
            gradient[i] = np.float32(2) * here[i] * pulled[i]
        for k in range(len(strides)):
            after, before = ahead[at + strides[k] :], ahead[at - strides[k] :]
            onward, back = smoothness[k, at:], smoothness[k, at - strides[k] :]
            for i in range(n):
                gradient[i] += onward[i] * (here[i] - after[i]) + back[i] * (here[i] - before[i])
        rates, shrink, last = rate[start:], sparsity[start:], amplitude[start:]
        for i in range(n):
            gradient[i] = abs(here[i] - rates[i] * gradient[i]) - rates[i] * shrink[i]
        out, squares = next_ahead[at:], density[start:]
        for i in range(n):
            new = max(gradient[i], FAINTEST)
            further = max(new + beta * (new - last[i]), np.float32(0.5) * new)
            last[i], out[i], squares[i] = new, further, further * further


@compiled
def add_stiffness(strides: Ints, smoothness: Floats, curvature: Floats) -> None:
    """Add a bound on the curvature that the prior gives each node."""
    rim = (smoothness.shape[1] - len(curvature)) // 2
    for k in range(len(strides)):
        onward, back = smoothness[k, rim:], smoothness[k, rim - strides[k] :]
        for i in range(len(curvature)):
            both = max(onward[i], np.float32(0)) + max(back[i], np.float32(0))
            curvature[i] += both + both
