"""The table of lines, and saving it."""

from __future__ import annotations

from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QAbstractItemView,
    QFileDialog,
    QHeaderView,
    QMessageBox,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_suppose.plugin.qt.text import Note
from napari_suppose.plugin.qt.widgets import tip
from napari_suppose.spectra.analysis import Resolved
from napari_suppose.spectra.exports import Outputs


class LinesPage(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.table = tip(
            QTableWidget(0, len(Resolved.HEADINGS)),
            "A line is listed only if the spectrum cannot be fitted without it. Its share is of "
            "the light in the range, and its spread is the standard deviation of its sources. A "
            "broad line is wider than the response, and may be a blend.",
        )
        self.table.setHorizontalHeaderLabels(Resolved.HEADINGS)
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.table.setMinimumHeight(110)
        across, down = self.table.horizontalHeader(), self.table.verticalHeader()
        if across is not None and down is not None:
            across.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
            across.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
            across.setMinimumSectionSize(40)
            down.setDefaultSectionSize(22)
            down.hide()
        self.warnings = Note()
        self.export = tip(QPushButton("Export…"), "Save the table, the histogram and a plot.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.table, self.warnings, self.export):
            layout.addWidget(widget)
        self.show_lines(None)

    def show_lines(self, resolved: Resolved | None) -> None:
        rows = resolved.rows if resolved else []
        self.table.setRowCount(len(rows))
        for index, row in enumerate(rows):
            for column, text in enumerate(row):
                cell = QTableWidgetItem(text)
                cell.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
                self.table.setItem(index, column, cell)
        self.warnings.warn("\n".join(resolved.warnings) if resolved else "")
        self.export.setEnabled(resolved is not None)

    def ask_where(self, spectrum_name: str) -> tuple[Outputs, bool] | None:
        """Ask for the files to write, and whether they may be replaced. None if called off."""
        folder = QFileDialog.getExistingDirectory(self, "Save the table, histogram and plot in")
        if not folder:
            return None
        outputs = Outputs.named(Path(folder), spectrum_name)
        if not outputs.existing:
            return outputs, False
        # No file is named, because Qt would read a name as HTML.
        question = "This folder holds an earlier export of this spectrum. Replace it?"
        agreed = QMessageBox.question(self, "Replace files", question)
        return (outputs, True) if agreed == QMessageBox.StandardButton.Yes else None
