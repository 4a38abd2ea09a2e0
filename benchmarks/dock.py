"""How quickly the Deconvolve dock answers, in a real napari window, as if just installed.

Run `python -m benchmarks.dock`; with no screen, put `xvfb-run -a` before it. Where napari can do
the like without the plugin, that figure stands beside ours.
"""

import os
import tempfile
import time

# Before numba is imported: nothing compiled, ours or napari's, is to be found.
_CACHE = tempfile.TemporaryDirectory()
os.environ.update(NUMBA_CACHE_DIR=_CACHE.name, NAPARI_CONFIG="")

import napari  # noqa: E402
import numpy as np  # noqa: E402
from qtpy.QtCore import QEvent, QEventLoop, QPointF, Qt, QTimer  # noqa: E402
from qtpy.QtGui import QMouseEvent  # noqa: E402
from qtpy.QtWidgets import QApplication  # noqa: E402

from napari_suppose.plugin.qt.windows import DECONVOLVE, PLUGIN, open_dock  # noqa: E402

DRAG_SECONDS = 5
MOUSE_INTERVAL_MS = 16
LENS = np.array([(50, 100), (50, 148), (98, 148), (98, 100)]) - 0.5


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


def pause(seconds):
    began = time.perf_counter()
    return wait(lambda: time.perf_counter() - began > seconds)


def settle(dock):
    return wait(lambda: not dock.busy)


def timed(dock, name, action):
    QTimer.singleShot(0, action)
    seconds, stall = settle(dock)
    print(f"{name}: {seconds:.2f} s; longest pause of the window {max(stall, pause(0.3)[1]):.2f} s")


def first_result(viewer):
    began = time.perf_counter()
    dock = open_dock(viewer, DECONVOLVE)
    wait(lambda: dock.workspace.shapes is not None)
    print(f"Dock open and ready to draw: {time.perf_counter() - began:.1f} s")
    dock.workspace.shapes.add_rectangles(LENS)
    dock.control.run()
    _, stall = settle(dock)
    seconds = time.perf_counter() - began
    print(f"First result, 48 x 48: {seconds:.1f} s after opening; longest pause {stall:.2f} s")
    timed(dock, "The same again", dock.control.run)
    return dock


def drag(dock, layer):
    """Painted frames a second in which this layer has changed, while the mouse moves the region."""
    workspace, viewer = dock.workspace, dock.workspace.viewer
    shapes, canvas = workspace.shapes, viewer.window._qt_viewer.canvas
    shapes.data = [LENS]
    workspace.take_lens()
    viewer.scene.camera.center = shapes.data_to_world(LENS.mean(axis=0))
    settle(dock)
    began, frames = time.perf_counter(), set()

    def painted(_):
        frames.add(hash(np.asarray(layer.data).tobytes()))

    def mouse(kind=QEvent.Type.MouseMove, button=Qt.MouseButton.NoButton):
        angle = time.perf_counter() - began
        way = QPointF(150 * np.sin(angle), 40 * np.sin(3 * angle))
        at = QPointF(canvas.native.rect().center()) + way
        held, keys = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
        QApplication.sendEvent(canvas.native, QMouseEvent(kind, at, at, button, held, keys))

    canvas.events.draw.connect(painted)
    mouse(QEvent.Type.MouseButtonPress, Qt.MouseButton.LeftButton)
    seconds, _ = wait(lambda: time.perf_counter() - began > DRAG_SECONDS, mouse, MOUSE_INTERVAL_MS)
    canvas.events.draw.disconnect(painted)
    mouse(QEvent.Type.MouseButtonRelease, Qt.MouseButton.LeftButton)
    settle(dock)
    return (len(frames) - 1) / seconds


def preview(dock):
    alone = drag(dock, dock.workspace.shapes)
    dock.steps.regions.preview.setChecked(True)
    ready, _ = settle(dock)
    rate = drag(dock, dock.workspace.channel.layers["picture"])
    dock.steps.regions.preview.setChecked(False)
    print(f"Live preview: {rate:.1f} frames/s, after {ready:.1f} s (the drag alone: {alone:.1f}/s)")


def large_frame(viewer, dock):
    cells, steps = dock.workspace.channel.image, dock.steps
    frame = np.tile(cells.data, (8, 8))
    place = {"scale": cells.scale, "units": cells.units, "metadata": cells.metadata}
    timed(dock, "napari adds a 2048 x 2048 layer", lambda: viewer.add_image(frame, **place))
    dock.workspace.choose(["Whole image"])
    QTimer.singleShot(0, dock.control.run)
    print(f"Run on it: longest pause of the window {pause(8)[1]:.2f} s")
    timed(dock, "Stop", dock.control.stop)
    timed(dock, "Flip to the original", steps.result.compare.flip)
    timed(dock, "Remove", steps.regions.remove_button.click)
    timed(dock, "Undo", steps.regions.undo_button.click)


def main():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    viewer.open_sample(PLUGIN, "microtubules")
    pause(1)
    dock = first_result(viewer)
    preview(dock)
    large_frame(viewer, dock)
    viewer.close()


if __name__ == "__main__":
    main()
