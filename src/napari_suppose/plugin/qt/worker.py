"""Running the library off the window's thread: one job at a time, or a queue of them."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

from napari.qt.threading import FunctionWorker, thread_worker
from qtpy.QtCore import QEvent, QObject, QTimer, Signal

from napari_suppose.analysis.explain import explain
from napari_suppose.fit.warm import warm_up
from napari_suppose.plugin.qt.docks import is_closing

T = TypeVar("T")
_PROGRESS_INTERVAL_MS = 50


class JobHandle:
    """The work's side of a run: `cancel` tells it to stop, and `report` takes its progress."""

    def __init__(self) -> None:
        self.cancel = threading.Event()
        self._wanted = True
        self._news: list[Any] = []
        self._lock = threading.Lock()

    def report(self, progress: Any) -> None:
        """Hand over progress, from any thread and as often as is convenient."""
        with self._lock:
            self._news = [progress]

    def _take_news(self) -> list[Any]:
        with self._lock:
            news, self._news = self._news, []
        return news

    def _abandon(self) -> None:
        self._wanted = False
        self.cancel.set()


class JobRunner(QObject):
    """Runs a dock's jobs in napari's thread pool, and calls back on the GUI thread.

    However a job ends, the runner is free again before its callback is called, so a callback may
    start the next job. Closing the dock or napari cancels the job and drops its result.
    """

    busy_changed = Signal(bool)
    failed = Signal(str)
    """A job or its callback raised: a message for the user."""

    def __init__(self, owner: QObject) -> None:
        super().__init__(owner)
        self._job: JobHandle | None = None
        self._on_done: Callable[[Any], object] | None = None
        self._on_progress: Callable[[Any], object] | None = None
        self._running: list[JobHandle] = []
        self._timer = QTimer(self)
        self._timer.setInterval(_PROGRESS_INTERVAL_MS)
        self._timer.timeout.connect(self._show_progress)
        owner.installEventFilter(self)
        # No method of an object that is being destroyed is called, so this holds only the list.
        self.destroyed.connect(partial(_abandon_all, self._running))

    @property
    def busy(self) -> bool:
        return self._job is not None

    def start(
        self,
        work: Callable[[JobHandle], T],
        on_done: Callable[[T], object],
        on_progress: Callable[[Any], object] | None = None,
    ) -> bool:
        """Run `work(job)`, unless a job is running already; say whether it was started.

        `on_progress` gets the latest of what the work reports, at most twenty times a second.
        """
        if self.busy:
            return False
        self._job = job = JobHandle()
        self._running[:] = [job]
        self._on_done, self._on_progress = on_done, on_progress
        worker = thread_worker(_attempt, worker_class=_Worker)(job, [work])
        worker.job = job
        worker.returned.connect(self._deliver)
        worker.finished.connect(self._free_if_abandoned)
        worker.start()
        self._timer.start()
        self.busy_changed.emit(True)
        return True

    def stop(self) -> None:
        """Ask the job to end. What it then returns is still delivered."""
        if self._job is not None:
            self._job.cancel.set()

    def abandon(self) -> None:
        """Ask the job to end, drop what it returns, and be free for another at once."""
        if self._job is not None:
            self._job._abandon()
            self._free()

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if is_closing(watched, event):
            self.abandon()
        return False

    def _free(self) -> None:
        self._job = self._on_done = self._on_progress = None
        self._running.clear()
        self._timer.stop()
        self.busy_changed.emit(False)

    def _free_if_abandoned(self) -> None:
        if self._job is not None and not self._job._wanted:
            self._free()

    def _show_progress(self) -> None:
        job, on_progress = self._job, self._on_progress
        if job is not None and job._wanted and on_progress is not None:
            for progress in job._take_news():
                if not self._call(on_progress, progress):
                    self.abandon()

    def _deliver(self, outcome: tuple[JobHandle, Any, str | None]) -> None:
        job, value, problem = outcome
        if job is self._job:
            self._show_progress()
        on_done = self._on_done
        if job is not self._job or not job._wanted or on_done is None:
            return
        self._free()
        if problem is None:
            self._call(on_done, value)
        else:
            self.failed.emit(problem)

    def _call(self, callback: Callable[[Any], object], value: Any) -> bool:
        try:
            callback(value)
        except Exception as error:
            self.failed.emit(explain(error))
            return False
        return True


class _Worker(FunctionWorker):  # type: ignore[misc]
    """napari calls `quit` when it closes and then waits, so the work has to hear of it."""

    job: JobHandle

    def quit(self) -> None:
        self.job._abandon()
        super().quit()


def _attempt(
    job: JobHandle, work: list[Callable[[JobHandle], Any]]
) -> tuple[JobHandle, Any, str | None]:
    # napari keeps every worker that it has run, so the work and its images are taken out of it.
    # Errors travel as values: napari would show a traceback, or for some kinds never finish.
    try:
        return job, work.pop()(job), None
    except Exception as error:
        return job, None, explain(error)


def _abandon_all(jobs: list[JobHandle], *_: object) -> None:
    for job in jobs:
        job._abandon()


@cache
def load_kernels() -> threading.Thread:
    """Start compiling or loading the kernels, once, while the user is still setting up."""

    def load() -> None:
        with contextlib.suppress(Exception):  # the first fit meets the same fault, and shows it
            warm_up()

    thread = threading.Thread(target=load, name="SUPPOSe kernels")
    thread.start()
    return thread
