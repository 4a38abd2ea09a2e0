"""The docks as napari's menu opens them. Importing this loads none of them."""

from __future__ import annotations

import pkgutil
import string
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.deconvolve_dock.warming import warming
from napari_suppose.plugin.qt.opening import Opening


class MeasurePSF(Opening):
    DOCK = "napari_suppose.plugin.psf_dock.dock:MeasurePSF"
    LETTERS = string.ascii_lowercase


class Deconvolve(Opening):
    DOCK = "napari_suppose.plugin.deconvolve_dock.dock:Deconvolve"
    LETTERS = "Region 1250µm"

    def __init__(self, napari_viewer: Any) -> None:
        warming()
        super().__init__(napari_viewer)


class Spectrum(Opening):
    DOCK = "napari_suppose.plugin.spectrum_dock.dock:SpectrumDock"

    @classmethod
    def build(cls, viewer: Any) -> QWidget:
        dock: QWidget = pkgutil.resolve_name(cls.DOCK)()
        return dock
