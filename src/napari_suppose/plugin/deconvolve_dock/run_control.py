"""What Run, Stop and Estimate N do, and what the dock says meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QWidget

from napari_suppose.errors import SupposeError
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Progress
from napari_suppose.plugin.deconvolve_dock import result_layers, source_points
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, all_channels
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing
from napari_suppose.plugin.deconvolve_dock.fit_request import FitRequest, Fitted, Place
from napari_suppose.plugin.deconvolve_dock.history import Change
from napari_suppose.plugin.deconvolve_dock.preview import LARGEST_PIXELS, Preview
from napari_suppose.plugin.deconvolve_dock.regions import is_held
from napari_suppose.plugin.deconvolve_dock.runs import RunQueue
from napari_suppose.plugin.deconvolve_dock.views.run_bar import RunBar
from napari_suppose.plugin.deconvolve_dock.views.steps import Steps
from napari_suppose.plugin.deconvolve_dock.warming import warming, when_warm
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.worker import JobRunner, explain

_WARMING = "Getting ready. The first time after installing, this takes some seconds…"


def _action(method: Callable[[RunControl], None]) -> Callable[[RunControl], None]:
    """A button's method: it sees the viewer as it is now, and its errors become messages."""

    @wraps(method)
    def attempt(self: RunControl) -> None:
        try:
            self._workspace.refresh()
            self._problem = ""
            method(self)
        except Exception as error:
            self.fail(explain(error))
        self.refresh()

    return attempt


class RunControl(QObject):
    def __init__(
        self, owner: QWidget, workspace: Workspace, queue: RunQueue, steps: Steps, bar: RunBar
    ) -> None:
        super().__init__(owner)
        self._workspace, self._queue, self._steps, self._bar = workspace, queue, steps, bar
        self._preview = Preview(owner, lambda: is_held(workspace.shapes))
        self._estimator = JobRunner(owner)
        self._problem = ""
        self._problem_with: object = None
        self._chi2: list[float] = []
        self._change = Change("Run")
        """What Undo takes back of the queue's, or the preview's, results."""
        self._moving: set[ImageChannel] = set()
        """The channels whose Points layer shows a running search."""
        self._glimpsed: ImageChannel | None = None
        bar.run_button.clicked.connect(lambda: self.run())
        bar.run_all_button.clicked.connect(lambda: self.run_all())
        bar.stop_button.clicked.connect(self.stop)
        steps.method.sources.estimate_asked.connect(self.estimate_n)
        steps.result.detail_asked.connect(self.explore)
        steps.regions.preview.toggled.connect(self._on_preview_toggled)
        for source in (
            steps.regions,
            steps.result,
            self._preview,
            self._estimator,
            workspace.artist,
        ):
            source.failed.connect(self.fail)
        self._estimator.busy_changed.connect(self.refresh)
        self._preview.fitted.connect(self._on_previewed)
        self._preview.glimpsed.connect(self._on_glimpsed)
        self._preview.failed.connect(self._end_glimpse)
        queue.started.connect(self._on_started)
        queue.progressed.connect(self._on_progress)
        queue.fitted.connect(self._on_fitted)
        queue.failed.connect(self._on_failed)
        queue.changed.connect(self._on_queue)
        workspace.forgot.connect(self._on_forgot)
        workspace.deleted.connect(self._on_deleted)
        workspace.changed.connect(self._on_workspace)

    @property
    def busy(self) -> bool:
        workers = (self._queue, self._estimator, self._preview, self._steps.psf.runner)
        return any(worker.busy for worker in workers)

    @_action
    def run(self) -> None:
        chosen = self._workspace.chosen
        self._add(self._steps.requests([r for r in self._workspace.regions if r.name in chosen]))

    @_action
    def run_all(self) -> None:
        regions = self._workspace.regions
        self._add(self._steps.requests([r for r in regions if r.outline is not None] or regions))

    @_action
    def explore(self) -> None:
        self._add(self._steps.requests_for_detail())

    @_action
    def estimate_n(self) -> None:
        request = self._steps.request_on_show()

        def done(estimate: Estimate | None) -> None:
            if estimate is not None and self._is_open(request.channel):
                self._steps.method.sources.take(request, estimate)

        self._estimator.abandon()
        self._estimator.start(lambda job: when_warm(job, request.estimate), done)

    def stop(self) -> None:
        self._estimator.abandon()
        self._queue.stop()

    def shut_down(self) -> None:
        self._estimator.abandon()
        self._end_preview()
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
        bar.run_button.setEnabled(workspace.channel is not None)
        bar.run_all_button.setEnabled(len(workspace.regions) > 1)
        bar.stop_button.setEnabled(working)
        if self._problem:
            bar.message.fail(self._problem)
        elif queue.stopping:
            bar.message.say("Stopping, and keeping the best so far…")
        elif (request := queue.current) is not None:
            count = f" ({queue.n_done + 1} of {queue.n_requests})" if queue.n_requests > 1 else ""
            running = f"Running {request.title}{count}…"
            bar.message.say(_WARMING if warming().is_alive() else running)
        elif not working and (row := self._steps.regions.current_row) and row.problem:
            bar.message.fail(f"{row.region.name}: {row.problem}")
        else:
            bar.message.say("Making a trial fit…" if working else self._steps.advice())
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
        choices = (steps.psf.choice.currentText(), steps.image.needs_colour, workspace.settings)
        space = workspace.channel and workspace.channel.space
        return workspace.channel, workspace.index, workspace.region, space, choices

    def _add(self, requests: list[FitRequest]) -> None:
        self._end_preview()
        if not self._queue.busy:
            self._change = Change("Run")
        self._queue.add(requests)

    def _is_open(self, channel: ImageChannel) -> bool:
        return channel in all_channels(self._workspace.viewer.layers)

    def _on_workspace(self) -> None:
        if self._queue.drop(lambda request: not self._is_open(request.channel)):
            self.fail("The image was closed or replaced, so its run was given up.")
        self._follow_region()
        self.refresh()

    def _on_forgot(self, places: list[Place]) -> None:
        self._end_preview()
        self._queue.drop(lambda request: request.place in places)

    def _on_deleted(self, names: list[str]) -> None:
        channels = self._workspace.drawn_over()
        self._queue.drop(lambda request: request.channel in channels and request.key[0] in names)

    def _on_preview_toggled(self, on: bool) -> None:
        self._problem = ""
        if on:
            self._change = Change("the live preview")
            self._workspace.take_lens()
        self._workspace.touch()

    def _follow_region(self) -> None:
        wanted = self._steps.regions.preview.isChecked() and not self._queue.busy
        if not wanted or self._workspace.region.outline is None:
            self._end_preview()
            return
        try:
            request = self._steps.request_on_show()
            if request.size > LARGEST_PIXELS:
                raise SupposeError("This region is too large for the live preview. Press Run.")
        except SupposeError as error:
            self._end_preview()
            self.fail(str(error))
        else:
            self._preview.want(request)

    def _end_preview(self) -> None:
        self._preview.cancel()
        self._end_glimpse()

    def _on_glimpsed(self, request: FitRequest, drawing: Drawing) -> None:
        self._problem, self._glimpsed = "", request.channel
        request.channel.glimpses = {("picture", request.key): drawing}
        result_layers.redraw(self._workspace.viewer, request.channel, remake=False)

    def _end_glimpse(self) -> None:
        channel, self._glimpsed = self._glimpsed, None
        if channel is not None:
            channel.glimpses = {}
            self._workspace.redraw_soon([channel], remake=False)

    def _on_previewed(self, request: FitRequest, fitted: Fitted) -> None:
        self._problem = ""
        self._end_glimpse()
        self._on_fitted(request, fitted)

    def _on_started(self) -> None:
        self._chi2 = []
        self._bar.show_fraction(self._queue.n_done / self._queue.n_requests)

    def _on_progress(self, request: FitRequest, progress: Progress) -> None:
        queue, viewer, channel = self._queue, self._workspace.viewer, request.channel
        self._chi2.append(progress.chi2)
        self._bar.show_fraction((queue.n_done + progress.fraction) / queue.n_requests)
        self._bar.plot.show_history(self._chi2, progress.chi2_floor)
        # The first news may be the last: a fit that ends at once shows no flash of points.
        if len(self._chi2) == 1:
            self.refresh()
        elif self._is_open(channel) and request.settings.method == "genetic":
            self._moving.add(channel)
            source_points.show_moving(viewer, channel, request.index, progress.positions)

    def _on_fitted(self, request: FitRequest, fitted: Fitted) -> None:
        record, drawing = fitted
        self._workspace.history.put(self._change, request.place, record)
        request.channel.drawings["picture", request.key] = drawing
        if self._is_open(request.channel):
            result_layers.show_results(self._workspace.viewer, request.channel)
        self._workspace.redraw_soon([request.channel])

    def _on_failed(self, request: FitRequest, problem: str) -> None:
        self.fail(f"{request.title}: {problem}")

    def _on_queue(self) -> None:
        if not self._queue.busy:
            self._catch_up()
            self._steps.show_result()
        self._workspace.touch()

    def _catch_up(self) -> None:
        moving, self._moving = self._moving, set()
        for channel in moving:
            source_points.end_moving(self._workspace.viewer, channel)
        self._workspace.redraw_soon(list(moving))
