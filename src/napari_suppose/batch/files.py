"""Run a recipe on many images, with their planes and regions side by side on dask."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.threaded
from dask.system import CPU_COUNT

from napari_suppose.batch.inputs import find_images, output_names
from napari_suppose.batch.job import ENDINGS, Job, Outcome
from napari_suppose.batch.journal import Journal
from napari_suppose.batch.recipe import Fit, Recipe
from napari_suppose.errors import SupposeError
from napari_suppose.fit.deconvolve import deconvolve_with
from napari_suppose.fit.result import Result
from napari_suppose.fit.tiles import cluster
from napari_suppose.fit.warm import warm_up

if TYPE_CHECKING:
    from distributed import Client

# Fits run side by side until their regions add up to this; larger ones share out their tiles.
_PIXELS_AT_ONCE = 2 * 1024**2
_LARGEST_PLANE_SENT_WHOLE = 512**2


@dataclass(frozen=True)
class Listener:
    """Callbacks, which come from any thread."""

    progress: Callable[[float], None] = lambda fraction: None
    """The share of this run's work that is done."""
    outcome: Callable[[Outcome], None] = lambda outcome: None
    warning: Callable[[str], None] = lambda message: None


def run_files(
    paths: Iterable[Path],
    output: Path,
    recipe: Recipe,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    client: Client | None = None,
    listener: Listener | None = None,
) -> list[Outcome]:
    """Fit every image and write its outputs. A bad image fails alone.

    Whatever an earlier call finished, with the same image and recipe, is not done again.
    """
    if output.exists() and not output.is_dir():
        raise SupposeError(f"{output} is a file. Give a folder for the results.")
    listener, journal = listener or Listener(), Journal(output)
    # A folder that takes its own results would otherwise offer them as images the second time.
    own = {(output / f"{name}{end}").resolve() for name in journal.notes() for end in ENDINGS}
    images = [path for path in find_images(paths) if Path(os.path.realpath(path)) not in own]
    if not images:
        raise SupposeError(f"All of these files are results in {output}. Give the original images.")
    sources = {os.path.realpath(path) for path in images}
    run = journal.begin()
    batch = _Batch(workers or CPU_COUNT, client, listener)
    for path, name in zip(images, output_names(images), strict=True):
        try:
            job = Job.plan(path, name, recipe, journal, run, overwrite)
            for result in job.outputs:
                if os.path.realpath(result) in sources:
                    raise SupposeError(f"Its result would replace {result}. Choose another folder.")
            batch.add(job)
        except (SupposeError, OSError) as error:
            batch.report(Outcome(path, "failed", errors=(_explained(error),)))
    batch.compute()
    outcomes = [batch.outcomes[path] for path in images]
    if not journal.write_summary(_summary(journal, outcomes), overwrite):
        listener.warning(
            f"The summary in {output} was edited or is not from this program, so it is left as it "
            "is. Move it away and run the same command again to get a new one."
        )
    journal.end()
    return outcomes


@dataclass
class _Pending:
    """A job, and how the fits that it still needed have ended."""

    job: Job
    numbers: list[int]
    errors: dict[int, Exception | None] = field(default_factory=dict)


@dataclass
class _Batch:
    workers: int
    client: Client | None
    listener: Listener
    outcomes: dict[Path, Outcome] = field(default_factory=dict)
    queue: deque[tuple[_Pending, int]] = field(default_factory=deque)
    cancel: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)
    total: int = 0
    done: float = 0.0

    def add(self, job: Job) -> None:
        if (outcome := job.finished_before()) is not None:
            self.report(outcome)
            return
        checkpoints = job.checkpoints
        pending = _Pending(job, [n for n in range(len(job.fits)) if not checkpoints.holds(n)])
        self.queue.extend((pending, number) for number in pending.numbers)
        if not pending.numbers:
            self._finish(pending)

    def report(self, outcome: Outcome) -> None:
        with self.lock:
            self.outcomes[outcome.path] = outcome
            self.listener.outcome(outcome)

    def compute(self) -> None:
        areas = [pending.job.area(pending.job.fits[number]) for pending, number in self.queue]
        if not areas:
            return
        self.total = sum(areas)
        most = min(len(areas), _PIXELS_AT_ONCE // max(areas))
        if self.client is None:
            at_once = max(1, min(self.workers, most))
            warm_up()  # here, where Ctrl-C reaches it, and where no fit's time includes it
        else:
            # One more than the cluster runs, so that reading and writing do not leave it idle.
            at_once = max(2, min(sum(self.client.nthreads().values()) + 1, most))
        step = partial(self._step, max(1, self.workers // at_once))
        graph = {("fit", number): (step,) for number in range(len(areas))}
        with ThreadPoolExecutor(at_once, "suppose-batch") as pool:
            try:
                dask.threaded.get(graph, list(graph), pool=pool)
            finally:
                self.cancel.set()

    def _step(self, workers: int) -> None:
        """Do whichever fit is next, so that images end in their own order and not in dask's."""
        pending, number = self.queue.popleft()
        error = self._fit(pending.job, number, workers)
        with self.lock:
            pending.errors[number] = error
            last = len(pending.errors) == len(pending.numbers)
        if last and not self.cancel.is_set():
            self._finish(pending)

    def _fit(self, job: Job, number: int, workers: int) -> Exception | None:
        """Leaves a checkpoint, or gives what went wrong."""
        fit, counted = job.fits[number], 0.0
        area = job.area(fit)

        def advance(fraction: float) -> None:
            nonlocal counted
            with self.lock:
                self.done += max(fraction - counted, 0) * area
                counted = max(fraction, counted)
                self.listener.progress(min(self.done / self.total, 1))

        try:
            result = self._deconvolve(job, fit, workers, advance)
            if result is not None and result.stop_reason != "stopped":
                detail = min(max(result.automatic_detail + fit.detail, 0), len(result.states) - 1)
                job.checkpoints.add(number, replace(fit.record, result=result.at_detail(detail)))
                advance(1)
        except cluster.ClusterError:
            raise
        except Exception as error:
            advance(1)
            return error.with_traceback(None)
        return None

    def _deconvolve(
        self, job: Job, fit: Fit, workers: int, advance: Callable[[float], None]
    ) -> Result | None:
        plane = job.image.plane(fit.record.plane, fit.record.channel)
        arguments = (fit.psf, job.region(fit), fit.settings)
        explore = fit.detail != 0
        if self.client is not None:
            cluster.check_connection(self.client)
            if math.prod(plane.shape) <= _LARGEST_PLANE_SENT_WHOLE:
                return cluster.call(
                    self.client, self.cancel, deconvolve_with, plane[...], *arguments,
                    workers=1, explore=explore,
                )  # fmt: skip
        return deconvolve_with(
            plane,
            *arguments,
            workers=workers,
            explore=explore,
            progress=lambda progress: advance(progress.fraction),
            cancel=self.cancel,
            scheduler=self.client,
        )

    def _finish(self, pending: _Pending) -> None:
        """A fit that is refused is left out. Any other failure may pass, so it is tried again."""
        job = pending.job
        failed = {number: error for number, error in pending.errors.items() if error is not None}
        passing = [error for error in failed.values() if not _is_refusal(error)]
        try:
            if passing:
                raise passing[0]
            outcome = job.finish({number: str(error) for number, error in failed.items()})
        except Exception as error:
            outcome = Outcome(job.path, "failed", notes=job.notes, errors=(_explained(error),))
        job.image.data.forget()
        self.report(outcome)


def _is_refusal(error: Exception) -> bool:
    return isinstance(error, SupposeError) and not isinstance(error.__cause__, OSError)


def _explained(error: Exception) -> str:
    if isinstance(error, SupposeError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Choose a smaller region, or fewer --workers."
    return f"Something unforeseen went wrong ({type(error).__name__}: {error})."


def _summary(journal: Journal, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """A row for every fit in the folder, whichever run made it, and this run's failures."""
    rows = [
        {"file": note.source.path, "results": name, **row}
        for name, note in journal.notes().items()
        if any((journal.output / f"{name}{ending}").exists() for ending in ENDINGS)
        for row in note.rows
    ]
    return rows + [
        {"file": str(outcome.path.absolute()), "error": " ".join(outcome.errors)}
        for outcome in outcomes
        if not outcome.outputs
    ]
