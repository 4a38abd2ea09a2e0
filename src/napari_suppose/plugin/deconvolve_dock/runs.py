"""Running fits off the GUI thread: a queue of them, and the live preview."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.fit.result import Progress
from napari_suppose.plugin.deconvolve_dock.fit_request import FitRequest, Fitted, Place
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.table import Pending
from napari_suppose.plugin.deconvolve_dock.warming import when_warm
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner

_REST_MS = 300
"""A region that has not moved for this long has been put down."""
_UNNOTICED_SECONDS = 0.1


def _fit(request: FitRequest, job: JobHandle) -> Fitted | None:
    return when_warm(job, partial(request.fit, job.cancel, job.report))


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
        super().__init__(owner)  # type: ignore[arg-type]
        self.current: FitRequest | None = None
        self.states: dict[Place, Pending] = {}
        self.n_done = 0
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
            if self.current is None or not request.repeats(self.current):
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
        self._runner.stop()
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
            self._runner.start(partial(_fit, request), self._on_done, self._on_progress)
            self.started.emit(request)
        self.changed.emit()

    def _end(self) -> FitRequest | None:
        request, self.current = self.current, None
        if request is not None:
            self.n_done += 1
            self.states.pop(request.place, None)
        return request

    def _on_progress(self, progress: Progress) -> None:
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


class Preview(QObject):
    """Fits a region wherever it is now. The places that it passed meanwhile are never fitted."""

    fitted = Signal(object, object)
    failed = Signal(str)

    def __init__(self, owner: QWidget) -> None:
        super().__init__(owner)  # type: ignore[arg-type]
        self._latest: FitRequest | None = None
        self._running: FitRequest | None = None
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)
        self._rest = QTimer(self)
        self._rest.setSingleShot(True)
        self._rest.setInterval(_REST_MS)
        self._rest.timeout.connect(self._on_rest)

    @property
    def busy(self) -> bool:
        return self._runner.busy or self._rest.isActive()

    def want(self, request: FitRequest) -> None:
        if self._latest is not None and request.repeats(self._latest):
            return
        if not self.busy and request.changes() == []:
            self._latest = None
            return
        self._latest = request
        self._rest.start()
        # While the region moves, a quick fit is left to finish, or nothing would ever be shown.
        if self._running is None or self._running.explore:
            self._start()

    def cancel(self) -> None:
        self._latest = self._running = None
        self._rest.stop()
        self._runner.abandon()

    def _on_rest(self) -> None:
        if self._running is None or not (self._latest and self._running.repeats(self._latest)):
            self._start()

    def _start(self) -> None:
        """Only a region that has been put down gets the states for the Detail slider."""
        self._runner.abandon()
        if self._latest is not None:
            self._running = request = replace(self._latest, explore=not self._rest.isActive())
            self._runner.start(partial(_fit, request), partial(self._on_done, request))
            self._runner.give_way(_UNNOTICED_SECONDS)

    def _on_done(self, request: FitRequest, fitted: Fitted | None) -> None:
        self._running = None
        moved_on = self._latest is not None and not request.repeats(self._latest)
        if fitted is not None:
            self.fitted.emit(request, fitted)
        if moved_on or not (request.explore or self._rest.isActive()):
            self._start()

    def _on_failed(self, problem: str) -> None:
        failed, self._running = self._running, None
        self.failed.emit(problem)
        if failed is not None and self._latest is not None and not failed.repeats(self._latest):
            self._start()
