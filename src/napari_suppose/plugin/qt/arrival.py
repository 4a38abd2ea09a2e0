"""The time from a reader's answer until napari has added the last of its layers."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer

from napari_suppose.plugin.qt.canvas import canvas_of
from napari_suppose.plugin.qt.turns import is_live
from napari_suppose.plugin.qt.waiting import breathe


def after_arrival(viewer: Any, action: Callable[[], object]) -> None:
    """For a reader that is about to return: do this once its layers are in the viewer."""
    (canvas_of(viewer).findChild(_Arrival) or _Arrival(viewer)).expect(action)


def is_arriving(viewer: Any) -> bool:
    """Whether only some of a file's layers may be there yet."""
    arrival = canvas_of(viewer).findChild(_Arrival)
    return arrival is not None and arrival.between_layers


class _Arrival(QObject):
    """napari adds a file's layers in one go. This lets the window answer as each is added."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(canvas_of(viewer))
        self._viewer = weakref.ref(viewer)
        self._actions: list[Callable[[], object]] = []
        self._selected = self.between_layers = False
        self._over = QTimer(self)
        self._over.setSingleShot(True)
        self._over.timeout.connect(self._end)
        viewer.layers.events.inserted.connect(self._breathe, position="last")
        events = viewer.layers.selection.events
        events.changed.connect(self._on_selected)
        events.active.connect(self._on_active, position="last")

    def expect(self, action: Callable[[], object]) -> None:
        self._actions.append(action)
        self._selected = False
        self._over.start(0)
        self._breathe()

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
                self.between_layers = False
                self._over.start(0)

    def _end(self) -> None:
        while self._actions and not self.between_layers:
            self._actions.pop(0)()
