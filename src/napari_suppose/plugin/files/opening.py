"""Bringing an image into the viewer that is open."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import napari
from napari.utils.notifications import show_warning
from qtpy.QtCore import QTimer

from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.image import Image, read_image
from napari_suppose.plugin import compat
from napari_suppose.plugin.files.image_layers import RANGE_KEY, LayerData, image_layers
from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.calibration import channel_layers
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.layers.pixel_size import borrow_units, lend_units
from napari_suppose.plugin.layers.psf_layer import expect_image


def file_layers(path: AnyPath, scene: int | None = None) -> list[LayerData]:
    """Return the layers of an image file."""
    return for_viewer(read_with_notes(path, scene))


def read_with_notes(path: AnyPath, scene: int | None = None, lazy: bool | None = None) -> Image:
    """Read an image, and show what its reader has to say."""
    image = read_image(path, scene, lazy=lazy)
    for note in image.notes:
        show_warning(f"{note} ({image.name})")
    return image


def for_viewer(image: Image) -> list[LayerData]:
    """Return the layers of an image that is about to be shown."""
    layers = image_layers(image)
    if (viewer := napari.current_viewer()) is not None:
        lend_units(layers[0][1], viewer.layers)
        for _, options, _ in layers:
            borrow_units(options, viewer.layers)
        expect_image(viewer.layers, layers[0][1]["units"][-1])
        after_opening(_finish_opening)
    return layers


def after_opening(action: Callable[[Any], object]) -> None:
    """Call an action with the viewer, once napari has added a reader's layers."""
    if (viewer := napari.current_viewer()) is not None:
        timer = QTimer(compat.main_window(viewer))
        timer.setSingleShot(True)
        reference = weakref.ref(viewer)
        timer.timeout.connect(lambda: (still := reference()) and still.layers and action(still))
        timer.timeout.connect(timer.deleteLater)
        timer.start(0)


def _finish_opening(viewer: Any) -> None:
    """Do what a reader cannot: widen the contrast's range, and bring the image into view."""
    new = [layer for layer in viewer.layers if RANGE_KEY in layer.metadata]
    for layer in new:
        # napari ends a contrast slider at the limits that a reader gives.
        (low, high), whole = layer.contrast_limits_range, layer.metadata.pop(RANGE_KEY)
        layer.contrast_limits_range = (min(low, whole[0], 0), max(high, whole[1]))
    if new and (z := calibration.axes_of(new[-1]).find("Z")) >= 0:  # a stack's ends are often dark
        plane = list(placement.plane_at(viewer, new[-1], viewer.dims.point))
        plane[z] = (new[-1].data.shape[z] - 1) // 2
        placement.show_plane(viewer, new[-1], tuple(plane))
    images = list(filter(is_input, viewer.layers))
    old = [layer for layer in images if new and layer not in channel_layers(new[-1], images)]
    if old and not any(placement.same_field(viewer, new[-1], layer) for layer in old):
        # napari keeps its view, in which the new image may be only a dark corner.
        placement.look_at(viewer, new[-1])
