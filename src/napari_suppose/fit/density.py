"""The gradient fit of one patch: as a soft specimen, then as a thin one where that could be so."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import darkest_around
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
from napari_suppose.fit.parameters import NEAR, SOFT, STACK, STEPS, THIN
from napari_suppose.fit.result import StopReason
from napari_suppose.fit.settings import Search
from napari_suppose.fit.thin import ThinFit, thin_places
from napari_suppose.fit.tiles.tiling import NODE_MARGIN

DETAILS = (8.0, 4.0, 2.0, 1.0, 1 / 2, 1 / 4, 1 / 8)
"""What each step of Detail multiplies the prior's strength by."""

Fit = tuple[Floats, Floats]
"""A density, on the given grid or, if any place is thin, on the `finer` one; and a background."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """What the fit of one patch comes to."""

    states: list[Fit]
    """A fit for each step of Detail, or for the automatic one alone."""
    history: list[float]
    """χ² for each pixel, after each round."""
    floor: float
    """The χ² that noise and the PSF's error explain."""
    cut_short: StopReason | None


Report = Callable[[float, tuple[float, float], Floats], None]
"""Takes the share of the work that is done, χ² with its floor, and a density as in a `Fit`."""


def node_spacing(fwhm: tuple[float, ...]) -> list[float]:
    """Return the spacing in pixels of the grid that `fit_density` takes. A stack is never thin."""
    return (STACK if len(fwhm) == 3 else THIN).spacing(fwhm)


def fit_density(
    search: Search,
    explore: bool,
    report: Report | None,
    part: tuple[Patch, Grid],
    stop: threading.Event,
) -> Fitted:
    """Fit a patch on its grid; with `explore`, at every step of Detail."""
    (patch, grid), history = part, list[float]()
    steps = STEPS if search.gradient_steps is None else search.gradient_steps
    strength = 1.0 if search.repulsion is None else search.repulsion
    soft, thin, can_be_thin = _soft(patch, grid), list[ThinFit](), len(grid) < 3
    planned = len(soft.parameters.rounds) + len(THIN.rounds) * can_be_thin

    def rounds() -> Iterator[tuple[Floats, Floats]]:
        """Run the rounds, and yield the light and the background after each."""
        for done, plan in enumerate(soft.parameters.rounds):
            soft.advance(plan, steps, strength if done else None)
            yield soft.light, soft.background
        if can_be_thin:
            thin.extend(ThinFit(soft, grid, *place, steps, strength) for place in thin_places(soft))
        for plan in THIN.rounds if thin else ():
            model = soft.light.copy(), soft.background.copy()
            for fit in thin:
                fit.advance(plan, steps, strength)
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
            if not stop.is_set():
                softer.advance(soft.parameters.further, steps, strength * detail)
                for fit in thinner:
                    fit.advance(THIN.further, steps, strength * detail)
            states[detail] = _blend(softer, thinner, grid, detail)
    return Fitted([states[each] for each in DETAILS if each in states], history, floor, cut_short)


def _blend(soft: Descent, thin: list[ThinFit], grid: Grid, detail: float = 1) -> Fit:
    """Mix the thin fits into the soft one. A sharper Detail asks less evidence of them."""
    density = resampled(soft.density, finer(grid) if thin else grid, soft.grid)
    background = soft.background.copy()
    for fit in thin:
        fit.blend(density, background, 1 / math.sqrt(detail))
    return density, background


def _soft(patch: Patch, grid: Grid) -> Descent:
    """Set up the soft fit, which starts from the image itself."""
    pixels, fwhm = pixel_grid(patch.values.shape), patch.widths
    smooth = smoothing(pixels, pixels, [NEAR * width for width in fwhm])(patch.values)
    level = darkest_around(patch.values, np.array(fwhm)) if patch.zero is None else patch.zero
    kind = STACK if len(grid) == 3 else SOFT
    if kind is SOFT:  # a grid of its own, which tiles of one shape share
        ends = zip(smooth.shape, (NODE_MARGIN * w for w in fwhm), kind.spacing(fwhm), strict=True)
        grid = tuple(
            GridAxis.covering(-reach, size - 1 + reach, step) for size, reach, step in ends
        )
    light = np.maximum(smooth - level, math.sqrt(patch.dilution))
    density = interpolation(grid, pixels)(light)
    return Descent(patch, grid, {kind: density}, np.full_like(smooth, level))
