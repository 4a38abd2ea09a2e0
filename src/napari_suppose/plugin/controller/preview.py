"""The live preview: a region that is sharp wherever it is dragged, like a magnifying glass."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from qtpy.QtCore import QTimer

from napari_suppose.analysis.document import WHOLE, Key, View
from napari_suppose.analysis.history import Action
from napari_suppose.analysis.plan import PlannedFit
from napari_suppose.analysis.session import QUICK_PIXELS
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import Outline
from napari_suppose.geometry.region import Region
from napari_suppose.plugin import compat
from napari_suppose.plugin.controller.painter import Fitted, fit_and_draw
from napari_suppose.plugin.controller.requests import Service
from napari_suppose.plugin.layers.drawing import Drawing
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.qt.worker import JobRunner

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller

LARGEST_PIXELS = 256 * 256
_SURROUNDINGS_SIDE = 256
_REST_MS = 300
"""A region that has not moved for this long, and is no longer held, has been put down."""


class Preview(Service):
    """Fits the selected region where it is now. The places that it passed are never fitted.

    While it moves in a plane, it shows pieces of one fit of its surroundings, which is quicker.
    """

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.on = False
        self._action = Action("the live preview")
        self._latest: PlannedFit | None = None
        """The fit of the region where it was last seen."""
        self._tried: PlannedFit | None = None
        self._around: tuple[PlannedFit, Fitted] | None = None
        self._runner, self._around_runner = JobRunner(controller), JobRunner(controller)
        self._runner.failed.connect(controller.fail)
        self._rest = QTimer(controller)
        self._rest.setSingleShot(True)
        self._rest.setInterval(_REST_MS)
        self._rest.timeout.connect(controller.refresh_soon)

    @property
    def busy(self) -> bool:
        return self._rest.isActive()

    def switch(self, on: bool) -> None:
        self.on, self._action = on, Action("the live preview")

    def update(self) -> None:
        controller, key = self.controller, self.session.key
        controller.painter.preview = None
        if not self.on or key is None or key.region == WHOLE or controller.jobs.current is not None:
            self._end()
            return
        image, settings = self.image, self.session.settings_for(key.method)
        fit = self.session.ready().plan(key, settings)
        if fit.size > LARGEST_PIXELS:
            self._end()
            raise SupposeError("This region is too large for the live preview. Press Run.")
        moved = self._latest is not None and not fit.repeats(self._latest)
        if moved or any(map(compat.is_held, image.regions.shapes)):
            self._rest.start()
        self._latest, moving = fit, self._rest.isActive()
        fit = replace(
            fit, explore=not moving and None not in key.plane and fit.size <= QUICK_PIXELS
        )
        result = image.document.result(key)
        if result is not None and not image.document.changes(key, settings):
            self._fit_surroundings(fit)
            if not fit.explore or len(result.states) > 1:
                return
        elif result is not None and (piece := self._piece(fit)) is not None:
            controller.painter.preview = key, piece
            if moving:
                return
        tried = self._tried and fit.repeats(self._tried) and self._tried.explore >= fit.explore
        # While the region moves, a quick fit is left to finish, or nothing would ever be shown.
        if not tried and not (self._runner.busy and self._tried and not self._tried.explore):
            self._tried = fit
            self._runner.abandon()
            work = partial(fit_and_draw, fit, image.style(View.PICTURE))
            self._runner.start(work, partial(self._keep, image, key))

    def _keep(self, image: OpenImage, key: Key, fitted: Fitted) -> None:
        self.controller.painter.take(image, key, fitted, self._action)
        self.controller.refresh_soon()

    def _end(self) -> None:
        self._latest = self._tried = self._around = None
        self._rest.stop()
        self._runner.abandon()
        self._around_runner.abandon()

    def _piece(self, fit: PlannedFit) -> Drawing | None:
        """Return the picture of a region, if it lies within the surroundings that are fitted."""
        if self._around is None or self.document.view is not View.PICTURE:
            return None
        around, fitted = self._around
        alike = _in_box(fit, around.region).repeats(around)
        if not alike or fitted.style != self.image.style(View.PICTURE):
            return None
        try:
            region = fit.region
        except SupposeError:  # dragged off the image
            return None
        inside = region.cut_to(around.region)
        return fitted.picture.cut_to(region) if inside and inside.shape == region.shape else None

    def _fit_surroundings(self, fit: PlannedFit) -> None:
        """Fit around a region, unless it can already move by its own size in every direction."""
        if self._around_runner.busy or fit.record.z_range or fit.settings.method == "genetic":
            return
        region, shape = fit.region, np.array(fit.pixels.shape)
        room = region.grown(region.shape)
        pictured = self.document.view is View.PICTURE
        if not pictured or max(room.shape) > _SURROUNDINGS_SIDE or self._piece(_in_box(fit, room)):
            return
        size = np.minimum(_SURROUNDINGS_SIDE, shape)
        start = np.clip(np.add(region.start, region.stop) // 2 - size // 2, 0, shape - size)
        around = _in_box(fit, Region(tuple(start), tuple(size)))
        work = partial(fit_and_draw, around, self.image.style(View.PICTURE))
        self._around_runner.start(work, partial(self._keep_surroundings, around))

    def _keep_surroundings(self, around: PlannedFit, fitted: Fitted) -> None:
        self._around = around, fitted


def _in_box(fit: PlannedFit, box: Region) -> PlannedFit:
    record = replace(fit.record, outline=Outline.box(*box.start, *box.shape))
    return replace(
        fit, record=record, settings=replace(fit.settings, n_sources=None), explore=False
    )
