"""Work that must be done on the window's thread, cut up so that the window answers meanwhile."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable

from qtpy.QtCore import QObject, QTimer

_BREATH_MS = 15
"""Long enough for the window to take its clicks and be painted."""


class Turns(QObject):
    """Does its chores in order, each in a turn of the event loop of its own."""

    _last_ended = 0.0
    """Of any chore, so that those of two owners do not share a turn either."""

    def __init__(self, owner: QObject) -> None:
        super().__init__(owner)
        self._chores: deque[Callable[[], object]] = deque()
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(_BREATH_MS)
        self._timer.timeout.connect(self._on_turn)

    @property
    def busy(self) -> bool:
        return bool(self._chores)

    def add(self, chore: Callable[[], object]) -> None:
        self._chores.append(chore)
        if not self._timer.isActive():
            self._timer.start()

    def finish(self) -> None:
        """Do now all that is left."""
        while self._chores:
            self._next()

    def drop(self) -> None:
        self._chores.clear()

    def _on_turn(self) -> None:
        if time.monotonic() - Turns._last_ended < _BREATH_MS / 2000:
            self._timer.start()
        else:
            self._next()

    def _next(self) -> None:
        try:
            if self._chores:
                self._chores.popleft()()
        finally:
            Turns._last_ended = time.monotonic()
            if self._chores and not self._timer.isActive():
                self._timer.start()
