"""Opening the plugin's docks as tabs of each other, since a short screen has room for one only."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

PLUGIN = "napari-suppose"
MEASURE_PSF = "Measure PSF"
DECONVOLVE = "Deconvolve"


def open_dock(viewer: Any, name: str) -> Any:
    """Bring a dock to the front, opening it if need be, and return its widget."""
    frame, widget = viewer.window.add_plugin_dock_widget(PLUGIN, name, tabify=True)
    frame.show()
    frame.raise_()
    return widget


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
