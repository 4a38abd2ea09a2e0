"""Opening the plugin's docks as tabs of each other, since a short screen has room for one only."""

from __future__ import annotations

from typing import Any

PLUGIN = "napari-suppose"
MEASURE_PSF = "Measure PSF"
DECONVOLVE = "Deconvolve"


def open_dock(viewer: Any, name: str) -> Any:
    """Bring a dock to the front, opening it if need be, and return its widget."""
    frame, widget = viewer.window.add_plugin_dock_widget(PLUGIN, name, tabify=True)
    frame.show()
    frame.raise_()
    return widget
