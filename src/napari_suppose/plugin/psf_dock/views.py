"""What the dock shows of a PSF: two plots, and the table of its beads."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF
from qtpy.QtWidgets import QHBoxLayout, QTreeWidget, QTreeWidgetItem, QWidget

from napari_suppose.arrays import Floats
from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.widgets import tip
from napari_suppose.psf import summary
from napari_suppose.psf.measured import NOT_NEEDED, Bead, Calibration
from napari_suppose.psf.model import PSF

_HEIGHT = 150


class PSFPlots(QWidget):
    """Curves on the left and a picture on the right."""

    def __init__(self) -> None:
        super().__init__()
        self.curves, self.picture = Plot(height=_HEIGHT), Plot(height=_HEIGHT)
        self.curves.getAxis("left").setTicks([[(0, "0"), (0.5, "½"), (1, "1")]])
        self.picture.setAspectLocked()
        self.picture.invertY()
        self.picture.hideAxis("left")
        self.picture.getAxis("bottom").setTicks([[]])
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.curves, 3)
        layout.addWidget(self.picture, 2)
        self.setFixedHeight(_HEIGHT)

    def show_calibration(self, calibration: Calibration) -> None:
        radial = summary.radial_profile(calibration)
        self.curves.clear()
        dots = pg.ScatterPlotItem(radial.distances, radial.values, size=2.5, pen=None, brush=BLUE)
        self.curves.addItem(dots)
        self.curves.plot(radial.fit_distances, radial.fit_values, pen=pg.mkPen(ORANGE, width=2))
        self.curves.set_labels(f"Beads and fit, by radius ({radial.unit})", "")
        tip(self.curves, "Each dot is a pixel of a kept bead. They should follow the fitted line.")

        g = summary.residual_in_percent(calibration)
        most = max(float(np.abs(g).max()), 1e-6)
        colours = pg.ColorMap([0, 0.5, 1], ["#2166ac", "#f7f7f7", "#b2182b"])
        self._show_picture(g, colours, (-most, most), f"Residual g, ±{most:.1f}%")
        tip(
            self.picture,
            "The mean bead less the fit, as a share of the peak: red where beads are brighter. "
            "Red on one side and blue on the other means that the optics are misaligned.",
        )

    def show_psf(self, psf: PSF) -> None:
        size, unit = summary.unit_of(psf)
        x = np.linspace(-2, 2, 201) * max(psf.fwhm)
        self.curves.clear()
        for offsets, colour in (((x, 0 * x), BLUE), ((0 * x, x), ORANGE)):
            cut = psf.profile(*offsets)
            self.curves.plot(size * x, cut / cut.max(), pen=pg.mkPen(colour, width=2))
        self.curves.set_labels(f"Through the centre ({unit})", "")
        tip(self.curves, "The PSF along x (orange) and y (blue).")
        top = float(psf.kernel.max())
        self._show_picture(psf.kernel, pg.colormap.get("inferno"), (0, top), "In pixels")
        tip(self.picture, "The PSF as the camera's pixels sample it.")

    def _show_picture(
        self, values: Floats, colours: pg.ColorMap, limits: tuple[float, float], label: str
    ) -> None:
        item = pg.ImageItem(values, axisOrder="row-major", levels=limits)
        item.setColorMap(colours)
        self.picture.clear()
        self.picture.addItem(item)
        self.picture.setRange(QRectF(0, 0, *values.shape[::-1]), padding=0)
        self.picture.set_labels(label, "")


class BeadTable(QTreeWidget):
    """A row for each bead, the dropped ones first."""

    def __init__(self) -> None:
        super().__init__()
        self.beads: list[Bead] = []
        self.setHeaderLabels(["x", "y", "FWHM", "Verdict"])
        self.setRootIsDecorated(False)
        self.setFixedHeight(150)
        tip(self, "Click a row to look at that bead.")

    def show_beads(self, beads: Sequence[Bead], pixel_size_nm: float | None) -> None:
        self.beads = sorted(beads, key=lambda bead: (bead.reason == NOT_NEEDED, bead.used))
        self.clear()
        for bead in self.beads:
            width = (
                f"{bead.fwhm * pixel_size_nm:.0f} nm" if pixel_size_nm else f"{bead.fwhm:.2f} px"
            )
            place = [f"{along:.0f}" for along in bead.position[::-1]]
            item = QTreeWidgetItem([*place, "" if math.isnan(bead.fwhm) else width, bead.verdict])
            item.setToolTip(3, bead.verdict)
            self.addTopLevelItem(item)
        for column in range(3):
            self.resizeColumnToContents(column)
