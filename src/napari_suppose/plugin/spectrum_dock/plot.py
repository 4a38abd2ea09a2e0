"""The spectrum, with a range to drag and the fit drawn over it."""

from __future__ import annotations

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Signal
from qtpy.QtGui import QColor

from napari_suppose.plugin.qt.plots import BLUE, GREY, ORANGE, Plot
from napari_suppose.plugin.qt.widgets import tip
from napari_suppose.spectra.analysis import Resolved
from napari_suppose.spectra.exports import binned
from napari_suppose.spectra.reading.spectrum import Spectrum


def _faded(colour: str, alpha: int) -> QColor:
    faded = QColor(colour)
    faded.setAlpha(alpha)
    return faded


class SpectrumPlot(Plot):
    range_moved = Signal(float, float)

    def __init__(self) -> None:
        super().__init__("Wavelength (nm)", height=170, interactive=True)
        tip(
            self,
            "Drag the shaded range or its edges. Scroll to zoom, and drag elsewhere to pan. Grey "
            "is the measurement, blue the fit, and orange the sources, scaled to the peak.",
        )
        item = self.getPlotItem()
        item.setMouseEnabled(True, False)
        item.hideButtons()
        item.setContentsMargins(0, 8, 4, 0)
        item.getViewBox().setAutoVisible(y=True)
        self.region = pg.LinearRegionItem(
            brush=_faded(BLUE, 30),
            hoverBrush=_faded(BLUE, 55),
            pen=pg.mkPen(BLUE, width=2),
            hoverPen=pg.mkPen(ORANGE, width=3),
        )
        self.measured = pg.PlotCurveItem(pen=pg.mkPen(GREY, width=2), connect="finite")
        self.model = pg.PlotCurveItem(pen=pg.mkPen(BLUE), connect="finite")
        self.sources = pg.PlotCurveItem(pen=pg.mkPen(ORANGE, width=2), connect="pairs")
        item.addItem(self.region, ignoreBounds=True)
        for curve in (self.measured, self.model, self.sources):
            item.addItem(curve)
        self.region.hide()
        self.region.sigRegionChanged.connect(self._announce)

    @property
    def range_nm(self) -> tuple[float, float]:
        low, high = self.region.getRegion()
        return float(low), float(high)

    def show_spectrum(self, spectrum: Spectrum, range_nm: tuple[float, float]) -> None:
        low, high = spectrum.wavelength_nm[[0, -1]]
        self.measured.setData(spectrum.wavelength_nm, spectrum.counts)
        self.getPlotItem().setLimits(
            xMin=low, xMax=high, minXRange=(high - low) / len(spectrum.counts)
        )
        self.region.setBounds((low, high))
        self.region.setRegion(range_nm)
        self.region.show()
        self._announce()

    def show_fit(self, resolved: Resolved | None) -> None:
        if resolved is None or not resolved.result.n_sources:
            self.model.setData([], [])
            self.sources.setData([], [])
            return
        result, spectrum = resolved.result, resolved.setup.spectrum
        wavelength = spectrum.wavelength_nm[result.region.slices]
        self.model.setData(wavelength, result.model)
        centres, light = binned(resolved)
        centres, light = centres[light > 0], light[light > 0]
        feet = np.interp(centres, wavelength, result.background)
        tops = feet + light / light.max() * np.nanmax(result.model - result.background)
        self.sources.setData(np.repeat(centres, 2), np.column_stack([feet, tops]).ravel())

    def zoom_to_range(self) -> None:
        self.getPlotItem().setXRange(*self.range_nm, padding=0.15)

    def zoom_out(self) -> None:
        self.getPlotItem().enableAutoRange()

    def _announce(self) -> None:
        self.range_moved.emit(*self.range_nm)
