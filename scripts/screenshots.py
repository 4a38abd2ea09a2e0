"""Take the tutorial's pictures and the README's, in a real napari window.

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
from qtpy.QtCore import QEventLoop, QTimer

from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin import demo

FOLDER = Path(__file__).parent.parent / "docs" / "images"


def pause(milliseconds):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def settle(dock):
    while dock.control.busy or not dock.workspace.settled:
        pause(50)
    for _ in range(4):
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


def details(dock):
    """The original, and the smoothest, the automatic and the sharpest result, side by side."""
    viewer, step = dock.workspace.viewer, dock.steps.result
    corners = np.array(dock.workspace.region.outline.vertices)
    image = dock.workspace.channel.image
    dock.workspace.shapes.visible = False
    viewer.scene.camera.center = image.data_to_world(corners.mean(axis=0))
    side = 330
    viewer.scene.camera.zoom = side / (np.ptp(corners[:, 0]) * image.scale[0])
    panels = []
    for view, detail in (
        ("Original", 0),
        ("Spheres", 0),
        ("Spheres", step.detail.mark),
        ("Spheres", step.detail.maximum()),
    ):
        step.view.setCurrentText(view)
        step.detail.setValue(detail)
        settle(dock)
        canvas = viewer.screenshot(flash=False)
        top, left = (np.array(canvas.shape[:2]) - side) // 2
        panels.append(np.pad(canvas[top : top + side, left : left + side], ((0,), (2,), (0,))))
    save("tutorial-detail.png", np.hstack(panels))
    step.detail.setValue(step.detail.mark)
    dock.workspace.shapes.visible = True


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 740)
    dock = demo.prepare(viewer)
    window(dock, "tutorial-ready.png")

    dock.control.run()
    settle(dock)
    home = viewer.scene.camera.center, viewer.scene.camera.zoom
    image = dock.workspace.channel.image
    viewer.scene.camera.center = image.data_to_world((85, 172))
    viewer.scene.camera.zoom *= 1.55
    window(dock, "screenshot.png")
    details(dock)

    viewer.scene.camera.center, viewer.scene.camera.zoom = home
    dock.workspace.shapes.add_ellipses(np.array(Outline.box(55, 8, 95, 105).vertices))
    dock.workspace.shapes.add_polygons(np.array([(160, 80), (165, 195), (228, 190), (228, 110)]))
    dock.control.run_all()
    viewer.theme = "light"
    window(dock, "tutorial-regions.png")
    viewer.close()


if __name__ == "__main__":
    main()
