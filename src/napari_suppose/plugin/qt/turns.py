"""Work that must be done on the window's thread, cut up so that the window answers meanwhile."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial

from qtpy.QtCore import QCoreApplication, QObject, QThread, QTimer

BREATH_MS = 15
"""Long enough for the window to take its clicks and be painted."""
_Chores = deque[Callable[[], object]]
_LINE: list[_Chores] = []
"""The owners that wait for a turn, first come first. One that polls must not starve the rest."""


def is_live() -> bool:
    """Whether an event loop waits for this call. A script has no window to keep alive."""
    app, thread = QCoreApplication.instance(), QThread.currentThread()
    return bool(app and thread and thread == app.thread() and thread.loopLevel())


class Turns(QObject):
    """Does its chores in order, each in a turn of the event loop of its own."""

    def __init__(self, owner: QObject) -> None:
        super().__init__(owner)
        self._chores: _Chores = deque()
        self._is_next = False
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(BREATH_MS // 2)
        self._timer.timeout.connect(self._on_turn)
        self.destroyed.connect(partial(_drop, self._chores))

    @property
    def busy(self) -> bool:
        return bool(self._chores)

    def add(self, chore: Callable[[], object]) -> None:
        self._chores.append(chore)
        self._line_up()

    def soon(self, chore: Callable[[], object]) -> None:
        """`add`, but a script has it done at once."""
        self.add(chore)
        if not is_live():
            self.finish()

    def finish(self) -> None:
        """Do now all that is left."""
        while self._chores:
            self._next()

    def drop(self) -> None:
        _drop(self._chores)

    def _line_up(self) -> None:
        if self._chores and not any(each is self._chores for each in _LINE):
            _LINE.append(self._chores)
            self._is_next = False
            self._timer.start()

    def _on_turn(self) -> None:
        """The first wait goes to the layouts and painting that the last chore left behind."""
        if self._chores and self._is_next:
            self._next()
        elif self._chores:
            self._is_next = _LINE[0] is self._chores
            self._timer.start()

    def _next(self) -> None:
        _leave_line(self._chores)
        try:
            self._chores.popleft()()
        finally:
            self._line_up()


def _drop(chores: _Chores, *_: object) -> None:
    chores.clear()
    _leave_line(chores)


def _leave_line(chores: _Chores) -> None:
    _LINE[:] = [each for each in _LINE if each is not chores]
