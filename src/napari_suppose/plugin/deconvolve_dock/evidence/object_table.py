"""The table of objects, made to fit a narrow dock: units in the headings, z on a second line."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView

from napari_suppose.quality.objects import Objects
from napari_suppose.report import wording

_LINES_SHOWN = 8
_ROWS_MEASURED = 200
_PADDING = 8
_LARGEST_IN_FULL = 1e7
_ROOT = QModelIndex()
_MEANINGS = (
    "Its number in the layer and in the CSV, the brightest first.",
    "Its total light above its surroundings, in the image's counts.",
    'Its diameter at half maximum. "Under" means too small to tell from a point.',
    "The distance to the nearest other object, from centre to centre.",
    "From the image's top left corner.",
)


class _Rows(QAbstractTableModel):
    """Cells are worded when they are shown, since there may be a hundred thousand rows."""

    def __init__(self, objects: Objects) -> None:
        super().__init__()
        self._objects, unit = objects, objects.unit
        self._places = objects.places / (1000 if unit == "nm" else 1)
        self._decimals = 2 if unit == "nm" and self._places.max(initial=0) < 100 else 1
        place = f"x, y\n{'µm' if unit == 'nm' else unit}"
        self._headings = ["#\n", "Brightness\n", f"Size\n{unit}", f"Nearest\n{unit}", place]

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._objects)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._headings)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        texts: dict[int, str] = {
            Qt.ItemDataRole.DisplayRole: self._headings[section],
            Qt.ItemDataRole.ToolTipRole: _MEANINGS[section],
        }
        return texts.get(role)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if role not in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.ToolTipRole):
            return None
        objects, row = self._objects, index.row()
        light, nearest = objects.brightness[row], objects.nearest[row]
        sizes = zip(objects.sizes[row], objects.unresolved[row], strict=True)
        x, y, *z = (f"{at:.{self._decimals}f}" for at in self._places[row])
        return [
            str(row + 1),
            f"{light:,.0f}" if 100 <= light < _LARGEST_IN_FULL else f"{light:.3g}",
            "\nz ".join(wording.size(size, under, "").strip() for size, under in sizes),
            "" if np.isnan(nearest) else wording.amount(nearest, "").strip(),
            "\nz ".join([f"{x}, {y}", *z]),
        ][index.column()]


class ObjectTable(QTableView):
    def __init__(self) -> None:
        super().__init__()
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWordWrap(False)
        self.setShowGrid(False)
        self.setStyleSheet(
            "QTableView, QHeaderView {font-size: 11px} QHeaderView::section {padding: 0 2px}"
        )
        rows, columns = self.verticalHeader(), self.horizontalHeader()
        assert rows is not None
        assert columns is not None
        self._rows, self._columns = rows, columns
        rows.hide()
        rows.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        rows.setMinimumSectionSize(0)
        columns.setHighlightSections(False)
        columns.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        columns.setMinimumSectionSize(0)

    def show_objects(self, objects: Objects) -> None:
        self._model = _Rows(objects)
        self.setModel(self._model)
        self.ensurePolished()
        lines = objects.sizes.shape[1]
        height = lines * self.fontMetrics().lineSpacing() + 4
        self._rows.setDefaultSectionSize(height)
        *narrow, last = range(self._model.columnCount())
        for column in narrow:
            self.setColumnWidth(column, self._width_of(column))
        self._columns.setSectionResizeMode(last, QHeaderView.ResizeMode.Stretch)
        shown = min(len(objects), _LINES_SHOWN // lines)
        self.setFixedHeight(self._columns.sizeHint().height() + shown * height + 4)

    def _width_of(self, column: int) -> int:
        """Qt's own would leave room in each heading for an arrow."""
        model, count = self._model, self._model.rowCount()
        rows = range(count - 1, -1, -1 - count // _ROWS_MEASURED)
        texts = [model.headerData(column, Qt.Orientation.Horizontal)]
        texts += [model.data(model.index(row, column)) for row in rows]
        return max(self.fontMetrics().size(0, text).width() for text in texts) + _PADDING
