"""Giving an image the voxel size that the user has typed, and showing it beside others.

One layer without units strips them from the whole viewer, and is a speck beside an image in
nanometres. So an uncalibrated image borrows its neighbour's units, and still counts as unknown.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import napari
import numpy as np
from napari.layers import Image

from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.calibration import (
    BORROWED,
    CONFIRMED,
    channel_layers,
    is_borrowed,
    step_of,
    unit_nm,
)
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.qt.lifetime import unwrapped

_LATERAL = (-1, -2)


def set_pixel_size(viewer: Any, image: Any, size_nm: float) -> None:
    """Calibrate every channel of an image, and take along all that was drawn over it."""
    before = np.linalg.norm(placement.to_world(viewer, image)[-3:-1, -3:-1])
    images = _calibrate(viewer.layers, image, _LATERAL, size_nm)
    if any(is_input(layer) and layer not in images for layer in viewer.layers):
        placement.look_at(viewer, image)
        return
    grown = float(np.linalg.norm(placement.to_world(viewer, image)[-3:-1, -3:-1]) / before)
    camera = viewer.scene.camera
    camera.center, camera.zoom = tuple(grown * np.array(camera.center)), camera.zoom / grown


def set_z_step(viewer: Any, image: Any, step_nm: float, axis: int) -> None:
    """The same along z, which is this axis of the image. The plane on show stays."""
    plane = placement.plane_at(viewer, image, viewer.dims.point)
    _calibrate(viewer.layers, image, (axis - image.ndim,), step_nm)
    placement.show_plane(viewer, image, plane)


def keep_units_shared(viewer: Any, arriving: Sequence[Any] = ()) -> None:
    """From now on, uncalibrated images in this viewer borrow their units.

    napari warns of mixed units before a plugin hears of a new layer, so a reader names the layers
    that are `arriving`.
    """
    layers = unwrapped(viewer).layers
    for event in (layers.events.inserted, layers.events.removed):
        event.connect(_on_layers)
    _share_units([*layers, *arriving])


def make_room_for(images: Sequence[dict[str, Any]]) -> None:
    """`keep_units_shared` for the options of the layers that a reader is about to return."""
    if (viewer := napari.current_viewer()) is None:
        return
    for options in images:
        place = {part: options[part] for part in ("scale", "translate", "units") if part in options}
        proxy = Image(np.zeros((1,) * len(place["units"])), rgb=False, **place)
        keep_units_shared(viewer, [proxy])
        if proxy.metadata:
            options.update({part: getattr(proxy, part) for part in place})
            options["metadata"] |= proxy.metadata


def _on_layers(event: Any) -> None:
    layers, viewer = event.source, napari.current_viewer()
    if not is_input(event.value):
        return
    moved = _share_units(layers)
    borrowing = any(layer.metadata.get(BORROWED) for layer in layers)
    if (moved or borrowing) and viewer is not None and viewer.layers is layers:
        viewer.fit_to_view()


def _calibrate(layers: Any, image: Any, axes: Sequence[int], size_nm: float) -> list[Any]:
    images = channel_layers(image, filter(is_input, layers))
    unit = image.units[axes[0]] if unit_nm(image.units[axes[0]]) else "nm"
    factor = size_nm / (unit_nm(unit) or 1) / step_of(image, axes[0])
    for each in images:
        _note(each, BORROWED, axes, None)
        _note(each, CONFIRMED, axes, size_nm)
    placement.stretch([*images, *_drawn_over(layers, images, axes[0])], axes, factor, unit)
    _share_units(layers)
    return images


def _share_units(layers: Any) -> list[Any]:
    """Lend units to the images that lack them, or take them back; give the images that moved."""
    images, moved = list(filter(is_input, layers)), []
    deepest = max((image.ndim for image in images), default=0)
    for axes in (_LATERAL, *((-k,) for k in range(3, deepest + 1))):
        axis = axes[0]
        having = [image for image in images if image.ndim >= -axis]
        lengths = [image for image in having if unit_nm(image.units[axis])]
        lender = next((image for image in lengths if not is_borrowed(image, axis)), None)
        for image in having:
            if lender is not None and str(image.units[axis]) == "pixel":
                # A scale without a unit is likely to be in the neighbour's already.
                bare = math.isclose(step_of(image, axis), 1)
                factor, unit = step_of(lender, axis) if bare else 1.0, lender.units[axis]
                _note(image, BORROWED, axes, factor)
            elif lender is None and is_borrowed(image, axis):
                factor, unit = 1 / image.metadata[BORROWED][axis], "pixel"
                _note(image, BORROWED, axes, None)
            else:
                continue
            placement.stretch([image, *_drawn_over(layers, [image], axis)], axes, factor, unit)
            moved.append(image)
    return moved


def _note(image: Any, key: str, axes: Sequence[int], value: float | None) -> None:
    noted = {axis: old for axis, old in image.metadata.get(key, {}).items() if axis not in axes}
    image.metadata[key] = noted if value is None else noted | dict.fromkeys(axes, value)


def _drawn_over(layers: Any, images: Sequence[Any], axis: int) -> list[Any]:
    def alike(layer: Any) -> Any:
        return layer.ndim >= -axis and layer.units[axis].is_compatible_with(images[0].units[axis])

    others = [layer for layer in layers if layer not in images]
    ids = [image.unique_id for image in images]
    # With another such image open, there is no telling which one the user's own layers are on.
    alone = not any(is_input(layer) and alike(layer) for layer in others)
    return [
        layer
        for layer in others
        if layer.metadata.get(placement.OVER) in ids
        or (alone and alike(layer) and not isinstance(layer, Image))
    ]
