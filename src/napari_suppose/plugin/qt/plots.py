"""Plots that sit in a dock."""

from __future__ import annotations

import html

import pyqtgraph as pg
from qtpy.QtCore import QEvent, QSize
from qtpy.QtGui import QPalette

# Told apart with the common kinds of colour blindness, and legible on dark and light alike.
BLUE = "#3a9bdc"
ORANGE = "#e8801a"
GREEN = "#1fae7e"
GREY = "#8a8f98"


class Plot(pg.PlotWidget):  # type: ignore[misc]
    """A pyqtgraph plot in the colours of napari's theme, with no menu.

    The mouse pans and zooms it only if it is `interactive`: otherwise the wheel scrolls the dock.
    """

    def __init__(
        self, x_label: str = "", y_label: str = "", *, height: int = 130, interactive: bool = False
    ) -> None:
        super().__init__(background=None, enableMenu=False)
        self._height = height
        item = self.getPlotItem()
        # pyqtgraph builds this menu with no parent, even when it is disabled.
        item.ctrlMenu.setParent(self, item.ctrlMenu.windowFlags())
        item.setMouseEnabled(interactive, interactive)
        if not interactive:
            item.hideButtons()
        for side in ("left", "bottom"):
            item.getAxis(side).enableAutoSIPrefix(False)
        item.layout.setContentsMargins(1, 1, 1, 5)  # or the tails of the label's letters are cut
        self.setAntialiasing(True)
        self.setMinimumHeight(height)
        self.set_labels(x_label, y_label)
        self._follow_theme()

    def set_labels(self, x_label: str, y_label: str) -> None:
        """Name the axes, in plain text."""
        for side, text in (("bottom", x_label), ("left", y_label)):
            self.getPlotItem().getAxis(side).setLabel(html.escape(text) or None)

    def sizeHint(self) -> QSize:
        return QSize(160, self._height)

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        restyled = event.type() in (QEvent.Type.PaletteChange, QEvent.Type.StyleChange)
        # Qt sends these while the plot is being built and after it is closed, too.
        if restyled and self.__dict__.get("plotItem") is not None:
            self._follow_theme()

    def _follow_theme(self) -> None:
        ink = self.palette().color(QPalette.ColorRole.WindowText)
        # Left to itself, the view keeps the paper of the theme that it was first shown in.
        self.setBackground(self.palette().color(QPalette.ColorRole.Window))
        item = self.getPlotItem()
        for side in ("left", "bottom"):
            item.getAxis(side).setPen(GREY)
            item.getAxis(side).setTextPen(ink)
        if item.legend is not None:
            item.legend.setLabelTextColor(ink)
            for _, label in item.legend.items:
                label.setText(label.text)
