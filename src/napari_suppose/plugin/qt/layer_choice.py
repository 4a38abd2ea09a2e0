"""A drop-down of layers."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtGui import QPaintEvent
from qtpy.QtWidgets import QComboBox, QStyle, QStyleOptionComboBox, QStylePainter

from napari_suppose.plugin.qt.widgets import DOCK_WIDTH, narrow, tip

_ARROW_AND_PADDING = 42  # in pixels


class LayerChoice(QComboBox):
    """A choice among the viewer's layers that `accepts` passes. It keeps itself up to date."""

    layer_changed = Signal()
    """Another layer is chosen, or none is left. Renaming a layer does not count."""

    def __init__(
        self, viewer: Any, accepts: Callable[[Any], bool], tooltip: str, implied: str = ""
    ) -> None:
        """`implied` is a pattern for the start of a name, which is left out if room is short."""
        super().__init__()
        self._viewer, self._accepts = viewer, accepts
        self._tooltip, self._implied = tooltip, implied
        self._layers: list[Any] = []
        self._chosen: Any = None
        narrow(self)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.moved, events.renamed):
            event.connect(self.refresh)
        self.currentIndexChanged.connect(self._on_index)
        self.refresh()

    @property
    def layer(self) -> Any:
        """The chosen layer, or None."""
        return self._chosen

    def choose(self, layer: Any) -> None:
        self.setCurrentIndex(self._layers.index(layer))

    def refresh(self, _event: object = None) -> None:
        self._layers = [layer for layer in self._viewer.layers if self._accepts(layer)]
        wanted = [self._chosen, self._viewer.layers.selection.active, *self._layers[-1:]]
        with QSignalBlocker(self):
            self.clear()
            self.addItems([layer.name for layer in self._layers])
            self.setCurrentIndex(
                next((self._layers.index(w) for w in wanted if w in self._layers), -1)
            )
        self._on_index()

    def shown_text(self) -> str:
        """Return as much of the chosen name as fits."""
        name, metrics = self.currentText() or self.placeholderText(), self.fontMetrics()
        room = self.width() - _ARROW_AND_PADDING
        if metrics.horizontalAdvance(name) > room:
            name = re.sub(f"^{self._implied}", "", name)
        start = metrics.elidedText(name, Qt.TextElideMode.ElideRight, room)
        # Other readers' layers of one file differ only at the end of their names.
        alike = sum(start.rstrip("…") in layer.name for layer in self._layers) > 1
        return metrics.elidedText(name, Qt.TextElideMode.ElideMiddle, room) if alike else start

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter, option = QStylePainter(self), QStyleOptionComboBox()
        self.initStyleOption(option)
        painter.drawComplexControl(QStyle.ComplexControl.CC_ComboBox, option)
        option.currentText = self.shown_text()
        painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)

    def showPopup(self) -> None:
        if (view := self.view()) is not None:
            view.setMinimumWidth(
                min(view.sizeHintForColumn(0) + _ARROW_AND_PADDING, 2 * DOCK_WIDTH)
            )
        super().showPopup()

    def _on_index(self) -> None:
        index = self.currentIndex()
        layer = self._layers[index] if index >= 0 else None
        tip(self, self._tooltip if layer is None else f"{layer.name}. {self._tooltip}")
        if layer != self._chosen:
            self._chosen = layer
            self.layer_changed.emit()
