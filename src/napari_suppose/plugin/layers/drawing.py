"""A result drawn once, off the window's thread, so that showing any part of it is only a copy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_suppose import render
from napari_suppose.analysis.document import View
from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.render import BIN_PX, Picture, grid
from napari_suppose.render.specimen import fitted_pixels, under_bins

_UNSATURATED_LIGHT = 0.98
"""The share of a drawing's light, above its median, that lies in bins under its `bright`."""
_MOST_SAMPLES = 2**18


@dataclass(frozen=True)
class Style:
    """How results are drawn in one layer."""

    view: View
    bin_px: float = BIN_PX
    diameter_px: float | None = None
    haze: bool = True


@dataclass(frozen=True, eq=False)
class Drawing:
    """Bins of one size, counted from the image's corner. A volume keeps the stack's planes."""

    values: Floats
    """(planes, rows, columns); NaN where nothing was fitted."""
    bin_px: float
    first: tuple[int, ...]
    """The index of its first plane, row and column."""
    bright: float = 0.0
    """An upper contrast limit that leaves little of it saturated."""
    haze_removed: float = 0.0
    """The typical height of the background that was left out."""

    @classmethod
    def of(cls, picture: Picture, haze_removed: float = 0.0) -> Drawing:
        values, side, volume = picture.data, picture.bin_px, picture.data.ndim == 3
        corner = [round((at + 0.5) / side - 0.5) for at in picture.origin[-2:]]
        first = (round(picture.origin[0]) if volume else 0, *corner)
        some = _sample(values)
        bright = _bright(some[some > 0])
        return cls(values if volume else values[None], side, first, bright, haze_removed)

    def cut_to(self, region: Region) -> Drawing:
        """Return the part over some pixels of its plane. A pixel must hold whole bins."""
        k = round(1 / self.bin_px)
        bins = Region(tuple(k * at for at in region.start), tuple(k * n for n in region.shape))
        values = self.values[0][bins.within(Region(self.first[1:], self.values.shape[1:]))]
        values = np.where(region.pixels.repeat(k, 0).repeat(k, 1), values, np.nan)
        return replace(self, values=values[None], first=(0, *bins.start))

    @cached_property
    def halved(self) -> Drawing:
        """The next level of its pyramid. A bin holds the mean of four, so the contrast holds."""
        plane, *corner = self.first
        sizes = zip(corner, self.values.shape[1:], strict=True)
        pad = [(first % 2, (first + size) % 2) for first, size in sizes]
        even = np.pad(self.values, [(0, 0), *pad], mode="edge")
        rows = even[:, ::2] + even[:, 1::2]
        values = (rows[:, :, ::2] + rows[:, :, 1::2]) / 4
        return Drawing(values, 2 * self.bin_px, (plane, *(first // 2 for first in corner)))


def draw(result: Result, style: Style) -> Drawing:
    """Draw a result as its picture, its histogram or its spheres."""
    region, side = result.region, style.bin_px
    while math.prod(region.shape) / side**2 > render.MAX_BINS:
        side *= 2
    sides = (1.0, side, side) if len(region.shape) == 3 else (side, side)
    if style.view is View.PICTURE:
        bins = grid.bins_over(region, sides)
        values = render.picture_window(result, sides, bins.start, bins.shape, style.haze)
        removed = 0.0 if style.haze else float(np.nanmedian(_sample(result.background)))
        return Drawing.of(replace(grid.blank(bins, sides), data=values), removed)
    if style.diameter_px is None:
        picture = render.histogram(result, sides)
    else:
        picture = render.spheres(result, style.diameter_px, sides)
    if (mask := fitted_pixels(result)) is not None:
        # A coarse bin that holds sources may have its middle outside the outline.
        counted = picture.data > 0 if style.view is View.HISTOGRAM else False
        picture.data[~(under_bins(mask, region, picture) | counted)] = np.nan
    return Drawing.of(picture)


def on_whole_planes(picture: Picture, merge: Callable[..., Any]) -> Picture:
    """Return a volume on the stack's own planes. Finer ones would renumber napari's slider."""
    if picture.data.ndim < 3 or picture.sides[0] >= 1:
        return picture
    planes = np.floor(picture.axes[0] + 0.5)
    data = np.stack([merge(picture.data[planes == z], axis=0) for z in np.unique(planes)])
    origin = (float(planes[0]), *picture.origin[1:])
    return replace(picture, data=data, origin=origin, bin_planes=1.0)


def _sample(values: Floats) -> Floats:
    return values.reshape(-1)[:: values.size // _MOST_SAMPLES | 1]


def _bright(values: Floats) -> float:
    """Weigh by light and not by area, since a few small spots may be all that there is to see."""
    if not values.size:
        return 0.0
    light = np.maximum(values - np.median(values), 0)
    if not light.any():
        return float(values.max())
    return float(np.quantile(values, _UNSATURATED_LIGHT, weights=light, method="inverted_cdf"))
