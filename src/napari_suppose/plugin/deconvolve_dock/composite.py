"""The results of many regions and planes, laid into their image only where it is looked at."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.io.lazy import per_axis
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing, Level

Plane: TypeAlias = tuple[int, ...]
Painter: TypeAlias = Callable[[Plane, float, range, range], Floats]
"""Gives some rows and columns of a plane, in bins of a side in pixels."""
Placed: TypeAlias = tuple[tuple[int | None, ...], Drawing]
"""A drawing and its plane, in which None stands for a volume's z."""

_LARGEST_SIDE, _LARGEST_VOLUME = 2048, 2**26
"""In bins. A larger picture becomes a pyramid, of which napari asks only for what is in view."""
_TOP_SIDE = 1024
_MOST_THINNING = 3
_WINDOWS_KEPT = 2  # the canvas's and the thumbnail's


class LazyPlanes:
    """A float32 array whose planes are painted when they are sliced.

    A `deferring` one stays lazy when it is only cropped, as napari crops a level of a pyramid to
    the view before it picks the plane.
    """

    dtype = np.dtype(np.float32)

    def __init__(
        self, spans: Sequence[range], bin_px: float, paint: Painter, deferring: bool = False
    ) -> None:
        self.shape = tuple(map(len, spans))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self._spans, self._bin_px, self._paint, self._deferring = spans, bin_px, paint, deferring

    def __getitem__(self, key: Any, /) -> Any:
        parts = per_axis(key, self.ndim)
        picked = [span[part] for span, part in zip(self._spans, parts, strict=True)]
        if self._deferring and self.ndim > 2 and all(isinstance(at, range) for at in picked):
            return LazyPlanes(picked, self._bin_px, self._paint)
        *stack, rows, columns = (
            at if isinstance(at, range) else range(at, at + 1) for at in picked
        )
        out = np.empty([len(span) for span in (*stack, rows, columns)], dtype=np.float32)
        for at in np.ndindex(*out.shape[:-2]) if out.size else ():
            plane = tuple(span[k] for span, k in zip(stack, at, strict=True))
            out[at] = self._paint(plane, self._bin_px, rows, columns)
        return out.reshape([len(at) for at in picked if isinstance(at, range)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(LazyPlanes(self._spans, self._bin_px, self._paint)[...], dtype=dtype)


def layer_data(shape: tuple[int, ...], bin_px: float, paint: Painter, depth: int = 1) -> Any:
    """What an Image layer takes to show an image of this shape in bins: an array, or a pyramid.

    `depth` is the number of planes that a 3-D view shows at once.
    """
    stack = [range(size) for size in shape[:-2]]
    bins = [math.ceil(size / bin_px) for size in shape[-2:]]
    if max(bins) <= _LARGEST_SIDE and depth * math.prod(bins) <= _LARGEST_VOLUME:
        planes = LazyPlanes([*stack, *map(range, bins)], bin_px, paint)
        return planes if stack else planes[...]
    top = 2 ** max(math.ceil(math.log2(max(bins) / _TOP_SIDE)), 1)

    def level(k: int) -> LazyPlanes:
        # Whole multiples keep each level's bins exactly over those of the next.
        spans = [range(math.ceil(size / top) * top // k) for size in bins]
        return LazyPlanes([*stack, *spans], k * bin_px, paint, deferring=True)

    return [level(2**power) for power in range(top.bit_length())]


class Original:
    """An image's own pixels, on any grid of bins. It may be a pyramid, and may be lazy."""

    def __init__(self, levels: Sequence[Sliceable], colour: int | None = None) -> None:
        self._levels, self._colour = levels, () if colour is None else (colour,)
        self._kept: dict[object, Floats] = {}

    def paint(self, plane: Plane, bin_px: float, rows: range, columns: range) -> Floats:
        key = (plane, bin_px, rows, columns)
        values = self._kept.pop(key, None)
        values = self._read(*key) if values is None else values
        self._kept = dict([*self._kept.items(), (key, values)][-_WINDOWS_KEPT:])
        return values.copy()

    def _read(self, plane: Plane, bin_px: float, *spans: range) -> Floats:
        n, full = len(plane), self._levels[0].shape
        # A level far finer than the bins would be read whole, only to be thinned.
        cheap = [at for at in self._levels if full[n] / at.shape[n] > bin_px / _MOST_THINNING]
        sharp = [at for at in cheap if full[n] / at.shape[n] < 1.01 * max(bin_px, 1)]
        level = (sharp[-1:] or cheap or self._levels[-1:])[0]
        index: list[Any] = [at * level.shape[k] // full[k] for k, at in enumerate(plane)]
        picks, beyond = [], []
        for axis, span in enumerate(spans, n):
            shrink = level.shape[axis] / full[axis]
            places = (_centres(span, bin_px) * shrink).astype(np.intp)
            beyond.append(places >= level.shape[axis])
            places, step = places.clip(max=level.shape[axis] - 1), max(int(bin_px * shrink), 1)
            index.append(slice(int(places.min()), int(places.max()) + 1, step))
            picks.append((places - places.min()) // step)
        pixels = np.asarray(level[(*index, *self._colour)], dtype=np.float32)
        values: Floats = pixels.take(picks[1], axis=1).take(picks[0], axis=0)
        values[beyond[0]] = values[:, beyond[1]] = np.nan
        return values


@dataclass(eq=False)
class Composite:
    """Drawings over the original, or over NaN. Its layer shows a change at the next refresh."""

    drawings: list[Placed] = field(default_factory=list)
    """Oldest first, so that where regions overlap the newer is shown."""
    original: Original | None = None
    black: float = 0.0
    """Taken from the original, to match drawings that have no background."""
    hollow: float | None = None
    """A value to show in place of the drawings, for another layer to add its own to."""
    divider: tuple[float, float, float] | None = None
    """(a, b, c): drawings are left out where a · row + b · column + c is negative."""

    def paint(self, plane: Plane, bin_px: float, rows: range, columns: range) -> Floats:
        if self.original is None:
            out = np.full((len(rows), len(columns)), np.nan, dtype=np.float32)
        else:
            out = self.original.paint(plane, bin_px, rows, columns)
            if self.black:
                out -= self.black
        centres = (_centres(rows, bin_px), _centres(columns, bin_px))
        for index, drawing in self.drawings:
            if all(at in (None, here) for at, here in zip(index, plane, strict=True)):
                z = plane[index.index(None)] if None in index else 0
                self._lay(drawing.level_for(bin_px), z, centres, out)
        return out

    def _lay(self, level: Level, z: int, centres: Sequence[Floats], out: Floats) -> None:
        if not 0 <= z - level.first[0] < len(level.values):
            return
        values, window = level.values[z - level.first[0]], []
        for axis, along in enumerate(centres):
            places = (along / level.bin_px).astype(np.intp) - level.first[1 + axis]
            inside = np.flatnonzero((places >= 0) & (places < values.shape[axis]))
            if not len(inside):
                return
            window.append(slice(inside[0], inside[-1] + 1))
            values = values.take(places[inside], axis)
        shown = ~np.isnan(values)
        if self.divider is not None:
            a, b, c = self.divider
            y, x = (along[part] - 0.5 for along, part in zip(centres, window, strict=True))
            shown &= (a * y + c)[:, None] >= -b * x
        np.copyto(out[tuple(window)], values if self.hollow is None else self.hollow, where=shown)


def _centres(bins: range, bin_px: float) -> Floats:
    """In pixels from the image's edge."""
    return np.asarray((np.arange(bins.start, bins.stop, bins.step) + 0.5) * bin_px)
