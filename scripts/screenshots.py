"""Take the pictures of the manual and the README, in a real napari window.

Run `python scripts/screenshots.py`. With no screen, put this before it:
`xvfb-run -a -s "-screen 0 1366x768x24"`.
"""

import os
import tempfile
from pathlib import Path

# The pictures must not depend on anybody's napari preferences.
os.environ["NAPARI_CONFIG"] = ""

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEvent, QEventLoop, QTimer
from qtpy.QtWidgets import QApplication

from napari_suppose import fit_psf
from napari_suppose.analysis.document import View
from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin import demo
from napari_suppose.plugin.layers.psf_layer import add_psf_layer
from napari_suppose.plugin.qt.docks import MEASURE_PSF, PLUGIN, open_dock

FOLDER = Path(__file__).parent.parent / "docs" / "images"
PANEL_PX = 330
BEADS = (60, 20, 32, 76)


def pause(milliseconds):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def settle(dock):
    for _ in range(3):
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        pause(100)
        while dock.controller.busy:
            pause(50)


def save(name, pixels):
    picture = Image.fromarray(pixels).convert("RGB")
    method, dither = Image.Quantize.MAXCOVERAGE, Image.Dither.NONE
    picture.quantize(256, method, kmeans=2, dither=dither).save(FOLDER / name, optimize=True)
    print(f"{name}: {(FOLDER / name).stat().st_size // 1000} kB")


def window(dock, name):
    settle(dock)
    viewer = dock.controller.viewer
    viewer.help = viewer.status = ""
    save(name, viewer.screenshot(canvas_only=False, flash=False))


def panel(dock):
    settle(dock)
    canvas = dock.controller.viewer.screenshot(flash=False)
    top, left = (np.array(canvas.shape[:2]) - PANEL_PX) // 2
    return np.pad(canvas[top : top + PANEL_PX, left : left + PANEL_PX], ((0,), (2,), (0,)))


def start(viewer, sample):
    viewer.layers.clear()
    dock = demo.prepare(viewer, sample)
    dock.tabs.setCurrentIndex(0)
    settle(dock)
    viewer.fit_to_view()
    return dock


def run(dock):
    """Run, and fill most of the canvas with the region."""
    controller = dock.controller
    controller.runs.run()
    settle(dock)
    controller.regions.go_to(controller.session.key)
    controller.viewer.scene.camera.zoom *= 1.5


def published_method(viewer):
    dock = start(viewer, "beads")
    measure, looking = open_dock(viewer, MEASURE_PSF), dock.controller.looking
    measure.fit_button.click()
    while measure.psf is None:
        pause(50)
    window(dock, "tutorial-beads.png")
    measure.next_button.click()
    dock.controller.runs.estimate_n()
    settle(dock)
    run(dock)
    looking.set_view(View.SOURCES)
    window(dock, "tutorial-sources.png")
    dock.controller.setup.change_settings(method="hybrid")


def cells(viewer):
    """A result behind the divider; then the original and three Details, side by side."""
    dock = start(viewer, "microtubules")
    looking, slider = dock.controller.looking, dock.sharpen.result.detail
    run(dock)
    looking.set_divider(True)
    window(dock, "screenshot.png")
    looking.set_divider(False)
    viewer.layers["Regions"].visible = False
    side = np.ptp(dock.controller.regions.corners[:, 0]) * dock.controller.image.layer.scale[0]
    viewer.scene.camera.zoom = PANEL_PX / side
    looking.flip()
    panels = [panel(dock)]
    looking.flip()
    for detail in (0, slider.mark, slider.maximum()):
        slider.setValue(detail)
        panels.append(panel(dock))
    save("tutorial-detail.png", np.hstack(panels))


def stack(viewer, dock):
    viewer.layers.clear()
    (beads,) = viewer.open_sample(PLUGIN, "widefield_bead_stack")
    measured = fit_psf(beads.data, ndim=3, pixel_size_nm=beads.scale[2], z_step_nm=beads.scale[0])
    add_psf_layer(viewer, measured.psf, "PSF of the beads").visible = False
    dock.controller.regions.add(Outline.box(*BEADS))
    dock.tabs.setCurrentIndex(0)
    run(dock)
    sharp = dock.controller.image.results[0].layers[View.PICTURE]
    beads.contrast_limits, beads.gamma = (np.median(beads.data), sharp.data.max() / 6), 0.4
    dock.controller.looking.set_side_view(True)
    viewer.scene.camera.zoom *= 1.5
    window(dock, "stacks-side.png")
    dock.controller.looking.set_side_view(False)


def experiment(viewer, dock):
    viewer.layers.clear()
    dock.tabs.setCurrentWidget(dock.experiment)
    service = dock.controller.experiment
    with tempfile.TemporaryDirectory() as folder:
        service.open_sample(Path(folder))
        settle(dock)
        service.run_folder()
        settle(dock)
        service.show_row(service.tables.regions[-1])
        window(dock, "experiment.png")
        viewer.layers.clear()


def main():
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 740)
    published_method(viewer)
    cells(viewer)
    run(dock := start(viewer, "lysosomes"))
    dock.tabs.setCurrentWidget(dock.evidence)
    dock.controller.objects.find()
    window(dock, "tutorial-objects.png")
    stack(viewer, dock)
    experiment(viewer, dock)
    viewer.close()


if __name__ == "__main__":
    main()
