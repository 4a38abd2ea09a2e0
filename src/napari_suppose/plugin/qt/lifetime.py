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
    return _is_taken_out(widget, event) or event.type() == QEvent.Type.Close


def end_with_dock(widget: QObject) -> None:
    """Have Qt delete a widget once napari has taken it out.

    Left to Python, it may be collected by a worker's thread, which crashes napari.
    """
    widget.installEventFilter(_Ender(widget))


class _Ender(QObject):
    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if watched is not None and _is_taken_out(watched, event):
            watched.deleteLater()
        return False


def _is_taken_out(widget: QObject, event: QEvent | None) -> bool:
    moved = event is not None and event.type() == QEvent.Type.ParentChange
    return moved and widget.parent() is None
