"""The controller: it reads the viewer into the model, and shows the model in the viewer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from napari.layers import Shapes
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QWidget

from napari_suppose.analysis.explain import explain
from napari_suppose.analysis.session import Session
from napari_suppose.plugin import compat
from napari_suppose.plugin.controller.evidence import Evidence
from napari_suppose.plugin.controller.experiment import Experiment
from napari_suppose.plugin.controller.jobs import JobQueue
from napari_suppose.plugin.controller.looking import Looking
from napari_suppose.plugin.controller.objects import ObjectCounts
from napari_suppose.plugin.controller.painter import Painter
from napari_suppose.plugin.controller.regions import Regions
from napari_suppose.plugin.controller.runs import Runs
from napari_suppose.plugin.controller.saving import Saving
from napari_suppose.plugin.controller.setup import Setup
from napari_suppose.plugin.files.reopen import REOPENED
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.channels import acquisitions
from napari_suppose.plugin.layers.kinds import OVER, is_input
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.overlay import follow_image
from napari_suppose.plugin.layers.results import ResultLayers
from napari_suppose.plugin.qt.worker import JobRunner

_OF_THE_LIST = ("inserted", "removed", "moved", "name", "metadata", "axis_labels")
_OF_SHAPES = ("data", "set_data", "highlight", "mode")  # a drag reports `data` only at its ends
_LOOKS = ("contrast_limits", "colormap", "gamma", "opacity", "blending")


class Notice(NamedTuple):
    """Something to tell the user, until they do something else."""

    text: str
    is_error: bool = False


def controller_of(viewer: Any) -> Controller:
    """Return a viewer's controller. It lasts as long as the window, so a dock may be closed."""
    viewer = compat.unwrapped(viewer)
    window = compat.main_window(viewer)
    return window.findChild(Controller) or Controller(viewer, window)


class Controller(QObject):
    """Joins a viewer to its `Session`. Widgets listen to `session.changed`, and call the services.

    The viewer's many events come out as one `refresh`, at the next turn of the event loop.
    """

    def __init__(self, viewer: Any, window: QWidget) -> None:
        super().__init__(window)
        self.viewer, self.session = viewer, Session()
        self.images: list[OpenImage] = []
        self.notice: Notice | None = None
        self.jobs, self.painter = JobQueue(self), Painter(self)
        self.setup, self.regions, self.runs = Setup(self), Regions(self), Runs(self)
        self.looking, self.evidence, self.saving = Looking(self), Evidence(self), Saving(self)
        self.objects, self.experiment = ObjectCounts(self), Experiment(self)
        self._attached = self._serving = False
        self._active: Any = None
        self._notice_about: object = None
        self._soon = QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self.refresh)
        for changed in (self.jobs.changed, self.painter.drew):
            changed.connect(self.refresh_soon)
        self.jobs.failed.connect(self.runs.on_failed)
        self.painter.failed.connect(self.fail)
        viewer.layers.events.connect(self._on_layer_event)
        dims = viewer.dims.events
        for event in (viewer.layers.selection.events.active, dims.point, dims.order, dims.ndisplay):
            event.connect(self.refresh_soon)
        window.installEventFilter(self)

    @property
    def image(self) -> OpenImage | None:
        """The chosen image."""
        return next((each for each in self.images if each.document is self.session.document), None)

    @property
    def busy(self) -> bool:
        """Whether anything is still being worked out or shown."""
        waiting = self._soon.isActive() or self.jobs.current is not None or self.runs.preview.busy
        return waiting or any(runner.busy for runner in self.findChildren(JobRunner))

    def attach(self) -> None:
        """Start following the user, for a dock that has opened."""
        self._attached, self._active = True, None
        self.refresh()

    def detach(self) -> None:
        """Give up all work and tools, for a dock that is closing. The results stay."""
        if self._attached:
            self.runs.set_preview(False)
            self.jobs.drop(lambda _: True)
            self.looking.release()
            self._attached = False
            self.refresh()
            for runner in self.findChildren(JobRunner):
                runner.abandon()

    def serve(self, action: Callable[[], None]) -> None:
        """Carry out a request between a reading of the viewer and an update of it."""
        if self._serving:
            action()
            return
        self.notice = None
        self.refresh(action)

    def refresh(self, action: Callable[[], None] = lambda: None) -> None:
        """Read the viewer, do an action, and bring the layers and the widgets up to date."""
        if self._serving:
            return
        self._soon.stop()
        self._serving, before = True, self.notice
        try:
            for step in (self._read, action, self._read, self._update):
                try:
                    step()
                except Exception as error:
                    self.notice = Notice(explain(error), is_error=True)
        finally:
            self._serving = False
        about = (self.session.document, self.session.key)
        if self.notice is before and self._notice_about not in (None, about):
            self.notice = None
        self._notice_about = about
        self.session.changed.emit()

    def refresh_soon(self, _event: object = None) -> None:
        # Starting the timer again would put it off for as long as a drag goes on.
        if self._attached and not self._soon.isActive():
            self._soon.start(0)

    def say(self, text: str, *, is_error: bool = False) -> None:
        """Tell the user how some work has ended."""
        self.notice, self._notice_about = Notice(text, is_error), None
        self.refresh_soon()

    def fail(self, problem: str) -> None:
        self.say(problem, is_error=True)

    def choose(self, image: OpenImage | None, channel: int | None = None) -> None:
        self.session.choose(image.document if image else None, channel)
        self._active = self.viewer.layers.selection.active

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """Ask before the window closes on results that are not saved."""
        if event is None or event.type() != QEvent.Type.Close or not isinstance(watched, QWidget):
            return False
        self.images = [image for image in self.images if image.read()]
        if self.saving.may_quit(watched):
            self.detach()
            return False
        event.ignore()
        return True

    def _read(self) -> None:
        self.images = [image for image in self.images if image.read()]
        if self._attached:
            self._open_new_images()
            self._follow_selection()
        session = self.session
        session.documents = [image.document for image in self.images]
        if self.image is None:
            self.choose(self.images[-1] if self.images else None)
        if (image := self.image) is None or not self._attached:
            return
        session.choose(image.document, session.channel)
        part = image.of_channel(session.channel).part
        session.channel, session.plane = part.on_show(self.viewer)
        session.selected = image.regions.read(part) or session.selected
        self.setup.hand_out_psfs()

    def _update(self) -> None:
        self.runs.update()
        self.painter.paint(self.images, self.session, draw_more=self._attached)
        if self._attached:
            for service in (self.setup, self.regions, self.looking, self.objects, self.evidence):
                service.update()

    def _open_new_images(self) -> None:
        for layers in acquisitions(self.viewer.layers):
            if not any(image.owner_of(layer) for image in self.images for layer in layers):
                saved = layers[0].metadata.pop(REOPENED, None)
                image = OpenImage(
                    self.viewer, layers, *((saved.slider, saved.document) if saved else ())
                )
                self.images.append(image)
                if saved is not None:
                    self.saving.resume(image, saved)

    def _follow_selection(self) -> None:
        """Clicking an image or a result in napari's list chooses it, and shapes become regions."""
        before, self._active = self._active, self.viewer.layers.selection.active
        if (active := self._active) is None or active is before:
            return None
        for image in self.images:
            if (owner := image.owner_of(active)) is not None:
                # napari selects a file's last channel as it opens, which may be transmitted light.
                part = owner.part
                meant = not part.is_colour and (
                    image is self.image or image.document.is_fluorescence(part.channel)
                )
                return self.choose(image, part.channel if meant else self._first_choice(image))
            if active in image.regions.layers:
                return self.choose(image, self._first_choice(image))
        if is_input(active, Shapes):
            over = (
                each for each in self.images if each.layer.unique_id == active.metadata.get(OVER)
            )
            if (target := next(over, self.image) or next(reversed(self.images), None)) is not None:
                self.choose(target, self._first_choice(target))
                self.regions.adopt(active)
        return None

    def _first_choice(self, image: OpenImage) -> int | None:
        return self.session.channel if image is self.image else None

    def _on_layer_event(self, event: Any) -> None:
        layer, kind = event.sources[0], event.type
        if kind == "removed":
            self._uncover(event.value)
        for image in self.images if kind not in _OF_THE_LIST else ():
            if (owner := image.owner_of(layer)) is not None:
                self._on_own_event(image, owner, layer, kind)
            elif kind in ("paint", "data") and layer in image.regions.labels:
                self.regions.note_edited(layer)
        of_shapes = kind in _OF_SHAPES and isinstance(layer, Shapes)
        if of_shapes or kind in (*_OF_THE_LIST, *placement.TRANSFORM_EVENTS):
            self.refresh_soon()

    def _on_own_event(self, image: OpenImage, owner: ResultLayers, layer: Any, kind: str) -> None:
        is_original = layer is owner.part.layer
        if kind == "visible":
            image.follow_eye(layer)
        elif kind in _LOOKS:
            for each in image.results:
                each.copy_look(kind, layer)
        elif kind in placement.TRANSFORM_EVENTS and is_original:
            follow_image(self.viewer.layers, layer)
        elif kind == "data" and is_original:
            image.document.note_new_pixels()
            self.jobs.drop(lambda job: job.place is not None and job.place[0] is image.document)
            for each in image.results:
                each.note_new_pixels()
        else:
            return
        self.refresh_soon()

    def _uncover(self, removed: Any) -> None:
        """Show an image again, when the result that stood in for it is deleted."""
        for image in self.images:
            if (owner := image.owner_of(removed)) and removed is not owner.part.layer:
                owner.prune()
                if removed.visible and owner.part.layer in self.viewer.layers:
                    placement.set_visible(owner.part.layer, True)
