"""The default fit of one patch: as a soft specimen, then as a thin one where that could be so."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import specimens
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.grid import (
    Grid,
    Ticks,
    finer,
    interpolation,
    pixel_grid,
    resampled,
    smoothing,
)
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.plan import Plan
from napari_suppose.fit.result import StopReason
from napari_suppose.fit.specimens import NEAR
from napari_suppose.fit.thin import Thin
from napari_suppose.fit.thinness import Thinness
from napari_suppose.fit.tiles.tiling import NODE_MARGIN

DETAILS = (8.0, 4.0, 2.0, 1.0, 1 / 2, 1 / 4, 1 / 8)
"""What each step of Detail multiplies the prior's strength by."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """For each step of Detail, or for the automatic one alone."""

    densities: list[Floats]
    """On the grid that was given or, if any place is thin, on the `finer` one."""
    backgrounds: list[Floats]
    history: list[float]
    """χ² for each pixel, after each round."""
    floor: float
    """The χ² that noise and the PSF's error explain."""
    cut_short: StopReason | None


Report = Callable[[float, tuple[float, float], Floats], None]
"""Takes the share of the work that is done, χ² with its floor, and a density as in `Fitted`."""


def node_spacing(fwhm: tuple[float, ...]) -> list[float]:
    """That of the grid that `fit_density` takes, in pixels. A stack is never fitted as thin."""
    return (specimens.STACK if len(fwhm) == 3 else specimens.THIN).spacing(fwhm)


def fit_density(
    patch: Patch,
    grid: Grid,
    plan: Plan,
    explore: bool,
    stop: threading.Event,
    report: Report | None = None,
) -> Fitted:
    history, floor = list[float](), 1.0
    cut_short: StopReason | None = None
    steps, strength = plan.gradient_steps, plan.repulsion
    soft = _soft(patch, grid)
    thin: Thin | None = None
    can_be_thin = len(grid) < 3

    def rounds(count: int) -> Iterator[None]:
        nonlocal cut_short
        for _ in range(count):
            if history and (stop.is_set() or len(history) >= plan.max_generations):
                cut_short = "stopped" if stop.is_set() else "generation limit"
                return
            yield

    def note(light: Floats, background: Floats) -> None:
        nonlocal floor
        chi2, floor = patch.chi2(light, background)
        history.append(chi2)
        if report:
            planned = soft.specimen.rounds + can_be_thin * specimens.THIN.rounds
            report(len(history) / (planned + 1), (chi2, floor), _blend(soft, thin, grid)[0])

    for _ in zip(
        rounds(soft.specimen.rounds), soft.rounds(steps, strength, blurred=True), strict=False
    ):
        note(soft.light, soft.background)
    if can_be_thin and not cut_short and (thinness := Thinness(soft)).possible.any():
        thin = Thin(soft, grid, thinness, plan)
        for _ in rounds(specimens.THIN.rounds):
            thin.advance(steps, strength)
            note(*thin.judge())

    states = {1.0: _blend(soft, thin, grid)}
    for details in (DETAILS[2::-1], DETAILS[4:]) if explore else ():
        softer, thinner = soft.copy(), thin and thin.copy()
        for detail in details:
            for fit in (softer, thinner):
                if fit and not stop.is_set():
                    fit.advance(2 * steps, strength * detail, plain=True)
            states[detail] = _blend(softer, thinner, grid, detail)
    ordered = [states[detail] for detail in DETAILS if detail in states]
    return Fitted(
        [each[0] for each in ordered], [each[1] for each in ordered], history, floor, cut_short
    )


def _blend(
    soft: Descent, thin: Thin | None, grid: Grid, detail: float = 1
) -> tuple[Floats, Floats]:
    """The density and the background. A sharper Detail asks less evidence of the thin fit."""
    density = resampled(soft.density, finer(grid) if thin else grid, soft.grid)
    background = soft.background.copy()
    if thin:
        thin.blend(density, background, 1 / math.sqrt(detail))
    return density, background


def _soft(patch: Patch, grid: Grid) -> Descent:
    """It starts from the image itself."""
    pixels, fwhm = pixel_grid(patch.values.shape), patch.widths
    smooth = smoothing(pixels, pixels, [NEAR * width for width in fwhm])(patch.values)
    level = float(smooth.min()) if patch.zero is None else patch.zero
    specimen = specimens.STACK if len(grid) == 3 else specimens.SOFT
    if specimen is specimens.SOFT:  # a grid of its own, which tiles of one shape share
        grid = tuple(
            Ticks.covering(-NODE_MARGIN * width, ticks.last + NODE_MARGIN * width, step)
            for ticks, width, step in zip(pixels, fwhm, specimen.spacing(fwhm), strict=True)
        )
    light = np.maximum(smooth - level, math.sqrt(patch.dilution))
    density = interpolation(grid, pixels)(light)
    return Descent(patch, grid, specimen, density, np.full_like(smooth, level))
