"""How quickly the Deconvolve dock answers, in a real napari window.

Run `python -m benchmarks.dock`; with no screen, put `xvfb-run -a` before it. Each figure stands
beside what napari takes for the like without the plugin.
"""

import time
from dataclasses import replace
from functools import partial

import napari
import numpy as np
from qtpy.QtCore import QEvent, QEventLoop, QPointF, Qt, QTimer
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin import demo
from napari_suppose.plugin.deconvolve_dock.warming import warming

DRAG_SECONDS = 5
MOUSE_INTERVAL_MS = 30


def wait(done, tick=lambda: None, interval_ms=5):
    """Run the window until `done()`; give the seconds taken and the longest that it stood still."""
    loop, timer, times = QEventLoop(), QTimer(), [time.perf_counter()]

    def look():
        times.append(time.perf_counter())
        loop.quit() if done() else tick()

    timer.timeout.connect(look)
    timer.start(interval_ms)
    loop.exec()
    timer.stop()
    return times[-1] - times[0], np.diff(times).max()


def settle(dock):
    return wait(lambda: not dock.busy)


def drag(dock):
    """Moves a second, and results a second, while the mouse takes a region round over the cell."""
    workspace, viewer = dock.workspace, dock.workspace.viewer
    shapes, canvas = workspace.shapes, viewer.window._qt_viewer.canvas.native
    box = np.array(Outline.box(50, 100, 48, 48).vertices)
    shapes.data = [box]
    workspace.take_lens()
    viewer.scene.camera.center = shapes.data_to_world(box.mean(axis=0))
    settle(dock)
    began, places, results = time.perf_counter(), set(), set()

    def mouse(kind, button):
        angle = time.perf_counter() - began
        at = QPointF(canvas.rect().center()) + QPointF(200 * np.sin(angle), 40 * np.sin(3 * angle))
        held, keys = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
        QApplication.sendEvent(canvas, QMouseEvent(kind, at, at, button, held, keys))
        places.add(shapes.data[0].tobytes())
        results.add(workspace.record)

    mouse(QEvent.Type.MouseButtonPress, Qt.MouseButton.LeftButton)
    move = partial(mouse, QEvent.Type.MouseMove, Qt.MouseButton.NoButton)
    seconds, _ = wait(lambda: time.perf_counter() - began > DRAG_SECONDS, move, MOUSE_INTERVAL_MS)
    mouse(QEvent.Type.MouseButtonRelease, Qt.MouseButton.LeftButton)
    settle(dock)
    return (len(places) - 1) / seconds, (len(results) - 1) / seconds


def preview(viewer, dock):
    for painted in (True, False):
        viewer.window._qt_window.setVisible(painted)
        alone, _ = drag(dock)
        dock.steps.regions.preview.setChecked(True)
        settle(dock)
        _, rate = drag(dock)
        dock.steps.regions.preview.setChecked(False)
        window = "window shown" if painted else "window hidden"
        print(f"Live preview, 48 x 48, {window}: {rate:.1f} results/s (drag alone: {alone:.1f}/s)")
    viewer.window._qt_window.show()


def stop(viewer, dock):
    cells = viewer.layers["Microtubules"]
    viewer.add_image(np.tile(cells.data, (8, 8)), scale=cells.scale, units=cells.units)
    settle(dock)
    dock.workspace.choose(["Whole image"])
    kept = []
    dock.queue.fitted.connect(lambda *_: kept.append(time.perf_counter()))
    for method in ("genetic", "hybrid"):
        dock.workspace.settings = replace(dock.workspace.settings, method=method)
        dock.control.run()
        began = time.perf_counter()
        wait(lambda began=began: time.perf_counter() - began > 3)
        began = time.perf_counter()
        dock.control.stop()
        settle(dock)
        ended, drawn = kept.pop() - began, time.perf_counter() - began
        print(f"Stop, {method}, 2048 x 2048: ended in {ended:.2f} s, drawn in {drawn:.2f} s")


def million(viewer, dock):
    channel, record = dock.workspace.channel, dock.workspace.record
    positions = np.random.default_rng(0).uniform(0, 2047, (1_000_000, 2))
    states = (replace(record.result.state, positions=positions),)
    result = replace(record.result, states=states, detail=0, automatic_detail=0)
    channel.keep((record.name, ()), replace(record, result=result))
    dock.workspace.redraw_soon([channel])
    print(f"A million sources: drawn in {settle(dock)[0]:.2f} s")
    for view in ("Picture", "Spheres", "Points"):
        dock.steps.result.view.setCurrentText(view)
        settle(dock)
        print(f"  {view}: longest frame while zooming {zoom(viewer):.2f} s")
    dock.steps.result.view.setCurrentText("Picture")
    viewer.add_points(positions, scale=channel.image.scale, units=channel.image.units, size=0.25)
    print(f"  As one plain Points layer: {zoom(viewer):.2f} s")


def zoom(viewer):
    viewer.reset_view()
    frames = []
    for _ in range(8):
        began = time.perf_counter()
        viewer.scene.camera.zoom *= 1.5
        viewer.screenshot(flash=False)
        frames.append(time.perf_counter() - began)
    return max(frames[1:])


def main():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    dock = demo.prepare(viewer)
    seconds, stall = wait(lambda: not warming().is_alive())
    print(f"Kernels ready after {seconds:.1f} s; longest pause of the window {stall:.2f} s")
    print(f"Dock: {dock.width()} x {dock.height()} px")
    for measure in (preview, stop, million):
        measure(viewer, dock)
    viewer.close()


if __name__ == "__main__":
    main()
