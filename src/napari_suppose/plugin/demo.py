"""napari with a sample, a region and the docks ready: what `napari-suppose demo` opens."""

from __future__ import annotations

import sys
from typing import Any

import napari
from qtpy.QtCore import QTimer

from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin.qt.docks import DECONVOLVE, MEASURE_PSF, PLUGIN, open_dock
from napari_suppose.samples.demos import BOXES, DemoName


def prepare(viewer: Any, sample: DemoName = "beads") -> Any:
    """Set the scene in a viewer, and return its Deconvolve dock.

    The beads are set up for the published method, from measuring their PSF on.
    """
    viewer.open_sample(PLUGIN, sample)
    open_dock(viewer, MEASURE_PSF)
    dock = open_dock(viewer, DECONVOLVE)
    dock.controller.regions.add(Outline.box(*BOXES[sample]))
    dock.controller.regions.start_drawing("pan_zoom")
    if sample == "beads":
        dock.controller.setup.change_settings(method="genetic")
        open_dock(viewer, MEASURE_PSF)
    return dock


def fill_screen(viewer: Any, window: Any) -> None:
    """Enlarge the window. At napari's first size, the docks leave the image only a strip."""
    window.resize(window.screen().availableSize())
    window.showMaximized()
    QTimer.singleShot(0, viewer.fit_to_view)


def main(sample: Any = "beads") -> None:
    viewer = napari.Viewer(title="SUPPOSe")
    fill_screen(viewer, prepare(viewer, sample).window())
    napari.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
