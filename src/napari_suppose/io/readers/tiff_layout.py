"""Find a TIFF's planes, and check that the file holds all that it declares."""

from __future__ import annotations

import math
import struct
from contextlib import suppress
from typing import Any

import numpy as np
from tifffile import TiffFile

from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.contents import TRUNCATED, check_sizes
from napari_suppose.io.readers.ome import most_planes
from napari_suppose.io.readers.tiff_stack import Layout

MAX_SEGMENT_BYTES = 2**30

_UNCOMPRESSED = 1
_DESCRIPTION = 270
# The most that none, LZW, Deflate (two codes) and PackBits can expand. Other codecs have no bound.
_MAX_EXPANSION = {_UNCOMPRESSED: 1, 5: 4096, 8: 1100, 32946: 1100, 32773: 128}
_COLOUR_PHOTOMETRICS = (2, 6)


def check_directory(tiff: TiffFile) -> None:
    """What must be refused before tifffile makes lists as long as the file declares."""
    if not tiff.pages:
        raise SupposeError(TRUNCATED.format("it ends before its first image is described"))
    first = tiff.pages.first
    _check_page(first)
    file, pointer = tiff.filehandle, tiff.pages.next_page_offset
    if pointer is not None:
        file.seek(pointer)
        following = file.read(tiff.tiff.offsetsize)
        if len(following) < tiff.tiff.offsetsize or (
            struct.unpack(tiff.tiff.offsetformat, following)[0] + 14 > file.size
        ):
            raise SupposeError(TRUNCATED.format("it ends before its last plane"))
    if _DESCRIPTION not in first.tags and _DESCRIPTION in _listed_tags(tiff):
        raise SupposeError(TRUNCATED.format("its description is cut off"))
    images = (tiff.imagej_metadata or {}).get("images")
    planes = max(len(tiff.pages), images if isinstance(images, int) else 0)
    if tiff.is_ome:
        with suppress(SyntaxError, ValueError):
            planes = max(planes, most_planes(tiff))
    check_sizes(first.imagelength, first.imagewidth, planes)
    # A large ImageJ stack has one directory, and then all its planes. A plane that other software
    # took out of a stack may keep that header, but nothing follows its pixels.
    if len(tiff.pages) == 1 and not tiff.is_ome and first.is_final:
        start = first.dataoffsets[0]
        stack_end = start + planes * first.nbytes // first.shaped[0]
        if first.offset < start and start + first.nbytes < file.size < stack_end:
            raise SupposeError(TRUNCATED.format("it ends before its last plane"))


def _listed_tags(tiff: TiffFile) -> list[int]:
    """The codes in the first directory. tifffile leaves out a tag whose value is past the end."""
    form, file = tiff.tiff, tiff.filehandle
    file.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    entries = np.frombuffer(file.read(count * form.tagsize), f"{tiff.byteorder}u2")
    return list(entries[:: form.tagsize // 2])


def _check_page(page: Any) -> None:
    rows, columns = page.imagelength, page.imagewidth
    check_sizes(rows, columns)
    if page.dtype is None or page.dtype.kind not in "buif" or page.tiledepth > 1:
        raise SupposeError("stores its pixels in a way that no camera does. Export it from Fiji.")
    stored = sum(page.databytecounts)
    declared = math.prod(page.shape) * np.min(page.bitspersample) // 8
    sparse = 0 in page.databytecounts and stored > 0
    if not sparse and declared > stored * _MAX_EXPANSION.get(page.compression, declared):
        raise SupposeError(
            f"declares {rows:,} × {columns:,} pixels, far more than its {stored:,} bytes of data "
            "can hold. It is truncated or damaged."
        )


def is_here(series: Any, tiff: TiffFile) -> Any:
    """For each page of a series, whether this file holds it. A set can span several files."""
    if series.kind not in ("ome", "mmstack", "ndtiff"):
        return np.ones(1, dtype=bool)
    return np.array([page is not None and page.parent is tiff for page in series])


def layout_of(series: Any, tiff: TiffFile) -> Layout:
    here = is_here(series, tiff)
    shape, axes = _named_axes(series)
    if here.all() and series.dataoffset is not None:
        page, pages = series.keyframe, []
    else:
        pages = [each for each in series if each is not None and each.parent is tiff]
        page = pages[0].keyframe
        if not here.all():
            shape, axes = _own_part(shape, axes, here, page)
    _check_page(page)
    separate, depth, rows, columns, samples = page.shaped
    dtype = page.dtype.newbyteorder(tiff.byteorder)
    sheet = (rows, columns, samples)
    n_planes = math.prod(shape) // math.prod(sheet)
    plane_bytes = math.prod(sheet) * dtype.itemsize
    if not pages:
        if series.dataoffset + n_planes * plane_bytes > tiff.filehandle.size:
            raise SupposeError(TRUNCATED.format("it ends before its last pixel"))
        offsets = series.dataoffset + plane_bytes * np.arange(n_planes).reshape(-1, 1, 1)
        sizes = np.full_like(offsets, plane_bytes)
        return Layout(shape, axes, dtype, (rows, columns), offsets, sizes, None)

    tile = (page.tilelength, page.tilewidth)
    segment = tile if page.is_tiled else (min(page.rowsperstrip, rows), columns)
    grid = (n_planes, -(-rows // segment[0]), -(-columns // segment[1]))
    count = separate * depth * grid[1] * grid[2]
    if len(pages) * separate * depth != n_planes or any(
        min(len(each.dataoffsets), len(each.databytecounts)) < count for each in pages
    ):
        raise SupposeError(TRUNCATED.format("it lacks some of the pixels that it declares"))
    offsets = np.array([each.dataoffsets[:count] for each in pages], np.int64).reshape(grid)
    sizes = np.array([each.databytecounts[:count] for each in pages], np.int64).reshape(grid)
    if (offsets + sizes).max() > tiff.filehandle.size or (series.kind == "mmstack" and 0 in sizes):
        raise SupposeError(TRUNCATED.format("it ends before its last pixel"))
    in_a_row = (np.diff(offsets, axis=1) == sizes[:, :-1]).all()
    if page.is_final and in_a_row and sizes.sum(axis=(1, 2)).min() >= plane_bytes:
        return Layout(shape, axes, dtype, (rows, columns), offsets, sizes, None)
    if math.prod(segment) * samples * dtype.itemsize > MAX_SEGMENT_BYTES:
        raise SupposeError(
            f"declares {segment[0]:,} × {segment[1]:,} pixels compressed in one piece, and the "
            f"limit is {MAX_SEGMENT_BYTES // 2**30} GiB. Save it in tiles, or uncompressed."
        )
    decode, tables = page.decode, {"jpegtables": page.jpegtables, "jpegheader": page.jpegheader}
    return Layout(
        shape, axes, dtype, segment, offsets, sizes,
        lambda content, index: decode(content, index, **tables)[0][0],
    )  # fmt: skip


def _named_axes(series: Any) -> tuple[tuple[int, ...], str]:
    """The shape without axes of length 1. Samples that are no colours count as channels."""
    page = series.keyframe
    _, _, rows, columns, samples = page.shaped
    sheet = [(rows, "Y"), (columns, "X"), *([(samples, "S")] if samples > 1 else [])]
    named = [pair for pair in zip(series.shape, series.axes, strict=True) if pair[0] > 1]
    wide = [size for size, _ in sheet if size > 1]
    stack, tail = named[: len(named) - len(wide)], named[len(named) - len(wide) :]
    if [size for size, _ in tail] != wide:
        count = math.prod(series.shape) // (rows * columns * samples)
        named = [(count, "I"), *sheet] if count > 1 else sheet
    elif len(wide) < len(sheet) or not {"Y", "X"} <= {axis for _, axis in named}:
        named = [(size, "Q" if axis in "YX" else axis) for size, axis in stack] + sheet
    shape, axes = tuple(size for size, _ in named), "".join(axis for _, axis in named)
    if "C" not in axes and page.photometric not in _COLOUR_PHOTOMETRICS:
        axes = axes.replace("S", "C")
    return shape, axes


def _own_part(
    shape: tuple[int, ...], axes: str, here: Any, page: Any
) -> tuple[tuple[int, ...], str]:
    """The shape and axes of the pages that are in this file."""
    outer = len(shape) - len(page.shape)
    index = np.array(np.unravel_index(np.flatnonzero(here), shape[:outer]))
    sizes = [len(np.unique(along)) for along in index]
    if math.prod(sizes) != index.shape[1]:
        sizes, axes = [index.shape[1]], "I" + axes[outer:]
    named = [pair for pair in zip(sizes, axes, strict=False) if pair[0] > 1]
    own = "".join(axis for _, axis in named) + axes[len(sizes) :]
    return (*(size for size, _ in named), *shape[outer:]), own
