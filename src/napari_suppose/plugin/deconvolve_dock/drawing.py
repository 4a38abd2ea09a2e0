"""A result drawn once, off the window's thread, so that showing any part of it is only a copy."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from napari_suppose import render
from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result, State
from napari_suppose.geometry.region import Region
from napari_suppose.render import grid
from napari_suppose.render.specimen import fitted_pixels, picture_window, under_bins

Kind: TypeAlias = Literal["picture", "histogram", "spheres"]

_UNSATURATED_LIGHT = 0.98
"""The share of a drawing's light, above its median, that lies in bins under its `bright`."""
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

    def pyramid(self) -> list[Level]:
        levels = [self]
        while max(levels[-1].values.shape[1:]) > _SMALLEST_SIDE:
            levels.append(levels[-1]._halved())
        return levels

    def _halved(self) -> Level:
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

    def cut_to(self, region: Region) -> Drawing:
        """The part over some pixels of its plane. Its bins must be a whole number to a pixel."""
        level = self.levels[0]
        k = round(1 / level.bin_px)
        corner = [k * start for start in region.start]
        bins = Region(tuple(corner), tuple(k * size for size in region.shape))
        values = level.values[0][bins.within(Region(level.first[1:], level.values.shape[1:]))]
        values = np.where(region.pixels.repeat(k, 0).repeat(k, 1), values, np.nan)
        return replace(self, levels=Level(values[None], level.bin_px, (0, *corner)).pyramid())

    def level_for(self, bin_px: float) -> Level:
        fine_enough = [level for level in self.levels if level.bin_px < 1.01 * bin_px]
        return fine_enough[-1] if fine_enough else self.levels[0]


def draw(result: Result, style: Style) -> Drawing:
    region, side = result.region, style.bin_px
    while style.kind == "picture" and math.prod(region.shape) / side**2 > render.MAX_BINS:
        side *= 2
    sides = (1.0, side, side) if len(region.shape) == 3 else (side, side)
    if style.kind == "picture":
        return _drawing(result, style, _fitted_picture(result, sides, style.haze))
    if style.diameter_px is None:
        picture = render.histogram(result, sides)
    else:
        picture = render.spheres(result, style.diameter_px, sides)
    values = picture.data
    if (mask := fitted_pixels(result)) is not None:
        # A coarse bin that holds sources may have its middle outside the outline.
        counted = values > 0 if style.kind == "histogram" else False
        values[~(under_bins(mask, region, picture) | counted)] = np.nan
    return _drawing(result, style, picture)


def _fitted_picture(result: Result, sides: tuple[float, ...], haze: bool) -> render.Picture:
    """Of the box around what was fitted, which after a Stop may be a small part of the region."""
    box = result.region
    if (mask := fitted_pixels(result)) is not None:
        (within,) = ndimage.find_objects(mask.view(np.uint8)) or [(slice(0, 1),) * mask.ndim]
        start = [at + part.start for at, part in zip(box.start, within, strict=True)]
        box = Region(tuple(start), mask[within].shape)
    bins = grid.bins_over(box, sides)
    values = picture_window(result, sides, bins.start, bins.shape, haze)
    return replace(grid.blank(bins, sides), data=values)


def drawn_pixels(result: Result) -> Drawing:
    """The pixels that a result has kept of its image."""
    return _drawing(
        result, Style("picture", 1.0), render.Picture.of_pixels(result.image, result.region)
    )


def _drawing(result: Result, style: Style, picture: render.Picture) -> Drawing:
    values, side, volume = picture.data, picture.bin_px, picture.data.ndim == 3
    corner = [round((at + 0.5) / side - 0.5) for at in picture.origin[-2:]]
    first = (round(picture.origin[0]) if volume else 0, *corner)
    levels = Level(values if volume else values[None], side, first).pyramid()
    some = values.reshape(-1)[:: values.size // _MOST_SAMPLES | 1]
    return Drawing(result.state, style, levels, _bright(some[some > 0]))


def _bright(values: Floats) -> float:
    """By light and not by area, since a few small spots may be all that there is to see."""
    if not values.size:
        return 0.0
    light = np.maximum(values - np.median(values), 0)
    if not light.any():
        return float(values.max())
    return float(np.quantile(values, _UNSATURATED_LIGHT, weights=light, method="inverted_cdf"))
