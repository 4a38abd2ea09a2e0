"""The fit as a thin specimen over a soft body, in boxes of a patch that has been fitted as soft.

Only the ridges and spots of the soft fit are fitted again. The rest of it stays as it is, so that
cytoplasm, or the halo that a wrong PSF leaves beside a fibre, is never drawn as fibres.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Mask
from napari_suppose.fit import specimens
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.grid import (
    Grid,
    around,
    finer,
    finer_index,
    interpolation,
    part_of,
    pixel_grid,
    resampled,
    shape_of,
    smoothing,
)
from napari_suppose.fit.specimens import FAR, NEAR
from napari_suppose.fit.thinness import Thinness
from napari_suppose.geometry.region import Region

_FAINT = 0.15  # of the highest ridge within two FWHM: a lower one belongs to the body
_FLANK = 0.03  # a flank has at least this share of its surroundings on the ridge


@dataclass(frozen=True, eq=False)
class _Box:
    pixels: tuple[slice, ...]
    nodes: Grid
    """Of its unknowns, in the patch's pixels."""
    index: tuple[slice, ...]
    """Of those, in the patch's `finer` grid."""
    descent: Descent
    body: Floats
    """On the nodes."""
    held: Floats
    """The light of the body and of all beyond the box, which the descent holds as background."""
    rival: Floats
    """The model of the pixels that it has to beat."""


class Thin:
    def __init__(
        self, soft: Descent, grid: Grid, thinness: Thinness, steps: int, strength: float
    ) -> None:
        self._thinness, self._soft = thinness, (soft.light, soft.background)
        self._boxes = [_box(soft, grid, box, steps, strength) for box in thinness.boxes()]
        self._share = np.zeros(shape_of(thinness.coarse), np.float32)

    def advance(self, steps: int, strength: float, plain: bool = False) -> None:
        for box in self._boxes:
            box.descent.advance(steps, strength, plain=plain)

    def judge(self) -> tuple[Floats, Floats]:
        """Decide how much it counts, and give the light and the background of the blend."""
        (light, background), thin = self._soft, [each.copy() for each in self._soft]
        rival = light + background
        for box in self._boxes:
            rival[box.pixels] = box.rival
            thin[0][box.pixels] = box.descent.light + box.held
            thin[1][box.pixels] = box.descent.background - box.held
        self._share = self._thinness.borne_out(thin[0] + thin[1], rival)
        share = interpolation(pixel_grid(light.shape), self._thinness.coarse)(self._share)
        return light + share * (thin[0] - light), background + share * (thin[1] - background)

    def blend(self, density: Floats, background: Floats, boost: float = 1) -> None:
        """Mix it into a soft fit on the `finer` grid, `boost` times as readily as was judged."""
        share, coarse = np.minimum(boost * self._share, 1), self._thinness.coarse
        for box in self._boxes:
            thin = box.descent.unknowns + box.body
            density[box.index] += interpolation(box.nodes, coarse)(share) * (
                thin - density[box.index]
            )
            on_pixels = interpolation(part_of(pixel_grid(background.shape), box.pixels), coarse)
            level = box.descent.background - box.held
            background[box.pixels] += on_pixels(share) * (level - background[box.pixels])

    def copy(self) -> Thin:
        """One that can go on by itself."""
        other = copy.copy(self)
        other._boxes = [replace(box, descent=box.descent.copy()) for box in self._boxes]
        return other


def _ridges(soft: Descent) -> Floats:
    """The part of the density that is narrow and bright, above the level of what lies beside it."""
    density, grid, width = soft.density, soft.grid, np.array(soft.patch.widths)
    reach = np.rint(width / [ticks.spacing for ticks in grid]).astype(int)
    top = ndimage.white_tophat(density, tuple(2 * reach - 1))
    crests = top > _FAINT * ndimage.maximum_filter(top, 2 * FAR * reach - 1)
    near, beside = (smoothing(grid, grid, sigma * width) for sigma in (NEAR, 2 * NEAR))
    on = np.minimum(near(crests.astype(np.float32)) / _FLANK, 1)
    under = beside(density * (1 - on)) / (beside(1 - on) + _FLANK)
    return np.asarray(on * np.maximum(density - under, 0))


def _box(soft: Descent, grid: Grid, box: Region, steps: int, strength: float) -> _Box:
    # The soft fit first runs on here, or what it had yet to converge on would pass for thinness.
    rival = soft.within(box)
    for _ in rival.rounds(steps, strength):
        pass
    own, index = around(grid, box, [0.5] * len(grid))
    ridges = _ridges(rival)
    held = rival.blur(rival.density - ridges * _between_the_ends(rival.grid, own))
    start = resampled(ridges, own, rival.grid) + 1e-3
    descent = Descent(rival.patch, own, specimens.THIN, start, rival.background + held)
    body = resampled(rival.density - ridges, finer(own), rival.grid)
    return _Box(
        box.slices,
        finer(part_of(grid, index)),
        finer_index(index),
        descent,
        body,
        held,
        rival.light + rival.background,
    )


def _between_the_ends(grid: Grid, of: Grid) -> Mask:
    """Which nodes of one grid lie within another."""
    along = (
        np.abs(ticks.places - (other.origin + other.last) / 2) <= (other.last - other.origin) / 2
        for ticks, other in zip(grid, of, strict=True)
    )
    return np.asarray(reduce(np.logical_and.outer, along))
