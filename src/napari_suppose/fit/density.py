"""The default fit of one patch: first as a soft specimen, then finer if some of it is thin."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.grid import Grid, coarser
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.plan import Plan
from napari_suppose.fit.result import StopReason

K = dict(soft=5.5, fine=8.0, n1=5, n2=10, spots=0.0, soft3=4.0, fine3=5.0, px=3.0)
DETAILS = (8.0, 4.0, 2.0, 1.0, 1 / 2, 1 / 4, 1 / 8)
"""What each step of Detail multiplies the prior's strength by."""
_DETAIL_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Fitted:
    """For each step of Detail, or for the automatic one alone."""

    densities: list[Floats]
    backgrounds: list[Floats]
    history: list[float]
    """χ² for each pixel, after each round."""
    cut_short: StopReason | None


def node_spacing(fwhm: tuple[float, ...]) -> list[float]:
    """That of the finest grid, in pixels."""
    if len(fwhm) == 3:
        return [max(width / K["fine3"], 0.5) for width in fwhm]
    per_fwhm = K["fine"]
    return [max(width / per_fwhm, min(1 / K["px"], width / 4)) for width in fwhm]


def fit_density(
    patch: Patch,
    grid: Grid,
    plan: Plan,
    explore: bool,
    stop: threading.Event,
    report: Callable[[float, Descent], None] | None = None,
) -> Fitted:
    """`report` is given the share of the work that is done, and the descent, after each round."""
    per_fwhm = K["soft3"] if len(grid) == 3 else K["soft"]
    descent = Descent(patch, coarser(grid, (width / per_fwhm for width in patch.psf.fwhm)))
    history: list[float] = []
    cut_short: StopReason | None = None
    rounds, sparse = K["n1"] + K["n2"], False
    for done in range(rounds):
        if done == K["n1"]:
            if descent.thin_spots < K["spots"]:
                break
            descent.move_to(grid)
            sparse = True
        if done and (stop.is_set() or done >= plan.max_generations):
            cut_short = "stopped" if stop.is_set() else "generation limit"
            break
        descent.advance(plan.gradient_steps, plan.repulsion, sparse)
        history.append(descent.chi2)
        if report:
            report((done + 1) / (rounds + 1), descent)
    states = {1.0: descent}
    for details in (DETAILS[2::-1], DETAILS[4:]) if explore else ():
        further = descent
        for detail in details:
            states[detail] = further = further.copy()
            for _ in range(0 if stop.is_set() else _DETAIL_ROUNDS):
                further.advance(plan.gradient_steps, plan.repulsion * detail, sparse)
    ordered = [states[detail] for detail in sorted(states, reverse=True)]
    densities = [np.square(state.amplitude_on(grid)) for state in ordered]
    return Fitted(densities, [state.background for state in ordered], history, cut_short)
