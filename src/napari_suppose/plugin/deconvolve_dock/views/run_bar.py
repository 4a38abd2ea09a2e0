"""The foot of the dock, which never scrolls away: Run, Stop, progress and what to do next."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QProgressBar, QPushButton, QWidget

from napari_suppose.arrays import Floats
from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.widgets import Message, row, tip

_STEPS = 1000


class FitCurve(Plot):
    """χ² as the search goes on, in multiples of the noise floor, on a logarithmic scale."""

    def __init__(self) -> None:
        super().__init__(height=58)
        tip(self, "χ², the misfit, as the search goes on. The dashed line is the noise floor.")
        self.setFixedHeight(58)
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
    def __init__(self) -> None:
        super().__init__()
        self.run_button = tip(QPushButton("Run"), "Sharpen the selected regions.")
        self.run_all_button = tip(QPushButton("Run all"), "Sharpen every region, one by one.")
        self.stop_button = tip(QPushButton("Stop"), "Stop now, and keep the best so far.")
        font = self.run_button.font()
        font.setBold(True)
        self.run_button.setFont(font)
        self.progress = tip(QProgressBar(), "How much of the run is done.")
        self.progress.setRange(0, _STEPS)
        self.plot = FitCurve()
        self.message = Message()
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        layout.addWidget(self.message, 0, 0, 1, 2)
        layout.addWidget(row(self.run_button, self.run_all_button, self.stop_button), 1, 0)
        layout.addWidget(self.progress, 2, 0)
        layout.addWidget(self.plot, 1, 1, 2, 1)
        layout.setColumnStretch(0, 3)
        layout.setColumnStretch(1, 2)

    def show_fraction(self, fraction: float | None) -> None:
        """None is work of unknown length."""
        wanted = (0, 0) if fraction is None else (_STEPS, round(_STEPS * fraction))
        if wanted != (self.progress.maximum(), self.progress.value()):
            # Left to itself, the bar has the whole window drawn before it returns.
            self.progress.setUpdatesEnabled(False)
            self.progress.setMaximum(wanted[0])
            self.progress.setValue(wanted[1])
            self.progress.setUpdatesEnabled(True)
