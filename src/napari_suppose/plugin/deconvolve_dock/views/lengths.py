"""Lengths for the user: in nanometres where the pixel size is known."""

from __future__ import annotations

from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QDoubleSpinBox

from napari_suppose.plugin.qt.widgets import tip


def length_text(pixels: float, pixel_size_nm: float | None) -> str:
    return f"{pixels * pixel_size_nm:.0f} nm" if pixel_size_nm else f"{pixels:.2f} px"


class LengthBox(QDoubleSpinBox):
    """A length that is kept in pixels."""

    typed = Signal(float)
    """The user has set it to this many pixels."""

    def __init__(self, tooltip: str, low_px: float, high_px: float, step_px: float) -> None:
        super().__init__()
        self._limits = (low_px, high_px, step_px)
        self._shown: tuple[float, float | None] | None = None
        self._unit = 1.0
        tip(self, tooltip)
        self.setKeyboardTracking(False)
        self.valueChanged.connect(self._on_value)

    def show_length(self, pixels: float, pixel_size_nm: float | None) -> None:
        if self._shown == (pixels, pixel_size_nm):
            return
        self._shown, self._unit = (pixels, pixel_size_nm), pixel_size_nm or 1.0
        low, high, step = (self._unit * limit for limit in self._limits)
        with QSignalBlocker(self):
            self.setSuffix(" nm" if pixel_size_nm else " px")
            self.setDecimals(1 if pixel_size_nm else 3)
            self.setRange(low, high)
            self.setSingleStep(step)
            self.setValue(pixels * self._unit)

    def _on_value(self, value: float) -> None:
        self._shown = None
        self.typed.emit(value / self._unit)
