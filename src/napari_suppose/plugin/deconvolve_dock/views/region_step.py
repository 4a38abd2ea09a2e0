"""Step 3: drawing regions, and their table."""

from __future__ import annotations

import html
from collections.abc import Mapping
from functools import partial
from typing import Any

from qtpy.QtCore import (
    QAbstractTableModel,
    QItemSelection,
    QItemSelectionModel,
    QModelIndex,
    QSignalBlocker,
    Qt,
    Signal,
)
from qtpy.QtWidgets import QAbstractItemView, QCheckBox, QHeaderView, QLabel, QTableView

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.deconvolve_dock import editing
from napari_suppose.plugin.deconvolve_dock.channel import WHOLE_IMAGE
from napari_suppose.plugin.deconvolve_dock.fit_request import Place
from napari_suppose.plugin.deconvolve_dock.table import COLUMNS, Pending, Row, rows_of
from napari_suppose.plugin.deconvolve_dock.views.planes import plane_box
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.widgets import Step, button, show_value, tip

_TOOLS = {
    "Rectangle": ("add_rectangle", "Drag over the image to draw a region."),
    "Ellipse": ("add_ellipse", "Drag over the image to draw a region."),
    "Polygon": ("add_polygon", "Click each corner, and double-click the last."),
    "Move": ("select", "Drag a region, or its handles to resize or turn it."),
}
_ROW_HEIGHT = 20
_MOST_ROWS = 4
_WIDEST_COLUMN = 120
_TOP = QModelIndex()


class _Rows(QAbstractTableModel):
    renamed = Signal(str, str)

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Row] = []

    def show(self, rows: list[Row]) -> None:
        """Without a reset, which would scroll the table and close a name that is being edited."""
        old, new = len(self.rows), len(rows)
        if new > old:
            self.beginInsertRows(_TOP, old, new - 1)
            self.rows = rows
            self.endInsertRows()
        elif new < old:
            self.beginRemoveRows(_TOP, new, old - 1)
            self.rows = rows
            self.endRemoveRows()
        self.rows = rows
        if rows:
            self.dataChanged.emit(self.index(0, 0), self.index(new - 1, len(COLUMNS) - 1))

    def rowCount(self, parent: QModelIndex = _TOP) -> int:
        return 0 if parent.isValid() else len(self.rows)

    def columnCount(self, parent: QModelIndex = _TOP) -> int:
        return len(COLUMNS)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        title, tooltip = list(COLUMNS.items())[section % len(COLUMNS)]
        shown: dict[int, str] = {
            Qt.ItemDataRole.DisplayRole: title,
            Qt.ItemDataRole.ToolTipRole: tooltip,
        }
        return shown.get(role)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        row = self.rows[index.row()]
        if role in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole):
            return row.cells[index.column()]
        if role == Qt.ItemDataRole.ToolTipRole:
            result = row.record and row.record.result
            said = [f"Fitted in {result.seconds:.2g} s.", *result.warnings] if result else []
            lines = [f"{row.region.name}: {row.where}", row.problem, *said]
            return "".join(f"<p>{html.escape(line)}</p>" for line in lines if line)
        return None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        named = index.column() == 0 and self.rows[index.row()].region.outline is not None
        return flags | Qt.ItemFlag.ItemIsEditable if named else flags

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        old, new = self.rows[index.row()].region.name, str(value).strip()
        if new != old:
            self.renamed.emit(old, new)
        return True


class _Table(QTableView):
    def sizeHintForColumn(self, column: int) -> int:
        """A long "Where" must leave room for the region's name. The tooltip has it whole."""
        return min(super().sizeHintForColumn(column), _WIDEST_COLUMN)


class RegionStep(Step):
    failed = Signal(str)

    def __init__(self, workspace: Workspace, pending: Mapping[Place, Pending]) -> None:
        super().__init__(3, "Regions")
        self._workspace, self._pending = workspace, pending
        self._marked: list[int] = []
        self._marking = False
        self._picked: tuple[object, list[Place]] = (None, [])
        """What was on show when the user selected several rows, and those rows."""
        self.tools = {
            name: button(name, tooltip, partial(workspace.start_drawing, mode))
            for name, (mode, tooltip) in _TOOLS.items()
        }
        self.whole_button = button(
            "Whole", "Choose the whole image.", partial(workspace.choose, [WHOLE_IMAGE])
        )
        self.remove_button = button(
            "Remove", "Remove the selected rows. A region goes with its last result.", self._remove
        )
        self.undo_button = button("Undo", "", partial(editing.undo, workspace))
        self.z_first = plane_box("The first plane of the selected regions.")
        self.z_last = plane_box("Their last plane.")
        self.preview = tip(
            QCheckBox("Live preview"),
            "While you drag or resize a region it is fitted again, like a magnifying glass.",
        )
        self._model = _Rows()
        self.table = tip(_Table(), "Click a row to go there. Ctrl-click to select several.")
        self._model.setParent(self.table)
        self._build_table()
        self.add(*self.tools.values())
        self.add(self.table)
        self._z_row = self.add(
            QLabel("Planes of this region"), self.z_first, QLabel("to"), self.z_last
        )
        self.add(self.preview, self.whole_button, self.remove_button, self.undo_button)
        if (layout := self._z_row.layout()) is not None:
            layout.setAlignment(Qt.AlignmentFlag.AlignLeft)
        self.z_first.valueChanged.connect(self._on_z_first)
        self.z_last.valueChanged.connect(self._on_z_last)
        self._model.renamed.connect(self._rename)
        workspace.changed.connect(self.refresh)

    def _build_table(self) -> None:
        table = self.table
        table.setModel(self._model)
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        table.setEditTriggers(QAbstractItemView.EditTrigger.DoubleClicked)
        table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        table.setShowGrid(False)
        table.setWordWrap(False)
        table.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        rows, columns, selection = (
            table.verticalHeader(),
            table.horizontalHeader(),
            table.selectionModel(),
        )
        assert rows is not None
        assert columns is not None
        assert selection is not None
        rows.hide()
        rows.setMinimumSectionSize(_ROW_HEIGHT)
        rows.setDefaultSectionSize(_ROW_HEIGHT)
        columns.setFixedHeight(_ROW_HEIGHT)
        columns.setHighlightSections(False)
        columns.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
        columns.setMinimumSectionSize(30)
        columns.setResizeContentsPrecision(0)
        columns.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        columns.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self._selection = selection
        selection.selectionChanged.connect(self._on_selected)
        table.clicked.connect(self._on_selected)

    @property
    def rows(self) -> list[Row]:
        return self._model.rows

    @property
    def current_row(self) -> Row | None:
        """That of the last selected region, on the plane on show."""
        workspace = self._workspace
        place = (workspace.channel, workspace.key)
        return next((row for row in self.rows if row.place == place), None)

    @property
    def tool_advice(self) -> str | None:
        """How to use the tool that the user holds, if it is one that draws."""
        shapes = self._workspace.shapes
        drawing = {mode: text for mode, text in _TOOLS.values() if mode.startswith("add")}
        return None if shapes is None else drawing.get(shapes.mode)

    def refresh(self) -> None:
        workspace = self._workspace
        channel = workspace.channel
        self.setEnabled(channel is not None)
        places = [(channel, (r.name, workspace.index_of(r))) for r in workspace.regions if channel]
        rows = rows_of(
            workspace.family, workspace.regions, places, workspace.settings, self._pending
        )
        selected = [place for place in places if place[1][0] in workspace.chosen]
        if self._picked[0] == self._on_show:
            selected = self._picked[1]
        else:
            self._picked = (None, [])
        marked = [at for at, row in enumerate(rows) if row.place in selected]
        last = workspace.history.last
        self.undo_button.setEnabled(last is not None)
        tip(self.undo_button, f"Take back {last.name if last else 'a removal or a run'}.")
        self._show_z_range()
        selection = QItemSelection()
        self._marking = True
        self._model.show(rows)
        self.table.setFixedHeight((1 + min(max(len(rows), 2), _MOST_ROWS)) * _ROW_HEIGHT + 4)
        for at in marked:
            selection.select(self._model.index(at, 0), self._model.index(at, len(COLUMNS) - 1))
        self._selection.select(selection, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        self._marking = False
        if marked and marked != self._marked:
            self.table.scrollTo(self._model.index(marked[-1], 0))
        self._marked = marked

    def _on_selected(self) -> None:
        if self._marking:
            return
        rows = [self.rows[index.row()] for index in self._selection.selectedRows()]
        self._picked = (None, [])
        if len(rows) == 1:
            self._workspace.go_to(rows[0].channel, rows[0].region.name, rows[0].index)
            return
        self._workspace.choose(list(dict.fromkeys(row.region.name for row in rows)))
        if rows:
            self._picked = (self._on_show, [row.place for row in rows])
            self.refresh()

    @property
    def _on_show(self) -> object:
        return self._workspace.channel, self._workspace.index, tuple(self._workspace.chosen)

    def _remove(self) -> None:
        self._workspace.refresh()
        places = [self.rows[at].place for at in self._marked]
        self._picked = (None, [])
        # It would fit the region again at once.
        self.preview.setChecked(False)
        try:
            editing.remove(self._workspace, places)
        except SupposeError as error:
            self.failed.emit(str(error))

    def _show_z_range(self) -> None:
        channel, index = self._workspace.channel, self._workspace.index
        z_range = channel.z_range(self._workspace.region.name, index) if channel else None
        self.show_row(self._z_row, z_range is not None)
        if channel is not None and z_range is not None:
            depth = channel.stack_shape[index.index(None)]
            for box, value in ((self.z_first, z_range[0] + 1), (self.z_last, z_range[1])):
                if (box.minimum(), box.maximum()) != (1, depth):
                    with QSignalBlocker(box):
                        box.setRange(1, depth)
                show_value(box, value)

    def _on_z_first(self, first: int) -> None:
        self._set_z_range(first, max(first, self.z_last.value()))

    def _on_z_last(self, last: int) -> None:
        self._set_z_range(min(self.z_first.value(), last), last)

    def _set_z_range(self, first: int, last: int) -> None:
        for channel in self._workspace.family:
            channel.z_ranges |= dict.fromkeys(self._workspace.chosen, (first - 1, last))
        self._workspace.touch()

    def _rename(self, old: str, new: str) -> None:
        if any(each.state != "failed" for each in self._pending.values()):
            self.failed.emit("Wait for the run to end before you rename a region.")
            return
        try:
            editing.rename(self._workspace, old, new)
        except SupposeError as error:
            self.failed.emit(str(error))
