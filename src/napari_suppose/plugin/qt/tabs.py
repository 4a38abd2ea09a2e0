"""The plugin's docks are tabs of each other, since a short screen has room for one only."""

from __future__ import annotations

import weakref
from functools import partial

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget


def become_tab(widget: QWidget) -> None:
    """Once napari has docked a new widget, which its menu does under the others, join them."""
    timer = QTimer(widget)
    timer.setSingleShot(True)
    timer.timeout.connect(partial(_join_siblings, weakref.ref(widget)))
    timer.start(0)


def _join_siblings(reference: weakref.ref[QWidget]) -> None:
    widget = reference()
    frame = None if widget is None else widget.parentWidget()
    if not isinstance(frame, QDockWidget) or not isinstance(window := frame.parent(), QMainWindow):
        return
    for other in window.findChildren(QDockWidget):
        ours = type(other.widget()).__module__.startswith("napari_suppose.")
        beside = window.dockWidgetArea(other) == window.dockWidgetArea(frame)
        if ours and beside and other is not frame and not other.isFloating():
            if other not in window.tabifiedDockWidgets(frame):
                window.tabifyDockWidget(other, frame)
                frame.raise_()
            return
