"""Opening the plugin's docks, which are tabs of each other, and noticing when one is closed."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any

import npe2
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

from napari_suppose.plugin import compat

PLUGIN = "napari-suppose"
MEASURE_PSF = "Measure PSF"
DECONVOLVE = "Deconvolve"
_DISPLAY_NAME = "SUPPOSe"


def open_dock(viewer: Any, name: str) -> Any:
    """Bring a dock to the front, opening it if need be, and return it."""
    # napari's menu and `add_plugin_dock_widget` give one dock two titles, and so open it twice.
    window, titles = viewer.window, (f"{name} ({_DISPLAY_NAME})", f"{name} ({PLUGIN})")
    docks = window.dock_widgets
    widget = next((docks[title] for title in titles if title in docks), None)
    if widget is None:
        offered = npe2.PluginManager.instance().get_manifest(PLUGIN).contributions.widgets or ()
        (contribution,) = (each for each in offered if each.display_name == name)
        widget = contribution.get_callable()(viewer)
        window.add_dock_widget(widget, name=titles[0], tabify=True)
    widget = compat.unwrapped(widget)
    frame = widget.parentWidget()
    frame.show()
    frame.raise_()
    return widget


def is_closing(widget: QObject | None, event: QEvent | None) -> bool:
    """Whether an event ends a dock. napari takes the widget out, which sends no close event."""
    if widget is None or event is None:
        return False
    return _is_taken_out(widget, event) or event.type() == QEvent.Type.Close


def end_with_dock(widget: QObject) -> None:
    """Have Qt delete a widget once napari has taken it out.

    Left to Python, it may be collected by a worker's thread, which crashes napari.
    """
    widget.installEventFilter(_Deleter(widget))


def become_tab(widget: QWidget) -> None:
    """Join the plugin's other docks once napari has docked a widget. A screen fits one only."""
    timer = QTimer(widget)
    timer.setSingleShot(True)
    timer.timeout.connect(partial(_join_siblings, weakref.ref(widget)))
    timer.start(0)


class _Deleter(QObject):
    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if watched is not None and _is_taken_out(watched, event):
            watched.deleteLater()
        return False


def _is_taken_out(widget: QObject, event: QEvent | None) -> bool:
    moved = event is not None and event.type() == QEvent.Type.ParentChange
    return moved and widget.parent() is None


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
