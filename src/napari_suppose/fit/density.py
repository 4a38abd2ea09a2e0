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
    GridAxis,
    finer,
    interpolation,
    pixel_grid,
    resampled,
    smoothing,
)
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.result import StopReason
from napari_suppose.fit.settings import Search
from napari_suppose.fit.specimens import NEAR, ROUNDS, STEPS
from napari_suppose.fit.thin import Thin
from napari_suppose.fit.thinness import thin_places
from napari_suppose.fit.tiles.tiling import NODE_MARGIN

DETAILS = (8.0, 4.0, 2.0, 1.0, 1 / 2, 1 / 4, 1 / 8)
"""What each step of Detail multiplies the prior's strength by."""

Fit = tuple[Floats, Floats]
"""A density, on the given grid or, if any place is thin, on the `finer` one; and a background."""


@dataclass(frozen=True, eq=False)
class Fitted:
    states: list[Fit]
    """For each step of Detail, or for the automatic one alone."""
    history: list[float]
    """χ² for each pixel, after each round."""
    floor: float
    """The χ² that noise and the PSF's error explain."""
    cut_short: StopReason | None


Report = Callable[[float, tuple[float, float], Floats], None]
"""Takes the share of the work that is done, χ² with its floor, and a density as in a `Fit`."""


def node_spacing(fwhm: tuple[float, ...]) -> list[float]:
    """That of the grid that `fit_density` takes, in pixels. A stack is never fitted as thin."""
    return (specimens.STACK if len(fwhm) == 3 else specimens.THIN).spacing(fwhm)


def fit_density(
    search: Search,
    explore: bool,
    report: Report | None,
    part: tuple[Patch, Grid],
    stop: threading.Event,
) -> Fitted:
    (patch, grid), history = part, list[float]()
    steps = STEPS if search.gradient_steps is None else search.gradient_steps
    strength = 1.0 if search.repulsion is None else search.repulsion
    soft, thin, can_be_thin = _soft(patch, grid), list[Thin](), len(grid) < 3
    planned = ROUNDS * (1 + can_be_thin)

    def rounds() -> Iterator[tuple[Floats, Floats]]:
        """The light and the background after each."""
        for done in range(ROUNDS):
            soft.advance(steps, strength if done else None)
            yield soft.light, soft.background
        if can_be_thin:
            thin.extend(Thin(soft, grid, *place, steps, strength) for place in thin_places(soft))
        for _ in range(ROUNDS if thin else 0):
            model = soft.light.copy(), soft.background.copy()
            for fit in thin:
                fit.advance(steps, strength)
                fit.judge(*model)
            yield model

    cut_short: StopReason | None = None
    for model in rounds():
        chi2, floor = patch.chi2(*model)
        history.append(chi2)
        if report:
            report(len(history) / (planned + 1), (chi2, floor), _blend(soft, thin, grid)[0])
        if len(history) < planned and (stop.is_set() or len(history) == search.max_generations):
            cut_short = "stopped" if stop.is_set() else "generation limit"
            break

    states = {1.0: _blend(soft, thin, grid)}
    for details in (DETAILS[2::-1], DETAILS[4:]) if explore else ():
        softer, thinner = soft.copy(), [fit.copy() for fit in thin]
        for detail in details:
            for advance in (softer.advance, *(fit.advance for fit in thinner)):
                if not stop.is_set():
                    advance(2 * steps, strength * detail)
            states[detail] = _blend(softer, thinner, grid, detail)
    return Fitted([states[each] for each in DETAILS if each in states], history, floor, cut_short)


def _blend(soft: Descent, thin: list[Thin], grid: Grid, detail: float = 1) -> Fit:
    """A sharper Detail asks less evidence of the thin fit."""
    density = resampled(soft.density, finer(grid) if thin else grid, soft.grid)
    background = soft.background.copy()
    for fit in thin:
        fit.blend(density, background, 1 / math.sqrt(detail))
    return density, background


def _soft(patch: Patch, grid: Grid) -> Descent:
    """It starts from the image itself."""
    pixels, fwhm = pixel_grid(patch.values.shape), patch.widths
    smooth = smoothing(pixels, pixels, [NEAR * width for width in fwhm])(patch.values)
    level = float(smooth.min()) if patch.zero is None else patch.zero
    specimen = specimens.STACK if len(grid) == 3 else specimens.SOFT
    if specimen is specimens.SOFT:  # a grid of its own, which tiles of one shape share
        ends = zip(
            smooth.shape, (NODE_MARGIN * w for w in fwhm), specimen.spacing(fwhm), strict=True
        )
        grid = tuple(
            GridAxis.covering(-reach, size - 1 + reach, step) for size, reach, step in ends
        )
    light = np.maximum(smooth - level, math.sqrt(patch.dilution))
    density = interpolation(grid, pixels)(light)
    return Descent(patch, grid, {specimen: density}, np.full_like(smooth, level))
