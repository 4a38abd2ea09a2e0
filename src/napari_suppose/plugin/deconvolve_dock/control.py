"""What Run, Stop and the two estimates do, and what the dock says meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import TypeVar

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QWidget

from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Progress
from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.runs import Preview, RunQueue, warming, when_warm
from napari_suppose.plugin.deconvolve_dock.study import Study, all_studies
from napari_suppose.plugin.deconvolve_dock.tasks import Task
from napari_suppose.plugin.deconvolve_dock.views.run_bar import RunBar
from napari_suppose.plugin.deconvolve_dock.views.steps import Steps
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner, explain
from napari_suppose.psf.model import PSF

T = TypeVar("T")
_LARGEST_PREVIEW = 256 * 256
_WARMING = "Getting ready. The first time after installing, this takes about a minute…"


def _action(method: Callable[[Control], None]) -> Callable[[Control], None]:
    """A button's method: it sees the viewer as it is now, and its errors become messages."""

    @wraps(method)
    def attempt(self: Control) -> None:
        try:
            self._workspace.refresh()
            self._problem = ""
            method(self)
        except Exception as error:
            self.fail(explain(error))
        self.refresh()

    return attempt


class Control(QObject):
    def __init__(
        self, owner: QWidget, workspace: Workspace, queue: RunQueue, steps: Steps, bar: RunBar
    ) -> None:
        super().__init__(owner)  # type: ignore[arg-type]
        self._workspace, self._queue, self._steps, self._bar = workspace, queue, steps, bar
        self._preview, self._estimator = Preview(owner), JobRunner(owner)
        self._doing = ""
        self._problem = ""
        self._problem_with: object = None
        self._chi2: list[float] = []
        self._fitted: set[Study] = set()
        """The studies whose hidden layers wait for the queue or the preview to end."""
        self._moving: dict[Study, bool] = {}
        """The studies whose Points layer shows a running search, and whether it was on show."""
        bar.run_button.clicked.connect(lambda: self.run())
        bar.run_all_button.clicked.connect(lambda: self.run_all())
        bar.stop_button.clicked.connect(self.stop)
        steps.psf.estimate_asked.connect(self.estimate_psf)
        steps.sources.estimate_asked.connect(self.estimate_n)
        steps.regions.preview.toggled.connect(self._on_preview_toggled)
        for source in (steps.regions, steps.result, self._preview, self._estimator):
            source.failed.connect(self.fail)
        self._estimator.busy_changed.connect(self.refresh)
        self._preview.fitted.connect(self._on_previewed)
        queue.started.connect(self._on_started)
        queue.progressed.connect(self._on_progress)
        queue.fitted.connect(self._on_fitted)
        queue.failed.connect(self._on_failed)
        queue.changed.connect(self._on_queue)
        workspace.forgot.connect(self._on_forgot)
        workspace.changed.connect(self._on_workspace)

    @property
    def busy(self) -> bool:
        return self._queue.busy or self._estimator.busy or self._preview.busy

    @_action
    def run(self) -> None:
        chosen = self._workspace.chosen
        self._add(self._steps.tasks([r for r in self._workspace.regions if r.name in chosen]))

    @_action
    def run_all(self) -> None:
        regions = self._workspace.regions
        self._add(self._steps.tasks([r for r in regions if r.outline is not None] or regions))

    @_action
    def estimate_n(self) -> None:
        task = self._steps.task_on_show()
        take = partial(self._steps.sources.take, task)
        self._estimate("Making a trial fit…", lambda job: when_warm(job, task.estimate), take)

    @_action
    def estimate_psf(self) -> None:
        study, plane = self._steps.study(), self._workspace.plane
        pixels, size = study.plane(plane), study.pixel_size_nm
        self._estimate(
            "Looking for the thinnest spots and filaments…",
            lambda _: PSF.from_specimen(pixels, pixel_size_nm=size),
            partial(self._steps.psf.give, study, plane),
        )

    def stop(self) -> None:
        self._estimator.abandon()
        self._queue.stop()

    def shut_down(self) -> None:
        self._estimator.abandon()
        self._preview.cancel()
        self._queue.drop(lambda _: True)
        self._catch_up()

    def fail(self, problem: str) -> None:
        """Say what is wrong, until the user does something about it."""
        self._problem, self._problem_with = problem, self._situation()
        self.refresh()

    def refresh(self) -> None:
        bar, queue, workspace = self._bar, self._queue, self._workspace
        working = queue.busy or self._estimator.busy
        if self._problem and not working and self._situation() != self._problem_with:
            self._problem = ""
        bar.run_button.setEnabled(workspace.study is not None)
        bar.run_all_button.setEnabled(len(workspace.regions) > 1)
        bar.stop_button.setEnabled(working)
        if self._problem:
            bar.message.fail(self._problem)
        elif (task := queue.current) is not None:
            count = f", {queue.n_done + 1} of {queue.n_tasks}" if queue.n_tasks > 1 else ""
            running = f"Running {task.region.name}{count}…"
            bar.message.say(_WARMING if warming().is_alive() else running)
        elif not working and (row := self._steps.regions.current_row) and row.problem:
            bar.message.fail(f"{row.region.name}: {row.problem}")
        else:
            bar.message.say(self._doing if working else self._steps.advice())
        if not queue.busy:
            record = workspace.record
            bar.show_fraction(None if working else float(record is not None))
            if record is None or record.result is None:
                bar.plot.show_history([], 1.0)
            else:
                bar.plot.show_history(record.result.chi2_history, record.result.chi2_floor)

    def _situation(self) -> object:
        """The choices that a message is about."""
        workspace, steps = self._workspace, self._steps
        choices = (steps.psf.choice.currentText(), steps.image.needs_colour)
        return workspace.study, workspace.plane, workspace.region, choices

    def _add(self, tasks: list[Task]) -> None:
        self._preview.cancel()
        self._queue.add(tasks)

    def _estimate(
        self, doing: str, work: Callable[[JobHandle], T | None], take: Callable[[T], None]
    ) -> None:
        study = self._steps.study()

        def done(found: T | None) -> None:
            if found is not None and self._is_open(study):
                take(found)

        self._doing = doing
        self._estimator.abandon()
        self._estimator.start(work, done)

    def _is_open(self, study: Study) -> bool:
        return study in all_studies(self._workspace.viewer.layers)

    def _on_workspace(self) -> None:
        if self._queue.drop(lambda task: not self._is_open(task.study)):
            self.fail("The image was closed or replaced, so its run was given up.")
        self._follow_region()
        if self._fitted and not self.busy:
            self._catch_up()
        self.refresh()

    def _on_forgot(self, name: str) -> None:
        family = self._workspace.family
        self._preview.cancel()
        self._queue.drop(lambda task: task.region.name == name and task.study in family)

    def _on_preview_toggled(self, on: bool) -> None:
        self._problem = ""
        if on:
            self._workspace.take_lens()
        self._workspace.touch()

    def _follow_region(self) -> None:
        wanted = self._steps.regions.preview.isChecked() and not self._queue.busy
        if not wanted or self._workspace.region.outline is None:
            self._preview.cancel()
            return
        try:
            task = self._steps.task_on_show()
            if task.area > _LARGEST_PREVIEW:
                raise SupposeError("This region is too large for the live preview. Press Run.")
        except SupposeError as error:
            self._preview.cancel()
            self.fail(str(error))
        else:
            self._preview.want(task)

    def _on_previewed(self, task: Task) -> None:
        self._problem = ""
        self._on_fitted(task)

    def _on_started(self) -> None:
        self._chi2 = []
        self._bar.show_fraction(self._queue.n_done / self._queue.n_tasks)

    def _on_progress(self, task: Task, progress: Progress) -> None:
        queue, viewer, study = self._queue, self._workspace.viewer, task.study
        self._chi2.append(progress.chi2)
        self._bar.show_fraction((queue.n_done + progress.fraction) / queue.n_tasks)
        self._bar.plot.show_history(self._chi2, progress.chi2_floor)
        # The first news may be the last: a fit that ends at once shows no flash of points.
        if len(self._chi2) == 1:
            self.refresh()
        elif self._is_open(study):
            self._moving.setdefault(study, "sources" in result_layers.shown_kinds(viewer, study))
            result_layers.show_moving(viewer, study, task.plane, progress.positions)

    def _on_fitted(self, task: Task) -> None:
        self._fitted.add(task.study)
        self._workspace.redraw_soon([task.study], quickly=True)

    def _on_failed(self, task: Task, problem: str) -> None:
        self.fail(f"{task.region.name}: {problem}")

    def _on_queue(self) -> None:
        if not self._queue.busy:
            self._catch_up()
            self._steps.show_result()
        self._workspace.touch()

    def _catch_up(self) -> None:
        moving, self._moving = self._moving, {}
        for study, was_shown in moving.items():
            result_layers.end_moving(self._workspace.viewer, study, was_shown)
        self._workspace.redraw_soon([*moving, *self._fitted])
        self._fitted.clear()
