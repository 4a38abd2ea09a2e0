"""Find a TIFF's planes, and check that the file holds all that it declares."""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile, TiffTag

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


def check_directory(tiff: TiffFile, ome: Element | None) -> None:
    """Refuse a damaged directory, before tifffile makes lists as long as it declares."""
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
    if _DESCRIPTION not in first.tags and _DESCRIPTION in _listed_tags(tiff, first.offset):
        raise SupposeError(TRUNCATED.format("its description is cut off"))
    images = (tiff.imagej_metadata or {}).get("images")
    planes = max(len(tiff.pages), images if isinstance(images, int) else 0)
    if ome is not None:
        with suppress(ValueError):
            planes = max(planes, most_planes(ome))
    check_sizes(first.imagelength, first.imagewidth, planes)
    # A large ImageJ stack has one directory, and then all its planes. A plane that other software
    # took out of a stack may keep that header, but nothing follows its pixels.
    if len(tiff.pages) == 1 and not tiff.is_ome and first.is_final:
        start = first.dataoffsets[0]
        stack_end = start + planes * first.nbytes // first.shaped[0]
        if first.offset < start and start + first.nbytes < file.size < stack_end:
            raise SupposeError(TRUNCATED.format("it ends before its last plane"))


def tag_values(page: Any, codes: tuple[int, ...]) -> tuple[Any, ...]:
    """Return some tags of a page, or None for each that it lacks. The others are not parsed."""
    tiff, form = page.parent, page.parent.tiff
    listed, start = _listed_tags(tiff, page.offset), page.offset + form.tagnosize
    return tuple(
        TiffTag.fromfile(tiff, offset=start + form.tagsize * listed.index(code)).value
        if code in listed
        else None
        for code in codes
    )


def _listed_tags(tiff: TiffFile, offset: int) -> list[int]:
    """Return the codes in a directory. tifffile omits a tag whose value is past the end."""
    form, file = tiff.tiff, tiff.filehandle
    file.seek(offset)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    entries = np.frombuffer(file.read(count * form.tagsize), f"{tiff.byteorder}u2")
    return list(entries[:: form.tagsize // 2].tolist())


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


def layouts_of(series: Any, before: int = 0) -> list[Layout]:
    """Return where a series' planes lie, in each of its files. They are counted from `before`."""
    shape, axes = named_axes(series)
    at, page = axes.index("Y"), series.keyframe
    spread = series.kind in ("ome", "mmstack", "ndtiff")
    by_file: dict[object, dict[int, Any]] = defaultdict(dict)
    if spread or series.dataoffset is None:
        for number, each in enumerate(series):
            if each is not None:
                by_file[each.parent][number] = each
        if shape[at : at + 2] != page.shaped[2:4]:
            raise SupposeError("stores its rows and columns across pages. Export it from Fiji.")
        if len(series) * math.prod(page.shaped) != math.prod(shape):
            raise SupposeError(TRUNCATED.format("it lacks some of the pixels that it declares"))
        return [_layout(pages, page, before) for pages in by_file.values()]
    _check_page(page)
    dtype = page.dtype.newbyteorder(page.parent.byteorder)
    planes, plane_bytes = np.arange(math.prod(shape[:at])), math.prod(shape[at:]) * dtype.itemsize
    if series.dataoffset + len(planes) * plane_bytes > page.parent.filehandle.size:
        raise SupposeError(TRUNCATED.format("it ends before its last pixel"))
    offsets = series.dataoffset + plane_bytes * planes.reshape(-1, 1, 1)
    path, sizes = Path(page.parent.filehandle.path), np.full_like(offsets, plane_bytes)
    return [Layout(path, before + planes, dtype, page.shaped[2:4], offsets, sizes, None)]


def _layout(numbered: dict[int, Any], first: Any, before: int) -> Layout:
    """Return the layout of pages that share a file, given their numbers in their series."""
    pages = list(numbered.values())
    page, file = pages[0].keyframe, pages[0].parent.filehandle
    _check_page(page)
    if page.shaped != first.shaped:
        raise SupposeError(
            f"is part of a set with {file.name}, whose planes have another size. Keep each set in "
            "a folder of its own."
        )
    separate, depth, rows, columns, samples = page.shaped
    dtype, path = page.dtype.newbyteorder(page.parent.byteorder), Path(file.path)
    in_page = separate * depth
    planes = before + np.add.outer(in_page * np.array(list(numbered)), np.arange(in_page)).ravel()
    tile = (page.tilelength, page.tilewidth)
    segment = tile if page.is_tiled else (min(page.rowsperstrip, rows), columns)
    grid = (len(planes), -(-rows // segment[0]), -(-columns // segment[1]))
    count = in_page * grid[1] * grid[2]
    if any(min(len(each.dataoffsets), len(each.databytecounts)) < count for each in pages):
        raise SupposeError(TRUNCATED.format(f"{file.name} lacks some of its pixels"))
    offsets = np.array([each.dataoffsets[:count] for each in pages], np.int64).reshape(grid)
    sizes = np.array([each.databytecounts[:count] for each in pages], np.int64).reshape(grid)
    if (offsets + sizes).max() > file.size:
        raise SupposeError(TRUNCATED.format(f"{file.name} ends before its last pixel"))
    in_a_row = (np.diff(offsets, axis=1) == sizes[:, :-1]).all()
    plane_bytes = rows * columns * samples * dtype.itemsize
    if page.is_final and in_a_row and sizes.sum(axis=(1, 2)).min() >= plane_bytes:
        return Layout(path, planes, dtype, (rows, columns), offsets, sizes, None)
    if math.prod(segment) * samples * dtype.itemsize > MAX_SEGMENT_BYTES:
        raise SupposeError(
            f"declares {segment[0]:,} × {segment[1]:,} pixels compressed in one piece, and the "
            f"limit is {MAX_SEGMENT_BYTES // 2**30} GiB. Save it in tiles, or uncompressed."
        )
    decode, tables = page.decode, {"jpegtables": page.jpegtables, "jpegheader": page.jpegheader}
    return Layout(
        path, planes, dtype, segment, offsets, sizes,
        lambda content, index: decode(content, index, **tables)[0][0],
    )  # fmt: skip


def named_axes(series: Any) -> tuple[tuple[int, ...], str]:
    """Return the shape and axes, without those of length 1. Samples are colours or channels."""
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
    axes = axes.replace("XY", "YX")  # the rows are whatever the file stores as rows
    if "C" not in axes and page.photometric not in _COLOUR_PHOTOMETRICS:
        axes = axes.replace("S", "C")
    return shape, axes
