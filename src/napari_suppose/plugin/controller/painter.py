"""Keeping the result layers up to date. What is slow to draw is drawn in a worker."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from qtpy.QtCore import QObject, Signal

from napari_suppose.analysis.document import Document, Key, View
from napari_suppose.analysis.explain import explain
from napari_suppose.analysis.history import Action
from napari_suppose.analysis.plan import PlannedFit
from napari_suppose.analysis.session import Session
from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result, State
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.layers.drawing import Drawing, Style, draw
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.results import RASTERS, ResultLayers
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner


class Painter(QObject):
    """However fast results come or a slider moves, only the latest state is drawn."""

    drew = Signal()
    failed = Signal(str)

    def __init__(self, owner: QObject) -> None:
        super().__init__(owner)
        self.drawings: WeakKeyDictionary[State, dict[View, tuple[Style, Drawing | None]]]
        self.drawings = WeakKeyDictionary()
        """The last drawing of each result in each view; None if that could not be drawn."""
        self.divider_x: float | None = None
        """Left of this x of the world, the chosen image is shown as it was taken."""
        self.preview: tuple[Key, Drawing] | None = None
        """Shown in place of a region's result while the live preview's region is on the move."""
        self.cloud: tuple[Document, Key, Floats] | None = None
        """The sources of a genetic search that is running."""
        self._shown: dict[tuple[ResultLayers, View], dict[Key, Drawing]] = {}
        self.runner = JobRunner(owner)
        self.runner.failed.connect(self.failed)

    def take(self, image: OpenImage, key: Key, fitted: Fitted, action: Action) -> None:
        """Put a new result into its document, and have it shown."""
        assert fitted.record.result is not None
        self._keep(fitted.record.result, fitted.style, fitted.picture)
        image.document.keep(key, fitted.record, action)
        image.show_results()

    def _keep(self, result: Result, style: Style, drawing: Drawing | None) -> None:
        self.drawings.setdefault(result.state, {})[style.view] = style, drawing

    def paint(self, images: Sequence[OpenImage], session: Session, *, draw_more: bool) -> None:
        """Show the drawings that there are and, if asked, start on those that are missing."""
        before, due = self._shown, []
        self._shown = {at: it for at, it in before.items() if at[0].document in session.documents}
        for image in images:
            document, chosen = image.document, image.document is session.document
            results, create = document.shown(session.settings.method), image.wants_layers
            styles = [image.style(view) for view in RASTERS]
            missing = [
                (result, style)
                for style in sorted(styles, key=lambda style: style.view is not document.view)
                for result in results.values()
                if self._drawn(result, style.view)[0] != style
            ]
            had = [len(each.layers) for each in image.results]
            for each in image.results:
                own = {
                    key: result for key, result in results.items() if each.part.holds(key.channel)
                }
                for style in styles:
                    # Until a result is drawn, its place shows what it showed before.
                    old = before.get((each, style.view), {})
                    drawn = {
                        key: self._drawn(own[key], style.view)[1] or old.get(key) for key in own
                    }
                    self._shown[each, style.view] = {key: it for key, it in drawn.items() if it}
                    self._paint(each, style, chosen, create, bool(results))
                moving = self.cloud[1:] if self.cloud and self.cloud[0] is document else None
                moving = moving if moving and each.part.holds(moving[0].channel) else None
                each.show_sources(own, moving, moving is not None or (create and bool(own)))
            image.wants_layers = create and bool(missing)
            if had != [len(each.layers) for each in image.results] and self.cloud is None:
                image.show(image.visible, document.view)
            due += missing
        if due and draw_more and not self.runner.busy:
            self._draw([each for each in due if each[1] == due[0][1]])

    def _paint(
        self, layers: ResultLayers, style: Style, chosen: bool, create: bool, any_result: bool
    ) -> None:
        drawings, part = dict(self._shown[layers, style.view]), layers.part
        is_picture = style.view is View.PICTURE
        if chosen and is_picture and self.preview and part.holds((key := self.preview[0]).channel):
            drawings = {k: it for k, it in drawings.items() if k[:3] != key[:3]}
            drawings[key] = self.preview[1]
        placed = [(part.index(key.channel, key.plane), each) for key, each in drawings.items()]
        # An RGB image can be hidden only as a whole, so each of its colours needs a picture.
        needed = bool(placed) or (is_picture and part.is_colour and any_result)
        layers.paint(style, placed, self.divider_x if chosen else None, create and needed)

    def _drawn(self, result: Result, view: View) -> tuple[Style | None, Drawing | None]:
        return self.drawings.get(result.state, {}).get(view, (None, None))

    def _draw(self, wanted: list[tuple[Result, Style]]) -> None:
        def work(job: JobHandle) -> list[Drawing | str]:
            return [_attempt(*each) for each in wanted if not job.cancel.is_set()]

        def done(drawings: list[Drawing | str]) -> None:
            for (result, style), drawing in zip(wanted, drawings, strict=True):
                self._keep(result, style, None if isinstance(drawing, str) else drawing)
            for problem in {each for each in drawings if isinstance(each, str)}:
                self.failed.emit(problem)
            self.drew.emit()

        self.runner.start(work, done)


def _attempt(result: Result, style: Style) -> Drawing | str:
    """Return a drawing, or why there is none, so that one failure is not tried for ever."""
    try:
        return draw(result, style)
    except Exception as error:
        return explain(error)


class Fitted(NamedTuple):
    """A new result, with the picture that its worker drew at once."""

    record: RegionRecord
    style: Style
    picture: Drawing


def fit_and_draw(fit: PlannedFit, style: Style, job: JobHandle) -> Fitted:
    """Run a fit as a job."""
    record = fit.run(job.report, job.cancel)
    assert record.result is not None
    return Fitted(record, style, draw(record.result, style))
