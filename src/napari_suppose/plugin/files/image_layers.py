"""An image as napari layers: calibrated, in its channels' colours, and with a usable contrast."""

from __future__ import annotations

import math
import uuid
from dataclasses import replace
from typing import Any, TypeAlias

import dask.array
import numpy as np

from napari_suppose.io.colours import NAMED
from napari_suppose.io.image import Image
from napari_suppose.io.lazy import Subarray
from napari_suppose.plugin.layers.calibration import (
    METADATA_KEY,
    MISSING_KEY,
    NAME_KEY,
    NOTES_KEY,
    OPTICS_KEY,
)

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
RANGE_KEY = "suppose_range"
"""Under this key of `layer.metadata`: the lowest and highest value that the contrast was set by."""

_AXIS_LABELS = {"Y": "y", "X": "x", "Z": "z", "T": "time", "R": "position"}
_COLORMAPS = {colour: name for name, colour in NAMED.items()}
_MOST_CHANNEL_LAYERS = 8
_PLANES_LOOKED_AT = 5
_SIDE_LOOKED_AT = 2048
# A hot pixel must not set the contrast, but a few small spots must.
_CONTRAST_PERCENTILES = (0.5, 99.98)


def image_layers(image: Image) -> list[LayerData]:
    """Return a layer for each channel of an image. A colour image stays in one.

    A name starts with what sets it apart, as napari's list shows only its first letters.
    """
    data, axes = image.data, image.axes
    rgb = axes.endswith("YXS") and data.shape[-1] in (3, 4) and data.dtype == np.uint8
    split = image.channel_axis
    name = image.name if image.scene is None else f"{image.scenes[image.scene]} {image.name}"
    if split is None or (rgb and axes[split] == "S") or data.shape[split] > _MOST_CHANNEL_LAYERS:
        return [_layer(image, name, data, axes, rgb)]
    fluorescent = [optics.modality != "brightfield" for optics in image.optics]
    layers, opening = [], uuid.uuid4().hex
    for channel in range(image.n_channels):
        index = tuple(channel if at == split else None for at in range(len(axes)))
        part = data.take(channel, split) if isinstance(data, np.ndarray) else Subarray(data, index)
        dye = image.channel_names[channel : channel + 1]
        scene = "" if image.scene is None else f"s{image.scene + 1} "
        label = " ".join([f"{scene}ch{channel + 1}", *dye, name])
        layer = _layer(image, label, part, axes[:split] + axes[split + 1 :], rgb, channel)
        layer[1]["metadata"][METADATA_KEY]["opening"] = opening
        # Transmitted light is bright all over, and would wash out the dyes.
        layer[1].update(blending="additive", visible=fluorescent[channel] or not any(fluorescent))
        layer[1]["metadata"][NAME_KEY] = "".join(dye)
        layers.append(layer)
    # The lowest in sight covers the files that were opened before, which would add to these.
    next(options for _, options, _ in layers if options["visible"])["blending"] = (
        "translucent_no_depth"
    )
    return layers


def _layer(
    image: Image, name: str, data: Any, axes: str, rgb: bool, channel: int | None = None
) -> LayerData:
    if not rgb and axes.endswith("S"):  # napari shows the last two axes
        order = sorted(range(len(axes)), key=lambda at: axes[at] in "YX")
        data = (data if isinstance(data, np.ndarray) else in_planes(data, axes)).transpose(order)
        axes = "".join(axes[at] for at in order)
    shown, space = axes[:-1] if rgb else axes, image.space
    lengths = dict(zip(space.names, space.voxel_nm, strict=True))
    origins = dict(zip(space.names, image.origin_px, strict=True))
    scale = [lengths.get(axis) or 1.0 for axis in shown]
    optics = image.optics[channel or 0]
    if channel is None and len(set(image.optics)) > 1:  # all the channels, along a slider
        optics = replace(optics, wavelength_nm=None)
    path = None if image.path is None else str(image.path)
    metadata = {
        METADATA_KEY: {"path": path, "axes": axes, "channel": channel, "scene": image.scene},
        "optics": optics,
        NOTES_KEY: tuple(image.notes),
        "frame_interval_s": image.frame_interval_s,
    }
    options = {
        "name": name,
        "rgb": rgb,
        "multiscale": False,
        "scale": scale,
        "translate": [origins.get(a, 0.0) * size for a, size in zip(shown, scale, strict=True)],
        "units": ["nm" if lengths.get(axis) else "pixel" for axis in shown],
        "axis_labels": [_AXIS_LABELS.get(a, "channel" if a in "CS" else "plane") for a in shown],
        "metadata": metadata,
    }
    if channel is None and not rgb:
        metadata[OPTICS_KEY] = image.optics
    if image.missing.any():
        metadata[MISSING_KEY] = image.missing
        if channel is not None and (split := image.channel_axis) is not None:
            metadata[MISSING_KEY] = image.missing.take(channel, split)
    if not rgb:
        if channel is not None or image.n_channels == 1:
            colour = image.colours[channel or 0]
            options["colormap"] = _COLORMAPS.get(colour, colour)
        values = _sample(data)
        if values.size and values.min() < values.max():
            low, high = np.percentile(values, _CONTRAST_PERCENTILES).tolist()
            metadata[RANGE_KEY] = whole = (float(values.min()), float(values.max()))
            options["contrast_limits"] = (low, high) if low < high else whole
    return data, options, "image"


def in_planes(data: Any, axes: str) -> Any:
    """Return an array as a dask array, of which each plane is read by itself."""
    if isinstance(data, dask.array.Array):
        return data
    chunks = tuple(-1 if axis in "YXS" else 1 for axis in axes)
    return dask.array.from_array(data, chunks, name=False, fancy=False, meta=np.ndarray)


def _sample(data: Any) -> Any:
    """Return the middles of a few planes from all through a stack, whose ends are often dark."""
    *stack, rows, columns = data.shape
    window = [
        slice(max(n - _SIDE_LOOKED_AT, 0) // 2, (n + _SIDE_LOOKED_AT) // 2) for n in (rows, columns)
    ]
    count = min(math.prod(stack), _PLANES_LOOKED_AT)
    places = ([(2 * at + 1) * size // (2 * count) for size in stack] for at in range(count))
    values = np.concatenate([np.asarray(data[(*place, *window)]).ravel() for place in places])
    return values[np.isfinite(values)] if values.dtype.kind == "f" else values + np.uint8(0)
