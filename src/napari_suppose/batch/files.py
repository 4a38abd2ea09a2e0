"""Running a recipe on many images, with their planes and regions side by side."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_suppose.analysis.explain import explain
from napari_suppose.analysis.plan import PlannedFit, at_detail_step
from napari_suppose.analysis.psf_choice import NeedsModality, NeedsPixelSize
from napari_suppose.batch.inputs import find_images, folded, group_of, output_names, scene_name
from napari_suppose.batch.job import ImageJob, ImageOutcome, is_refusal, stamp_of
from napari_suppose.batch.journal import PICTURE_ENDINGS, Journal
from napari_suppose.batch.plan import ImagePlan
from napari_suppose.batch.psfs import SharedPSFs
from napari_suppose.batch.recipe import Recipe
from napari_suppose.batch.summary import announce_engines, present_notes, write_summary
from napari_suppose.errors import SupposeError
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.tiles.cluster import Abandoned, ClusterError
from napari_suppose.fit.tiles.executor import Executor, open_executor
from napari_suppose.fit.warm import warm_up
from napari_suppose.io.image import FORMATS, TIFF_SUFFIXES, group_files, is_image, read_image
from napari_suppose.psf.limits import TooFewPlanes

# Fits run side by side until their regions add up to this; larger ones share out their tiles.
_PIXELS_AT_ONCE = 2 * 1024**2
# A cluster does all of the work on a plane or stack up to this size. Of a larger one, it fits the
# gradient fit's tiles. The genetic search has no tiles to send.
_LARGEST_SENT_WHOLE = {"hybrid": 512**2, "genetic": 4096**2}
_QUICK_PIXELS = 256**2  # a smaller gradient fit ends too soon to be worth reports of progress
_ADVICE: dict[type[Exception], str] = {
    NeedsPixelSize: "Give it (--pixel-size), or give the PSF's width in pixels (--fwhm-px).",
    NeedsModality: "Say which it is (--modality).",
    TooFewPlanes: "(Leave out --3d, or give --z-step.)",
}


@dataclass(frozen=True)
class Listener:
    """The callbacks of a batch, which come from any thread."""

    progress: Callable[[float], None] = lambda fraction: None
    """Gets the share of this run's work that is done."""
    outcome: Callable[[ImageOutcome], None] = lambda outcome: None
    warning: Callable[[str], None] = lambda message: None
    image: Callable[[Path, int | None, float], None] = lambda path, scene, fraction: None
    """Gets the share of one image that is done: first 0, for every image that is due."""


def run_files(
    paths: Iterable[Path],
    output: Path,
    recipe: Recipe,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    listener: Listener | None = None,
    cancel: threading.Event | None = None,
) -> list[ImageOutcome]:
    """Fit every image and write its outputs, then the tables of the whole folder.

    A bad image fails alone. What an earlier call finished, with the same image and recipe, is not
    done again.

    Parameters
    ----------
    paths : iterable of Path
        Image files, or folders of them.
    output : Path
        The folder for the results. Only one run at a time may use it.
    recipe : Recipe
    overwrite : bool
        Whether results that exist are replaced.
    workers : int, optional
        The number of threads. The default is one for each core.
    scheduler : distributed.Client or str, optional
        A dask cluster to fit on, or the address of its scheduler.
    listener : Listener, optional
    cancel : threading.Event, optional
        Set it to stop. The same call then goes on where this one left off.

    Returns
    -------
    list of ImageOutcome
        One for each image, or for each scene of a file that has several.
    """
    listener, journal = listener or Listener(), Journal(output)
    with journal.locked():
        images, psfs = _find_inputs(paths, journal, recipe), SharedPSFs(journal)
        with open_executor(workers, scheduler, cancel, listener.warning) as executor:
            resumed, batch = journal.is_unfinished, _Batch(executor, listener, psfs)
            for job in _Planner(images, recipe, journal, journal.begin(), overwrite, psfs).jobs():
                batch.add(job)
                if executor.stop.is_set():
                    break
            redone = {job.name for job in batch.due}
            staying = [note for note in present_notes(journal) if note.name not in redone]
            announce_engines(staying, output, listener.warning)
            if overwrite and not (resumed or staying):
                psfs.forget()
            batch.compute()
            stopped = executor.stop.is_set()
        outcomes = list(batch.outcomes.values())
        # Unless it ends, the same call repeats no fit, even if it may overwrite.
        if write_summary(journal, outcomes, recipe, overwrite, listener.warning) and not stopped:
            journal.end()
    return outcomes


def _find_inputs(paths: Iterable[Path], journal: Journal, recipe: Recipe) -> dict[Path, str]:
    """Return one file of each acquisition with its group, leaving out this folder's own results."""
    own = [journal.output / f"{n.name}{end}" for n in journal.notes() for end in PICTURE_ENDINGS]
    skipped = [*own, *recipe.not_images]
    if not (folders := find_images(paths, recipe.subfolders, recipe.labels, skipped)):
        raise SupposeError("All of these files are labels, beads or results. Give the images.")
    return {path: group_of(path, folders[path], recipe.groups) for path, *_ in group_files(folders)}


@dataclass
class _Planner:
    groups: dict[Path, str]
    recipe: Recipe
    journal: Journal
    run: str
    overwrite: bool
    psfs: SharedPSFs

    def __post_init__(self) -> None:
        self._names = dict(zip(self.groups, output_names(list(self.groups)), strict=True))
        self._taken = set(map(folded, self._names.values()))
        self._sources = {os.path.realpath(path) for path in self.groups}
        self._labelled: dict[Path | None, Path] = {}

    def jobs(self) -> Iterator[ImageJob | ImageOutcome]:
        """Yield a job for each scene of each file, or the reason why there is none."""
        for path in self.groups:
            try:
                scenes = self._scenes(path)
            except Exception as error:
                yield self._failed(path, None, error)
                continue
            for scene in scenes:
                try:
                    yield self._job(path, scene)
                except Exception as error:
                    yield self._failed(path, scene, error)

    def _failed(self, path: Path, scene: int | None, error: Exception) -> ImageOutcome:
        number, group = None if scene is None else scene + 1, self.groups[path]
        return ImageOutcome(path, "failed", errors=(_explain(error),), scene=number, group=group)

    def _scenes(self, path: Path) -> list[int | None]:
        """List a file's scenes. None is the default one, which keeps the file's name."""
        if path.is_dir() and not is_image(path):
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
        image, name = read_image(path, scene, lazy=True), self._names[path]
        if scene is not None:
            name = scene_name(name, scene, image.scenes[scene])
            if folded(name) in self._taken:
                raise SupposeError(f"Its results would be named as those of {name}. Rename one.")
            self._taken.add(folded(name))
        plan, stamp = ImagePlan.of(image, self.recipe, self.psfs), stamp_of(image.files or [path])
        other = self._labelled.setdefault(plan.labels, path)
        if plan.labels != self.recipe.labels and other != path:
            raise SupposeError(
                f"{plan.labels} could be its labels or those of {other}. Put the labels beside "
                "the images, or into subfolders that are named as the images' own."
            )
        group = self.groups[path]
        job = ImageJob(path, name, group, plan, self.journal, self.run, self.overwrite, stamp)
        self.journal.check_room(name, job.outputs)
        for result in job.outputs.values():
            if os.path.realpath(result) in self._sources:
                raise SupposeError(f"Its result would replace {result}. Choose another folder.")
        return job


@dataclass
class _Tally:
    """How far one job has come."""

    size: int
    """The pixels of all its fits."""
    done: float = 0.0
    errors: dict[int, Exception | None] = field(default_factory=dict)
    """How each fit has ended, by its number."""


@dataclass
class _Batch:
    executor: Executor
    listener: Listener
    psfs: SharedPSFs
    outcomes: dict[tuple[Path, int | None], ImageOutcome] = field(default_factory=dict)
    due: dict[ImageJob, _Tally] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)
    size: int = 0
    done: float = 0.0

    def add(self, job: ImageJob | ImageOutcome) -> None:
        if isinstance(job, ImageOutcome):
            self._report(job)
            return
        try:
            outcome = job.finished_before()
        except (SupposeError, OSError) as error:
            outcome = job.outcome("failed", errors=[_explain(error)])
        if outcome is None:
            self.outcomes[job.path, job.scene] = job.outcome("stopped")
            self.due[job] = _Tally(sum(fit.size for fit in job.plan.fits))
            self.size += self.due[job].size
        else:
            self._report(outcome)

    def compute(self) -> None:
        """Settle the PSFs, then fit and write every job that is due."""
        if not (jobs := list(self.due)):
            return
        for job in jobs:
            self.listener.image(job.path, job.scene, 0.0)
        fits = [fit for job in jobs for fit in job.plan.fits]
        workers, psfs = self.executor.workers, dict.fromkeys(fit.psf for fit in fits)
        most = min(len(fits), _PIXELS_AT_ONCE // max(fit.size for fit in fits))
        try:
            list(self.executor.map(self.psfs.settle, psfs, most=workers, here=True))
            if self.executor.cluster is None:
                most = max(1, min(workers, most))
                # Here, Ctrl-C reaches the compiler, and no fit's time includes it.
                for method in {fit.settings.method for fit in fits}:
                    warm_up(method)
            else:
                most = max(2, most)  # so that reading and writing do not leave the cluster idle
            step = partial(self._step, max(1, workers // most))
            list(self.executor.map(step, _steps(jobs), most=most, here=True))
        finally:
            for job in self.due:
                job.set_aside()
        for job in self.due:
            self.listener.outcome(self.outcomes[job.path, job.scene])

    def _report(self, outcome: ImageOutcome) -> None:
        with self.lock:
            self.outcomes[outcome.path, outcome.scene] = outcome
            self.listener.outcome(outcome)

    def _step(self, workers: int, step: tuple[ImageJob, int], stop: threading.Event) -> None:
        """Make one fit, and write the image's outputs if it was the last."""
        job, number = step
        fit, tally, counted = job.plan.fits[number], self.due[job], 0.0
        size, error = fit.size, None

        def advance(fraction: float) -> None:
            nonlocal counted
            with self.lock:
                gain, counted = max(fraction - counted, 0) * size, max(fraction, counted)
                self.done, tally.done = self.done + gain, tally.done + gain
                self.listener.progress(min(self.done / self.size, 1))
                self.listener.image(job.path, job.scene, min(tally.done / tally.size, 1))

        try:
            if number not in job.checkpoints:
                slow = size > _QUICK_PIXELS or fit.settings.method == "genetic"
                progress = (lambda now: advance(now.fraction)) if slow else None
                result = self._fit(fit, workers, progress, stop)
                if result.stop_reason == "stopped":
                    return
                result = at_detail_step(result, job.plan.details[number])
                job.checkpoints.add(number, replace(fit.record, result=result))
        except (Abandoned, ClusterError):
            raise
        except Exception as failure:
            error = failure.with_traceback(None)
        advance(1)
        with self.lock:
            tally.errors[number] = error
            last = len(tally.errors) == len(job.plan.fits)
        if last and not stop.is_set():
            self._finish(job)

    def _fit(
        self,
        fit: PlannedFit,
        workers: int,
        progress: Callable[[Progress], None] | None,
        stop: threading.Event,
    ) -> Result:
        cluster = self.executor.cluster
        if cluster is not None and fit.pixels.size <= _LARGEST_SENT_WHOLE[fit.settings.method]:
            choices = vars(fit.settings) | {"explore": fit.explore}
            arguments = fit.pixels[...], fit.psf.get(), fit.region
            return cluster.call(partial(_on_worker, choices), arguments, stop)
        result = fit.run(progress, stop, workers=workers, scheduler=cluster).result
        assert result is not None
        return result

    def _finish(self, job: ImageJob) -> None:
        """Write an image without its refused fits. Other failures leave it for the next run."""
        failed = {number: error for number, error in self.due[job].errors.items() if error}
        try:
            for error in failed.values():
                if not is_refusal(error):
                    raise error
            refusals = {number: _explain(error) for number, error in failed.items()}
            # The last image has the other threads to itself.
            outcome = job.finish(refusals, self.executor.each if len(self.due) == 1 else map)
        except Exception as error:
            job.set_aside()
            outcome = job.outcome("failed", errors=[_explain(error)])
        job.checkpoints.release()
        job.plan.image.data.forget()
        del self.due[job]
        self._report(outcome)


def _steps(jobs: list[ImageJob]) -> Iterator[tuple[ImageJob, int]]:
    """Yield each job with the number of each of its fits, reading its old results only then."""
    for job in jobs:
        job.recover()
        yield from ((job, number) for number in range(len(job.plan.fits)))


def _on_worker(choices: dict[str, Any], arguments: Any, stop: threading.Event) -> Result:
    pixels, psf, region = arguments
    return deconvolve(pixels, psf, region, **choices, workers=1, cancel=stop)


def _explain(error: Exception) -> str:
    return f"{explain(error)} {_ADVICE.get(type(error), '')}".rstrip()
