"""The docks as napari's menu opens them. Importing this loads none of them."""

from __future__ import annotations

import pkgutil
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.deconvolve_dock.warming import warming
from napari_suppose.plugin.qt.canvas import do_later, lettering
from napari_suppose.plugin.qt.lifetime import unwrapped
from napari_suppose.plugin.qt.opening import Opening

_ON_CANVAS = "Region 1250µm"
"""The letters of a first region's name, and of the scale bar."""


class MeasurePSF(Opening):
    DOCK = "napari_suppose.plugin.psf_dock.dock:MeasurePSF"


class Deconvolve(Opening):
    DOCK = "napari_suppose.plugin.deconvolve_dock.dock:Deconvolve"

    def __init__(self, napari_viewer: Any) -> None:
        warming()
        super().__init__(napari_viewer)
        viewer = unwrapped(napari_viewer)
        do_later(viewer, *lettering(viewer, _ON_CANVAS))


class Spectrum(Opening):
    DOCK = "napari_suppose.plugin.spectrum_dock.dock:SpectrumDock"

    @classmethod
    def build(cls, viewer: Any) -> QWidget:
        dock: QWidget = pkgutil.resolve_name(cls.DOCK)()
        return dock
