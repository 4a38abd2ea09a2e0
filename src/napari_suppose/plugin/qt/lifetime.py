"""How napari hands things to a dock, and how it takes the dock away."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QEvent, QObject


def unwrapped(thing: Any) -> Any:
    """Without napari's proxy, which is slow, hides private names and cannot serve as a key."""
    return getattr(thing, "__wrapped__", thing)


def is_closing(widget: QObject | None, event: QEvent | None) -> bool:
    """napari closes a dock by taking its widget out; that gets no close event."""
    if widget is None or event is None:
        return False
    taken_out = event.type() == QEvent.Type.ParentChange and widget.parent() is None
    return taken_out or event.type() == QEvent.Type.Close
