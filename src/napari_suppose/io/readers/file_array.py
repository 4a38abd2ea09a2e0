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

from napari_suppose.errors import SupposeError
from napari_suppose.io.lazy import per_axis

_CACHE_BYTES = 64 * 2**20
_BAND_BYTES = 32 * 2**20

Window: TypeAlias = tuple[slice, slice]
"""Rows and columns, each with its start and stop, and no step."""


class FileArray:
    """Slices like a numpy array, reading only what is asked for. Any thread may use it.

    `axes` ends in YX, or in YXS for interleaved colours. A format supplies `_open` and `_read`.
    """

    stays_open = False
    """Whether the file is kept open from the first slice until `forget`, as opening it is slow."""

    def __init__(self, path: Path, axes: str, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.path = path.absolute()
        self.axes = axes
        self.shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        self._stamp = _stamp(self.path)
        self._decoded: OrderedDict[Hashable, NDArray[Any]] = OrderedDict()
        self._lock = threading.RLock()
        self._file: Any = None
        self._closing = ExitStack()
        weakref.finalize(self, self._closing.close)

    def _open(self) -> AbstractContextManager[Any]:
        """The open file, for `_read`. It must not refer to this array, or it is never closed."""
        raise NotImplementedError

    def _read(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        """A window of the plane at this index along the axes before Y."""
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
        at = self.axes.index("Y")
        stack, sheet = wanted[:at], wanted[at:]
        planes = np.empty((math.prod(map(len, stack)), *map(len, sheet)), self.dtype)
        if planes.size:
            self._fill(planes, stack, sheet)
        kept = [len(r) for r, part in zip(wanted, parts, strict=True) if isinstance(part, slice)]
        return planes.reshape(kept)[()]

    def forget(self) -> None:
        """Close the file, and free the pixels that are kept in case they are sliced again."""
        with self._lock:
            self._decoded.clear()
            self._file = None
            self._closing.close()

    def _fill(self, planes: NDArray[Any], stack: list[range], sheet: list[range]) -> None:
        """In bands of rows, so that every n-th pixel of a slide takes little memory."""
        rows, columns, *colours = sheet
        across, steps = _span(columns), tuple(slice(None, None, along.step) for along in sheet)
        row_bytes = math.prod(self.shape[len(stack) + 1 :]) * self.dtype.itemsize
        at_once = max(1, _BAND_BYTES // (row_bytes * abs(rows.step)))
        with self._opened() as file:
            for plane, index in zip(planes, itertools.product(*stack), strict=True):
                for start in range(0, len(rows), at_once):
                    band = slice(start, start + at_once)
                    pixels = self._read(file, index, (_span(rows[band]), across))
                    plane[band] = pixels[:, :, *map(_span, colours)][steps]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            if _stamp(self.path) != self._stamp:
                raise SupposeError("has changed since it was opened. Open it again.")
            if not self.stays_open:
                with self._open() as file:
                    yield file
                return
            with self._lock:
                if self._file is None:
                    self._file = self._closing.enter_context(self._open())
                yield self._file
        except SupposeError as error:
            raise SupposeError(f"{self.path} {error}") from None
        except OSError as error:
            cause = error.strerror or error
            raise SupposeError(f"{self.path} could not be read: {cause}.") from error
        except MemoryError:
            raise
        except Exception as error:
            # A codec that is handed arbitrary bytes can raise nearly anything.
            raise SupposeError(
                f"{self.path} is damaged: its pixels cannot be decoded ({error}). "
                "Copy or export it again."
            ) from error

    def _remembered(self, key: Hashable, decode: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """A compressed block, decoded once for the many windows that are cut from it."""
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

    def _blank(self, window: Window) -> NDArray[Any]:
        colours = self.shape[self.axes.index("Y") + 2 :]
        return np.zeros((*(part.stop - part.start for part in window), *colours), self.dtype)


def overlap(
    window: Window, corner: tuple[int, int], shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], tuple[slice, ...]] | None:
    """Where a block that starts at `corner` meets a window: in the window, and in the block."""
    inside, own = [], []
    for part, start, size in zip(window, corner, shape, strict=False):
        first, stop = max(part.start, start), min(part.stop, start + size)
        if first >= stop:
            return None
        inside.append(slice(first - part.start, stop - part.start))
        own.append(slice(first - start, stop - start))
    return tuple(inside), tuple(own)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _span(indices: range) -> slice:
    return slice(min(indices[0], indices[-1]), max(indices[0], indices[-1]) + 1)


def _indices(part: Any, size: int) -> range:
    if isinstance(part, slice):
        return range(*part.indices(size))
    if not -size <= operator.index(part) < size:
        raise IndexError(f"index {part} is out of bounds for an axis of size {size}")
    return range(part % size, part % size + 1)
