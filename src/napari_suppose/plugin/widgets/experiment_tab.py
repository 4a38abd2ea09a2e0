"""The tab for a whole experiment: two colours, a folder, its groups, and their plot."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QLineEdit,
    QMessageBox,
    QWidget,
)

from napari_suppose.analysis.tables import FILES, title_of
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.controller.experiment import Experiment
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.table import TextTable
from napari_suppose.plugin.qt.widgets import (
    Column,
    Step,
    button,
    narrow,
    number_box,
    show_items,
    show_value,
    tip,
)

_MOST_CHANNELS = 4
_JITTER = 0.28


def ask_to_save_tables(parent: QWidget, controller: Controller, measure_first: bool) -> None:
    """Ask for a folder, and write there the tables on show, or new ones of the open images."""
    start = str(controller.saving.folder or "")
    if not (chosen := QFileDialog.getExistingDirectory(parent, "Save the tables in", start)):
        return
    taken = any((Path(chosen) / name).exists() for name in FILES.values())
    question = "This folder holds tables already. Replace them?"
    if (
        taken
        and QMessageBox.question(parent, "Replace", question) != QMessageBox.StandardButton.Yes
    ):
        return
    save = partial(controller.experiment.save_tables, Path(chosen), taken)
    if measure_first:
        controller.experiment.measure_open_images(save)
    else:
        save()


class PathChoice(QWidget):
    """The name of a file or a folder, with buttons to choose it and to do without."""

    chosen = Signal(object)

    def __init__(self, title: str, without: str, tooltip: str, *, is_folder: bool) -> None:
        super().__init__()
        self._title, self._is_folder, self._path = title, is_folder, cast("Path | None", None)
        self.name = tip(QLineEdit(), tooltip)
        self.name.setReadOnly(True)
        self.name.setPlaceholderText(without)
        self.open = button("Choose…", tooltip, self._ask)
        self.remove = button("✕", "Do without it.", partial(self.chosen.emit, None))
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for widget in (self.name, self.open, self.remove):
            layout.addWidget(widget)

    def show_path(self, path: Path | None) -> None:
        self._path = path
        self.name.setText("" if path is None else path.name)
        self.remove.setEnabled(path is not None)

    def _ask(self) -> None:
        start = str(self._path or "")
        if self._is_folder:
            name = QFileDialog.getExistingDirectory(self, self._title, start)
        else:
            name = QFileDialog.getOpenFileName(self, self._title, start)[0]
        if name:
            self.chosen.emit(Path(name))


class DotPlot(Plot):
    """A measure by group: a small dot for each cell, and a bar for the mean of each image."""

    def __init__(self) -> None:
        super().__init__(height=140)
        tip(self, "Each dot is a cell, and each orange bar the mean of one image.")
        self.setFixedHeight(140)

    def show_rows(self, rows: Sequence[Mapping[str, Any]], measure: str) -> None:
        self.clear()
        groups: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for each in rows:
            groups[each["group"]][each["file"]].append(each[measure])
        for at, images in enumerate(groups.values()):
            places = np.linspace(at - _JITTER, at + _JITTER, len(images) + 2)[1:-1]
            for x, values in zip(places, images.values(), strict=True):
                self.plot(
                    [x] * len(values),
                    values,
                    pen=None,
                    symbol="o",
                    symbolSize=5,
                    symbolPen=None,
                    symbolBrush=BLUE,
                )
                self.plot(
                    [x - 0.05, x + 0.05],
                    [statistics.fmean(values)] * 2,
                    pen=pg.mkPen(ORANGE, width=2),
                )
        axis = self.getPlotItem().getAxis("bottom")
        axis.setTicks([list(enumerate(groups))])
        axis.setHeight(36 if "\n" in "".join(groups) else 20)
        self.setXRange(-0.5, len(groups) - 0.5, padding=0)


class ExperimentTab(Column):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        steps = Step(1, "Two colours"), Step(2, "Images and groups"), Step(3, "Compare the groups")
        experiment = controller.experiment
        self.channels = [tip(narrow(QComboBox()), "The two channels to colocalise.") for _ in "ab"]
        self.within = number_box(
            "Objects are paired up to this distance. By default it is half the PSF's width.",
            *(0, 1e5, 0),
            suffix=" nm",
            decimals=0,
            step=10,
            at_lowest="automatic",
        )
        self.beads = PathChoice(
            "Multicolour beads",
            "no shift between colours",
            "Multicolour beads, on which the shift between colours is measured and taken out.",
            is_folder=False,
        )
        self.folder = PathChoice(
            "Folder of images", "none yet", "Its subfolders are run too.", is_folder=True
        )
        self.labels = PathChoice(
            "Folder of label images or ROIs",
            "whole images",
            "Label images as from Cellpose, or Fiji's ROIs, named after their images.",
            is_folder=True,
        )
        self.groups = tip(QLineEdit(), "Words in the files' names, such as: control, treated")
        self.groups.setPlaceholderText("by subfolder")
        self.in_3d = tip(
            QCheckBox("3-D"), "Fit the folder's z-stacks whole, and not plane by plane."
        )
        self.overwrite = tip(
            QCheckBox("Replace"), "Replace results that were made with other settings."
        )
        self.run = button(
            "Run on folder",
            "Fits every image with the settings on screen, and one PSF for each channel. "
            "Stop keeps what is finished, and the next run goes on from there.",
            experiment.run_folder,
        )
        self.measure_open = button(
            "Use open images",
            "Measures the results of the images that are open instead.",
            experiment.measure_open_images,
        )
        self.sample = button(
            "Sample…", "Writes a small simulated experiment to try this on.", self._ask_for_sample
        )
        self.measure = tip(narrow(QComboBox()), "The column of the tables that is plotted.")
        self.save_plot = button("Save plot…", "As PNG, SVG or PDF.", self._ask_for_plot)
        self.save_tables = button(
            "Save tables…",
            "Of regions, objects and colocalisation.",
            lambda: ask_to_save_tables(self, controller, False),
        )
        self.plot, self.table = DotPlot(), TextTable("Click a row to see that cell.", rows=3)
        steps[0].add(*self.channels, label="Compare")
        steps[0].add(self.within, label="Within")
        steps[0].add(self.beads, label="Beads")
        steps[1].add(self.folder, label="Folder")
        steps[1].add(self.labels, label="Cells")
        steps[1].add(self.groups, self.in_3d, self.overwrite, label="Groups")
        steps[1].add(self.run, self.measure_open, self.sample)
        steps[2].add(self.measure, self.save_plot, self.save_tables)
        steps[2].add(self.plot)
        steps[2].add(self.table)
        self.stack(*steps, stretch=steps[2])
        self._controller, self._results = controller, steps[2]
        self._rows: list[dict[str, Any]] = []
        self._shown: tuple[object, ...] = ()
        self._connect(experiment)

    def _connect(self, experiment: Experiment) -> None:
        for name, choice in {
            "beads": self.beads,
            "folder": self.folder,
            "labels": self.labels,
        }.items():
            choice.chosen.connect(lambda path, name=name: experiment.change(**{name: path}))
        for name, box in {"in_3d": self.in_3d, "overwrite": self.overwrite}.items():
            box.clicked.connect(lambda on, name=name: experiment.change(**{name: on}))
        for channel in self.channels:
            channel.activated.connect(self._on_channels)
        self.within.valueChanged.connect(lambda nm: experiment.change(within_nm=nm or None))
        self.groups.editingFinished.connect(
            lambda: experiment.change(groups=tuple(self.groups.text().replace(",", " ").split()))
        )
        self.measure.activated.connect(self.refresh)
        self.table.picked.connect(self._on_picked)

    def refresh(self) -> None:
        experiment, document = self._controller.experiment, self._controller.session.document
        setup, tables, files = experiment.setup, experiment.tables, experiment.files
        count = max(_MOST_CHANNELS, document.image.n_channels if document else 0)
        names = [f"channel {at + 1}" for at in range(count)]
        first, second = setup.pair or (0, -1)
        show_items(self.channels[0], names, first)
        show_items(
            self.channels[1], ["with no other", *(f"with {name}" for name in names)], second + 1
        )
        show_value(self.within, setup.within_nm or 0)
        for choice, path in (
            (self.beads, setup.beads),
            (self.folder, setup.folder),
            (self.labels, setup.labels),
        ):
            choice.show_path(path)
        self.in_3d.setChecked(setup.in_3d)
        self.overwrite.setChecked(setup.overwrite)
        self.run.setEnabled(setup.folder is not None and self._controller.jobs.current is None)
        if self._shown[:1] != (id(tables),):
            measures, old = tables.measures(), self.measure.currentData()
            titles = list(map(title_of, measures))
            show_items(
                self.measure, titles, measures.index(old) if old in measures else 0, measures
            )
        measure = self.measure.currentData()
        if self._shown != (shown := (id(tables), files, measure, tables)):
            self._shown = shown
            self._show_results(
                tables.rows_with(measure) if measure else [], measure, list(files.items())
            )

    def _show_results(
        self, rows: list[dict[str, Any]], measure: str, files: list[tuple[str, str]]
    ) -> None:
        """Show the files that are not done, and under them the cells."""

        def cells(at: int) -> list[str]:
            if at < len(files):
                return [files[at][0], "", "", files[at][1]]
            row = rows[at - len(files)]
            where = [row["region"], row.get("channel") and f"ch{row['channel']}", row.get("plane")]
            return [
                Path(row["file"]).name,
                row.get("group") or "",
                ", ".join(filter(None, where)),
                f"{row[measure]:,.4g}",
            ]

        self._rows = [{}] * len(files) + rows
        headings = {"File": "", "Group": "", "Region": "", "Value" if rows else "State": ""}
        self.table.show_rows(headings, len(self._rows), cells)
        self._results.show_row(self.plot, bool(rows))
        for control in (self.measure, self.save_plot, self.save_tables):
            control.setEnabled(bool(rows))
        if rows:
            self.plot.show_rows(self._controller.experiment.plot_rows(measure), measure)
            self.reveal(self._results)

    def _on_channels(self) -> None:
        first, second = self.channels[0].currentIndex(), self.channels[1].currentIndex() - 1
        self._controller.experiment.change(
            pair=(first, second) if second not in (-1, first) else None
        )

    def _on_picked(self, rows: list[int]) -> None:
        if rows and self._rows[rows[-1]]:
            self._controller.experiment.show_row(self._rows[rows[-1]])

    def _ask_for_sample(self) -> None:
        if chosen := QFileDialog.getExistingDirectory(self, "Write the sample experiment into"):
            self._controller.experiment.open_sample(Path(chosen))

    def _ask_for_plot(self) -> None:
        experiment, measure = self._controller.experiment, self.measure.currentData()
        folder = experiment.setup.output or self._controller.saving.folder
        if answer := ask_where(
            self, "Save plot", folder, title_of(measure), (".png", ".svg", ".pdf")
        ):
            experiment.save_plot(measure, *answer)
