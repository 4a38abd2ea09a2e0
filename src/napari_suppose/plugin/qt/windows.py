"""Opening the plugin's docks from within it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import npe2

from napari_suppose.plugin.qt.lifetime import unwrapped
from napari_suppose.plugin.qt.opening import Opening

PLUGIN = "napari-suppose"
_SHOWN_AS = "SUPPOSe"
"""The manifest's display name."""
MEASURE_PSF = "Measure PSF"
DECONVOLVE = "Deconvolve"


def show_dock(viewer: Any, name: str, then: Callable[[Any], object] = lambda _: None) -> None:
    """Bring a dock to the front, opening it if need be. `then` gets it when it is ready."""
    if isinstance(widget := _in_front(viewer, name), Opening):
        widget.then(then)
    else:
        then(widget)


def open_dock(viewer: Any, name: str) -> Any:
    """The same for a script: wait for the dock, and return it."""
    if isinstance(widget := _in_front(viewer, name), Opening):
        widget.finish()
    return _in_front(viewer, name)


def _in_front(viewer: Any, name: str) -> Any:
    # napari's menu and `add_plugin_dock_widget` give one dock two titles, and so open it twice.
    window, title = viewer.window, f"{name} ({_SHOWN_AS})"
    titles = (title, f"{name} ({PLUGIN})")
    docks = window.dock_widgets
    widget = next((docks[each] for each in titles if each in docks), None)
    if widget is None:
        widget = _new_dock(viewer, name)
        window.add_dock_widget(widget, name=title, tabify=True)
    widget = unwrapped(widget)
    frame = widget.parentWidget()
    frame.show()
    frame.raise_()
    return widget


def _new_dock(viewer: Any, name: str) -> Any:
    offered = npe2.PluginManager.instance().get_manifest(PLUGIN).contributions.widgets or ()
    (contribution,) = (each for each in offered if each.display_name == name)
    return contribution.get_callable()(viewer)
