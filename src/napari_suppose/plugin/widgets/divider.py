"""The line on the canvas that parts the original from the result."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QEvent, QObject, QRect, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QRegion
from qtpy.QtWidgets import QWidget

from napari_suppose.plugin import compat

_WIDTH, _GRIP, _LABEL_HEIGHT = 132, 14, 22
_INK, _PAPER = QColor("white"), QColor(0, 0, 0, 170)


class Divider(QWidget):
    """A widget, not a layer, so that it can be dragged whichever tool the user holds."""

    dragged = Signal(float)
    """To this x of the world."""

    def __init__(self, viewer: Any) -> None:
        self._canvas = compat.canvas_widget(viewer)
        super().__init__(self._canvas)
        self._camera = viewer.scene.camera
        self._x = 0.0
        self.setCursor(Qt.CursorShape.SplitHCursor)
        self._canvas.installEventFilter(self)
        self._camera.events.connect(self._follow)

    def put_at(self, x: float) -> None:
        self._x = x
        self._follow()

    def take_away(self) -> None:
        self._camera.events.disconnect(self._follow)
        self.hide()
        self.deleteLater()

    @property
    def _zoom(self) -> float:
        mirrored = str(self._camera.orientation2d[1]) == "left"
        return float(-self._camera.zoom if mirrored else self._camera.zoom)

    def _follow(self, _event: object = None) -> None:
        width, height = self._canvas.width(), self._canvas.height()
        at = width / 2 + (self._x - self._camera.center[-1]) * self._zoom
        self.setGeometry(
            round(min(max(at, -_WIDTH), width + _WIDTH)) - _WIDTH // 2, 0, _WIDTH, height
        )
        grip = QRegion((_WIDTH - _GRIP) // 2, 0, _GRIP, height)
        self.setMask(grip.united(QRect(0, 0, _WIDTH, _LABEL_HEIGHT)))

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is not None and event.type() == QEvent.Type.Resize:
            self._follow()
        return False

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        """Taking the press keeps it from the canvas."""

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        """And the release."""

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event is not None:
            width = self._canvas.width()
            at = min(max(self.x() + event.pos().x(), 0), width)
            self.dragged.emit(self._camera.center[-1] + (at - width / 2) / self._zoom)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        middle, words = _WIDTH // 2, ["before", "after"][:: 1 if self._zoom > 0 else -1]
        with QPainter(self) as painter:
            painter.fillRect(0, 0, _WIDTH, _LABEL_HEIGHT, _PAPER)
            painter.fillRect(middle - 1, 0, 2, self.height(), _INK)
            painter.fillRect(middle - 4, self.height() * 7 // 8, 8, 32, _INK)
            painter.setPen(_INK)
            for left, word in zip((0, middle), words, strict=True):
                box = QRect(left, 0, middle, _LABEL_HEIGHT)
                painter.drawText(box, Qt.AlignmentFlag.AlignCenter, word)
