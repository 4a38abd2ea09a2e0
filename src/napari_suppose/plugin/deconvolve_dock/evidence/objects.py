"""The step that counts and measures the objects of a result: a labels layer, a table, a CSV."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView

from napari_suppose.io.export.tables import place_columns, save_table
from napari_suppose.plugin.deconvolve_dock.evidence import overlays
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Subject
from napari_suppose.plugin.qt.canvas import remove_later
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.widgets import Message, Step, button
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.quality.objects import Objects, find_objects
from napari_suppose.report import wording

_ROW_HEIGHT, _ROWS_SHOWN = 20, 6
_LARGEST_IN_FULL = 1e7
_ROOT = QModelIndex()


class _ObjectTable(QAbstractTableModel):
    """Cells are worded when they are shown, since there may be a hundred thousand rows."""

    def __init__(self, objects: Objects) -> None:
        super().__init__()
        self._objects = objects
        places = [f"{axis}, {objects.unit}" for axis in "xyz"[: len(objects.voxel)]]
        self._places = objects.places
        sizes = ["Size", "Size z"][: objects.sizes.shape[1]]
        self._headings = ["Brightness", *sizes, "Nearest", *places]

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._objects)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._headings)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        return self._headings[section] if orientation == Qt.Orientation.Horizontal else section + 1

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        objects, row = self._objects, index.row()
        light, nearest, unit = objects.brightness[row], objects.nearest[row], objects.unit
        sizes = zip(objects.sizes[row], objects.unresolved[row], strict=True)
        return [
            f"{light:,.0f}" if 100 <= light < _LARGEST_IN_FULL else f"{light:.3g}",
            *(wording.size(size, unresolved, unit) for size, unresolved in sizes),
            "" if np.isnan(nearest) else wording.amount(nearest, unit),
            *(f"{at:.{0 if unit == 'nm' else 1}f}" for at in self._places[row]),
        ][index.column()]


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
        self.summary, self.table = Message(), QTableView()
        self.table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.setWordWrap(False)
        self.table.setToolTip(
            "<p>Brightness is an object's total light above its surroundings, in the image's "
            "counts. Size is its diameter at half maximum. Click a row to go to it.</p>"
        )
        self.table.clicked.connect(self._go_to)
        if (rows := self.table.verticalHeader()) is not None:
            rows.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
            rows.setMinimumSectionSize(_ROW_HEIGHT)
            rows.setDefaultSectionSize(_ROW_HEIGHT)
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
            self.layer.visible = True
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
        self.objects, self._model = objects, _ObjectTable(objects)
        self.table.setModel(self._model)
        self.table.resizeColumnsToContents()
        self.table.setFixedHeight(_ROW_HEIGHT * (min(len(objects), _ROWS_SHOWN) + 2) + 8)
        self._remove_layer()
        if len(objects) and (subject := self._current()) is not None:
            self._overlay = overlays.objects(objects)
            self.layer = subject.show(self._overlay)
        self._say(wording.objects_sentence(objects))

    def _go_to(self, index: QModelIndex) -> None:
        """Bring an object to the middle of the view, and its plane on show."""
        if self.objects is None or self.layer is None or self.layer not in self._viewer.layers:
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

    def _remove_layer(self) -> None:
        if self.layer is not None:
            remove_later(self._viewer, self.layer)
        self.layer = None

    def _say(self, text: str) -> None:
        self.summary.say(text)
        self.show_row(self.summary, bool(text))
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
