"""What a layer's pixels are: their size, their axes, and the file that they came from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.io.image import Image, is_image, read_image
from napari_suppose.io.units import nanometres_per

METADATA_KEY = "suppose_image"
"""Under this key of `layer.metadata`, the reader keeps the "path", "axes" and "channel".

Channels that were read together have the same "opening", as a file may be open twice.
"""

NAME_KEY = "suppose_channel_name"
"""In `layer.metadata`: what the file calls this channel."""
OPTICS_KEY = "suppose_optics"
"""In `layer.metadata`: the optics of each channel, if they lie along a slider."""
MISSING_KEY = "suppose_missing"
"""In `layer.metadata`: which of its planes were never taken, if any."""
NOTES_KEY = "suppose_notes"
"""In `layer.metadata`: what the reader has to say about the file."""
BORROWED = "suppose_borrowed_units"
"""In `layer.metadata`: by axis from the end, the factor that it was stretched by for display."""
CONFIRMED = "suppose_confirmed_nm"
"""In `layer.metadata`: by axis from the end, the size that the user has given or confirmed."""

_SMALLEST_PIXEL_NM = 5
_AXIS_LETTERS = {
    "c": "C", "ch": "C", "channel": "C", "channels": "C", "t": "T", "time": "T", "frame": "T",
    "z": "Z", "depth": "Z", "slice": "Z", "position": "R", "y": "Y", "x": "X",
}  # fmt: skip


def space_of(layer: Any) -> SpatialAxes:
    """Return a layer's spatial axes, with the voxel size that its units or its file state.

    A size that neither states is None: see `offered_space`.
    """
    axes, image = axes_of(layer)[: layer.ndim], _image_behind(layer)
    filed = {} if image is None else dict(zip(image.space.names, image.space.voxel_nm, strict=True))
    sizes = {
        name.lower(): _stated_nm(layer, axes.index(name)) or filed.get(name)
        for name in "ZYX"
        if name in axes
    }
    return SpatialAxes.among(axes, **sizes)


def pixel_size_nm(layer: Any) -> float | None:
    """Return a layer's pixel size, or None if it is unknown."""
    return space_of(layer).pixel_size_nm


def offered_space(layer: Any) -> SpatialAxes:
    """Return the sizes that a layer suggests and does not state, for the user to confirm.

    They come from a scale with no unit, an affine transform, or a file read without its scale.
    """
    space = space_of(layer)
    steps = [_own_step(layer, axis) for axis in space.indices]
    # Of nm, µm, mm and m, just one gives pixels of 5 nm to 5 µm.
    likely = 1000.0 ** math.ceil(math.log(_SMALLEST_PIXEL_NM / steps[-1], 1000))

    def offer(axis: int, step: float, known: float | None) -> float | None:
        if _stated_nm(layer, axis) is not None:
            return None
        unit = None if is_borrowed(layer, axis) else unit_nm(layer.units[axis])
        if known is not None or (unit is None and math.isclose(step, 1)):
            return known
        return _tidy(step * (unit or likely))

    return replace(space, voxel_nm=tuple(map(offer, space.indices, steps, space.voxel_nm)))


@lru_cache(maxsize=64)
def unit_nm(unit: Any) -> float | None:
    """Return the length of one of napari's units. It is cached, since a drag asks often."""
    return nanometres_per(unit)


def step_of(layer: Any, axis: int) -> float:
    """Return how far apart a layer's samples lie along an axis, in its own unit."""
    ends = layer.data_to_world(np.zeros(layer.ndim)), layer.data_to_world(np.eye(layer.ndim)[axis])
    return math.dist(*ends)


def is_borrowed(layer: Any, axis: int) -> bool:
    """Whether an axis has its unit only so that the layer can be shown beside another."""
    return axis % layer.ndim - layer.ndim in layer.metadata.get(BORROWED, {})


def _own_step(layer: Any, axis: int) -> float:
    lent: float = layer.metadata.get(BORROWED, {}).get(axis - layer.ndim, 1.0)
    return step_of(layer, axis) / lent


def _stated_nm(layer: Any, axis: int) -> float | None:
    unit = unit_nm(layer.units[axis])
    if unit is None or is_borrowed(layer, axis):
        return None
    step = abs(float(layer.scale[axis]))
    if np.abs(np.square(layer.affine.linear_matrix).sum(axis=0) - 1).max() > 1e-5:
        whole = step_of(layer, axis)
        confirmed = layer.metadata.get(CONFIRMED, {}).get(axis - layer.ndim, step * unit)
        return _tidy(whole * unit) if math.isclose(whole * unit, confirmed, rel_tol=1e-3) else None
    return _tidy(step * unit)


def _tidy(size: float) -> float:
    return float(f"{size:.10g}")


def file_of(layer: Any) -> Path | None:
    """Return the file that a layer was read from, if there is one."""
    path = _noted(layer).get("path") or layer.source.path
    return Path(path) if path and Path(path).exists() else None


def axes_of(layer: Any) -> str:
    """Return a letter for each axis of a layer's data, as in `Image.axes`."""
    axes = _named_axes(layer)
    unknown = [at for at, letter in enumerate(axes) if letter in "IQ"]
    # An axis with no name that is measured in a length is z.
    measured = [at for at in unknown if unit_nm(layer.units[at]) and not is_borrowed(layer, at)]
    if measured and "Z" not in axes:
        return f"{axes[: measured[-1]]}Z{axes[measured[-1] + 1 :]}"
    return axes


def _named_axes(layer: Any) -> str:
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


def is_ours(layer: Any) -> bool:
    """Whether the plugin itself has read the layer, from a file or a sample."""
    return "axes" in _noted(layer)


def channel_of(layer: Any) -> int | None:
    """Return which channel of its file a layer is, from 0, if the reader split them."""
    channel = _noted(layer).get("channel")
    return None if channel is None else int(channel)


def scene_of(layer: Any) -> int | None:
    """Return which scene of its file a layer is, if the reader has said."""
    scene = _noted(layer).get("scene")
    return None if scene is None else int(scene)


def channel_layers(image: Any, images: Iterable[Any]) -> list[Any]:
    """Return those of `images` that are channels of the same acquisition as `image`."""
    if channel_of(image) is None:
        return [image]
    channels: dict[int, list[Any]] = {}
    reading = _reading_of(image)
    for layer in images:
        channel = channel_of(layer)
        if channel is not None and _reading_of(layer) == reading:
            channels.setdefault(channel, []).append(layer)
    # Layers that the user has duplicated give a second set.
    for copy in itertools.zip_longest(*(channels[channel] for channel in sorted(channels))):
        if image in (present := [layer for layer in copy if layer is not None]):
            return present
    return [image]


def _reading_of(layer: Any) -> tuple[object, ...]:
    return file_of(layer), scene_of(layer), _noted(layer).get("opening")


def _noted(layer: Any) -> dict[str, Any]:
    return dict(layer.metadata.get(METADATA_KEY, {}))


def _shape(layer: Any) -> tuple[int, ...]:
    return tuple((layer.data[0] if getattr(layer, "multiscale", False) else layer.data).shape)


def _image_behind(layer: Any) -> Image | None:
    """Describe the file that another plugin read a layer from, unless the layer was resized."""
    if is_ours(layer):
        return None
    path = file_of(layer)
    if path is None or not is_image(path):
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
