"""The pixels of a file, left on disk until they are sliced."""

from __future__ import annotations

import itertools
import math
import operator
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_suppose.arrays import Mask
from napari_suppose.errors import SupposeError
from napari_suppose.io.lazy import per_axis
from napari_suppose.io.readers.failures import errors_naming

_CACHE_BYTES = 64 * 2**20
_BAND_BYTES = 32 * 2**20

Window: TypeAlias = tuple[slice, slice]
"""Rows and columns, each with its start and stop, and no step."""


class FileArray:
    """An array that slices like numpy's, and reads only what is asked for, from any thread.

    `axes` ends in YX, or in YXS for interleaved colours. `missing` marks the planes that were
    never taken, along the axes before Y. If there are any, the array is of floats, with NaN there.
    A format supplies `_open`, and either `_read_plane` or `_read`.
    """

    stays_open = False
    """Whether the file is kept open from the first slice until `forget`, as opening it is slow."""

    def __init__(
        self,
        path: Path,
        axes: str,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        missing: Mask | None = None,
    ) -> None:
        self.path = path.absolute()
        self.axes = axes
        self.shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.missing: Mask = np.broadcast_to(False, self.shape[: axes.index("Y")])
        if missing is not None and missing.any():
            self.missing = missing.reshape(self.missing.shape)
            self.dtype = np.result_type(self.dtype, np.float32)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        self._stamp = stamp(self.path)
        self._decoded: OrderedDict[Hashable, NDArray[Any]] = OrderedDict()
        self._lock = threading.RLock()
        self._file: Any = None
        self._closing = ExitStack()
        weakref.finalize(self, self._closing.close)

    def _open(self) -> AbstractContextManager[Any]:
        """Open the file. The result must not refer to this array, or it is never closed."""
        raise NotImplementedError

    def _read_plane(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        """Read a window of the plane at this index along the axes before Y."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} in {self.path.name}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __deepcopy__(self, memo: object) -> FileArray:
        return self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any, /) -> Any:
        parts = per_axis(key, self.ndim)
        if not all(isinstance(part, slice | int | np.integer) for part in parts):
            return self[...][key]
        wanted = [_indices(part, size) for part, size in zip(parts, self.shape, strict=True)]
        pixels = np.empty([len(along) for along in wanted], self.dtype)
        if pixels.size:
            flips = tuple(slice(None, None, 1 if along.step > 0 else -1) for along in wanted)
            rising = [along[flip] for along, flip in zip(wanted, flips, strict=True)]
            with self._opened() as file:
                self._read(file, rising, pixels[flips])
        return pixels[tuple(slice(None) if isinstance(part, slice) else 0 for part in parts)]

    def forget(self) -> None:
        """Close the file and empty the cache of decoded pixels. Slicing opens it again."""
        with self._lock:
            self._decoded.clear()
            self._file = None
            self._closing.close()

    def _read(self, file: Any, wanted: list[range], out: NDArray[Any]) -> None:
        """Fill `out` with the pixels at these rising indices along each axis.

        Planes are read in bands of rows, so that every n-th pixel of a slide takes little memory.
        """
        at = self.axes.index("Y")
        rows, columns, *colours = wanted[at:]
        row_bytes = math.prod(self.shape[at + 1 :]) * self.dtype.itemsize
        at_once = max(1, _BAND_BYTES // (row_bytes * rows.step))
        steps = (slice(None, None, rows.step), slice(None, None, columns.step), *slices(colours))
        indices = itertools.product(*wanted[:at])
        for place, index in zip(np.ndindex(out.shape[:at]), indices, strict=True):
            if self.missing[index]:
                out[place] = np.nan
                continue
            for start in range(0, len(rows), at_once):
                band = slice(start, start + at_once)
                window = _span(rows[band]), _span(columns)
                out[place][band] = self._read_plane(file, index, window)[steps]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with errors_naming(self.path):
            if stamp(self.path) != self._stamp:
                raise SupposeError("has changed since it was opened. Open it again.")
            if not self.stays_open:
                with self._open() as file:
                    yield file
                return
            with self._lock:
                if self._file is None:
                    self._file = self._closing.enter_context(self._open())
                yield self._file

    def _cached(self, key: Hashable, decode: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """Decode a compressed block once, for the many windows that are cut from it."""
        with self._lock:
            if key in self._decoded:
                self._decoded.move_to_end(key)
                return self._decoded[key]
        block = decode()
        with self._lock:
            self._decoded[key] = block
            # The newest always stays: a plane stored in one piece is then decoded only once.
            while len(self._decoded) > max(1, _CACHE_BYTES // block.nbytes):
                self._decoded.popitem(last=False)
        return block

    def _zeros(self, window: Window) -> NDArray[Any]:
        colours = self.shape[self.axes.index("Y") + 2 :]
        return np.zeros((*(part.stop - part.start for part in window), *colours), self.dtype)


def overlap(
    window: Window, corner: tuple[int, int], shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], tuple[slice, ...]] | None:
    """Return where a block at `corner` meets a window, as slices of the window and of the block."""
    inside, own = [], []
    for part, start, size in zip(window, corner, shape, strict=False):
        first, stop = max(part.start, start), min(part.stop, start + size)
        if first >= stop:
            return None
        inside.append(slice(first - part.start, stop - part.start))
        own.append(slice(first - start, stop - start))
    return tuple(inside), tuple(own)


def slices(wanted: list[range]) -> tuple[slice, ...]:
    """Return the slices that select these rising indices."""
    return tuple(slice(along[0], along[-1] + 1, along.step) for along in wanted)


def stamp(path: Path) -> tuple[int, int]:
    """Return a file's size and time, which change when it is written."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _span(indices: range) -> slice:
    return slice(indices[0], indices[-1] + 1)


def _indices(part: Any, size: int) -> range:
    if isinstance(part, slice):
        return range(*part.indices(size))
    if not -size <= operator.index(part) < size:
        raise IndexError(f"index {part} is out of bounds for an axis of size {size}")
    return range(part % size, part % size + 1)
