"""What the dock shows of a PSF: plots, and the table of its beads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF
from qtpy.QtWidgets import QHBoxLayout, QTreeWidget, QTreeWidgetItem, QWidget

from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.widgets import tip
from napari_suppose.psf import summary
from napari_suppose.psf.measured import NOT_NEEDED, Bead, Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.psf.summary import Thumbnail

_HEIGHT, _MAP_HEIGHT = 150, 110


class _Picture(Plot):
    """An image in its true proportions, over a caption."""

    def __init__(self, height: int = _HEIGHT) -> None:
        super().__init__(height=height)
        self.setAspectLocked()
        self.invertY()
        self.hideAxis("left")
        self.getAxis("bottom").setTicks([[]])

    def draw(
        self, section: Thumbnail, colours: pg.ColorMap, limits: tuple[float, float], caption: str
    ) -> None:
        extent = QRectF(0, 0, section.width, section.height)
        item = pg.ImageItem(section.values, axisOrder="row-major", levels=limits, rect=extent)
        item.setColorMap(colours)
        self.clear()
        self.addItem(item)
        self.setRange(extent, padding=0)
        self.set_labels(caption, "")

    def draw_psf(self, section: Thumbnail) -> None:
        shown = replace(section, values=(section.values / section.values.max()) ** summary.GAMMA)
        self.draw(shown, pg.colormap.get("inferno"), (0, 1), section.name)
        view = "from above" if section.name == "xy" else "from the side, with z running down"
        tip(self, f"The PSF through its centre, {view}. Faint light is brightened.")


class PSFPlots(QWidget):
    """Curves and a picture; of a 3-D PSF, the views from above and from the side."""

    def __init__(self) -> None:
        super().__init__()
        self.curves, self.picture, self.side = Plot(height=_HEIGHT), _Picture(), _Picture()
        self.curves.getAxis("left").setTicks([[(0, "0"), (0.5, "½"), (1, "1")]])
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for plot, share in ((self.curves, 3), (self.picture, 2), (self.side, 2)):
            layout.addWidget(plot, share)
        self.setFixedHeight(_HEIGHT)

    def show_calibration(self, calibration: Calibration) -> None:
        self.show_psf(calibration.psf)
        if calibration.psf.ndim == 3:
            return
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
        self.picture.draw(
            Thumbnail("g", g, *g.shape), colours, (-most, most), f"Missed: ±{most:.1f}%"
        )
        tip(
            self.picture,
            "What the fit misses of the mean bead, as a share of its peak: red where the beads are "
            "brighter, blue where they are darker. The published method calls this g.",
        )

    def show_psf(self, psf: PSF) -> None:
        self.curves.setVisible(psf.ndim < 3)
        self.side.setVisible(psf.ndim == 3)
        for picture, section in zip((self.picture, self.side), summary.sections(psf), strict=False):
            picture.draw_psf(section)
        self.curves.clear()
        for (_, distances, values), colour in zip(
            summary.cuts(psf)[-2:], (BLUE, ORANGE), strict=True
        ):
            self.curves.plot(distances, values, pen=pg.mkPen(colour, width=2))
        self.curves.set_labels(f"Through the centre ({summary.cuts_unit(psf)})", "")
        tip(self.curves, "The PSF along x (orange) and y (blue).")


class WidthMap(_Picture):
    """How wide the PSF is, all over the field."""

    def __init__(self) -> None:
        super().__init__(_MAP_HEIGHT)
        self.setFixedHeight(_MAP_HEIGHT)
        tip(self, "The whole image, coloured by the PSF's FWHM at each place.")

    def show_widths(self, widths: Thumbnail, psf: PSF) -> None:
        limits = float(widths.values.min()), float(widths.values.max()) + 1e-9
        caption = f"Mean FWHM over the field: {summary.describe_span(widths, psf)} (yellow)"
        self.draw(widths, pg.colormap.get("viridis"), limits, caption)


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
            place = [f"{along:.0f}" for along in bead.position[:-3:-1]]
            item = QTreeWidgetItem([*place, "" if math.isnan(bead.fwhm) else width, bead.verdict])
            item.setToolTip(3, bead.verdict)
            self.addTopLevelItem(item)
        for column in range(3):
            self.resizeColumnToContents(column)
