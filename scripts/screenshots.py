"""Take the pictures of the tutorial, the page on z-stacks and the README, in a real napari window.

Run `python scripts/screenshots.py`. With no screen, put this before it:
`xvfb-run -a -s "-screen 0 1366x768x24"`.
"""

import os
from pathlib import Path

# The pictures must not depend on anybody's napari preferences.
os.environ["NAPARI_CONFIG"] = ""

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEvent, QEventLoop, QTimer
from qtpy.QtWidgets import QApplication

from napari_suppose import fit_psf
from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin import demo
from napari_suppose.plugin.deconvolve_dock import regions
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.psf_layer import add_psf_layer
from napari_suppose.plugin.qt.windows import PLUGIN

FOLDER = Path(__file__).parent.parent / "docs" / "images"
PANEL_PX = 330
BEADS = (60, 20, 32, 76)


def pause(milliseconds):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def settle(dock):
    while dock.busy or dock.evidence.objects.runner.busy:
        pause(50)
    for _ in range(4):
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        pause(150)


def save(name, pixels):
    picture = Image.fromarray(pixels).convert("RGB")
    method, dither = Image.Quantize.MAXCOVERAGE, Image.Dither.NONE
    picture.quantize(256, method, kmeans=2, dither=dither).save(FOLDER / name, optimize=True)
    print(f"{name}: {(FOLDER / name).stat().st_size // 1000} kB")


def window(dock, name):
    settle(dock)
    viewer = dock.workspace.viewer
    viewer.help = viewer.status = ""
    save(name, viewer.screenshot(canvas_only=False, flash=False))


def start(viewer, sample):
    viewer.layers.clear()
    dock = demo.prepare(viewer, sample)
    dock.tabs.setCurrentIndex(0)
    settle(dock)
    viewer.fit_to_view()
    return dock


def run(dock):
    """And fill most of the canvas with the region."""
    dock.control.run()
    settle(dock)
    workspace = dock.workspace
    placement.look_at(workspace.viewer, workspace.channel.image, workspace.region_corners)
    workspace.viewer.scene.camera.zoom *= 1.5


def details(dock):
    """The original, and the smoothest, the automatic and the sharpest result, side by side."""
    workspace, step = dock.workspace, dock.steps.result
    viewer, image = workspace.viewer, workspace.channel.image
    workspace.shapes.visible = False
    viewer.scene.camera.zoom = PANEL_PX / (np.ptp(workspace.region_corners[:, 0]) * image.scale[0])

    def panel():
        settle(dock)
        canvas = viewer.screenshot(flash=False)
        top, left = (np.array(canvas.shape[:2]) - PANEL_PX) // 2
        return np.pad(canvas[top : top + PANEL_PX, left : left + PANEL_PX], ((0,), (2,), (0,)))

    step.compare.flip()
    panels = [panel()]
    step.compare.flip()
    for detail in (0, step.detail.mark, step.detail.maximum()):
        step.detail.setValue(detail)
        panels.append(panel())
    save("tutorial-detail.png", np.hstack(panels))


def main():
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 740)
    dock = start(viewer, "microtubules")
    window(dock, "tutorial-ready.png")
    run(dock)
    compare = dock.steps.result.compare
    compare.divider_button.click()
    window(dock, "screenshot.png")
    compare.divider_button.click()
    details(dock)

    run(start(viewer, "lysosomes"))
    dock.tabs.setCurrentIndex(1)
    dock.evidence.objects.find()
    window(dock, "tutorial-objects.png")

    viewer.layers.clear()
    (stack,) = viewer.open_sample(PLUGIN, "widefield_bead_stack")
    viewer.add_layer(regions.new_layer(stack, [("Region 1", Outline.box(*BEADS))]))
    measured = fit_psf(stack.data, ndim=3, pixel_size_nm=stack.scale[2], z_step_nm=stack.scale[0])
    add_psf_layer(viewer, measured.psf, "PSF of the beads").visible = False
    dock.tabs.setCurrentIndex(0)
    run(dock)
    stack.contrast_limits = (
        np.median(stack.data),
        np.max(dock.workspace.channel.layers["picture"].data) / 6,
    )
    stack.gamma = 0.4
    compare.side_button.click()
    viewer.scene.camera.zoom *= 1.5
    window(dock, "stacks-side.png")
    viewer.close()


if __name__ == "__main__":
    main()
