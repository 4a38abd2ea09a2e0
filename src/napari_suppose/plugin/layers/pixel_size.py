"""Giving an image the voxel size that the user has typed, and showing a new one beside others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.calibration import (
    BORROWED,
    CONFIRMED,
    channel_layers,
    step_of,
    unit_nm,
)
from napari_suppose.plugin.layers.kinds import OVER, is_input, psf_of

_LATERAL = (-1, -2)


def set_pixel_size(viewer: Any, image: Any, size_nm: float) -> None:
    """Calibrate every channel of an image, and take along all that was drawn over it."""
    before = np.linalg.norm(placement.to_world(viewer, image)[-3:-1, -3:-1])
    images = calibrate(viewer.layers, image, _LATERAL, size_nm)
    if any(is_input(layer) and layer not in images for layer in viewer.layers):
        placement.look_at(viewer, image)
        return
    grown = float(np.linalg.norm(placement.to_world(viewer, image)[-3:-1, -3:-1]) / before)
    camera = viewer.scene.camera
    camera.center, camera.zoom = tuple(grown * np.array(camera.center)), camera.zoom / grown


def set_z_step(viewer: Any, image: Any, step_nm: float, axis: int) -> None:
    """Calibrate an image along z, which is this `axis` of its layer. The plane on show stays."""
    plane = placement.plane_at(viewer, image, viewer.dims.point)
    calibrate(viewer.layers, image, (axis - image.ndim,), step_nm)
    placement.show_plane(viewer, image, plane)


def borrow_units(options: dict[str, Any], layers: Any) -> None:
    """Give the options of an uncalibrated image, about to be opened, the units of an open one.

    Without them it would be a speck beside an image in nanometres, and would strip the units from
    the whole viewer. Its own size still counts as unknown.
    """
    scale, translate, units = (list(options[part]) for part in ("scale", "translate", "units"))
    borrowed = {}
    for axis in range(-len(units), 0):
        deep = (layer for layer in layers if is_input(layer) and layer.ndim >= -axis)
        lender = next((layer for layer in deep if unit_nm(layer.units[axis])), None)
        if lender is not None and units[axis] == "pixel":
            borrowed[axis] = factor = step_of(lender, axis)
            scale[axis], translate[axis] = factor * scale[axis], factor * translate[axis]
            units[axis] = lender.units[axis]
    options.update(scale=scale, translate=translate, units=units)
    options["metadata"][BORROWED] = borrowed


def lend_units(options: dict[str, Any], layers: Any) -> None:
    """Do the same for the images that the plugin opened earlier, as a calibrated one is opened.

    Nothing is changed if a layer from elsewhere is in pixels too, since it may be drawn on them.
    """
    bare = [each for each in layers if str(each.units[-1]) == "pixel" and psf_of(each) is None]
    if not all(calibration.is_ours(layer) or OVER in layer.metadata for layer in bare):
        return
    for image in filter(is_input, bare):
        over = [layer for layer in layers if layer.metadata.get(OVER) == image.unique_id]
        for axis in range(-min(image.ndim, len(options["units"])), 0):
            unit, factor = options["units"][axis], options["scale"][axis]
            if unit != "pixel" and str(image.units[axis]) == "pixel":
                for layer in (image, *over):
                    layer.metadata[BORROWED] = layer.metadata.get(BORROWED, {}) | {axis: factor}
                placement.stretch([image, *over], [axis], factor, unit)


def calibrate(layers: Any, image: Any, axes: Sequence[int], size_nm: float) -> list[Any]:
    """Set the size along some axes, counted from the end, and return the image's channels."""
    images = channel_layers(image, filter(is_input, layers))
    unit = image.units[axes[0]] if unit_nm(image.units[axes[0]]) else "nm"
    factor = size_nm / (unit_nm(unit) or 1) / step_of(image, axes[0])
    ids = [each.unique_id for each in images]
    over = [layer for layer in layers if layer.metadata.get(OVER) in ids]
    for each in (*images, *over):
        lent = each.metadata.get(BORROWED, {})
        each.metadata[BORROWED] = {axis: by for axis, by in lent.items() if axis not in axes}
        each.metadata[CONFIRMED] = each.metadata.get(CONFIRMED, {}) | dict.fromkeys(axes, size_nm)
    placement.stretch([*images, *over], axes, factor, unit)
    return images
