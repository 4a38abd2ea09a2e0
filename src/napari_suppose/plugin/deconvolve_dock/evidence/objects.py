"""The step that counts and measures the objects of a result: a labels layer, a table, a CSV."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QModelIndex

from napari_suppose.io.export.tables import place_columns, save_table
from napari_suppose.plugin.deconvolve_dock.evidence import overlays
from napari_suppose.plugin.deconvolve_dock.evidence.object_table import ObjectTable
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Subject
from napari_suppose.plugin.qt.canvas import remove_later
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.widgets import Note, Step, button, tip
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.quality.objects import Objects, find_objects
from napari_suppose.report import wording


class ObjectsStep(Step):
    """What it shows is always of the result on show: it is cleared when that changes."""

    def __init__(self, viewer: Any, current: Callable[[], Subject | None]) -> None:
        super().__init__(1, "Objects")
        self._viewer, self._current = viewer, current
        self.objects: Objects | None = None
        self.layer: Any = None
        self._of: Subject | None = None
        self.runner = JobRunner(self)
        self.find_button = button(
            "Find objects",
            "Counts the spots and bodies that stand out from the noise, and measures each.",
            self.find,
        )
        self.save_button = button("Save CSV…", "A row for each object.", self._ask_where)
        self.summary = Note()
        self.table = tip(ObjectTable(), "Click a row to see that object alone, and again for all.")
        self.table.clicked.connect(self._go_to)
        self.add(self.find_button, self.save_button)
        self.add(self.summary)
        self.add(self.table)
        self.runner.failed.connect(self._fail)
        self.runner.busy_changed.connect(self._enable)
        self._say("")

    def refresh(self) -> None:
        """Follow the dock: forget the objects of another result, or of another pixel size."""
        if self._of is not None and _key(self._of) != _key(self._current()):
            self.runner.abandon()
            self._remove_layer()
            self._of = self.objects = None
            self._say("")
        self._enable()

    def find(self) -> None:  # type: ignore[override]
        if (subject := self._current()) is None:
            return
        if self.objects and self.layer in self._viewer.layers:
            self._show_all()
            return
        result, sizes = subject.result, (subject.pixel_size_nm, subject.z_step_nm)
        if self.runner.start(lambda _: find_objects(result, *sizes), self._show):
            self._of = subject
            self._say("Finding objects…")

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        if (objects := self.objects) is None or (subject := self._current()) is None:
            return
        place = (
            {"region": subject.name} if subject.record is None else place_columns(subject.record)
        )

        def work(_job: object) -> None:
            rows = (place | row for row in objects.rows())
            save_table(rows, path, columns=[*place, *objects.columns], overwrite=overwrite)

        said = f"{wording.objects_sentence(objects)} Saved {path}"
        self.runner.start(work, lambda _: self._say(said))

    def _ask_where(self) -> None:
        if (subject := self._current()) is not None:
            stem = f"{subject.stem} objects"
            if answer := ask_where(self, "Save objects", subject.folder, stem, [".csv"]):
                self.save(answer[0], overwrite=answer[1])

    def _show(self, objects: Objects) -> None:
        self.objects = objects
        self.table.show_objects(objects)
        self._remove_layer()
        if len(objects) and (subject := self._current()) is not None:
            self._overlay = overlays.objects(objects)
            self.layer = subject.show(self._overlay)
        self._say(wording.objects_sentence(objects))

    def _show_all(self) -> None:
        self.table.clearSelection()
        self.layer.show_selected_label, self.layer.visible = False, True

    def _go_to(self, index: QModelIndex) -> None:
        """Label one object alone, in the middle of the view and on its plane."""
        if self.objects is None or self.layer is None or self.layer not in self._viewer.layers:
            return
        if self.layer.show_selected_label and self.layer.selected_label == index.row() + 1:
            self._show_all()
            return
        labels, dims = self._overlay.picture, self._viewer.dims
        bins = (self.objects.positions[index.row()] - labels.origin) / labels.sides
        shape = self.layer.data.shape
        # The layer has an axis of one sample for each that the result lacks, wherever that lies.
        flat = np.ravel_multi_index(np.rint(bins).astype(int), labels.data.shape, mode="clip")
        world = self.layer.data_to_world(np.unravel_index(flat, shape))
        point = [*dims.point[: dims.ndim - len(world)], *world]
        dims.point = point
        self._viewer.scene.camera.center = [point[axis] for axis in dims.displayed]
        self.layer.selected_label = index.row() + 1
        self.layer.show_selected_label = self.layer.visible = True

    def _remove_layer(self) -> None:
        if self.layer is not None:
            remove_later(self._viewer, self.layer)
        self.layer = None

    def _say(self, text: str) -> None:
        self.summary.say(text)
        self.show_row(self.table, bool(self.objects))
        self._enable()

    def _fail(self, text: str) -> None:
        self._say(text)
        self.summary.fail(text)

    def _enable(self) -> None:
        self.find_button.setEnabled(self._current() is not None and not self.runner.busy)
        self.save_button.setEnabled(self.objects is not None and not self.runner.busy)


def _key(subject: Subject | None) -> object:
    return subject and (subject.result.state, subject.pixel_size_nm, subject.z_step_nm)
