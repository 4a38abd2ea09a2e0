"""napari with a sample, a region and the docks ready for Run: what `napari-suppose demo` opens."""

from __future__ import annotations

import sys
from typing import Any

import napari
from qtpy.QtCore import QTimer

from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin.deconvolve_dock import regions
from napari_suppose.plugin.qt.windows import (
    DECONVOLVE,
    MEASURE_PSF,
    PLUGIN,
    open_dock,
)
from napari_suppose.samples.demos import BOXES, DemoName


def prepare(viewer: Any, sample: DemoName = "microtubules") -> Any:
    """Set the scene in a viewer, and return its Deconvolve dock."""
    (image,) = viewer.open_sample(PLUGIN, sample)
    viewer.add_layer(regions.new_layer(image, [("Region 1", Outline.box(*BOXES[sample]))]))
    viewer.canvas.overlays.scale_bar.visible = True
    open_dock(viewer, MEASURE_PSF)
    return open_dock(viewer, DECONVOLVE)


def fill_screen(viewer: Any, window: Any) -> None:
    """In a window of napari's first size, the docks leave the image only a strip."""
    window.resize(window.screen().availableSize())
    window.showMaximized()
    QTimer.singleShot(0, viewer.fit_to_view)


def main(sample: Any = "microtubules") -> None:
    viewer = napari.Viewer(title="SUPPOSe")
    fill_screen(viewer, prepare(viewer, sample).window())
    napari.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
