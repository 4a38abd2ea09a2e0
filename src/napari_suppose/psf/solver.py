"""Many small least-squares fits at once.

scipy takes milliseconds over each, which is too slow for a thousand spots or cross-sections.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_suppose.arrays import Floats

_STEPS = 20


def fit_each(
    model: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    values: Floats,
    weights: Floats,
    bounds: tuple[Floats, Floats],
) -> tuple[Floats, Floats, Floats]:
    """Fit each row of `values` by Levenberg-Marquardt steps that stay within `bounds`.

    `model` maps (n, k) parameters to (n, m) values and their (n, k, m) derivatives. Returned are
    the parameters, their standard errors, and the RMS residual of each row.
    """

    def linearise(parameters: Floats) -> tuple[Floats, Floats, Floats]:
        fitted, slopes = model(parameters)
        residual, slopes = weights * (values - fitted), weights[:, None] * slopes
        return (residual**2).sum(axis=1), slopes @ slopes.mT, slopes @ residual[..., None]

    parameters = np.clip(start, *bounds)
    cost, curvature, pull = linearise(parameters)
    damping, identity = np.full(len(start), 1e-2), np.eye(start.shape[1])
    for _ in range(_STEPS):
        damped = curvature * (1 + damping[:, None, None] * identity) + 1e-30 * identity
        trial = np.clip(parameters + np.linalg.solve(damped, pull)[..., 0], *bounds)
        new_cost, new_curvature, new_pull = linearise(trial)
        settled = np.abs(new_cost - cost) <= 1e-6 * cost
        better = new_cost < cost
        parameters[better], cost[better] = trial[better], new_cost[better]
        curvature[better], pull[better] = new_curvature[better], new_pull[better]
        damping = np.maximum(damping * np.where(better, 0.2, 8), 1e-6)
        if settled.all():
            break
    variance = cost / np.maximum(np.count_nonzero(weights, axis=1) - len(identity), 1)
    covariance = np.linalg.inv(curvature * (1 + 1e-9 * identity) + 1e-30 * identity)
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)) * variance[:, None])
    return parameters, errors, np.sqrt(variance)
