"""File > Save Selected Layers, for a result: a TIFF that keeps its scale and its place."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from napari_builtins.io import napari_write_image

from napari_suppose.io.atomic import atomic_write
from napari_suppose.io.export.imagej import Hyperstack
from napari_suppose.plugin.layers.calibration import BORROWED, METADATA_KEY, unit_nm
from napari_suppose.plugin.layers.overlay import GRID


def write_layer(path: str, data: Any, meta: dict[str, Any]) -> str | None:
    """Write a result layer for Fiji. Any other layer is written as napari itself writes it."""
    noted = meta["metadata"]
    if GRID not in noted:
        written: str | None = napari_write_image(path, data, meta)
        return written
    data = data[0] if meta["multiscale"] else data
    axes, (step, origin) = noted[METADATA_KEY]["axes"][:-2], noted[GRID]
    bin_px = float(np.ravel(step)[-1])
    own = {name: at for name in "ZC" for at, axis in enumerate(axes) if axis == name}
    frames = [at for at in range(len(axes)) if at not in own.values()]
    order = [*frames, *own.values()]
    slices, channels = (data.shape[own[name]] if name in own else 1 for name in "ZC")

    def length_nm(axis: int) -> float | None:
        unit = None if axis - data.ndim in noted[BORROWED] else unit_nm(meta["units"][axis])
        return unit and unit * abs(float(meta["scale"][axis]))

    size = length_nm(data.ndim - 1)
    first = [0.0] * data.ndim + list(origin)
    stack = Hyperstack(
        (math.prod(data.shape[at] for at in frames), slices, channels, *data.shape[-2:]),
        bin_px,
        size and size / bin_px,
        [
            first[own["Z"] - data.ndim] if "Z" in own else 0.0,
            *((at + 0.5) / bin_px - 0.5 for at in first[-2:]),
        ],
        slice_step_nm=length_nm(own["Z"]) if "Z" in own else None,
        ranges=[tuple(meta["contrast_limits"])] * channels,
    )
    places = np.ndindex(*(data.shape[at] for at in order))
    indices = (tuple(at for _, at in sorted(zip(order, place, strict=True))) for place in places)
    planes = (np.nan_to_num(np.asarray(data[at], np.float32)) for at in indices)
    with atomic_write(path, overwrite=True) as file:  # napari's dialog has asked
        stack.write(file, planes)
    return path
