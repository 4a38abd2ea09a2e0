"""Opening the plugin's docks as tabs of each other, since a short screen has room for one only."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any

import npe2
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

PLUGIN = "napari-suppose"
_SHOWN_AS = "SUPPOSe"
"""The manifest's display name."""
MEASURE_PSF = "Measure PSF"
DECONVOLVE = "Deconvolve"


def open_dock(viewer: Any, name: str) -> Any:
    """Bring a dock to the front, opening it if need be, and return its widget."""
    # napari's menu and `add_plugin_dock_widget` give one dock two titles, and so open it twice.
    window, title = viewer.window, f"{name} ({_SHOWN_AS})"
    titles = (title, f"{name} ({PLUGIN})")
    docks = window.dock_widgets
    widget = next((docks[each] for each in titles if each in docks), None)
    if widget is None:
        widget = _new_dock(viewer, name)
        window.add_dock_widget(widget, name=title, tabify=True)
    widget = getattr(widget, "__wrapped__", widget)
    frame = widget.parentWidget()
    frame.show()
    frame.raise_()
    return widget


def _new_dock(viewer: Any, name: str) -> Any:
    offered = npe2.PluginManager.instance().get_manifest(PLUGIN).contributions.widgets or ()
    (contribution,) = (each for each in offered if each.display_name == name)
    return contribution.get_callable()(viewer)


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
