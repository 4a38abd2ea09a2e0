"""The default fit of one patch: as a soft specimen, then as a thin one where that could be so."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import first_level
from napari_suppose.fit.descent import Descent, Model
from napari_suppose.fit.grid import Grid, interpolation, pixel_grid, smoothing
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.fit.plan import Plan
from napari_suppose.fit.prior import Belief
from napari_suppose.fit.pyramid import finer
from napari_suppose.fit.result import StopReason
from napari_suppose.fit.thinness import Thinness
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.geometry.region import Region

SOFT = Model(
    Belief(1.4, 0.44, 0.025, 0.45, 0.0, p=0.04),
    thin=False,
    grain=0.09,
    haze=12.0,
    lift=0.5,
    empty=1.0,
    rounds=4,
    steps=1.25,
)
THIN = Model(
    Belief(3.0, 0.165, 0.0, 0.05, 9.0, p=0.01),
    thin=True,
    grain=0.15,
    haze=4.0,
    lift=0.7,
    empty=1.5,
    eps=0.03,
    rate=1.25,
    rounds=10,
    steps=2.5,
)
K = dict(mesh=4.8, mesh3=3.5, px=0.65)
DETAILS = (8.0, 4.0, 2.0, 1.0, 1 / 2, 1 / 4, 1 / 8)
"""What each step of Detail multiplies the prior's strength by."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """For each step of Detail, or for the automatic one alone."""

    densities: list[Floats]
    """On the `result_grid`."""
    backgrounds: list[Floats]
    history: list[float]
    """χ² for each pixel, after each round."""
    floor: float
    """The χ² that noise and the PSF's error explain."""
    cut_short: StopReason | None


Report = Callable[[float, tuple[float, float], Floats], None]
"""Takes the share of the work that is done, χ² with its floor, and the density on the grid."""


def node_spacing(fwhm: tuple[float, ...]) -> list[float]:
    """That of the grid on which the prior acts, in pixels."""
    per_fwhm = K["mesh3"] if len(fwhm) == 3 else K["mesh"]
    return [max(width / per_fwhm, min(K["px"], width / 3)) for width in fwhm]


def result_grid(grid: Grid) -> Grid:
    """Twice as fine as the prior's, but for a stack, where that would not fit in memory."""
    return grid if len(grid) == 3 else finer(grid)


@dataclass(frozen=True, eq=False)
class _Box:
    """The thin fit of a part of the patch."""

    pixels: tuple[slice, ...]
    nodes: tuple[slice, ...]
    descent: Descent
    outside: Floats
    """The light that comes from beyond its nodes, which it holds as background."""


def fit_density(
    patch: Patch,
    grid: Grid,
    plan: Plan,
    explore: bool,
    stop: threading.Event,
    report: Report | None = None,
) -> Fitted:
    history: list[float] = []
    cut_short: StopReason | None = None

    def rounds(model: Model) -> Iterator[int]:
        nonlocal cut_short
        for done in range(model.rounds):
            if history and (stop.is_set() or len(history) >= plan.max_generations):
                cut_short = "stopped" if stop.is_set() else "generation limit"
                return
            yield done

    def note(light: Floats, background: Floats, density: Callable[[], Floats]) -> float:
        chi2, floor = patch.chi2(light, background)
        history.append(chi2)
        if report:
            report(len(history) / (SOFT.rounds + THIN.rounds + 1), (chi2, floor), density())
        return floor

    soft = _first(patch, grid)
    for done in rounds(SOFT):
        soft.advance(plan.gradient_steps, plan.repulsion, blurred=not done)
        floor = note(soft.light, soft.background, lambda: soft.density)
    likelihood = Likelihood(patch, soft.light, soft.background)
    thinness = Thinness(patch, grid, soft.density, likelihood.variance)
    boxes = [] if cut_short else [_thin(soft, box) for box in thinness.boxes()]
    light, background = soft.light.copy(), soft.background.copy()

    def sharpest() -> Floats:
        density = soft.density
        for box in boxes:
            density[box.nodes] = box.descent.density
        return density

    for _ in rounds(THIN) if boxes else ():
        for box in boxes:
            box.descent.advance(plan.gradient_steps, plan.repulsion)
            light[box.pixels] = box.descent.light + box.outside
            background[box.pixels] = box.descent.background - box.outside
        floor = note(light, background, sharpest)
    share = thinness.share(
        likelihood, soft.light, light + background - soft.light - soft.background
    )

    states = {1.0: (soft, boxes)}
    for details in (DETAILS[2::-1], DETAILS[4:]) if explore else ():
        further, parts = soft, boxes
        for detail in details:
            further, parts = further.copy(), [replace(b, descent=b.descent.copy()) for b in parts]
            for descent in () if stop.is_set() else (further, further, *(b.descent for b in parts)):
                descent.advance(plan.gradient_steps, plan.repulsion * detail)
            states[detail] = further, parts
    blends = [
        _blend(*states[detail], np.minimum(share / math.sqrt(detail), 1), thinness.coarse)
        for detail in sorted(states, reverse=True)
    ]
    return Fitted(
        [each[0] for each in blends], [each[1] for each in blends], history, floor, cut_short
    )


def _first(patch: Patch, grid: Grid) -> Descent:
    """The soft fit starts from the image itself."""
    pixels = pixel_grid(patch.values.shape)
    smooth = smoothing(pixels, pixels, [0.3 * width for width in patch.psf.fwhm])(patch.values)
    background = np.full_like(smooth, first_level(patch, smooth))
    light = np.maximum(smooth - background, 0.3 / math.sqrt(patch.spot))
    return Descent(patch, grid, SOFT, interpolation(grid, pixels)(light), background)


def _thin(soft: Descent, box: Region) -> _Box:
    grid, nodes = nodes_of(soft.grid, box, soft.patch.psf.fwhm)
    background = soft.background[box.slices]
    density = np.ascontiguousarray(soft.density[nodes])
    descent = Descent(soft.patch.cut(box), grid, THIN, density, background)
    outside = soft.light[box.slices] - soft.light_of(density, grid, descent.patch.box)
    descent.background = background + outside
    return _Box(box.slices, nodes, descent, outside)


def _blend(soft: Descent, boxes: list[_Box], share: Floats, coarse: Grid) -> tuple[Floats, Floats]:
    density, background, fine = soft.specimen, soft.background.copy(), finer(soft.grid)
    if boxes:
        on_nodes = interpolation(fine, coarse)(share)
        on_pixels = interpolation(pixel_grid(background.shape), coarse)(share)
    for box in boxes:
        nodes = tuple(slice(2 * part.start, 2 * part.stop) for part in box.nodes)
        density[nodes] += on_nodes[nodes] * (box.descent.specimen - density[nodes])
        own = box.descent.background - box.outside
        background[box.pixels] += on_pixels[box.pixels] * (own - background[box.pixels])
    if result_grid(soft.grid) != fine:
        density = interpolation(soft.grid, fine)(density)
    return density, background
