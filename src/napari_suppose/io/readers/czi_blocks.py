"""The subblocks of a CZI, alike from both of czifile's interfaces.

Python 3.11 gets the czifile of 2019. It was rewritten in 2026, for Python 3.12 and later.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.contents import check_sizes

_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_DECODED_IN_2019 = (0, 1, 4)  # none, JPEG and JPEG XR
_LZW = 2
_UNSUPPORTED = "{}, which is not supported. Export it from ZEN as OME-TIFF."


@dataclass(frozen=True)
class Block:
    """A rectangle of pixels: a whole plane, or one tile of a mosaic."""

    number: int
    """Its subblock's place in the file's directory."""
    plane: int
    """Its place in that subblock. Fast scans store many planes in one."""
    start: dict[str, int]
    """Its place by the format's letters: S the scene, M the tile, H the phase or detector."""
    shape: tuple[int, int, int]
    """Its rows, columns and colours."""
    dtype: np.dtype[Any]


def full_size_blocks(czi: Any) -> list[Block]:
    """Return the blocks without a pyramid's reduced copies. Later tiles come last, on top."""
    blocks: list[Block] = []
    for number, entry in enumerate(czi.subblock_directory):
        if tuple(entry.stored_shape) != tuple(entry.shape):
            continue
        letters = (entry.axes if _is_of_2019(entry) else entry.dims)[:-1]
        start, sizes = (dict(zip(letters, of, strict=False)) for of in (entry.start, entry.shape))
        start.setdefault("S", max(getattr(entry, "scene_index", 0), 0))
        start["M"] = max(entry.mosaic_index or 0, 0)
        shape, dtype = (sizes["Y"], sizes["X"], entry.shape[-1]), np.dtype(entry.dtype).base
        outer = {letter: size for letter, size in sizes.items() if letter not in "YX"}
        check_sizes(*shape[:2], len(blocks) + math.prod(outer.values()))
        if math.prod(outer.values()) > 1 and tuple(letters[-2:]) != ("Y", "X"):
            raise SupposeError(_UNSUPPORTED.format("interleaves its planes"))
        for plane, index in enumerate(np.ndindex(*outer.values())):
            place = {letter: start[letter] + at for letter, at in zip(outer, index, strict=True)}
            blocks.append(Block(number, plane, start | place, shape, dtype))
    if czi.subblock_directory and not blocks:
        raise SupposeError(_UNSUPPORTED.format("stores its pixels only resampled"))
    return sorted(blocks, key=lambda block: block.start["M"])


def decode(czi: Any, block: Block) -> NDArray[Any]:
    """Return the planes of a block's subblock, with colours in the order red, green, blue."""
    entry, shape = czi.subblock_directory[block.number], (-1, *block.shape)
    if not _is_of_2019(entry):
        return np.reshape(entry.read_segment_data(czi).data(), shape)
    segment = entry.data_segment()
    if entry.compression in _DECODED_IN_2019:
        return np.reshape(segment.data(), shape)
    content, split = segment.data(raw=True), False
    if entry.compression == _ZSTD_WITH_HEADER:
        # The header gives its own length, and then whether all the low bytes come first.
        split = content[:2] == b"\x03\x01" and bool(content[2] & 1)
        content = content[content[0] :]
    elif entry.compression not in (_ZSTD, _LZW):
        raise SupposeError(
            f"is compressed in a way (number {entry.compression}) that is not supported. Save it "
            "from ZEN uncompressed."
        )
    expand = imagecodecs.lzw_decode if entry.compression == _LZW else imagecodecs.zstd_decode
    size = math.prod(entry.shape) * block.dtype.itemsize
    octets = np.frombuffer(expand(content, out=size), np.uint8)
    if split:
        octets = octets.reshape(2, -1).T.ravel()
    pixels = octets.view(block.dtype).reshape(shape)
    return pixels if block.shape[2] == 1 else pixels[..., [2, 1, 0, 3][: block.shape[2]]]


def _is_of_2019(entry: Any) -> bool:
    return hasattr(entry, "data_segment")
