"""Waiting with the window alive, inside a call that napari expects an answer from."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any, TypeVar

import napari
from qtpy.QtCore import QEvent, QEventLoop, QObject, QTimer
from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.qt.canvas import canvas_of, draw_later, is_catching_up
from napari_suppose.plugin.qt.garbage import shorten_collections
from napari_suppose.plugin.qt.sharing import sharing
from napari_suppose.plugin.qt.turns import BREATH_MS, is_live

T = TypeVar("T")
_LOOK_MS = 5


def meanwhile(work: Callable[[], T]) -> T:
    """What `work` gives or raises. It runs in a thread, so it must not touch the viewer."""
    if not is_live() or (viewer := napari.current_viewer()) is None:
        return work()
    shorten_collections(canvas_of(viewer))
    with sharing(), ThreadPoolExecutor(1, "SUPPOSe files") as pool:
        outcome = pool.submit(work)
        _run_window(viewer, outcome.done)
    return outcome.result()


def breathe(viewer: Any) -> None:
    """Let the window take its clicks, and then be painted."""
    draw_later(viewer)
    _run_window(viewer, lambda: not is_catching_up(viewer))
    end = time.monotonic() + BREATH_MS / 1000
    _run_window(viewer, lambda: time.monotonic() > end)


def _run_window(viewer: Any, done: Callable[[], bool]) -> None:
    window: Any = canvas_of(viewer).window()
    # A search through all the window's widgets would queue for the GIL at each.
    guards = [child for child in window.children() if isinstance(child, _StayOpen)]
    loop, timer, guard = QEventLoop(), QTimer(), guards[0] if guards else _StayOpen(window)
    timer.timeout.connect(lambda: loop.quit() if done() else None)
    timer.start(_LOOK_MS)
    guard.waits += 1
    try:
        with _without_source():
            loop.exec()
    finally:
        guard.waits -= 1
        timer.timeout.disconnect()


def _without_source() -> Any:
    """napari names the file that it is opening as the source of every layer made meanwhile."""
    sources = import_module("napari.layers._source")  # it has no public way, and is slow to import
    return sources.layer_source(path=None, reader_plugin=None, sample=None)


class _StayOpen(QObject):
    """napari goes on with the window once it has its answer, so closing it has to wait."""

    def __init__(self, window: QObject) -> None:
        super().__init__(window)
        self.waits = 0
        self._confirmed = False
        self._retry = QTimer(self)
        self._retry.timeout.connect(self._close)
        window.installEventFilter(self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is None or event.type() != QEvent.Type.Close or not self.waits:
            return False
        event.ignore()
        # napari's menu asks before this event, and the window's own button after it.
        self._confirmed = not event.spontaneous()
        self._retry.start(_LOOK_MS)
        return True

    def _close(self) -> None:
        if not self.waits:
            self._retry.stop()
            window: Any = self.parent()
            if self._confirmed:
                QWidget.close(window)  # napari's own would forget that it was to quit
            else:
                window.close(confirm_need=True)
