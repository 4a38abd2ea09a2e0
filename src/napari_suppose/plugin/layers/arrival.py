"""The time from a reader's answer until napari has added the last of its layers."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer

from napari_suppose.plugin.layers.placement import DERIVED
from napari_suppose.plugin.qt.canvas import canvas_of, draw_later
from napari_suppose.plugin.qt.turns import is_live
from napari_suppose.plugin.qt.waiting import breathe


def after_arrival(viewer: Any, action: Callable[[], object]) -> None:
    """For a reader that is about to return: do this once its layers are in the viewer."""
    (canvas_of(viewer).findChild(_Arrival) or _Arrival(viewer)).expect(action)


def is_arriving(viewer: Any) -> bool:
    """Whether only some of a file's layers may be there yet."""
    arrival = canvas_of(viewer).findChild(_Arrival)
    return arrival is not None and arrival.between_layers


def once_whole(viewer: Any, action: Callable[[], object]) -> None:
    """Do this now, or after the last of the layers that are arriving."""
    if is_arriving(viewer):
        after_arrival(viewer, action)
    else:
        action()


class _Arrival(QObject):
    """napari adds a file's layers in one go. This lets the window answer after each.

    Not sooner: napari fails on a layer that is deleted before it has selected it.
    """

    def __init__(self, viewer: Any) -> None:
        super().__init__(canvas_of(viewer))
        self._viewer = weakref.ref(viewer)
        self._actions: list[Callable[[], object]] = []
        self._latecomers: weakref.WeakSet[Any] = weakref.WeakSet()
        """Layers that the user has made or opened between the file's."""
        self._selected = self.between_layers = False
        self._over = QTimer(self)
        self._over.setSingleShot(True)
        self._over.timeout.connect(self._end)
        viewer.layers.events.inserted.connect(self._on_inserted)
        self._selection = viewer.layers.selection.events
        self._selection.changed.connect(self._on_selected)

    def expect(self, action: Callable[[], object]) -> None:
        self._actions.append(action)
        self._selected = False
        # Behind all who listen by now, or they would hear of a layer that may be gone again.
        self._selection.active.disconnect(self._on_active)
        self._selection.active.connect(self._on_active, position="last")
        self._over.start(0)
        self._breathe()

    def _on_inserted(self, event: Any) -> None:
        if self.between_layers and not event.value.metadata.get(DERIVED):
            self._latecomers.add(event.value)
        elif (viewer := self._viewer()) and self._actions and is_live():
            draw_later(viewer)  # selecting the layer may resize the canvas, which would draw it

    def _on_selected(self, event: Any) -> None:
        self._selected = bool(event.added)

    def _on_active(self) -> None:
        """The last that is heard of a new layer: it is in the list, selected, and now active."""
        selected, self._selected = self._selected, False
        if selected:
            self._breathe()

    def _breathe(self) -> None:
        if (viewer := self._viewer()) and self._actions and not self.between_layers and is_live():
            self.between_layers = True
            try:
                breathe(viewer)
            finally:
                self._selected = self.between_layers = False
                self._over.start(0)

    def _end(self) -> None:
        if self.between_layers or (viewer := self._viewer()) is None:
            return
        # As if they had come after the file, and not between its channels.
        late, layers = [each for each in viewer.layers if each in self._latecomers], viewer.layers
        self._latecomers.clear()
        actions, self._actions = self._actions, []
        for layer in late:
            layers.move(layers.index(layer), len(layers))
        if late:
            layers.selection.active = late[-1]
        for action in actions:
            action()
