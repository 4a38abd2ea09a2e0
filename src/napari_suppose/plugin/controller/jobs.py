"""The one queue of all the work that a user asks the Deconvolve dock for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_suppose.analysis.document import Document, Key
from napari_suppose.analysis.plan import PlannedFit
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner


@dataclass(eq=False)
class Job:
    """Work for a thread, and what the window does with its outcome."""

    doing: str
    """What the user is told while it runs."""
    work: Callable[[JobHandle], Any]
    done: Callable[[Any], object]
    progress: Callable[[Any], float | None] = float
    """Takes what the work reports, and returns the share that is done."""
    keeps_best: bool = False
    """Whether the work returns something worth keeping when it is stopped."""
    place: tuple[Document, Key] | None = None
    """The row of the region table that it fills, if it is a fit."""
    fit: PlannedFit | None = None


class JobQueue(QObject):
    """Runs jobs one after the other. One that fails does not stop the rest."""

    changed = Signal()
    """A job has been added, has started or has ended."""
    progressed = Signal()
    failed = Signal(object, str)
    """The job, and a message for the user."""

    def __init__(self, owner: QObject) -> None:
        super().__init__(owner)
        self.current: Job | None = None
        self.waiting: list[Job] = []
        self.n_done, self.stopping = 0, False
        self._share: float | None = None
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)

    @property
    def n_jobs(self) -> int:
        """How many jobs there have been since the queue was last empty."""
        return self.n_done + (self.current is not None) + len(self.waiting)

    @property
    def fraction(self) -> float | None:
        """The share of all the jobs that is done; None while that is not known."""
        if self._share is None and self.n_jobs <= 1:
            return None
        return (self.n_done + (self._share or 0)) / self.n_jobs

    def add(self, *jobs: Job) -> None:
        """Queue jobs. A fit takes the place of one that waits for the same row."""
        places = {job.place for job in jobs} - {None}
        self.waiting = [job for job in self.waiting if job.place not in places] + list(jobs)
        if self.current is None:
            self.n_done = 0
            self._next()
        else:
            self.changed.emit()

    def stop(self) -> None:
        """Keep the best so far of the running job, and drop the others."""
        self.waiting = []
        if self.current is not None and self.current.keeps_best and self._share is not None:
            self.stopping = True
            self._runner.stop()
            self.changed.emit()
        else:  # there is nothing to keep, and a fit that is still compiling would not hear
            self.drop(lambda _: True)

    def drop(self, unwanted: Callable[[Job], bool]) -> None:
        """Give up these jobs."""
        before, self.waiting = self.waiting, [job for job in self.waiting if not unwanted(job)]
        if self.current is not None and unwanted(self.current):
            self._runner.abandon()
            self._end()
            self._next()
        elif before != self.waiting:
            self.changed.emit()

    def _next(self) -> None:
        if self.waiting and self.current is None:
            self.current = job = self.waiting.pop(0)
            self._runner.start(job.work, partial(self._on_done, job), partial(self._on_news, job))
        self.changed.emit()

    def _end(self) -> None:
        self.current, self.stopping, self._share = None, False, None
        self.n_done += 1

    def _on_news(self, job: Job, news: Any) -> None:
        self._share = job.progress(news)
        self.progressed.emit()

    def _on_done(self, job: Job, outcome: Any) -> None:
        job.done(outcome)  # should it raise, the job is still the current one, and has failed
        if self.current is job:
            self._end()
        self._next()

    def _on_failed(self, problem: str) -> None:
        job = self.current
        self._runner.abandon()
        self._end()
        self.failed.emit(job, problem)
        self._next()
