"""Run, Stop and Estimate N."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import WHOLE, Key, Pending, View
from napari_suppose.analysis.history import Action
from napari_suppose.analysis.plan import PlannedFit
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Progress
from napari_suppose.plugin.controller.jobs import Job
from napari_suppose.plugin.controller.painter import Fitted, fit_and_draw
from napari_suppose.plugin.controller.preview import Preview
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.qt.worker import JobHandle

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller


class Runs(Service):
    """Queues fits, follows their progress, and keeps what they give."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.preview = Preview(controller)
        self.chi2: list[float] = []
        """The course of the fit that is running."""
        self.chi2_floor = 1.0
        self._action = Action("Run")

    @request
    def run(self) -> None:
        """Fit the selected regions."""
        self._queue(self._plan(self.session.chosen_regions))

    @request
    def run_all(self) -> None:
        """Fit every region that is drawn."""
        regions = self.session.regions
        self._queue(self._plan([region for region in regions if region != WHOLE] or regions))

    @request
    def try_other_details(self) -> None:
        self._queue(self.session.plan_details())

    @request
    def estimate_n(self) -> None:
        """Make a trial fit of each selected region, and fill in the N of the chosen method."""
        document = self.session.ready()
        self._check_view()

        def done(key: Key, fit: PlannedFit, estimate: Estimate) -> None:
            region = document.regions.get(key.region)
            if region is not None and region.outline == fit.record.outline:
                document.estimates[key.region, key.channel] = estimate
                if count := estimate.n_for(key.method):
                    document.n_sources[key.region, key.channel, key.method] = count

        for key in map(self.session.key_of, self.session.chosen_regions):
            fit = document.plan(key, self.session.settings_for(key.method))
            work = partial(_estimate, fit)
            self.controller.jobs.add(Job("Making a trial fit", work, partial(done, key, fit)))

    @request
    def stop(self) -> None:
        self.controller.objects.counting = False
        self.controller.jobs.stop()

    @request
    def set_preview(self, on: bool) -> None:
        if on:
            self.controller.regions.take_lens()
        self.preview.switch(on)

    def update(self) -> None:
        """Give up the fits of what is gone, and note in the model which rows are waiting."""
        jobs, documents = self.controller.jobs, self.session.documents

        def is_gone(job: Job) -> bool:
            if job.place is None:
                return False
            document, key = job.place
            return document not in documents or key.region not in document.regions

        jobs.drop(is_gone)
        for document in documents:
            document.pending = {k: p for k, p in document.pending.items() if p.state == "failed"}
        for job in (*jobs.waiting, jobs.current):
            if job is not None and job.place is not None:
                job.place[0].pending[job.place[1]] = Pending(
                    "running" if job is jobs.current else "queued"
                )
        cloud, current = self.controller.painter.cloud, jobs.current
        if cloud is not None and (current is None or current.place != cloud[:2]):
            self.controller.painter.cloud = None
            for image in self.controller.images:
                if image.document is cloud[0]:
                    image.show(image.visible, image.document.view)
        if current is None:
            self.chi2 = []
        self.preview.update()

    def on_failed(self, job: Job | None, problem: str) -> None:
        self.controller.objects.counting = False
        if job is not None and job.place is not None:
            document, key = job.place
            if key.region in document.regions:
                document.pending[key] = Pending("failed", problem)
                problem = f"{naming.title(document, key)}: {problem}"
        self.controller.fail(problem)

    def _check_view(self) -> None:
        if not self.document.in_3d:
            placement.check_view(self.viewer)

    def _plan(self, regions: list[int]) -> dict[Key, PlannedFit]:
        fits = self.session.plan(regions)
        self._check_view()
        return fits

    def _queue(self, fits: dict[Key, PlannedFit]) -> None:
        image, jobs = self.image, self.controller.jobs
        if jobs.current is None:
            self._action = Action("Run")
        running = jobs.current and jobs.current.fit
        jobs.add(
            *(
                Job(
                    f"Running {naming.title(image.document, key)}",
                    partial(fit_and_draw, fit, image.style(View.PICTURE)),
                    partial(self._keep, image, key),
                    partial(self._on_progress, image, key),
                    keeps_best=True,
                    place=(image.document, key),
                    fit=fit,
                )
                for key, fit in fits.items()
                if not (running and fit.repeats(running) and running.explore >= fit.explore)
            )
        )

    def _keep(self, image: OpenImage, key: Key, fitted: Fitted) -> None:
        self.chi2 = []
        self.controller.painter.take(image, key, fitted, self._action)

    def _on_progress(self, image: OpenImage, key: Key, progress: Progress) -> float:
        painter = self.controller.painter
        self.chi2, self.chi2_floor = [*self.chi2, progress.chi2], progress.chi2_floor
        if key.method == "genetic" and image in self.controller.images and image.read():
            first, painter.cloud = painter.cloud is None, (image.document, key, progress.positions)
            painter.paint([image], self.session, draw_more=False)
            if first:
                image.show(image.visible, View.SOURCES)
        return progress.fraction


def _estimate(fit: PlannedFit, _job: JobHandle) -> Estimate:
    return fit.estimate()
