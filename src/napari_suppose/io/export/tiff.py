"""Renderings as float32 TIFFs that Fiji opens with the right scale."""

from __future__ import annotations

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import tifffile

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.io.saved.records import Display, RegionRecord
from napari_suppose.render import (
    MAX_BINS,
    Picture,
    default_diameter_px,
    histogram,
    spheres,
)

Rendering: TypeAlias = Literal["histogram", "spheres"]
_Place: TypeAlias = tuple[tuple[int, ...], int, int]  # time and the like, depth, channel


def save_picture(
    picture: Picture, path: AnyPath, pixel_size_nm: float | None, *, overwrite: bool = False
) -> None:
    """Write one picture. `pixel_size_nm` is that of the image, not of the picture's bins."""
    data = np.atleast_2d(picture.data).astype(np.float32)
    corner = [(centre + 0.5) / picture.bin_px - 0.5 for centre in picture.origin]
    scale = _scale(picture.bin_px, pixel_size_nm, corner)
    _write(path, [data], (1, 1, 1, *data.shape), scale, {}, overwrite)


def save_rendering(
    records: Sequence[RegionRecord],
    path: AnyPath,
    pixel_size_nm: float | None,
    kind: Rendering,
    display: Display = Display(),  # noqa: B008 (it is frozen)
    *,
    plane_axes: str = "",
    z_step_nm: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write all the results as one hyperstack, over the box that holds their regions.

    It has the planes and channels that were run. `plane_axes` names the axes of the records'
    `plane`: "Z" becomes Fiji's slices, and the others its frames. Where regions overlap, the later
    one is shown, so that no light counts twice.
    """
    bin_px = display.bin_px
    members: dict[_Place, list[int]] = defaultdict(list)
    boxes = []
    for number, record in enumerate(records):
        if record.result is not None:
            members[_place(record, plane_axes)].append(number)
            boxes.append((record.result.region.start, record.result.region.stop))
    if not boxes:
        raise SupposeError("There is no result to export yet. Run a region first.")
    corner = np.floor(np.min(boxes, axis=(0, 1)) / bin_px + 1e-9).astype(int)
    shape = tuple(np.ceil(np.max(boxes, axis=(0, 1)) / bin_px - 1e-9).astype(int) - corner)
    if math.prod(map(int, shape)) > MAX_BINS:
        raise SupposeError(
            f"With bins of {bin_px:g} pixels, the regions span more than {MAX_BINS:,} bins. "
            "Use a larger bin, or export fewer regions."
        )
    frames, slices, channels = (sorted(set(along)) for along in zip(*members, strict=True))
    places = list(itertools.product(frames, slices, channels))

    def planes() -> Iterator[Floats]:
        for place in places:
            plane = np.zeros(shape, dtype=np.float32)
            for number in members.get(place, ()):
                if (result := records[number].result) is not None:
                    _paste(result, _render(result, kind, display, pixel_size_nm), plane, corner)
            yield plane

    extra: dict[str, Any] = {}
    if len(places) > 1:
        extra["Labels"] = [_label(place, "Z" in plane_axes) for place in places]
    if len(channels) > 1:
        extra["mode"] = "composite"
    if z_step_nm and pixel_size_nm and len(steps := set(np.diff(slices))) == 1:
        extra["spacing"] = float(steps.pop()) * z_step_nm / 1000
    stack = (len(frames), len(slices), len(channels), *map(int, shape))
    _write(path, planes(), stack, _scale(bin_px, pixel_size_nm, list(corner)), extra, overwrite)


def _place(record: RegionRecord, plane_axes: str) -> _Place:
    axes = plane_axes if len(plane_axes) == len(record.plane) else "Q" * len(record.plane)
    named = dict(zip(axes, record.plane, strict=True))
    channel = named.get("C", 0) if record.channel is None else record.channel
    taken = "Z" if record.channel is not None else "ZC"
    frame = tuple(at for axis, at in zip(axes, record.plane, strict=True) if axis not in taken)
    return frame, named.get("Z", 0), channel


def _label(place: _Place, has_depth: bool) -> str:
    frame, depth, channel = place
    parts = [f"plane {' '.join(str(at + 1) for at in frame)}"] if frame else []
    return ", ".join([*parts, *[f"z {depth + 1}"] * has_depth, f"channel {channel + 1}"])


def _render(
    result: Result, kind: Rendering, display: Display, pixel_size_nm: float | None
) -> Picture:
    if kind == "histogram":
        return histogram(result, display.bin_px)
    diameter = display.sphere_diameter_px or default_diameter_px(result, pixel_size_nm)
    return spheres(result, diameter, display.bin_px)


def _paste(result: Result, picture: Picture, plane: Floats, corner: Any) -> None:
    first = np.rint((np.array(picture.origin) + 0.5) / picture.bin_px - 0.5).astype(int) - corner
    window = plane[tuple(map(slice, first, first + picture.data.shape))]
    region = result.region
    pixels = [
        np.floor(centres + 0.5).astype(int) - start
        for centres, start in zip(picture.axes, region.start, strict=True)
    ]
    covered = np.pad(region.pixels, 1)[
        np.ix_(*(np.clip(at, -1, size) + 1 for at, size in zip(pixels, region.shape, strict=True)))
    ]
    window[covered] = 0
    window += picture.data


def _scale(bin_px: float, pixel_size_nm: float | None, corner: list[float]) -> dict[str, Any]:
    """The origin makes Fiji's coordinates those of the whole image, even in a region's picture."""
    origin = zip(("xorigin", "yorigin"), reversed(corner), strict=False)
    return {
        "size": bin_px * pixel_size_nm / 1000 if pixel_size_nm else bin_px,
        "unit": "micron" if pixel_size_nm else "pixel",
        **{name: round(-float(bins), 6) + 0.0 for name, bins in origin},
    }


def _write(
    path: AnyPath,
    planes: Iterable[Floats],
    shape: tuple[int, ...],
    scale: dict[str, Any],
    extra: dict[str, Any],
    overwrite: bool,
) -> None:
    metadata = {"axes": "TZCYX", **scale, **extra}
    per_unit = 1 / metadata.pop("size")
    with atomic_write(path, overwrite=overwrite) as file, warnings.catch_warnings():
        # Past 4 GB only the first plane gets a directory entry, which is ImageJ's own way.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            file,
            iter(planes),
            shape=shape,
            dtype=np.float32,
            imagej=True,
            resolution=(per_unit, per_unit),
            metadata=metadata,
        )
