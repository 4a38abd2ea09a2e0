"""Running fits off the GUI thread, one after the other."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.fit.result import Progress
from napari_suppose.plugin.deconvolve_dock.fit_request import FitRequest, Fitted, Place
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.table import Pending
from napari_suppose.plugin.qt.worker import JobRunner


def _is_covered(request: FitRequest, running: FitRequest) -> bool:
    return request.repeats(running) and (running.explore or not request.explore)


class RunQueue(QObject):
    """Fits its requests one after the other. One that fails does not stop the rest."""

    started = Signal(object)
    progressed = Signal(object, object)
    """The request, and its Progress."""
    fitted = Signal(object, object)
    """The request, and what it gave."""
    failed = Signal(object, str)
    changed = Signal()

    def __init__(self, owner: QWidget) -> None:
        super().__init__(owner)
        self.current: FitRequest | None = None
        self.states: dict[Place, Pending] = {}
        self.n_done = 0
        self.stopping = self._has_progressed = False
        self._waiting: deque[FitRequest] = deque()
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)

    @property
    def busy(self) -> bool:
        return self.current is not None

    @property
    def n_requests(self) -> int:
        """Since the queue was last empty."""
        return self.n_done + self.busy + len(self._waiting)

    def add(self, requests: Sequence[FitRequest]) -> None:
        """Queue these, but none that is running or waiting already: a newer one takes its turn."""
        if not self.busy:
            self.n_done = 0
        waiting = {request.place: request for request in self._waiting}
        for request in requests:
            if self.current is None or not _is_covered(request, self.current):
                waiting[request.place] = request
                self.states[request.place] = Pending("queued", request.region)
        self._waiting = deque(waiting.values())
        if self.busy:
            self.changed.emit()
        else:
            self._next()

    def stop(self) -> None:
        """Keep the best so far of the running request, and drop the others."""
        self._drop_waiting(lambda _: True)
        if self._has_progressed:
            self.stopping = self.busy
            self._runner.stop()
        else:
            # There is nothing to keep, and a fit that is still compiling would not hear.
            self.drop(lambda _: True)
        self.changed.emit()

    def drop(self, unwanted: Callable[[FitRequest], bool]) -> bool:
        """Give up these requests, and say whether there were any."""
        dropped = self._drop_waiting(unwanted)
        if self.current is not None and unwanted(self.current):
            self._runner.abandon()
            self._end()
            self._next()
            return True
        return dropped

    def forget_failures(self, regions: Sequence[Drawn]) -> None:
        """A failure is of a region as it was drawn then, and goes when that is moved or deleted."""
        for place, pending in list(self.states.items()):
            if pending.state == "failed" and pending.region not in regions:
                del self.states[place]

    def _drop_waiting(self, unwanted: Callable[[FitRequest], bool]) -> bool:
        dropped = [request for request in self._waiting if unwanted(request)]
        for request in dropped:
            self.states.pop(request.place, None)
        self._waiting = deque(request for request in self._waiting if not unwanted(request))
        return bool(dropped)

    def _next(self) -> None:
        if self._waiting:
            self.current = request = self._waiting.popleft()
            self.states[request.place] = Pending("running", request.region)
            self._runner.start(request.work, self._on_done, self._on_progress)
            self.started.emit(request)
        self.changed.emit()

    def _end(self) -> FitRequest | None:
        request, self.current = self.current, None
        self.stopping = self._has_progressed = False
        if request is not None:
            self.n_done += 1
            self.states.pop(request.place, None)
        return request

    def _on_progress(self, progress: Progress) -> None:
        self._has_progressed = True
        self.progressed.emit(self.current, progress)

    def _on_done(self, fitted: Fitted | None) -> None:
        if (request := self._end()) is not None and fitted is not None:
            self.fitted.emit(request, fitted)
        self._next()

    def _on_failed(self, problem: str) -> None:
        self._runner.abandon()
        if (request := self._end()) is not None:
            self.states[request.place] = Pending("failed", request.region, problem)
            self.failed.emit(request, problem)
            self._next()
