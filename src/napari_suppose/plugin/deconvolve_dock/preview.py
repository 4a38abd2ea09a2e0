"""The live preview: a region that is sharp wherever it is dragged, like a magnifying glass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing
from napari_suppose.plugin.deconvolve_dock.fit_request import FitRequest, Fitted
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.qt.worker import JobRunner

LARGEST_PIXELS = 256 * 256
_SURROUNDINGS_SIDE = 256
_REST_MS = 300
"""A region that has not moved for this long, and is no longer held, has been put down."""
_UNNOTICED_SECONDS = 0.1


class Surroundings:
    """One fit of the plane around a region. Cutting a piece from it is quicker than any fit."""

    def __init__(self, owner: QWidget) -> None:
        self.runner = JobRunner(owner)
        self._fitted: tuple[FitRequest, Drawing] | None = None

    def glimpse(self, request: FitRequest) -> Drawing | None:
        """The picture of a region, if it lies within what has been fitted."""
        if self._fitted is None or request.channel.view != "picture":
            return None
        fitted, drawing = self._fitted
        if (_choices(fitted), fitted.style) != (_choices(request), request.style):
            return None
        try:
            region = request.fitted_region
        except SupposeError:
            return None
        inside = region.cut_to(fitted.fitted_region)
        return drawing.cut_to(region) if inside and inside.shape == region.shape else None

    def fit_around(self, request: FitRequest) -> None:
        """Unless there is room already to move the region by its own size in every direction."""
        if self.runner.busy or None in request.index or request.settings.method == "genetic":
            return
        region, shape = request.fitted_region, np.array(request.pixels.shape)
        room = region.grown(region.shape)
        if max(room.shape) > _SURROUNDINGS_SIDE or self.glimpse(
            _in_box(request, *room.start, *room.shape)
        ):
            return
        size = np.minimum(_SURROUNDINGS_SIDE, shape)
        start = np.clip(np.add(region.start, region.stop) // 2 - size // 2, 0, shape - size)
        around = _in_box(request, *start, *size)
        self.runner.start(around.work, partial(self._keep, around))

    def forget(self) -> None:
        self.runner.abandon()
        self._fitted = None

    def _keep(self, request: FitRequest, fitted: Fitted | None) -> None:
        self._fitted = fitted and (request, fitted[1])


def _choices(request: FitRequest) -> object:
    """All that decides a fit, but for its region and that region's own N."""
    return request.channel, request.index, request.psf, replace(request.settings, n_sources=None)


def _in_box(request: FitRequest, *box: int) -> FitRequest:
    settings = replace(request.settings, n_sources=None)
    return replace(request, region=Drawn("", Outline.box(*box)), settings=settings, explore=False)


class Preview(QObject):
    """Fits a region wherever it is now. The places that it passed meanwhile are never fitted."""

    fitted = Signal(object, object)
    glimpsed = Signal(object, object)
    """The request, and a Drawing to show until it has been fitted."""
    failed = Signal(str)

    def __init__(self, owner: QWidget, is_held: Callable[[], bool]) -> None:
        super().__init__(owner)
        self._is_held = is_held
        self._latest: FitRequest | None = None
        self._running: FitRequest | None = None
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)
        self._surroundings = Surroundings(owner)
        self._rest = QTimer(self)
        self._rest.setSingleShot(True)
        self._rest.setInterval(_REST_MS)
        self._rest.timeout.connect(self._on_rest)

    @property
    def busy(self) -> bool:
        return self._runner.busy or self._rest.isActive() or self._surroundings.runner.busy

    def want(self, request: FitRequest) -> None:
        if self._latest is not None and request.repeats(self._latest):
            return
        if self._latest is None and request.changes() == []:
            self._latest = request
            self._prepare(request)
            return
        self._latest = request
        self._rest.start()
        if request.key in request.channel.records and (
            glimpse := self._surroundings.glimpse(request)
        ):
            self._runner.abandon()
            self._running = None
            self.glimpsed.emit(request, glimpse)
        # While the region moves, a quick fit is left to finish, or nothing would ever be shown.
        elif self._running is None or self._running.explore:
            self._start()

    def cancel(self) -> None:
        self._latest = self._running = None
        self._rest.stop()
        self._runner.abandon()
        self._surroundings.forget()

    def _prepare(self, request: FitRequest) -> None:
        if request.channel.view == "picture":
            self._surroundings.fit_around(request)

    def _on_rest(self) -> None:
        if self._is_held():
            self._rest.start()
        elif self._running is None or not (self._latest and self._running.repeats(self._latest)):
            self._start()

    def _start(self) -> None:
        """Only a region that has been put down gets the states for the Detail slider."""
        self._runner.abandon()
        if (latest := self._latest) is not None:
            explore = latest.explore and not self._rest.isActive()
            self._running = request = replace(latest, explore=explore)
            self._runner.start(request.work, partial(self._on_done, request))
            self._runner.give_way(_UNNOTICED_SECONDS)

    def _on_done(self, request: FitRequest, fitted: Fitted | None) -> None:
        self._running, latest = None, self._latest
        if fitted is not None:
            self.fitted.emit(request, fitted)
            self._prepare(request)
        if latest is not None and (
            not request.repeats(latest)
            or (request.explore != latest.explore and not self._rest.isActive())
        ):
            self._start()

    def _on_failed(self, problem: str) -> None:
        failed, self._running = self._running, None
        self.failed.emit(problem)
        if failed is not None and self._latest is not None and not failed.repeats(self._latest):
            self._start()
