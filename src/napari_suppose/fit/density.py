"""The default fit of one patch: as a soft specimen, then as a thin one where that could be so."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import prior
from napari_suppose.fit.background import first_level
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.glow import in_focus
from napari_suppose.fit.grid import (
    Grid,
    around,
    coarser,
    interpolation,
    part_of,
    pixel_grid,
    sharpened,
    smoothing,
)
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.plan import Plan
from napari_suppose.fit.pyramid import finer
from napari_suppose.fit.result import StopReason
from napari_suppose.fit.thinness import Thinness
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.geometry.region import Region

# Nodes for each FWHM, and the least spacing in pixels that is worth its cost.
_SOFT_NODES, _THIN_NODES, _STACK_NODES, _CLOSEST = 4.1, 5.8, 3.5, 0.55
# The rounds of each fit, and the steps in a thin one as a multiple of `Search.gradient_steps`.
_SOFT_ROUNDS, _STACK_ROUNDS, _THIN_ROUNDS, _THIN_STEPS = 5, 4, 8, 3.25
_THIN_MARGIN = 0.2  # in FWHM: how far beyond its pixels a thin fit moves light
_OUTLINE = 0.08  # in FWHM: the blur that leaves of the thin fit only its outline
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
"""Takes the share of the work that is done, χ² with its floor, and the density on the grid."""


@dataclass(frozen=True, eq=False)
class _Box:
    """The thin fit of a part of the patch."""

    pixels: tuple[slice, ...]
    nodes: tuple[slice, ...]
    descent: Descent
    outside: Floats
    """The light that comes from beyond its nodes, which it holds as background."""


def node_spacing(fwhm: tuple[float, ...]) -> list[float]:
    """That of the grid that `fit_density` takes, in pixels."""
    per_fwhm = _STACK_NODES if len(fwhm) == 3 else _THIN_NODES
    return [max(width / per_fwhm, _CLOSEST) for width in fwhm]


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
    stack = len(grid) == 3
    steps, strength = plan.gradient_steps, plan.repulsion

    def rounds(count: int) -> Iterator[int]:
        nonlocal cut_short
        for done in range(count):
            if history and (stop.is_set() or len(history) >= plan.max_generations):
                cut_short = "stopped" if stop.is_set() else "generation limit"
                return
            yield done

    def note(light: Floats, background: Floats) -> float:
        chi2, floor = patch.chi2(light, background)
        history.append(chi2)
        if report:
            density = _resampled(soft, grid)
            for box in boxes:
                density[box.nodes] = box.descent.density
            report(
                len(history) / (1 + (_STACK_ROUNDS if stack else _SOFT_ROUNDS + _THIN_ROUNDS)),
                (chi2, floor),
                density,
            )
        return floor

    soft, boxes = _soft(patch, grid), list[_Box]()
    for done in rounds(_STACK_ROUNDS if stack else _SOFT_ROUNDS):
        soft.advance(steps, strength, blurred=not done)
        floor = note(soft.light, soft.background)
    thinness = None if stack or cut_short else Thinness(soft)
    if thinness and (regions := thinness.boxes()):
        start, light, background = _resampled(soft, grid), soft.light.copy(), soft.background
        boxes = [_thin(soft, grid, start, region) for region in regions]
        for _ in rounds(_THIN_ROUNDS):
            for box in boxes:
                box.descent.advance(round(_THIN_STEPS * steps), strength)
                light[box.pixels] = box.descent.light + box.outside
                background[box.pixels] = box.descent.background - box.outside
            floor = note(light, background)
        sharp = thinness.borne_out(light + background)

    states = {1.0: (soft, boxes)}
    for details in (DETAILS[2::-1], DETAILS[4:]) if explore else ():
        further, parts = soft, boxes
        for detail in details:
            further, parts = further.copy(), [replace(b, descent=b.descent.copy()) for b in parts]
            for descent in () if stop.is_set() else (further, *(box.descent for box in parts)):
                descent.advance(2 * steps, strength * detail)
            states[detail] = further, parts
    densities, backgrounds = [], []
    for detail, (soft, boxes) in sorted(states.items(), reverse=True):
        densities.append(_resampled(soft, finer(grid) if boxes else grid))
        backgrounds.append(soft.background)
        if thinness and boxes:
            shares = thinness.edged, np.minimum(sharp / math.sqrt(detail), 1)
            _blend(densities[-1], backgrounds[-1], grid, boxes, shares, thinness.coarse)
    return Fitted(densities, backgrounds, history, floor, cut_short)


def _soft(patch: Patch, grid: Grid) -> Descent:
    """It starts from the image itself."""
    pixels, fwhm = pixel_grid(patch.values.shape), patch.widths
    smooth = smoothing(pixels, pixels, [0.3 * width for width in fwhm])(patch.values)
    level = np.full_like(smooth, first_level(patch, smooth))
    light = in_focus(smooth - level, patch.psf) if smooth.ndim == 3 else smooth - level
    light = np.maximum(light, 0.3 * math.sqrt(patch.dilution))
    grid = coarser(grid, (width / _SOFT_NODES for width in fwhm))
    specimen = prior.STACK if smooth.ndim == 3 else prior.SOFT
    return Descent(patch, grid, specimen, interpolation(grid, pixels)(light), level)


def _thin(soft: Descent, grid: Grid, start: Floats, box: Region) -> _Box:
    """It starts from the soft fit, which also stays as the light from around the box."""
    patch, level = soft.patch.cut(box), soft.background[box.slices]
    own, nodes = around(grid, box, (_THIN_MARGIN * width for width in patch.widths))
    wider, near = nodes_of(grid, box, patch.widths)
    rim = start[near].copy()
    rim[
        tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(nodes, near, strict=True))
    ] = 0
    outside = soft.light[box.slices] - soft.light_from(box)
    outside += blur_for(patch.psf, wider, patch.box, rough=True)(rim)
    descent = Descent(patch, own, prior.THIN, start[nodes].copy(), level + outside)
    return _Box(box.slices, nodes, descent, outside)


def _resampled(soft: Descent, grid: Grid) -> Floats:
    if grid == soft.grid:
        return soft.density
    density = sharpened(soft.density)
    if len(grid) < 3:  # the new nodes' light fills their cells, which blurs it too
        density += (
            (grid[0].spacing / soft.grid[0].spacing) ** 2 / 2 * (sharpened(density) - density)
        )
    return interpolation(grid, soft.grid)(density)


def _blend(
    density: Floats,
    background: Floats,
    grid: Grid,
    boxes: list[_Box],
    shares: tuple[Floats, Floats],
    coarse: Grid,
) -> None:
    """Mix the thin fit's outline, and then all of it, into the soft fit."""
    for box in boxes:
        nodes = tuple(slice(2 * part.start, 2 * part.stop) for part in box.nodes)
        own, sharp = finer(box.descent.grid), box.descent.unknowns
        outline = smoothing(own, own, (_OUTLINE * width for width in box.descent.patch.widths))
        to_nodes = interpolation(part_of(finer(grid), nodes), coarse)
        to_pixels = interpolation(part_of(pixel_grid(background.shape), box.pixels), coarse)
        level = box.descent.background - box.outside
        for share, thin in zip(shares, (outline(sharp), sharp), strict=True):
            density[nodes] += to_nodes(share) * (thin - density[nodes])
            background[box.pixels] += to_pixels(share) * (level - background[box.pixels])
