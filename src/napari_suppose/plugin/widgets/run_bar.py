"""The foot of the dock, which never scrolls away: Run, Stop, progress and all messages."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QProgressBar, QWidget

from napari_suppose.arrays import Floats
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.text import TextBox
from napari_suppose.plugin.qt.widgets import button, row, tip
from napari_suppose.plugin.widgets.messages import messages

_STEPS = 1000
_MESSAGE_LINES = (4, 9)
"""The fewest and the most that are shown. A longer text scrolls."""


class FitCurve(Plot):
    """χ² as the search goes on, in multiples of the noise floor, on a logarithmic scale."""

    def __init__(self) -> None:
        super().__init__(height=52)
        tip(self, "χ², the misfit, as the search goes on. The dashed line is the noise floor.")
        self.setFixedHeight(52)
        policy = self.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.setSizePolicy(policy)
        item = self.getPlotItem()
        item.hideAxis("bottom")
        item.getAxis("left").setWidth(60)
        self.curve = item.plot(pen=pg.mkPen(BLUE, width=2))
        self.floor = item.addLine(y=0, pen=pg.mkPen(ORANGE, style=Qt.PenStyle.DashLine))
        self._heights: Floats = np.array([])
        self.hide()

    def show_history(self, chi2: Sequence[float] | Floats, floor: float) -> None:
        ratios = np.asarray(chi2, dtype=float) / floor if floor > 0 else np.array([])
        heights = np.log10(ratios[np.isfinite(ratios) & (ratios > 0)])
        if np.array_equal(heights, self._heights):
            return  # a drag asks at every frame
        self._heights = heights
        self.curve.setData(heights)
        self.setVisible(bool(len(heights)))
        low, high = heights.min(initial=0), max(heights.max(initial=0), math.log10(2))
        item = self.getPlotItem()
        item.setYRange(low, high, padding=0.2)
        # There is room for one label beside the floor's, at the end that is further from it.
        far = high if high >= -low else low
        label = f"χ² {10**far:.2g}×" if -1 <= far < 1.99 else f"{10**far:.{0 if far > 0 else 2}f}×"
        item.getAxis("left").setTicks([[(0, "floor"), (far, label)]])


class RunBar(QWidget):
    """Messages grow upwards over the steps, which scroll, so that no button moves as they come."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, runs = controller, controller.runs
        self.run = button("Run", "Sharpen the selected regions.", runs.run)
        self.run_all = button("Run all", "Sharpen every region, one by one.", runs.run_all)
        self.stop = button("Stop", "Stop now, and keep the best so far.", runs.stop)
        self.run.setStyleSheet("font-weight: bold")
        self.progress = tip(QProgressBar(), "How much of the work is done.")
        self.plot, self.messages = FitCurve(), TextBox(lines=_MESSAGE_LINES[0], grows=True)
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(row(self.run, self.run_all, self.stop), 1, 0)
        layout.addWidget(self.progress, 2, 0)
        layout.addWidget(self.plot, 1, 1, 2, 1)
        layout.addWidget(self.messages, 0, 0, 1, 2)
        layout.setColumnStretch(0, 3)
        layout.setColumnStretch(1, 2)
        layout.setRowStretch(0, 1)
        controller.jobs.progressed.connect(self._show_progress)

    def refresh(self) -> None:
        controller, session = self._controller, self._controller.session
        self.run.setEnabled(session.document is not None)
        self.run_all.setEnabled(len(session.regions) > 1)
        self.stop.setEnabled(controller.jobs.current is not None)
        self.messages.show_lines(messages(controller))
        fewest, most = _MESSAGE_LINES
        self.messages.set_lines(min(max(self.messages.lines_needed, fewest), most))
        self._show_progress()

    def _show_progress(self) -> None:
        jobs, runs, result = (
            self._controller.jobs,
            self._controller.runs,
            self._controller.session.result,
        )
        fraction = float(result is not None) if jobs.current is None else jobs.fraction
        self.progress.setMaximum(0 if fraction is None else _STEPS)
        self.progress.setValue(round(_STEPS * (fraction or 0)))
        if jobs.current is not None and jobs.current.fit is not None:
            self.plot.show_history(runs.chi2, runs.chi2_floor)
        elif result is None:
            self.plot.show_history([], 1.0)
        else:
            self.plot.show_history(result.chi2_history, result.chi2_floor)
