"""What a layer's pixels are: their size, their axes, and the file that they came from."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import SUFFIXES, Image, read_image
from napari_suppose.io.units import nanometres_per

METADATA_KEY = "suppose_image"
"""Under this key of `layer.metadata`, the reader keeps the "path", "axes" and "channel"."""

_AXIS_LETTERS = {
    "c": "C", "ch": "C", "channel": "C", "channels": "C", "t": "T", "time": "T", "frame": "T",
    "z": "Z", "depth": "Z", "slice": "Z", "position": "R", "y": "Y", "x": "X",
}  # fmt: skip


def pixel_size_nm(layer: Any) -> float | None:
    """The width of a full-resolution pixel, from the layer's units or else from its file.

    None if neither knows it. A scale without a unit says nothing.
    """
    factor = nanometres_per(layer.units[-1])
    if factor is not None:
        return float(f"{abs(float(layer.scale[-1])) * factor:.10g}")
    image = _image_behind(layer)
    return None if image is None else image.pixel_size_nm


def file_of(layer: Any) -> Path | None:
    """The file that the layer was read from, if there is one."""
    path = _noted(layer).get("path") or layer.source.path
    return Path(path) if path and Path(path).is_file() else None


def axes_of(layer: Any) -> str:
    """A letter for each axis of the layer's data, as in `Image.axes`. Q is an unknown one."""
    shape = _shape(layer)
    noted = _noted(layer).get("axes", "")
    if len(noted) == len(shape):
        return str(noted)
    image = _image_behind(layer)
    if image is not None and image.data.shape == shape:
        return image.axes
    letters = [_AXIS_LETTERS.get(str(label).lower(), "Q") for label in layer.axis_labels[:-2]]
    stack = "".join("Q" if letter in "YX" else letter for letter in letters)
    return stack + ("YXS" if getattr(layer, "rgb", False) else "YX")


def channel_of(layer: Any) -> int | None:
    """Which channel of its file the layer is, counted from 0, if the reader split them."""
    channel = _noted(layer).get("channel")
    return None if channel is None else int(channel)


def channel_layers(image: Any, images: Iterable[Any]) -> list[Any]:
    """Of these images, every channel of the file that one of them was read from."""
    file = file_of(image)
    if file is None or channel_of(image) is None:
        return [image]
    channels: dict[int, list[Any]] = {}
    for layer in images:
        channel = channel_of(layer)
        if channel is not None and file_of(layer) == file:
            channels.setdefault(channel, []).append(layer)
    # A file that is open twice gives two sets.
    for copy in itertools.zip_longest(*(channels[channel] for channel in sorted(channels))):
        if image in (present := [layer for layer in copy if layer is not None]):
            return present
    return [image]


def _noted(layer: Any) -> dict[str, Any]:
    return dict(layer.metadata.get(METADATA_KEY, {}))


def _shape(layer: Any) -> tuple[int, ...]:
    return tuple((layer.data[0] if getattr(layer, "multiscale", False) else layer.data).shape)


def _image_behind(layer: Any) -> Image | None:
    """The layer's TIFF, unless the layer has been resized since."""
    path = file_of(layer)
    if path is None or path.suffix.lower() not in SUFFIXES:
        return None
    image = _described(path, path.stat().st_mtime_ns)
    if image is None:
        return None
    shape = _shape(layer)[: -1 if getattr(layer, "rgb", False) else None]
    same = shape[-2:] == tuple(image.data.shape[image.axes.index(axis)] for axis in "YX")
    return image if same or _shape(layer) == image.data.shape else None


@lru_cache(maxsize=16)
def _described(path: Path, changed: int) -> Image | None:
    try:
        return read_image(path, lazy=True)
    except SupposeError:
        return None
