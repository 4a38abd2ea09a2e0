"""A table of text that fits a narrow dock, however many rows it has."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, cast

from qtpy.QtCore import (
    QAbstractTableModel,
    QItemSelection,
    QItemSelectionModel,
    QModelIndex,
    QObject,
    QSize,
    Qt,
    Signal,
)
from qtpy.QtGui import QKeyEvent, QMouseEvent
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QSizePolicy, QTableView

from napari_suppose.plugin.qt.widgets import tip

_ROW_HEIGHT = 19
_WIDEST_COLUMN = 110
_ROWS_MEASURED = 30
_ROOT = QModelIndex()


class _Model(QAbstractTableModel):
    """Words a row only when it is shown, since there may be a hundred thousand."""

    edited = Signal(int, str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.headings: list[tuple[str, str]] = []
        self.count = 0
        self.cells: Callable[[int], Sequence[str]] = lambda _: ()
        self.editable = False

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else self.count

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.headings)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        roles: tuple[int, ...] = (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.ToolTipRole)
        if orientation != Qt.Orientation.Horizontal or role not in roles:
            return None
        return self.headings[section][roles.index(role)]

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if role in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole):
            return self.cells(index.row())[index.column()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return f"<p>{html.escape(' · '.join(filter(None, self.cells(index.row()))))}</p>"
        return None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if self.editable and not index.column() else flags

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        if (text := str(value).strip()) != self.data(index):
            self.edited.emit(index.row(), text)
        return True


class TextTable(QTableView):
    """It takes the height that is left over. A row's tooltip has all of it, uncut."""

    picked = Signal(list)
    """The user has selected these rows."""

    def __init__(self, tooltip: str, *, rows: int = 2, editable: bool = False) -> None:
        """Show at least `rows`. If it is `editable`, a double click edits a first cell."""
        super().__init__()
        tip(self, tooltip)
        self._model = _Model(self)
        self._model.editable, self.edited, self._marked = editable, self._model.edited, [-1]
        self.setModel(self._model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setEditTriggers(QAbstractItemView.EditTrigger.DoubleClicked)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setStyleSheet(
            "QTableView, QHeaderView {font-size: 11px} QHeaderView::section {padding: 0 2px}"
        )
        self.setMinimumHeight((rows + 1) * _ROW_HEIGHT + 4)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        down, self._across = self.verticalHeader(), cast(QHeaderView, self.horizontalHeader())
        assert down is not None
        down.hide()
        down.setMinimumSectionSize(_ROW_HEIGHT)
        down.setDefaultSectionSize(_ROW_HEIGHT)
        self._across.setFixedHeight(_ROW_HEIGHT)
        self._across.setHighlightSections(False)
        self._across.setMinimumSectionSize(0)
        self._across.setStretchLastSection(True)
        self._across.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)

    @property
    def selected_rows(self) -> list[int]:
        return sorted({index.row() for index in self.selectedIndexes()})

    def sizeHint(self) -> QSize:
        return QSize(100, self.minimumHeight())

    def show_rows(
        self, headings: Mapping[str, str], count: int, cells: Callable[[int], Sequence[str]]
    ) -> None:
        """Show `count` rows under headings with tooltips. A column with nothing in it is hidden."""
        model = self._model
        resized = (model.headings, model.count) != (list(headings.items()), count)
        if resized:  # a reset scrolls the table, and closes a name that is being edited
            model.beginResetModel()
        model.headings, model.count, model.cells = list(headings.items()), count, cache(cells)
        if resized:
            model.endResetModel()
            self._marked = [-1]
        elif count:
            model.dataChanged.emit(model.index(0, 0), model.index(count - 1, len(headings) - 1))
        self.ensurePolished()
        some = [model.cells(at) for at in range(count - 1, -1, -1 - count // _ROWS_MEASURED)]
        for column, (heading, *texts) in enumerate(zip(headings, *some, strict=True)):
            self.setColumnHidden(column, bool(texts) and not any(texts))
            width = max(self.fontMetrics().horizontalAdvance(text) for text in (heading, *texts))
            self.setColumnWidth(column, min(width + 10, _WIDEST_COLUMN))

    def mark(self, rows: list[int]) -> None:
        """Select rows, without telling of it."""
        selection, last = QItemSelection(), self._model.columnCount() - 1
        for at in rows:
            selection.select(self._model.index(at, 0), self._model.index(at, last))
        if (selector := self.selectionModel()) is not None:
            selector.select(selection, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        if rows and rows != self._marked:
            self.scrollTo(self._model.index(rows[-1], 0))
        self._marked = rows

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        super().mouseReleaseEvent(event)
        self.picked.emit(self.selected_rows)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        before = self.selected_rows
        super().keyPressEvent(event)
        if self.selected_rows != before:
            self.picked.emit(self.selected_rows)
