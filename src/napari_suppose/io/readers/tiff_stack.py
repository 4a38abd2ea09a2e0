"""The pixels of a TIFF: only the rows, strips or tiles that a slice touches are read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import FileHandle

from napari_suppose.arrays import Ints
from napari_suppose.io.readers.file_array import FileArray, Window, overlap


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the pixels lie in a file. A segment is a strip of rows, or a tile."""

    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype[Any]
    """In the file's byte order."""
    segment: tuple[int, int]
    """Rows and columns of one segment."""
    offsets: Ints
    """By plane, then row and column of segments. 0 stands for a segment of zeros."""
    sizes: Ints
    decode: Callable[[bytes, int], NDArray[Any]] | None
    """From a segment's bytes and its number in the plane. None for rows stored as they are."""


class TiffStack(FileArray):
    """tifffile's own lazy array needs zarr, in a version that matches; this uses its decoders."""

    def __init__(self, path: Path, layout: Layout) -> None:
        super().__init__(path, layout.axes, layout.shape, layout.dtype)
        self._layout = layout

    def _open(self) -> FileHandle:
        return FileHandle(self.path)

    def _read(self, file: FileHandle, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        layout = self._layout
        plane = int(np.ravel_multi_index(index, self.shape[: len(index)])) if index else 0
        if layout.decode is None:
            (rows, columns), line = window, self.shape[len(index) + 1 :]
            start = (
                int(layout.offsets[plane, 0, 0])
                + rows.start * math.prod(line) * self.dtype.itemsize
            )
            shape = (rows.stop - rows.start, *line)
            return file.memmap_array(layout.dtype, shape, start)[:, columns]
        pixels, (height, width) = self._blank(window), layout.segment
        for row, column in itertools.product(
            range(window[0].start // height, -(-window[0].stop // height)),
            range(window[1].start // width, -(-window[1].stop // width)),
        ):
            at = (plane, row, column)
            shared = overlap(window, (row * height, column * width), layout.segment)
            if shared and layout.offsets[at] and layout.sizes[at]:
                segment = self._remembered(at, partial(self._decode, file, at))[shared[1]]
                pixels[shared[0]] = segment if pixels.ndim == 3 else segment[..., 0]
        return pixels

    def _decode(self, file: FileHandle, at: tuple[int, int, int]) -> NDArray[Any]:
        layout = self._layout
        assert layout.decode is not None
        file.seek(int(layout.offsets[at]))
        number = at[1] * layout.offsets.shape[2] + at[2]
        return layout.decode(file.read(int(layout.sizes[at])), number)
