"""TIFF and its dialects, with tifffile: which images a file holds, and which one to read."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from napari_suppose.io.readers.contents import Contents, Metadata, chosen_scene
from napari_suppose.io.readers.ome import ome_images_of
from napari_suppose.io.readers.tiff_layout import check_directory, is_here, layout_of
from napari_suppose.io.readers.tiff_metadata import read_metadata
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
    """Without `scene`, the file's largest image, stacked with any others like it."""
    with TiffFile(path) as tiff:
        check_directory(tiff)
        scenes = _scenes(tiff)
        held = [chosen_scene(scene, scenes)]
        if scene is None:
            largest = max(scenes, key=lambda each: math.prod(each[0].pages.keyframe.shape))[0]
            held = [at for at, each in enumerate(scenes) if each[0].kind == largest.kind]
        series = [each for at in held for each in scenes[at]]
        layouts = [layout_of(each.pages, tiff) for each in series]
        notes = []
        if not is_here(series[0].pages, tiff).all():
            notes.append("It is part of a larger or unfinished set; only its own planes are read.")
        stacked = "R" if tiff.is_ome else "I"
    # An unfinished set can leave its last image with fewer planes than the others.
    whole = [each.offsets.shape == layouts[0].offsets.shape for each in layouts]
    layouts = [each for each, kept in zip(layouts, whole, strict=True) if kept]
    held = [at for at, kept in zip(held, whole, strict=False) if kept]
    layout = layouts[0]
    if len(layouts) > 1:
        layout = replace(
            layout,
            shape=(len(layouts), *layout.shape),
            axes=stacked + layout.axes,
            offsets=np.concatenate([each.offsets for each in layouts]),
            sizes=np.concatenate([each.sizes for each in layouts]),
        )
    names = tuple(each[0].name for each in scenes)
    return Contents(TiffStack(path, layout), series[0].metadata, names, tuple(held), tuple(notes))


def _scenes(tiff: TiffFile) -> list[list[_Series]]:
    """OME says what an image is. Elsewhere, series that are alike are the planes of one."""
    here = [
        (part, image)
        for series, image in zip(tiff.series, ome_images_of(tiff), strict=True)
        if is_here(series, tiff).any()
        for part in _by_resolution(series)
    ]
    full = [pair for pair in here if not pair[0].keyframe.is_reduced] or here
    scenes: dict[object, list[_Series]] = defaultdict(list)
    for at, (pages, image) in enumerate(full):
        name = "" if image is None else image.name
        series = _Series(pages, read_metadata(tiff, pages.keyframe, image), name)
        scenes[at if tiff.is_ome else series.kind].append(series)
    return list(scenes.values())


def _by_resolution(series: Any) -> list[Any]:
    """tifffile takes plain pages of one shape for a stack, whatever their pixel sizes."""
    if series.kind not in ("generic", "uniform") or len(series) == 1:
        return [series]
    if read_metadata(series.parent, series.keyframe, None).width_nm is None:
        return [series]  # it claims no size, and reading every page's tags is slow
    groups = defaultdict(list)
    for page in (each.aspage() for each in series):
        groups[tuple(map(page.tags.valueof, _RESOLUTION_TAGS))].append(page)
    sizes = {read_metadata(series.parent, pages[0], None).width_nm for pages in groups.values()}
    if len(sizes - {None}) < 2:
        return [series]
    first = series.keyframe
    return [
        TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "I" + first.axes)
        for pages in groups.values()
    ]
