"""The pixels of a TIFF, left on disk until they are sliced."""

from __future__ import annotations

import itertools
import math
import operator
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from napari_suppose.arrays import Ints
from napari_suppose.errors import SupposeError
from napari_suppose.io.lazy import per_axis

_CACHE_BYTES = 64 * 2**20
_READ_BYTES = 16 * 2**20


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the pixels lie in a file. A segment is a strip of rows, or a tile."""

    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype[Any]
    """In the file's byte order."""
    sheet: tuple[int, int, int]
    """Rows, columns and interleaved samples of one stored plane: the last axes of `shape`."""
    segment: tuple[int, int]
    """Rows and columns of one segment."""
    offsets: Ints
    """By plane, then row and column of segments. 0 stands for a segment of zeros."""
    sizes: Ints
    decode: Callable[[bytes, int], NDArray[Any]] | None
    """From a segment's bytes and its number in the plane. None for rows stored as they are."""


class TiffStack:
    """Slices like a numpy array, reading only the rows or tiles that are asked for.

    It holds no open file, and any thread may use it.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path = path
        self._layout = layout
        self._stamp = _stamp(path)
        self._decoded: OrderedDict[int, NDArray[Any]] = OrderedDict()
        self._lock = threading.Lock()
        self.shape = layout.shape
        self.dtype = layout.dtype.newbyteorder("=")
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} in {self._path.name}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __deepcopy__(self, memo: object) -> TiffStack:
        return self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any, /) -> Any:
        parts = per_axis(key, self.ndim)
        if not all(isinstance(part, slice | int | np.integer) for part in parts):
            return self[...][key]
        wanted = [_indices(part, size) for part, size in zip(parts, self.shape, strict=True)]
        interleaved = self._layout.sheet[2] > 1
        *stack, rows, columns, samples = wanted if interleaved else [*wanted, range(1)]
        planes = np.empty(
            (math.prod(map(len, stack)), len(rows), len(columns), len(samples)), self.dtype
        )
        if planes.size:
            try:
                self._fill(planes, stack, (rows, columns, samples))
            except SupposeError:
                raise
            except OSError as error:
                cause = error.strerror or error
                raise SupposeError(f"{self._path} could not be read: {cause}.") from error
        kept = [len(r) for r, part in zip(wanted, parts, strict=True) if isinstance(part, slice)]
        return planes.reshape(kept)[()]

    def forget(self) -> None:
        """Free the decoded pixels that are kept in case they are sliced again."""
        with self._lock:
            self._decoded.clear()

    def _fill(self, planes: NDArray[Any], stack: list[range], window: tuple[range, ...]) -> None:
        if _stamp(self._path) != self._stamp:
            raise SupposeError(f"{self._path} has changed since it was opened. Open it again.")
        rows, columns, samples = (np.arange(r.start, r.stop, r.step) for r in window)
        read = self._read_rows if self._layout.decode is None else self._read_segments
        with self._path.open("rb") as file:
            for plane, index in zip(planes, itertools.product(*stack), strict=True):
                number = int(np.ravel_multi_index(index, self.shape[: len(index)])) if index else 0
                read(file, number, rows, columns, samples, plane)

    def _read_rows(
        self, file: BinaryIO, plane: int, rows: Ints, columns: Ints, samples: Ints, out: Any
    ) -> None:
        layout = self._layout
        _, width, depth = layout.sheet
        row_bytes = width * depth * layout.dtype.itemsize
        for _, part, inside in _by_block(rows, max(1, _READ_BYTES // row_bytes)):
            first, count = int(rows[part].min()), int(np.ptp(inside)) + 1
            file.seek(int(layout.offsets[plane, 0, 0]) + first * row_bytes)
            block = np.frombuffer(file.read(count * row_bytes), layout.dtype)
            out[part] = _pick(block.reshape(-1, width, depth), rows[part] - first, columns, samples)

    def _read_segments(
        self, file: BinaryIO, plane: int, rows: Ints, columns: Ints, samples: Ints, out: Any
    ) -> None:
        height, width = self._layout.segment
        for (row, down, ys), (column, across, xs) in itertools.product(
            _by_block(rows, height), _by_block(columns, width)
        ):
            segment = self._segment(file, plane, row, column)
            out[down, across] = 0 if segment is None else _pick(segment, ys, xs, samples)

    def _segment(self, file: BinaryIO, plane: int, row: int, column: int) -> NDArray[Any] | None:
        layout = self._layout
        offset, size = (int(table[plane, row, column]) for table in (layout.offsets, layout.sizes))
        if not (offset and size and layout.decode):
            return None
        with self._lock:
            if offset in self._decoded:
                self._decoded.move_to_end(offset)
                return self._decoded[offset]
        file.seek(offset)
        try:
            segment = layout.decode(file.read(size), row * layout.offsets.shape[2] + column)
        except (ValueError, RuntimeError, LookupError, ImportError) as error:
            raise SupposeError(
                f"{self._path} is damaged: its pixels cannot be decoded ({error}). "
                "Copy or export it again."
            ) from error
        with self._lock:
            self._decoded[offset] = segment
            # The newest always stays: a plane stored in one piece is then decoded only once.
            while len(self._decoded) > max(1, _CACHE_BYTES // segment.nbytes):
                self._decoded.popitem(last=False)
        return segment


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _indices(part: Any, size: int) -> range:
    if isinstance(part, slice):
        return range(*part.indices(size))
    if not -size <= operator.index(part) < size:
        raise IndexError(f"index {part} is out of bounds for an axis of size {size}")
    return range(part % size, part % size + 1)


def _by_block(indices: Ints, block: int) -> list[tuple[int, slice, Ints]]:
    """Runs of indices in one block: its number, their place in `indices`, and their place in it."""
    numbers = indices // block
    ends = [0, *(np.flatnonzero(np.diff(numbers)) + 1), len(indices)]
    return [
        (int(numbers[start]), slice(start, stop), indices[start:stop] % block)
        for start, stop in itertools.pairwise(ends)
    ]


def _pick(block: NDArray[Any], *axes: Ints) -> NDArray[Any]:
    """Evenly spaced indices, taken as slices, which copy nothing."""
    slices = []
    for along in axes:
        step = int(along[1] - along[0]) if len(along) > 1 else 1
        stop = int(along[-1]) + step
        slices.append(slice(int(along[0]), stop if stop >= 0 else None, step))
    return block[tuple(slices)]
