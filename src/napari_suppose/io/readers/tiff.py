"""TIFF and its dialects, with tifffile: which images a file holds, and which one to read."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tifffile import TiffFile, TiffPageSeries

from napari_suppose.io.readers.contents import Contents, Metadata, check_sizes, chosen_scene
from napari_suppose.io.readers.ome import ome_images_of
from napari_suppose.io.readers.tiff_layout import (
    check_directory,
    layouts_of,
    named_axes,
    tag_values,
)
from napari_suppose.io.readers.tiff_metadata import read_metadata
from napari_suppose.io.readers.tiff_sets import (
    NDTIFF_INDEX,
    TiffSet,
    check_members,
    find_set,
    is_indexed_stack,
    stack_series,
)
from napari_suppose.io.readers.tiff_stack import TiffStack

_RESOLUTION_TAGS = (282, 283, 296)


@dataclass(frozen=True)
class _Series:
    pages: Any
    metadata: Metadata
    name: str

    @property
    def kind(self) -> tuple[object, ...]:
        """What images must share to be stacked."""
        sizes = self.metadata.width_nm, self.metadata.height_nm, self.metadata.z_step_nm
        optics = tuple(channel.optics for channel in self.metadata.channels)
        return self.pages.shape, self.pages.axes, self.pages.keyframe.hash, sizes, optics


def read(path: Path, scene: int | None) -> Contents:
    """Read a scene of a TIFF's set. By default it is the largest, stacked with any like it."""
    found = find_set(path)
    with TiffFile(found.entry, **found.options) as tiff:
        check_directory(tiff, found.ome)
        scenes = _scenes(tiff, found)
        held = [chosen_scene(scene, scenes)]
        if scene is None:
            largest = max(scenes, key=lambda each: math.prod(each[0].pages.keyframe.shape))[0]
            held = [at for at, each in enumerate(scenes) if each[0].kind == largest.kind]
        series = [each for at in held for each in scenes[at]]
        shape, axes = named_axes(series[0].pages)
        y = axes.index("Y")
        count = math.prod(shape[:y])
        check_sizes(shape[y], shape[y + 1], count * len(series))
        check_members(found, (each.pages for each in series))
        layouts = [
            layout
            for at, each in enumerate(series)
            for layout in layouts_of(each.pages, at * count)
        ]
        if len(series) > 1:
            shape, axes = (len(series), *shape), ("R" if tiff.is_ome else "I") + axes
        notes = tuple(_notes(tiff, found))
    data, names = TiffStack(path, axes, shape, layouts), tuple(each[0].name for each in scenes)
    return Contents(data, series[0].metadata, names, tuple(held), notes, found.files)


def _notes(tiff: TiffFile, found: TiffSet) -> Iterator[str]:
    if found.absent:
        more = f" and {len(found.absent) - 1:,} more" if len(found.absent) > 1 else ""
        yield f"It is part of a set that lacks {found.absent[0]}{more}."
    if (tiff.micromanager_metadata or {}).get("MajorVersion", 0) >= 2 and not tiff.is_ndtiff:
        yield f"Its {NDTIFF_INDEX} is missing, so its planes are in the order they were taken."


def _scenes(tiff: TiffFile, found: TiffSet) -> list[list[_Series]]:
    """Return the series of each scene. OME says what a scene is; elsewhere, like series are one."""
    every = [stack_series(tiff, found.files)] if is_indexed_stack(tiff) else tiff.series
    parts = [
        (part, image)
        for series, image in zip(every, ome_images_of(found.ome, every), strict=True)
        for part in _by_resolution(series)
    ]
    full = [pair for pair in parts if not pair[0].keyframe.is_reduced] or parts
    scenes: dict[object, list[_Series]] = defaultdict(list)
    for at, (pages, image) in enumerate(full):
        name = "" if image is None else image.name
        series = _Series(pages, read_metadata(tiff, pages.keyframe, image), name)
        scenes[at if tiff.is_ome else series.kind].append(series)
    return list(scenes.values())


def _by_resolution(series: Any) -> list[Any]:
    """Split plain pages by their pixel sizes, which tifffile ignores when it stacks them."""
    if series.kind not in ("generic", "uniform") or len(series) == 1:
        return [series]
    if read_metadata(series.parent, series.keyframe, None).width_nm is None:
        return [series]  # it claims no size, and reading every page's tags is slow
    groups = defaultdict(list)
    for page in series:
        groups[tag_values(page, _RESOLUTION_TAGS)].append(page)
    for pages in groups.values():
        pages[0] = pages[0].aspage()  # a frame has no tags of its own
    sizes = {read_metadata(series.parent, pages[0], None).width_nm for pages in groups.values()}
    if len(sizes - {None}) < 2:
        return [series]
    first = series.keyframe
    return [
        TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "I" + first.axes)
        for pages in groups.values()
    ]
