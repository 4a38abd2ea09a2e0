"""The data of a result layer: the drawings of many regions and planes, laid into their image."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array
import numpy as np

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.io.lazy import per_axis
from napari_suppose.plugin.layers.drawing import Drawing

Placed: TypeAlias = tuple[tuple[int | None, ...], Drawing]
"""A drawing and its plane of the layer, in which None stands for a volume's z."""

_MOST_IN_MEMORY = 2**25
"""In bins. A larger stack is painted as it is read, and a larger plane is a dask pyramid."""
_TILE = 1024
_MOST_THINNING = 3


@dataclass(frozen=True, eq=False)
class Original:
    """An image's own pixels, on any grid of bins. It may be a pyramid, and may be lazy."""

    levels: Sequence[Sliceable]
    colour: int | None = None

    def read(self, plane: tuple[int, ...], bin_px: float, *spans: range) -> Floats:
        """Return some rows and columns of a plane, with NaN beyond the image."""
        n, full = len(plane), self.levels[0].shape
        # A level far finer than the bins would be read whole, only to be thinned.
        cheap = [at for at in self.levels if full[n] / at.shape[n] > bin_px / _MOST_THINNING]
        sharp = [at for at in cheap if full[n] / at.shape[n] < 1.01 * max(bin_px, 1)]
        level = (sharp[-1:] or cheap or self.levels[-1:])[0]
        index: list[Any] = [at * level.shape[k] // full[k] for k, at in enumerate(plane)]
        picks, beyond = [], []
        for axis, span in enumerate(spans, n):
            shrink = level.shape[axis] / full[axis]
            places = (_centres(span, bin_px) * shrink).astype(np.intp)
            beyond.append(places >= level.shape[axis])
            places, step = places.clip(max=level.shape[axis] - 1), max(int(bin_px * shrink), 1)
            index.append(slice(int(places.min()), int(places.max()) + 1, step))
            picks.append((places - places.min()) // step)
        colour = () if self.colour is None else (self.colour,)
        pixels = np.asarray(level[(*index, *colour)], dtype=np.float32)
        values: Floats = pixels.take(picks[1], axis=1).take(picks[0], axis=0)
        values[beyond[0]] = values[:, beyond[1]] = np.nan
        return values


@dataclass(frozen=True)
class Composite:
    """Drawings over the original, or over nothing."""

    drawings: tuple[Placed, ...] = ()
    """Oldest first, so that where regions overlap the newer is shown."""
    original: Original | None = None
    black: float = 0.0
    """The haze that was removed from the drawings. If there is any, the original is shown only
    behind the divider, less this: around them it would make holes of the regions."""
    divider: tuple[float, float, float] | None = None
    """(a, b, c): drawings are left out where a · row + b · column + c is negative."""


class _LazyStack(np.lib.mixins.NDArrayOperatorsMixin):
    """A stack whose planes are painted when they are sliced.

    Anything else that an array can do, it does on a whole copy. A dask array would not serve: much
    of scikit-image fails on one.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, paint: Callable[[tuple[int, ...]], Any]
    ) -> None:
        self.shape, self.dtype, self._paint = shape, dtype, paint
        self.ndim, self.size = len(shape), math.prod(shape)
        self.nbytes = self.size * dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not all(part is ... or isinstance(part, int | np.integer | slice) for part in parts):
            return np.asarray(self)[key]
        *stack, rows, columns = per_axis(key, self.ndim)
        picked = [np.arange(size)[part] for size, part in zip(self.shape, stack, strict=False)]
        window = np.broadcast_to(0, self.shape[-2:])[rows, columns].shape
        out = np.empty((*(at.size for at in picked), *window), self.dtype)
        for index in np.ndindex(*out.shape[: len(picked)]):
            plane = tuple(int(at.flat[k]) for at, k in zip(picked, index, strict=True))
            out[index] = self._paint(plane)[rows, columns]
        return out.reshape((*(at.size for at in picked if at.ndim), *window))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (np.asarray(each) if isinstance(each, _LazyStack) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(getattr(np.ndarray, name, None)):
            raise AttributeError(name)
        return lambda *args, **options: getattr(np.asarray(self), name)(*args, **options)


class Canvas:
    """An array over an image, in bins, that shows a `Composite`. Its `data` is a layer's.

    Where nothing is drawn it holds NaN, or 0 if it is of whole numbers.
    """

    def __init__(
        self, shape: tuple[int, ...], bin_px: float, composite: Composite, dtype: Any = np.float32
    ) -> None:
        self.bin_px, self.composite, self._dtype = bin_px, composite, np.dtype(dtype)
        self._stack, self._bins = shape[:-2], [math.ceil(size / bin_px) for size in shape[-2:]]
        self.data: Any
        if math.prod((*self._stack, *self._bins)) <= _MOST_IN_MEMORY:
            self.data = np.empty((*self._stack, *self._bins), dtype)
            self._repaint_all()
        elif math.prod(self._bins) <= _MOST_IN_MEMORY:
            spans = tuple(map(range, self._bins))
            self.data = _LazyStack(
                (*self._stack, *self._bins), self._dtype, lambda at: self._paint(at, bin_px, *spans)
            )
        else:
            top = 2 ** math.ceil(math.log2(max(self._bins) / _TILE))
            # Whole multiples keep each level's bins exactly over those of the next.
            whole = [math.ceil(size / top) * top for size in self._bins]
            factors = (2**power for power in range(top.bit_length()))
            self.data = [self._tiled([n // k for n in whole], k * bin_px) for k in factors]

    def show(self, composite: Composite) -> bool:
        """Show another composite, and say whether it differs. The layer then needs a refresh."""
        old, self.composite = self.composite, composite
        if old == composite or not isinstance(self.data, np.ndarray):
            return old != composite
        if (old.original, old.black) != (composite.original, composite.black):
            self._repaint_all()
            return True
        before, after = set(old.drawings), set(composite.drawings)
        kept = [each for each in old.drawings if each in after]
        same_order = kept == [each for each in composite.drawings if each in before]
        alike = same_order and old.divider == composite.divider
        for placed in before ^ after if alike else before | after:
            self._repaint(*placed)
        return True

    def _repaint_all(self) -> None:
        for plane in np.ndindex(*self._stack):
            self.data[plane] = self._paint(plane, self.bin_px, *map(range, self._bins))

    def _repaint(self, index: tuple[int | None, ...], drawing: Drawing) -> None:
        """Paint again the bins that a drawing covers."""
        ratio, (top, *corner) = drawing.bin_px / self.bin_px, drawing.first
        rows, columns = (
            range(max(int(first * ratio), 0), min(math.ceil((first + size) * ratio), limit))
            for first, size, limit in zip(corner, drawing.values.shape[1:], self._bins, strict=True)
        )
        for z in range(top, top + len(drawing.values)):
            plane = tuple(z if at is None else at for at in index)
            window = (*plane, slice(rows.start, rows.stop), slice(columns.start, columns.stop))
            self.data[window] = self._paint(plane, self.bin_px, rows, columns)

    def _tiled(self, bins: Sequence[int], bin_px: float) -> Any:
        def block(block_id: tuple[int, ...]) -> Any:
            starts = (_TILE * at for at in block_id[-2:])
            spans = (range(at, min(at + _TILE, n)) for at, n in zip(starts, bins, strict=True))
            return self._paint(block_id[:-2], bin_px, *spans)[(None,) * len(self._stack)]

        sides = (*[1] * len(self._stack), _TILE, _TILE)
        chunks = dask.array.core.normalize_chunks(sides, (*self._stack, *bins))
        meta = np.empty((0,) * len(chunks), self._dtype)
        name = f"suppose-{uuid.uuid4().hex}"
        return dask.array.map_blocks(block, chunks=chunks, dtype=self._dtype, meta=meta, name=name)

    def _paint(self, plane: tuple[int, ...], bin_px: float, *spans: range) -> Any:
        composite, labels = self.composite, self._dtype.kind != "f"
        out = behind = np.full([len(span) for span in spans], 0 if labels else np.nan, self._dtype)
        if composite.original is not None:
            behind = composite.original.read(plane, bin_px, *spans)
            out, behind = (out, behind - composite.black) if composite.black else (behind, behind)
        centres = [_centres(span, bin_px) for span in spans]
        for index, drawing in composite.drawings:
            if all(at in (None, here) for at, here in zip(index, plane, strict=True)):
                while not labels and 2 * drawing.bin_px < 1.01 * bin_px:
                    drawing = drawing.halved
                self._lay(
                    drawing, plane[index.index(None)] if None in index else 0, centres, out, behind
                )
        return out

    def _lay(
        self, drawing: Drawing, z: int, centres: Sequence[Floats], out: Any, behind: Any
    ) -> None:
        if not 0 <= z - drawing.first[0] < len(drawing.values):
            return
        values, window = drawing.values[z - drawing.first[0]], []
        for axis, along in enumerate(centres):
            places = (along / drawing.bin_px).astype(np.intp) - drawing.first[1 + axis]
            inside = np.flatnonzero((places >= 0) & (places < values.shape[axis]))
            if not len(inside):
                return
            window.append(slice(inside[0], inside[-1] + 1))
            values = values.take(places[inside], axis)
        shown = ~np.isnan(values) if self._dtype.kind == "f" else values > 0
        if self.composite.divider is not None:
            a, b, c = self.composite.divider
            y, x = (along[part] - 0.5 for along, part in zip(centres, window, strict=True))
            values = np.where((a * y + c)[:, None] >= -b * x, values, behind[tuple(window)])
        np.copyto(out[tuple(window)], values, casting="unsafe", where=shown)


def _centres(bins: range, bin_px: float) -> Floats:
    """Return the centres of bins, in pixels from the image's edge."""
    return np.asarray((np.arange(bins.start, bins.stop) + 0.5) * bin_px)
