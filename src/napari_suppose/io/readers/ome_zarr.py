"""OME-Zarr (NGFF 0.1 to 0.5), with zarr: single images, series and plates, at full resolution."""

from __future__ import annotations

import itertools
import math
import re
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

import numpy as np
import zarr
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError
from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import (
    Channel,
    Contents,
    Metadata,
    check_sizes,
    chosen_scene,
    length_nm,
    number,
)
from napari_suppose.io.readers.file_array import FileArray, slices
from napari_suppose.io.readers.ome import OmeImage, ome_images
from napari_suppose.io.units import seconds_per

_LETTERS = {"t": "T", "c": "C", "z": "Z", "y": "Y", "x": "X", "time": "T", "channel": "C"}
_OME_XML = "OME/METADATA.ome.xml"  # where bioformats2raw keeps the optics


def read(path: Path, scene: int | None) -> Contents:
    """Read one image of a series or a plate, as a scene."""
    root = zarr.open(path, mode="r")
    places = _image_paths(root) if isinstance(root, zarr.Group) else []
    if not places:
        raise SupposeError(
            "is a Zarr folder without an OME-Zarr image. Give the folder whose attributes list "
            '"multiscales", or a plate.'
        )
    at = chosen_scene(scene, places)
    group = zarr.open_group(path / places[at], mode="r")
    described = _attributes(group)
    pyramid = described["multiscales"][0]
    level = pyramid["datasets"][0]
    array = zarr.open_array(path / places[at] / level["path"], mode="r")
    # Until version 0.3 there were always five axes, and until 0.4 they had only names.
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    letters = [
        _LETTERS.get(a["name"].lower()) or _LETTERS.get(a.get("type", ""), "Q") for a in axes
    ]
    if len(letters) != array.ndim or letters.count("Y") != 1 or letters.count("X") != 1:
        listed = ", ".join(axis["name"] for axis in axes)
        raise SupposeError(
            f"has {array.ndim} axes that it names {listed}, but an image needs a name for each, "
            "with y and x among them. Export it again."
        )

    scale, shift = _placement(array.ndim, level, pyramid)
    steps = {
        a: (size, axis.get("unit")) for a, size, axis in zip(letters, scale, axes, strict=True)
    }
    width, height, step = (length_nm(*steps.get(axis, (None, None))) for axis in "XYZ")
    interval, unit = steps.get("T", (0, None))
    origins = dict(zip(letters, (shift / np.where(scale, scale, 1)).tolist(), strict=True))
    images = _ome_images(path, len(places))
    channels = _channels(described, images[at] if images else None)
    metadata = Metadata(
        width,
        height,
        step,
        channels,
        number(interval * (seconds_per(unit) or 0)),
        (origins.get("Z", 0.0), origins["Y"], origins["X"]),
    )
    names = tuple(image.name for image in images) or tuple(places)
    return Contents(
        _ZarrArray(path / places[at] / level["path"], array, letters), metadata, names, (at,)
    )


class _ZarrArray(FileArray):
    """A Zarr array without its axes of length 1, and with rows and columns last."""

    def __init__(self, path: Path, array: Any, letters: list[str]) -> None:
        self._array = array
        kept = [at for at, a in enumerate(letters) if a not in "YX" and array.shape[at] != 1]
        self._kept = [*kept, letters.index("Y"), letters.index("X")]
        shape = tuple(array.shape[at] for at in self._kept)
        check_sizes(shape[-2], shape[-1], math.prod(shape[:-2]))
        super().__init__(path, "".join(letters[at] for at in self._kept), shape, array.dtype)

    def _open(self) -> Any:
        return nullcontext(self._array)

    def _read(self, file: Any, wanted: list[range], out: NDArray[Any]) -> None:
        # In one piece, so that a chunk of many planes is decoded once.
        parts = dict(zip(self._kept, slices(wanted), strict=True))
        pixels = file[tuple(parts.get(at, 0) for at in range(file.ndim))]
        out[...] = pixels.transpose([sorted(self._kept).index(at) for at in self._kept])


def _attributes(group: Any) -> dict[str, Any]:
    """Return a group's OME attributes, which version 0.5 moved under one key."""
    attributes = dict(group.attrs)
    return dict(attributes.get("ome", attributes))


def _image_paths(group: Any) -> list[str]:
    """Return the path of each image in a group: itself, a series, or a plate's fields."""
    described = _attributes(group)
    if "multiscales" in described:
        return [""]
    if "well" in described:
        return [image["path"] for image in described["well"]["images"]]
    if "plate" in described:
        wells = [well["path"] for well in described["plate"]["wells"]]
        return [f"{well}/{field}" for well in wells for field in _image_paths(group[well])]
    if "bioformats2raw.layout" in described:
        return list(itertools.takewhile(group.__contains__, map(str, itertools.count())))
    return []


def _placement(ndim: int, *holders: dict[str, Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a voxel's size and the first voxel's position along each axis, in the axis's unit."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for holder in holders:
        for step in holder.get("coordinateTransformations", ()):
            factor = np.array(step.get("scale", 1.0))
            scale, shift = scale * factor, shift * factor + step.get("translation", 0.0)
    return scale, shift


def _ome_images(path: Path, count: int) -> list[OmeImage]:
    """Return the images of the OME-XML beside the arrays, if it describes just these."""
    with suppress(OSError, SyntaxError):
        images = ome_images(fromstring((path / _OME_XML).read_bytes()))
        if len(images) == count:
            return images
    return []


def _channels(described: dict[str, Any], ome: OmeImage | None) -> tuple[Channel, ...]:
    """Return the channels' names and colours, with the optics of the OME-XML if there is any."""
    shown = (described.get("omero") or {}).get("channels") or []
    stated = ome.metadata().channels if ome else ()
    if len(stated) != len(shown):
        if stated:
            return stated
        stated = (Channel(),) * len(shown)
    channels = []
    for channel, each in zip(stated, shown, strict=True):
        rgb = re.fullmatch(r"#?([0-9A-Fa-f]{6})", str(each.get("color")))
        colour = from_rgb(*bytes.fromhex(rgb[1])) if rgb else channel.colour
        channels.append(
            replace(channel, name=str(each.get("label") or channel.name), colour=colour)
        )
    return tuple(channels)
