"""napari's canvas, as the Qt widget that it is."""

from __future__ import annotations

from functools import partial
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.qt.turns import Turns

_LEAVING = "suppose_leaving"


def canvas_of(viewer: Any) -> QWidget:
    # napari has no public way to it.
    widget: QWidget = viewer.window._qt_viewer.canvas.native
    return widget


def draw_later(viewer: Any) -> None:
    """Adding a layer and first drawing it each take a while, so let the window answer between."""
    canvas = canvas_of(viewer)
    if canvas.isVisible() and canvas.updatesEnabled():
        canvas.setUpdatesEnabled(False)
        _turns_of(canvas).add(partial(canvas.setUpdatesEnabled, True))


def remove_later(viewer: Any, layer: Any) -> None:
    """Hide a layer now, and remove it in a turn of its own: napari collects all garbage then."""
    layers = viewer.layers

    def remove() -> None:
        if layer in layers:
            layers.remove(layer)
            draw_later(viewer)

    layer.metadata[_LEAVING] = True
    layer.visible, layer.name = False, "…"  # its own name is free for a successor
    _turns_of(canvas_of(viewer)).add(remove)


def is_staying(viewer: Any, layer: Any) -> bool:
    return layer in viewer.layers and _LEAVING not in layer.metadata


def is_catching_up(viewer: Any) -> bool:
    return _turns_of(canvas_of(viewer)).busy


def _turns_of(canvas: QWidget) -> Turns:
    return canvas.findChild(Turns) or Turns(canvas)
