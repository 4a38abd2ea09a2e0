"""napari's canvas, as the Qt widget that it is."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.qt.garbage import brief_collections
from napari_suppose.plugin.qt.turns import Turns

_LEAVING = "suppose_leaving"
_TALLEST = "ÅÉÑŐjgpqy "
"""vispy measures every text by these, even the empty one of a new Shapes layer."""


def canvas_of(viewer: Any) -> QWidget:
    # napari has no public way to it.
    widget: QWidget = viewer.window._qt_viewer.canvas.native
    return widget


def draw_later(viewer: Any) -> None:
    """Adding a layer and first drawing it each take a while, so let the window answer between."""
    canvas = canvas_of(viewer)
    if canvas.isVisible() and not is_undrawn(viewer):
        still = canvas.findChild(_Still) or _Still(canvas)
        still.held = True
        canvas.installEventFilter(still)
        do_later(viewer, partial(still.release, canvas))


def do_later(viewer: Any, *chores: Callable[[], object]) -> None:
    """Each in a turn of its own, after what the canvas has to do already."""
    for chore in chores:
        _turns_of(canvas_of(viewer)).add(chore)


def lettering(viewer: Any, text: str) -> list[Callable[[], object]]:
    """Chores after which the canvas draws this text at once. Each new letter takes it 20 ms."""

    def learn(letter: str) -> None:
        # These names are napari's own. Should they move, text is only slow the first time.
        with contextlib.suppress(AttributeError):
            font = viewer.window._qt_viewer.canvas.font_info()
            font.font_manager.get_font(font.face)[letter]

    letters = dict.fromkeys(_TALLEST + text) if canvas_of(viewer).isVisible() else ()
    return [partial(learn, letter) for letter in letters]


def remove_later(viewer: Any, layer: Any) -> None:
    """Hide a layer now, and remove it in a turn of its own: napari collects garbage then."""
    layers = viewer.layers

    def remove() -> None:
        if layer in layers:
            with brief_collections():
                layers.remove(layer)
            draw_later(viewer)

    layer.metadata[_LEAVING] = True
    layer.visible, layer.name = False, "…"  # its own name is free for a successor
    do_later(viewer, remove)


def is_staying(viewer: Any, layer: Any) -> bool:
    return layer in viewer.layers and _LEAVING not in layer.metadata


def is_undrawn(viewer: Any) -> bool:
    """Whether a layer has just been added, and waits for `draw_later`."""
    still = canvas_of(viewer).findChild(_Still)
    return still is not None and still.held


def is_catching_up(viewer: Any) -> bool:
    return _turns_of(canvas_of(viewer)).busy


def _turns_of(canvas: QWidget) -> Turns:
    return canvas.findChild(Turns) or Turns(canvas)


class _Still(QObject):
    """Keeps the canvas at its last picture.

    With its updates disabled instead, Qt would paint the window over it, and might leave it so.
    """

    held = False

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        return event is not None and event.type() == QEvent.Type.Paint

    def release(self, canvas: QWidget) -> None:
        self.held = False
        canvas.removeEventFilter(self)
        canvas.update()
