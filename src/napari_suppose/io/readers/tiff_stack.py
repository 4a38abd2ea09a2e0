"""The pixels of a TIFF or a set of them. Only the rows, strips or tiles in use are read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import FileHandle

from napari_suppose.arrays import Ints
from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.file_array import FileArray, Window, overlap, slices, stamp


@dataclass(frozen=True, eq=False)
class Layout:
    """Where some of an image's planes lie in one file. A segment is a strip of rows, or a tile."""

    path: Path
    planes: Ints
    """The number of each plane in the image, with the axes before Y flattened."""
    dtype: np.dtype[Any]
    """The type of the pixels, in the file's byte order."""
    segment: tuple[int, int]
    """The rows and columns of one segment."""
    offsets: Ints
    """The start of each segment, by plane, row and column. 0 stands for a segment of zeros."""
    sizes: Ints
    decode: Callable[[bytes, int], NDArray[Any]] | None
    """The decoder of a segment's bytes, given its number in the plane. None for plain rows."""


class TiffStack(FileArray):
    """A lazy TIFF, through tifffile's decoders. Its own lazy array would have to load zarr."""

    def __init__(
        self, path: Path, axes: str, shape: tuple[int, ...], layouts: Sequence[Layout]
    ) -> None:
        self._layouts = layouts
        self._stamps = {layout.path: stamp(layout.path) for layout in layouts}
        # For each plane, its layout and its place in that. A missing plane has -1.
        stack = shape[: axes.index("Y")]
        homes = np.full((math.prod(stack), 2), -1)
        for at, layout in enumerate(layouts):
            homes[layout.planes, 0] = at
            homes[layout.planes, 1] = np.arange(len(layout.planes))
        self._homes = homes.reshape(*stack, 2)
        dtype = np.result_type(*{layout.dtype for layout in layouts})
        super().__init__(path, axes, shape, dtype, homes[:, 0] < 0)
        self._plain = not self.missing.any() and all(
            layout.decode is None and layout.dtype.newbyteorder("=") == self.dtype
            for layout in layouts
        )

    def _open(self) -> _Handles:
        return _Handles(self._stamps)

    def _read(self, file: _Handles, wanted: list[range], out: NDArray[Any]) -> None:
        """Read whole uncompressed planes straight into `out`, those that lie in a row at once."""
        at = self.missing.ndim
        if not (self._plain and out.flags.c_contiguous and out.shape[at:] == self.shape[at:]):
            super()._read(file, wanted, out)
            return
        homes = self._homes[slices(wanted[:at])].reshape(-1, 2).tolist()
        planes = out.reshape(len(homes), -1)
        starts = [int(self._layouts[home].offsets[plane, 0, 0]) for home, plane in homes]
        size = planes[0].nbytes
        for _, run in itertools.groupby(
            range(len(homes)), lambda n: (homes[n][0], starts[n] - n * size)
        ):
            first, *rest = run
            layout, pixels = self._layouts[homes[first][0]], planes[first : first + 1 + len(rest)]
            handle = file.of(layout.path)
            handle.seek(starts[first])
            handle.read_array(layout.dtype, pixels.size, out=pixels.reshape(-1))

    def _read_plane(self, file: _Handles, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        home, plane = self._homes[index].tolist()
        layout = self._layouts[home]
        handle = file.of(layout.path)
        if layout.decode is None:
            (rows, columns), line = window, self.shape[len(index) + 1 :]
            skipped = rows.start * math.prod(line) * layout.dtype.itemsize
            start, shape = int(layout.offsets[plane, 0, 0]), (rows.stop - rows.start, *line)
            return handle.memmap_array(layout.dtype, shape, start + skipped)[:, columns]
        pixels, (height, width) = self._zeros(window), layout.segment
        for row, column in itertools.product(
            range(window[0].start // height, -(-window[0].stop // height)),
            range(window[1].start // width, -(-window[1].stop // width)),
        ):
            at = (plane, row, column)
            shared = overlap(window, (row * height, column * width), layout.segment)
            if shared and layout.offsets[at] and layout.sizes[at]:
                segment = self._cached((home, at), partial(_decode, handle, layout, at))[shared[1]]
                pixels[shared[0]] = segment if pixels.ndim == 3 else segment[..., 0]
        return pixels


class _Handles(AbstractContextManager["_Handles"]):
    """The files of a set, of which one is open at a time: there may be thousands."""

    def __init__(self, stamps: dict[Path, tuple[int, int]]) -> None:
        self._stamps = stamps
        self._handles: dict[Path, FileHandle] = {}

    def of(self, path: Path) -> FileHandle:
        """Return the open handle of one of the files."""
        if path not in self._handles:
            self.__exit__()
            if not path.is_file() or stamp(path) != self._stamps[path]:
                raise SupposeError(
                    f"needs {path.name}, which has changed or gone since it was opened. Open it "
                    "again."
                )
            self._handles[path] = FileHandle(path)
        return self._handles[path]

    def __exit__(self, *error: object) -> None:
        while self._handles:
            self._handles.popitem()[1].close()


def _decode(handle: FileHandle, layout: Layout, at: tuple[int, int, int]) -> NDArray[Any]:
    assert layout.decode is not None
    handle.seek(int(layout.offsets[at]))
    number = at[1] * layout.offsets.shape[2] + at[2]
    return layout.decode(handle.read(int(layout.sizes[at])), number)
