"""The results of many regions and planes as one picture, drawn only where it is looked at."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.io.lazy import per_axis
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.render import draw

Painter: TypeAlias = Callable[[tuple[int, ...], int, Region], Floats]
"""Gives a window of a plane, in bins that are some times coarser than the finest."""

_LARGEST_SIDE = 2048
"""In bins. A larger picture becomes a pyramid, of which napari asks only for what is in view."""
_TOP_SIDE = 512
_ROOM = 256
_SAMPLE_SIDE = 256
_SAMPLES = 6
_BRIGHTEST_PERCENTILE = 99.5


@dataclass(frozen=True, eq=False)
class Cloud:
    """The sources of one region that no newer region covers."""

    region: Region
    positions: Floats
    intensity: float


class LazyPlanes:
    """A float32 array whose last two axes are painted when they are sliced."""

    dtype = np.dtype(np.float32)

    def __init__(
        self,
        stack: tuple[int, ...],
        box: Region,
        paint: Callable[[tuple[int, ...], Region], Floats],
    ) -> None:
        self.shape = (*stack, *box.shape)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self._box, self._paint = box, paint

    def __getitem__(self, key: Any, /) -> Floats:
        parts = per_axis(key, self.ndim)
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        *stack, rows, columns = (np.atleast_1d(indices) for indices in wanted)
        out = np.empty([len(indices) for indices in (*stack, rows, columns)], dtype=np.float32)
        if out.size:
            top, left = int(rows.min()), int(columns.min())
            window = Region(
                (self._box.start[0] + top, self._box.start[1] + left),
                (int(rows.max()) - top + 1, int(columns.max()) - left + 1),
            )
            whole = all(np.all(np.diff(indices) == 1) for indices in (rows, columns))
            pick = np.s_[:, :] if whole else np.ix_(rows - top, columns - left)
            for at in np.ndindex(*out.shape[:-2]):
                plane = tuple(int(indices[k]) for indices, k in zip(stack, at, strict=True))
                out[at] = self._paint(plane, window)[pick]
        return out.reshape([len(indices) for indices in wanted if np.ndim(indices)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self[...], dtype=dtype)


class _Level(LazyPlanes):
    """One level of a pyramid, which napari crops to the view before it picks the plane."""

    def __getitem__(self, key: Any, /) -> Any:
        *stack, rows, columns = per_axis(key, self.ndim)
        spans = (rows, columns)
        if not stack or any(part != slice(None) for part in stack) or not _plain(spans):
            return super().__getitem__(key)
        ranges = [range(size)[part] for size, part in zip(self._box.shape, spans, strict=True)]
        start = tuple(first + r.start for first, r in zip(self._box.start, ranges, strict=True))
        return LazyPlanes(self.shape[:-2], Region(start, tuple(map(len, ranges))), self._paint)


def _plain(parts: Iterable[Any]) -> bool:
    return all(isinstance(part, slice) and part.step in (None, 1) for part in parts)


def _layer_data(stack: tuple[int, ...], box: Region, paint: Painter) -> Any:
    """What an Image layer takes to show a box of bins. A large box must start at 0."""
    if max(box.shape) <= _LARGEST_SIDE:
        planes = LazyPlanes(stack, box, lambda plane, window: paint(plane, 1, window))
        return planes if stack else planes[...]
    top = 2 ** math.ceil(math.log2(max(box.shape) / _TOP_SIDE))

    def level(k: int) -> _Level:
        # Whole multiples keep each level's bins exactly over those of the next.
        coarse = Region((0, 0), tuple(math.ceil(size / top) * top // k for size in box.shape))
        return _Level(stack, coarse, lambda plane, window: paint(plane, k, window))

    return [level(2**power) for power in range(top.bit_length())]


def clouds_by_plane(records: Iterable[RegionRecord]) -> dict[tuple[int, ...], list[Cloud]]:
    """Newest first. Where regions overlap, only the newer keeps its sources there."""
    planes: dict[tuple[int, ...], list[Cloud]] = {}
    for record in reversed(list(records)):
        if (result := record.result) is None:
            continue
        newer, positions = planes.setdefault(record.plane, []), result.positions
        box = Region(result.region.start, result.region.shape)
        for cloud in newer:
            if box.cut_to(cloud.region) is not None:
                positions = positions[~cloud.region.holds(positions)]
        newer.append(Cloud(_reached(result), positions, result.intensity))
    return planes


def _reached(result: Result) -> Region:
    """A stopped search may have left tiles unread, which must not be shown as empty."""
    region = result.region
    if result.stop_reason != "stopped" or not (unread := np.isnan(result.image)).any():
        return region
    return Region(region.start, region.shape, region.pixels & ~unread)


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Histograms, or spheres of `diameter_px`, in the image's counts; NaN outside every region."""

    clouds: dict[tuple[int, ...], list[Cloud]]
    bin_px: float
    diameter_px: float | None = None

    def layer_data(
        self, stack: tuple[int, ...], plane_shape: tuple[int, ...]
    ) -> tuple[Any, tuple[float, ...]]:
        """The data of an Image layer, and the image coordinates of the centre of its first bin.

        It spans the regions; or, as a list of levels, the whole image if they are far apart.
        """
        boxes = [self._bins(cloud, 1) for clouds in self.clouds.values() for cloud in clouds]
        whole = Region((0, 0), tuple(math.ceil(size / self.bin_px) for size in plane_shape))
        low = np.min([box.start for box in boxes], axis=0)
        high = np.max([box.stop for box in boxes], axis=0)
        # Moving a layer is slow, so it gets room for a region to be dragged about in.
        start = np.maximum(low // _ROOM * _ROOM, 0)
        stop = np.minimum(-(-high // _ROOM) * _ROOM, whole.shape)
        box = Region(tuple(start.tolist()), tuple((stop - start).tolist()))
        if max(box.shape) > _LARGEST_SIDE:
            box = whole
        origin = tuple((first + 0.5) * self.bin_px - 0.5 for first in box.start)
        return _layer_data(stack, box, self.paint), origin

    def paint(self, plane: tuple[int, ...], coarser: int, window: Region) -> Floats:
        """A coarser bin holds the mean of the finest ones, so that one contrast suits them all."""
        out, shown = np.zeros(window.shape, dtype=np.float32), np.zeros(window.shape, dtype=bool)
        size = self.bin_px * coarser
        for cloud in self.clouds.get(plane, ()):
            if (part := self._bins(cloud, coarser).cut_to(window)) is None:
                continue
            light = cloud.intensity / coarser**2
            values = draw(cloud.positions, light, size, part.start, part.shape, self.diameter_px)
            at = part.within(window)
            out[at] += values
            shown[at] |= _covered(cloud.region, part, size)
            # A sphere's faint rim would blot out the image beyond the outline, so it is cut there.
            if self.diameter_px is None or size > 1:
                shown[at] |= values > 1e-4 * light
        out[~shown] = np.nan
        return out

    def brightest(self, plane: tuple[int, ...]) -> float:
        """An upper contrast limit, from a few windows where the plane's sources are."""
        clouds = [cloud for cloud in self.clouds.get(plane, ()) if len(cloud.positions)][:_SAMPLES]
        lit = []
        for cloud in clouds:
            box = self._bins(cloud, 1)
            count = 1 if max(box.shape) <= _SAMPLE_SIDE else _SAMPLES // len(clouds)
            for at in np.linspace(0, len(cloud.positions), count + 2)[1:-1].astype(int):
                middle = tuple(int((x + 0.5) / self.bin_px) for x in cloud.positions[at])
                window = Region(middle, (1, 1)).grown((_SAMPLE_SIDE // 2,) * 2).cut_to(box)
                values = self.paint(plane, 1, window or box)
                lit.append(values[values > 0])
        if not sum(map(len, lit)):
            return 1.0
        return float(np.percentile(np.concatenate(lit), _BRIGHTEST_PERCENTILE))

    def _bins(self, cloud: Cloud, coarser: int) -> Region:
        """The bins that a cloud's light can reach."""
        size = self.bin_px * coarser
        pad = 0 if self.diameter_px is None else math.ceil(self.diameter_px / 2 / size) + 1
        start = [math.floor(first / size + 1e-9) for first in cloud.region.start]
        stop = [math.ceil(end / size - 1e-9) for end in cloud.region.stop]
        shape = tuple(end - first for first, end in zip(start, stop, strict=True))
        return Region(tuple(start), shape).grown((pad, pad))


def _covered(region: Region, bins: Region, bin_px: float) -> Any:
    """Which bins are shown as dark where they hold no light."""
    rows, columns = (
        np.floor((np.arange(first, end) + 0.5) * bin_px).astype(int) - corner
        for first, end, corner in zip(bins.start, bins.stop, region.start, strict=True)
    )
    (height, width), mask = region.shape, region.mask
    inside = ((rows >= 0) & (rows < height))[:, None] & (columns >= 0) & (columns < width)
    if mask is None:
        return inside
    return inside & mask[np.ix_(rows.clip(0, height - 1), columns.clip(0, width - 1))]


def saved_pixels(records: Iterable[RegionRecord], shape: tuple[int, ...]) -> Any:
    """The data of an Image layer with the pixels that these results kept of their image."""
    paint = partial(_paint_pixels, list(records))
    return _layer_data(shape[:-2], Region((0, 0), shape[-2:]), paint)


def _paint_pixels(
    records: list[RegionRecord], plane: tuple[int, ...], coarser: int, window: Region
) -> Floats:
    out = np.full(window.shape, np.nan, dtype=np.float32)
    for record in records:
        if record.result is None or record.plane != plane:
            continue
        region = record.result.region
        start = tuple(-(-first // coarser) for first in region.start)
        skip = [first * coarser - at for first, at in zip(start, region.start, strict=True)]
        pixels = record.result.image[skip[0] :: coarser, skip[1] :: coarser]
        box = Region(start, pixels.shape)
        if (part := box.cut_to(window)) is not None:
            out[part.within(window)] = pixels[part.within(box)]
    return out
