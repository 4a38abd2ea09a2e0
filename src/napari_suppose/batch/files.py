"""Run a recipe on many images, with their planes and regions side by side."""

from __future__ import annotations

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_suppose.batch.inputs import find_images, folded, output_names, scene_name
from napari_suppose.batch.job import ImageJob, ImageOutcome, is_refusal
from napari_suppose.batch.journal import Journal, Note
from napari_suppose.batch.outputs import ENDINGS
from napari_suppose.batch.plan import ImagePlan, PlannedFit
from napari_suppose.batch.recipe import Recipe
from napari_suppose.errors import SupposeError
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.result import ENGINE, Result
from napari_suppose.fit.tiles.cluster import Abandoned, ClusterError
from napari_suppose.fit.tiles.executor import Executor, open_executor
from napari_suppose.fit.warm import warm_up
from napari_suppose.io.image import FORMATS, TIFF_SUFFIXES, read_image
from napari_suppose.io.lazy import Subarray

# Fits run side by side until their regions add up to this; larger ones share out their tiles.
_PIXELS_AT_ONCE = 2 * 1024**2
# A cluster does all of the work on a plane up to this size. Of a larger one, it fits the tiles.
_LARGEST_PLANE_SENT_WHOLE = 512**2


@dataclass(frozen=True)
class Listener:
    """Callbacks, which come from any thread."""

    progress: Callable[[float], None] = lambda fraction: None
    """The share of this run's work that is done."""
    outcome: Callable[[ImageOutcome], None] = lambda outcome: None
    warning: Callable[[str], None] = lambda message: None


def run_files(
    paths: Iterable[Path],
    output: Path,
    recipe: Recipe,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    listener: Listener | None = None,
) -> list[ImageOutcome]:
    """Fit every image and write its outputs. A bad image fails alone.

    Whatever an earlier call finished, with the same image and recipe, is not done again.
    `scheduler` is a `distributed.Client` or its address.
    """
    if output.exists() and not output.is_dir():
        raise SupposeError(f"{output} is a file. Give a folder for the results.")
    listener, journal = listener or Listener(), Journal(output)
    # A folder that takes its own results would otherwise offer them as images the second time.
    own = {(output / f"{name}{end}").resolve() for name in journal.notes() for end in ENDINGS}
    images = [path for path in find_images(paths) if Path(os.path.realpath(path)) not in own]
    if not images:
        raise SupposeError(f"All of these files are results in {output}. Give the original images.")
    with open_executor(workers, scheduler, notify=listener.warning) as executor:
        batch = _Batch(executor, listener)
        for job in _Planner(images, recipe, journal, journal.begin(), overwrite).jobs():
            batch.add(job)
        _announce_engines(journal, batch, listener)
        batch.compute()
    outcomes = [batch.outcomes[key] for key in batch.order]
    try:
        ours = journal.write_summary(_summary(journal, outcomes), overwrite)
    except SupposeError as error:
        # The run stays unfinished, so that the same command repeats no fit, even with --overwrite.
        listener.warning(f"The results are complete, but their summary is not up to date. {error}")
        return outcomes
    if not ours:
        listener.warning(
            f"The summary in {output} was edited or is not from this program, so it is left as it "
            "is. Move it away and run the same command again to get a new one."
        )
    if not journal.has_undelivered:
        journal.end()
    return outcomes


@dataclass
class _Planner:
    images: list[Path]
    recipe: Recipe
    journal: Journal
    run: str
    overwrite: bool

    def __post_init__(self) -> None:
        self._names = dict(zip(self.images, output_names(self.images), strict=True))
        self._taken = set(map(folded, self._names.values()))
        self._sources = {os.path.realpath(path) for path in self.images}

    def jobs(self) -> Iterator[ImageJob | ImageOutcome]:
        """A job for each scene of each file, or why there is none."""
        for path in self.images:
            try:
                scenes = self._scenes(path)
            except (SupposeError, OSError) as error:
                yield _failed(path, None, error)
                continue
            for scene in scenes:
                try:
                    yield self._job(path, scene)
                except (SupposeError, OSError) as error:
                    yield _failed(path, None if scene is None else scene + 1, error)

    def _scenes(self, path: Path) -> list[int | None]:
        """None is the image that opens when none is chosen, which keeps the file's own name."""
        if path.is_dir():
            raise SupposeError(f"{path} holds no {FORMATS} file.")
        image = read_image(path, lazy=True)
        chosen = self.recipe.selection.scenes_of(image)
        if len(image.scenes) == 1:
            return [None]
        if self.recipe.selection.scenes or path.suffix.lower() not in TIFF_SUFFIXES:
            return list(chosen)
        held = image.stacked_scenes or (image.scene,)
        return [None, *(scene for scene in chosen if scene not in held)]

    def _job(self, path: Path, scene: int | None) -> ImageJob:
        image, name, status = read_image(path, scene, lazy=True), self._names[path], path.stat()
        if scene is not None:
            name = scene_name(name, scene, image.scenes[scene])
            if folded(name) in self._taken:
                raise SupposeError(f"Its results would be named as those of {name}. Rename one.")
            self._taken.add(folded(name))
        job = ImageJob(
            path, name, ImagePlan.of(image, self.recipe), self.recipe, self.journal, self.run,
            self.overwrite, (status.st_size, status.st_mtime_ns),
        )  # fmt: skip
        self.journal.check_room(name, job.outputs)
        for result in job.outputs.values():
            if os.path.realpath(result) in self._sources:
                raise SupposeError(f"Its result would replace {result}. Choose another folder.")
        return job


@dataclass
class _Pending:
    """A job, and how the fits that it still needed have ended."""

    job: ImageJob
    numbers: list[int]
    errors: dict[int, Exception | None] = field(default_factory=dict)


@dataclass
class _Batch:
    executor: Executor
    listener: Listener
    order: list[tuple[Path, int | None]] = field(default_factory=list)
    outcomes: dict[tuple[Path, int | None], ImageOutcome] = field(default_factory=dict)
    pending: list[_Pending] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)
    total: int = 0
    done: float = 0.0

    def add(self, job: ImageJob | ImageOutcome) -> None:
        self.order.append((job.path, job.scene))
        if isinstance(job, ImageOutcome):
            self._report(job)
            return
        try:
            outcome = job.finished_before()
        except (SupposeError, OSError) as error:
            outcome = _failed(job.path, job.scene, error)
        if outcome is not None:
            self._report(outcome)
            return
        numbers = [n for n in range(len(job.plan.fits)) if not job.checkpoints.holds(n)]
        self.pending.append(_Pending(job, numbers))

    def compute(self) -> None:
        for pending in self.pending:
            if not pending.numbers:
                self._finish(pending)
        fits = [(pending, number) for pending in self.pending for number in pending.numbers]
        if not fits:
            return
        sizes = [each.job.plan.size(each.job.plan.fits[number]) for each, number in fits]
        self.total = sum(sizes)
        most, workers = min(len(fits), _PIXELS_AT_ONCE // max(sizes)), self.executor.workers
        if self.executor.cluster is None:
            most = max(1, min(workers, most))
            warm_up()  # here, where Ctrl-C reaches it, and where no fit's time includes it
        else:
            most = max(2, most)  # so that reading and writing do not leave the cluster idle
        step = partial(self._step, max(1, workers // most))
        for _ in self.executor.map(step, fits, most=most, here=True):
            pass

    def _report(self, outcome: ImageOutcome) -> None:
        with self.lock:
            self.outcomes[outcome.path, outcome.scene] = outcome
            self.listener.outcome(outcome)

    def _step(self, workers: int, fit: tuple[_Pending, int], stop: threading.Event) -> None:
        pending, number = fit
        error = self._fit(pending.job, number, workers, stop)
        with self.lock:
            pending.errors[number] = error
            last = len(pending.errors) == len(pending.numbers)
        if last and not stop.is_set():
            self._finish(pending)

    def _fit(
        self, job: ImageJob, number: int, workers: int, stop: threading.Event
    ) -> Exception | None:
        """Leaves a checkpoint, or gives what went wrong."""
        fit, counted = job.plan.fits[number], 0.0
        size = job.plan.size(fit)

        def advance(fraction: float) -> None:
            nonlocal counted
            with self.lock:
                self.done += max(fraction - counted, 0) * size
                counted = max(fraction, counted)
                self.listener.progress(min(self.done / self.total, 1))

        try:
            pixels = job.plan.pixels(fit)
            result = self._deconvolve(pixels, fit, workers, advance, stop)
            if result.stop_reason != "stopped":
                detail = min(max(result.automatic_detail + fit.detail, 0), len(result.states) - 1)
                job.checkpoints.add(number, replace(fit.record, result=result.at_detail(detail)))
                advance(1)
        except Abandoned:
            pass
        except ClusterError:
            raise
        except Exception as error:
            advance(1)
            return error.with_traceback(None)
        return None

    def _deconvolve(
        self,
        pixels: Subarray,
        fit: PlannedFit,
        workers: int,
        advance: Callable[[float], None],
        stop: threading.Event,
    ) -> Result:
        arguments, cluster = (fit.psf, fit.record.region(pixels.shape)), self.executor.cluster
        choices: dict[str, Any] = vars(fit.settings) | {"explore": fit.detail != 0}
        if cluster is not None and pixels.size <= _LARGEST_PLANE_SENT_WHOLE:
            return cluster.call(partial(_on_worker, choices), (pixels[...], *arguments), stop)
        return deconvolve(
            pixels,
            *arguments,
            **choices,
            workers=workers,
            progress=lambda progress: advance(progress.fraction),
            cancel=stop,
            scheduler=cluster,
        )

    def _finish(self, pending: _Pending) -> None:
        """A fit that is refused is left out. Any other failure may pass, so it is tried again."""
        job = pending.job
        failed = {number: error for number, error in pending.errors.items() if error is not None}
        passing = [error for error in failed.values() if not is_refusal(error)]
        try:
            if passing:
                raise passing[0]
            outcome = job.finish({number: str(error) for number, error in failed.items()})
        except Exception as error:
            outcome = replace(_failed(job.path, job.scene, error), notes=job.plan.notes)
        job.plan.forget()
        self._report(outcome)


def _on_worker(choices: dict[str, Any], arguments: Any, stop: threading.Event) -> Result:
    pixels, psf, region = arguments
    return deconvolve(pixels, psf, region, **choices, workers=1, cancel=stop)


def _announce_engines(journal: Journal, batch: _Batch, listener: Listener) -> None:
    """Before any fit, if results of another engine are to stay beside the new ones."""
    redone = {pending.job.name for pending in batch.pending}
    others = Counter(
        note.engine
        for note in _present(journal)
        if note.engine != ENGINE and note.name not in redone
    )
    for engine, count in others.items():
        listener.warning(
            f"{journal.output} holds the results of {count} image{'s' * (count > 1)} from engine "
            f"{engine}, and this version has engine {ENGINE}. Do not compare the two: run them "
            'again with --overwrite, or use another folder. The summary\'s column "engine" tells '
            "them apart."
        )


def _present(journal: Journal) -> list[Note]:
    """The notes of the images that still have outputs."""
    return [
        note
        for name, note in journal.notes().items()
        if any((journal.output / f"{name}{ending}").exists() for ending in ENDINGS)
    ]


def _failed(path: Path, scene: int | None, error: Exception) -> ImageOutcome:
    return ImageOutcome(path, "failed", errors=(_explained(error),), scene=scene)


def _explained(error: Exception) -> str:
    if isinstance(error, SupposeError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Choose a smaller region, or fewer --workers."
    return f"Something unforeseen went wrong ({type(error).__name__}: {error})."


def _summary(journal: Journal, outcomes: list[ImageOutcome]) -> list[dict[str, Any]]:
    """A row for every fit in the folder, whichever run made it, and this run's failures."""
    rows = [
        {"file": note.source.path, "results": note.name, **row, "engine": note.engine}
        | ({} if note.source.scene is None else {"scene": note.source.scene + 1})
        for note in _present(journal)
        for row in note.rows
    ]
    return rows + [
        {"file": str(outcome.path.absolute()), "error": " ".join(outcome.errors)}
        | ({} if outcome.scene is None else {"scene": outcome.scene})
        for outcome in outcomes
        if not outcome.outputs
    ]
