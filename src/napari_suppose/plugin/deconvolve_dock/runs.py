"""Running fits off the GUI thread: a queue of them, and the live preview."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.fit.result import Progress
from napari_suppose.fit.warm import warm_up
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.study import Key, Study
from napari_suppose.plugin.deconvolve_dock.table import Pending
from napari_suppose.plugin.deconvolve_dock.tasks import Task
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner

T = TypeVar("T")
_REST_MS = 300
"""A region that has not moved for this long has been put down."""
_UNNOTICED_SECONDS = 0.1


@cache
def warming() -> threading.Thread:
    """Start loading the kernels, once, outside the thread pool that napari waits for to close."""

    def load() -> None:
        # The first fit meets the same fault, and shows it.
        with contextlib.suppress(Exception):
            warm_up()

    thread = threading.Thread(target=load, name="SUPPOSe kernels")
    thread.start()
    return thread


def when_warm(job: JobHandle, work: Callable[[], T]) -> T | None:
    """Compiling cannot be interrupted, but waiting for it can: None if the job is stopped."""
    while warming().is_alive():
        if job.cancel.wait(0.02):
            return None
    return work()


def _fit(task: Task, job: JobHandle) -> RegionRecord | None:
    return when_warm(job, partial(task.fit, job.cancel, job.report))


class RunQueue(QObject):
    """Fits its tasks one after the other. One that fails does not stop the rest."""

    started = Signal(object)
    progressed = Signal(object, object)
    """The task, and its Progress."""
    fitted = Signal(object)
    """The task, whose study now holds its result."""
    failed = Signal(object, str)
    changed = Signal()

    def __init__(self, owner: QWidget) -> None:
        super().__init__(owner)  # type: ignore[arg-type]
        self.current: Task | None = None
        self.states: dict[tuple[Study, Key], Pending] = {}
        """By `Task.place`."""
        self.n_done = 0
        self._waiting: deque[Task] = deque()
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)

    @property
    def busy(self) -> bool:
        return self.current is not None

    @property
    def n_tasks(self) -> int:
        """Since the queue was last empty."""
        return self.n_done + self.busy + len(self._waiting)

    def add(self, tasks: Sequence[Task]) -> None:
        """Queue these, but none that is running or waiting already: a newer one takes its turn."""
        if not self.busy:
            self.n_done = 0
        waiting = {task.place: task for task in self._waiting}
        for task in tasks:
            if self.current is None or not task.repeats(self.current):
                waiting[task.place] = task
                self.states[task.place] = Pending("queued", task.region)
        self._waiting = deque(waiting.values())
        if self.busy:
            self.changed.emit()
        else:
            self._next()

    def stop(self) -> None:
        """Keep the best so far of the running task, and drop the others."""
        self._drop_waiting(lambda _: True)
        self._runner.stop()
        self.changed.emit()

    def drop(self, unwanted: Callable[[Task], bool]) -> bool:
        """Give up these tasks, and say whether there were any."""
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

    def _drop_waiting(self, unwanted: Callable[[Task], bool]) -> bool:
        dropped = [task for task in self._waiting if unwanted(task)]
        for task in dropped:
            self.states.pop(task.place, None)
        self._waiting = deque(task for task in self._waiting if not unwanted(task))
        return bool(dropped)

    def _next(self) -> None:
        if self._waiting:
            self.current = task = self._waiting.popleft()
            self.states[task.place] = Pending("running", task.region)
            self._runner.start(partial(_fit, task), self._on_done, self._on_progress)
            self.started.emit(task)
        self.changed.emit()

    def _end(self) -> Task | None:
        task, self.current = self.current, None
        if task is not None:
            self.n_done += 1
            self.states.pop(task.place, None)
        return task

    def _on_progress(self, progress: Progress) -> None:
        self.progressed.emit(self.current, progress)

    def _on_done(self, record: RegionRecord | None) -> None:
        if (task := self._end()) is not None and record is not None:
            task.study.keep(record)
            self.fitted.emit(task)
        self._next()

    def _on_failed(self, problem: str) -> None:
        self._runner.abandon()
        if (task := self._end()) is not None:
            self.states[task.place] = Pending("failed", task.region, problem)
            self.failed.emit(task, problem)
            self._next()


class Preview(QObject):
    """Fits a region wherever it is now. The places that it passed meanwhile are never fitted."""

    fitted = Signal(object)
    failed = Signal(str)

    def __init__(self, owner: QWidget) -> None:
        super().__init__(owner)  # type: ignore[arg-type]
        self._latest: Task | None = None
        self._running: Task | None = None
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)
        self._rest = QTimer(self)
        self._rest.setSingleShot(True)
        self._rest.setInterval(_REST_MS)
        self._rest.timeout.connect(self._on_rest)

    @property
    def busy(self) -> bool:
        return self._runner.busy or self._rest.isActive()

    def want(self, task: Task) -> None:
        if self._latest is not None and task.repeats(self._latest):
            return
        if not self.busy and task.is_done():
            self._latest = None
            return
        self._latest = task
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
            self._running = task = replace(self._latest, explore=not self._rest.isActive())
            self._runner.start(partial(_fit, task), partial(self._on_done, task))
            self._runner.give_way(_UNNOTICED_SECONDS)

    def _on_done(self, task: Task, record: RegionRecord | None) -> None:
        self._running = None
        moved_on = self._latest is not None and not task.repeats(self._latest)
        if record is not None:
            task.study.keep(record)
            self.fitted.emit(task)
        if moved_on or not (task.explore or self._rest.isActive()):
            self._start()

    def _on_failed(self, problem: str) -> None:
        failed, self._running = self._running, None
        self.failed.emit(problem)
        if failed is not None and self._latest is not None and not failed.repeats(self._latest):
            self._start()
