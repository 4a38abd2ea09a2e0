"""napari's readers of TIFFs and of saved PSFs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import dask.array
import numpy as np
from napari.utils.notifications import show_error, show_warning

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.image import SUFFIXES, Image, read_image
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.saved.psf_file import is_psf_file, load_psf
from napari_suppose.plugin.layers.calibration import METADATA_KEY
from napari_suppose.plugin.psf_layer import expect_image, psf_layer_data

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
Paths: TypeAlias = str | Sequence[str]
Reader: TypeAlias = Callable[[Paths], list[LayerData]]

_AXIS_LABELS = {"Y": "y", "X": "x", "Z": "z", "T": "time", "R": "position"}
_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_MOST_CHANNEL_LAYERS = 8


def get_image_reader(path: Paths) -> Reader | None:
    if all(Path(each).suffix.lower() in SUFFIXES for each in _listed(path)):
        return telling(_read_images)
    return None


def get_psf_reader(path: Paths) -> Reader | None:
    return telling(_read_psfs) if all(is_psf_file(each) for each in _listed(path)) else None


def telling(read: Reader) -> Reader:
    """The same reader, but it shows why a file is refused.

    napari would replace the message of an exception with advice to install another plugin.
    """

    def read_or_tell(path: Paths) -> list[Any]:
        try:
            return read(path)
        except SupposeError as error:
            message = str(error)
            for each in _listed(path):  # only a line of it shows at first
                message = message.replace(str(Path(each)), Path(each).name)
            show_error(message)
            return [(None,)]  # napari's sign for "read, and no layer to add"

    return read_or_tell


def file_layers(path: AnyPath) -> list[LayerData]:
    """The layers of an image file."""
    return _read_images(str(path))


def for_viewer(image: Image) -> list[LayerData]:
    """The layers of an image that is about to be shown."""
    layers = image_layers(image)
    expect_image(layers[0][1]["units"][-1])
    return layers


def image_layers(image: Image) -> list[LayerData]:
    """One calibrated layer for each channel; a colour image stays in one."""
    data, axes = image.data, image.axes
    rgb = axes.endswith("YXS") and data.shape[-1] in (3, 4) and data.dtype == np.uint8
    split = image.channel_axis
    if split is None or (rgb and axes[split] == "S") or data.shape[split] > _MOST_CHANNEL_LAYERS:
        return [_layer(image, data, axes, rgb)]
    layers = []
    for channel in range(image.n_channels):
        index = tuple(channel if at == split else None for at in range(len(axes)))
        part = data.take(channel, split) if isinstance(data, np.ndarray) else Subarray(data, index)
        layer = _layer(image, part, axes[:split] + axes[split + 1 :], rgb, channel)
        label = image.channel_names[channel] if image.channel_names else f"channel {channel + 1}"
        layer[1].update(name=f"{image.name} {label}", blending="additive")
        if not rgb:
            colours = ("red", "green", "blue", "gray") if axes[split] == "S" else _CHANNEL_COLOURS
            layer[1]["colormap"] = colours[channel % len(colours)]
        layers.append(layer)
    return layers


def _layer(image: Image, data: Any, axes: str, rgb: bool, channel: int | None = None) -> LayerData:
    shown = axes[:-1] if rgb else axes
    if not shown.endswith("YX"):
        order = sorted(range(len(axes)), key=lambda at: axes[at] in "YX")
        data = _transposed(data, order)
        shown = axes = "".join(axes[at] for at in order)
    lengths = {"X": image.pixel_size_nm, "Y": image.pixel_height_nm, "Z": image.z_step_nm}
    path = None if image.path is None else str(image.path)
    options = {
        "name": image.name,
        "rgb": rgb,
        "multiscale": False,
        "scale": [lengths.get(axis) or 1.0 for axis in shown],
        "units": ["nm" if lengths.get(axis) else "pixel" for axis in shown],
        "axis_labels": [_AXIS_LABELS.get(a, "channel" if a in "CS" else "plane") for a in shown],
        "metadata": {
            METADATA_KEY: {"path": path, "axes": axes, "channel": channel, "scene": image.scene},
            "optics": image.optics[channel or 0],
            "frame_interval_s": image.frame_interval_s,
        },
    }
    return data, options, "image"


def _read_images(path: Paths) -> list[LayerData]:
    paths = _listed(path)
    images = [read_image(each, lazy=True if len(paths) > 1 else None) for each in paths]
    for image in images:
        for note in image.notes:
            show_warning(f"{image.name}: {note}")
    return for_viewer(images[0] if len(images) == 1 else _stacked(images))


def _stacked(images: list[Image]) -> Image:
    """Several files as one, as File > Open Files as Stack asks."""
    first = images[0]
    for image in images:
        if image.data.shape != first.data.shape:
            raise SupposeError(
                f"{image.path} has the shape {image.data.shape}, but {first.path} has "
                f"{first.data.shape}. Open them one by one, not as a stack."
            )
    data = dask.array.stack([_in_planes(image.data, image.axes) for image in images])
    stack = replace(first, data=data, axes="I" + first.axes, path=None)
    if len({image.pixel_size_nm for image in images}) > 1:
        return replace(stack, pixel_size_nm=None, pixel_height_nm=None, z_step_nm=None)
    return stack


def _in_planes(data: Any, axes: str) -> Any:
    chunks = tuple(-1 if axis in "YXS" else 1 for axis in axes)
    return dask.array.from_array(data, chunks, name=False, fancy=False, meta=np.ndarray)


def _transposed(data: Any, order: list[int]) -> Any:
    lazy = not isinstance(data, np.ndarray | dask.array.Array)
    return (_in_planes(data, "Y" * len(order)) if lazy else data).transpose(order)


def _read_psfs(path: Paths) -> list[LayerData]:
    return [psf_layer_data(load_psf(each), Path(each).stem) for each in _listed(path)]


def _listed(path: Paths) -> list[str]:
    return [path] if isinstance(path, str | Path) else list(path)
