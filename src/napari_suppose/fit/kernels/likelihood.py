"""The likelihood's sums over the pixels, each in one pass. Arrays are flat."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.fit.kernels.jit import compiled

_ZERO, _ONE = np.array([0, 1], np.float32)


@compiled
def variance(light: Floats, model: Floats, gain: np.float32, misfit: np.float32) -> Floats:
    out = np.empty_like(light)
    for i in range(len(out)):
        out[i] = _ONE + gain * max(model[i], _ZERO) + (misfit * light[i]) * (misfit * light[i])
    return out


@compiled
def mean_squares(
    values: Floats, valid: Mask, light: Floats, background: Floats, gain: float
) -> tuple[float, float]:
    """Return the mean squares of the residual and of the light, in variances."""
    residual = signal = count = 0.0
    for i in range(len(values)):
        model = np.float64(light[i] + background[i])
        weight = valid[i] / (1 + gain * max(model, 0))
        residual += weight * (values[i] - model) ** 2
        signal, count = signal + weight * light[i] * light[i], count + valid[i]
    return residual / max(count, 1), signal / max(count, 1)
