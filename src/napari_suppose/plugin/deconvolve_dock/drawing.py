"""A result drawn once, off the window's thread, so that showing any part of it is only a copy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from napari_suppose import render
from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result, State
from napari_suppose.render.specimen import fitted_pixels, under_bins

Kind: TypeAlias = Literal["picture", "histogram", "spheres"]

_BRIGHT_PERCENTILE = 99.8
_MOST_SAMPLES = 2**18
_SMALLEST_SIDE = 16


@dataclass(frozen=True)
class Style:
    kind: Kind
    bin_px: float
    diameter_px: float | None = None
    haze: bool = True


@dataclass(frozen=True, eq=False)
class Level:
    """Bins of one size, counted from the image's corner. A volume keeps the stack's planes."""

    values: Floats
    """(planes, rows, columns); NaN where nothing was fitted."""
    bin_px: float
    first: tuple[int, ...]
    """The index of its first plane, row and column."""

    def halved(self) -> Level:
        """Each bin holds the mean of four, so that one contrast suits every level."""
        plane, *corner = self.first
        sizes = zip(corner, self.values.shape[1:], strict=True)
        pad = [(first % 2, (first + size) % 2) for first, size in sizes]
        even = np.pad(self.values, [(0, 0), *pad], mode="edge") if np.any(pad) else self.values
        rows = even[:, ::2] + even[:, 1::2]
        values = (rows[:, :, ::2] + rows[:, :, 1::2]) / 4
        return Level(values, 2 * self.bin_px, (plane, *(first // 2 for first in corner)))


@dataclass(frozen=True, eq=False)
class Drawing:
    state: State
    style: Style
    levels: list[Level]
    """From the finest up."""
    bright: float
    """An upper contrast limit that leaves little of it saturated."""

    def shows(self, result: Result, style: Style) -> bool:
        return self.state is result.state and self.style == style

    def level_for(self, bin_px: float) -> Level:
        fine_enough = [level for level in self.levels if level.bin_px < 1.01 * bin_px]
        return fine_enough[-1] if fine_enough else self.levels[0]


def draw(result: Result, style: Style) -> Drawing:
    region, side = result.region, style.bin_px
    while style.kind == "picture" and math.prod(region.shape) / side**2 > render.MAX_BINS:
        side *= 2
    sides = (1.0, side, side) if len(region.shape) == 3 else (side, side)
    if style.kind == "picture":
        picture = render.picture(result, sides, style.haze)
    elif style.diameter_px is None:
        picture = render.histogram(result, sides)
    else:
        picture = render.spheres(result, style.diameter_px, sides)
    values = picture.data
    if (mask := fitted_pixels(result)) is not None:
        # A coarse bin that holds sources may have its middle outside the outline.
        counted = values > 0 if style.kind == "histogram" else False
        values[~(under_bins(mask, region, picture) | counted)] = np.nan
    return _drawing(result, style, picture)


def drawn_pixels(result: Result) -> Drawing:
    """The pixels that a result has kept of its image."""
    return _drawing(
        result, Style("picture", 1.0), render.Picture.of_pixels(result.image, result.region)
    )


def _drawing(result: Result, style: Style, picture: render.Picture) -> Drawing:
    values, side, volume = picture.data, picture.bin_px, picture.data.ndim == 3
    corner = [round((at + 0.5) / side - 0.5) for at in picture.origin[-2:]]
    first = (result.region.start[0] if volume else 0, *corner)
    levels = [Level(values if volume else values[None], side, first)]
    while max(levels[-1].values.shape[1:]) > _SMALLEST_SIDE:
        levels.append(levels[-1].halved())
    some = values.reshape(-1)[:: values.size // _MOST_SAMPLES | 1]
    lit = some[some > 0]
    bright = float(np.percentile(lit, _BRIGHT_PERCENTILE)) if lit.size else 0.0
    return Drawing(result.state, style, levels, bright)
