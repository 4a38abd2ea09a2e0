"""How quickly the Deconvolve dock answers, in a real napari window, as if just installed.

Run `python -m benchmarks.dock`; with no screen, put `xvfb-run -a` before it. With `--napari`,
napari does the like without the docks. With a file, only that is opened.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

# Before numba is imported: nothing compiled, ours or napari's, is to be found.
_CACHE = tempfile.TemporaryDirectory()
os.environ.update(NUMBA_CACHE_DIR=_CACHE.name, NAPARI_CONFIG="")

import napari  # noqa: E402
import numpy as np  # noqa: E402
from qtpy.QtCore import QEvent, QEventLoop, QPointF, Qt, QTimer  # noqa: E402
from qtpy.QtGui import QMouseEvent  # noqa: E402
from qtpy.QtWidgets import QApplication  # noqa: E402

from napari_suppose.plugin.qt.windows import DECONVOLVE, MEASURE_PSF, PLUGIN, show_dock  # noqa: E402

DRAG_SECONDS = 5
MOUSE_INTERVAL_MS = 16
LENS = np.array([(50, 100), (50, 148), (98, 148), (98, 100)]) - 0.5
BARE = "--napari" in sys.argv
FILES = {
    "analysis": "analysis.suppose",
    "figure": "figure.png",
    "picture": "picture.tif",
    "sources": "sources.csv",
}


def clocks():
    return time.perf_counter(), time.thread_time()


def wait(done, tick=lambda: None, interval_ms=5):
    """Run the window until `done()`; give the `clocks` at each turn of its event loop."""
    loop, timer, times = QEventLoop(), QTimer(), [clocks()]

    def look():
        times.append(clocks())
        loop.quit() if done() else tick()

    timer.timeout.connect(look)
    timer.start(interval_ms)
    loop.exec()
    timer.stop()
    return np.array(times)


def seconds_of(times):
    return times[-1, 0] - times[0, 0]


def pause(seconds):
    began = time.perf_counter()
    return wait(lambda: time.perf_counter() - began > seconds)


def settle(dock):
    return wait(lambda: not dock.busy)


def timed(name, action, until=lambda: pause(0)):
    """Print how long it takes, and the longest that the window stands still for it.

    The processor time of the window's thread leaves out the waits for a busy machine.
    """
    QTimer.singleShot(0, action)
    times = until()
    wall, own = np.diff([*times, *pause(0.5)], axis=0).max(axis=0)
    print(f"{name:<46}{seconds_of(times):6.2f}{wall:8.2f}{own:8.2f}")


def opened(viewer, name):
    docks = []
    timed(
        f"Open {name}",
        partial(show_dock, viewer, name, docks.append),
        partial(wait, lambda: docks and not getattr(docks[0], "busy", False)),
    )
    return docks[0]


def first_result(viewer):
    def draw_and_run():
        dock.workspace.shapes.add_rectangles(LENS)
        dock.control.run()

    began = time.perf_counter()
    dock = opened(viewer, DECONVOLVE)
    timed("Draw 48 x 48 pixels and Run", draw_and_run, partial(settle, dock))
    print(f"{'  both, with the compiling':<46}{time.perf_counter() - began - 0.5:6.2f}")
    print(f"{'  processor time of the compiling process':<46}{sum(os.times()[2:4]):6.2f}")
    timed("Run again", dock.control.run, partial(settle, dock))
    return dock


def looking(dock):
    result, evidence = dock.steps.result, dock.evidence
    workers = (dock, evidence.objects.runner, evidence.checks.runner)
    for name, action in {
        "Flip to the original": result.compare.flip,
        "Divider": result.compare.divider_button.click,
        "Spheres": partial(result.view.setCurrentIndex, result.view.findData("spheres")),
        "Points": partial(result.view.setCurrentIndex, result.view.findData("sources")),
        "Picture": partial(result.view.setCurrentIndex, 0),
        "Find objects": evidence.objects.find,
        "Residual": evidence.checks.buttons["Residual"].click,
        "Draw a line": evidence.line.draw_button.click,
        "Run again, which clears that evidence": dock.control.run,
    }.items():
        timed(name, action, lambda: wait(lambda: not any(each.busy for each in workers)))
    result.compare.divider_button.click()


def napari_alone(viewer):
    """The like of the dock's layers, added by napari's own commands."""
    image = viewer.layers[0]
    place = {"scale": image.scale, "units": image.units}
    bar = viewer.canvas.overlays.scale_bar
    timed("napari shows the scale bar", partial(setattr, bar, "visible", True))
    timed("napari adds an image", lambda: viewer.add_image(image.data, **place))
    timed(
        "napari adds labels",
        lambda: viewer.add_labels((image.data // 1000).astype(np.uint8), **place),
    )
    timed("napari adds points", lambda: viewer.add_points(LENS, **place))
    timed("napari adds shapes", lambda: viewer.add_shapes(**place))
    timed("napari removes a layer", viewer.layers.pop)


def drag(dock, layer):
    """Painted frames a second in which this layer has changed, while the mouse moves the region.

    The second figure is for each second of processor time, all threads together.
    """
    workspace, viewer = dock.workspace, dock.workspace.viewer
    shapes, canvas = workspace.shapes, viewer.window._qt_viewer.canvas
    shapes.data = [LENS]
    workspace.take_lens()
    viewer.scene.camera.center = shapes.data_to_world(LENS.mean(axis=0))
    settle(dock)
    began, spent, frames = time.perf_counter(), time.process_time(), set()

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
    times = wait(lambda: time.perf_counter() - began > DRAG_SECONDS, mouse, MOUSE_INTERVAL_MS)
    spent = time.process_time() - spent
    canvas.events.draw.disconnect(painted)
    mouse(QEvent.Type.MouseButtonRelease, Qt.MouseButton.LeftButton)
    settle(dock)
    return f"{(len(frames) - 1) / seconds_of(times):.1f} ({(len(frames) - 1) / spent:.1f})"


def preview(dock):
    alone = drag(dock, dock.workspace.shapes)
    dock.steps.regions.preview.setChecked(True)
    ready = seconds_of(settle(dock))
    rate = drag(dock, dock.workspace.channel.layers["picture"])
    dock.steps.regions.preview.setChecked(False)
    print(f"Frames a second (of CPU): the drag alone {alone}; the live preview {rate}")
    print(f"  which is ready after {ready:.1f} s")


def large_frame(viewer, dock):
    cells, steps = dock.workspace.channel.image, dock.steps
    frame = np.tile(cells.data, (8, 8))
    place = {"scale": cells.scale, "units": cells.units, "metadata": cells.metadata}
    settled = partial(settle, dock)
    timed("napari adds a 2048 x 2048 image", lambda: viewer.add_image(frame, **place), settled)
    dock.workspace.choose(["Whole image"])
    timed("Run on it", dock.control.run, partial(pause, 8))
    timed("Stop", dock.control.stop, settled)
    timed("Flip to the original", steps.result.compare.flip, settled)
    timed("Remove", steps.regions.remove_button.click, settled)
    timed("Undo", steps.regions.undo_button.click, settled)


def beads(viewer):
    dock = opened(viewer, MEASURE_PSF)
    done = partial(settle, dock)
    sample, count = partial(viewer.open_sample, PLUGIN, "beads"), len(viewer.layers)
    timed("Open a sample of beads", sample, partial(wait, lambda: len(viewer.layers) > count))
    timed("Find beads", dock.find_button.click, done)
    timed("Fit them", dock.fit_button.click, done)


def spectrum(viewer):
    dock = opened(viewer, "Spectrum")
    done = partial(wait, lambda: not dock.runner.busy)
    timed("Open a sample spectrum", partial(dock.open_sample, "sodium"), done)
    timed("Run on that", dock.run, done)


def saving(dock, folder):
    tab, evidence = dock.saving, dock.evidence
    written = partial(wait, lambda: not (tab.runner.busy or evidence.runner.busy))
    timed("Show the Save tab", partial(dock.tabs.setCurrentWidget, tab))
    for kind, file in FILES.items():
        timed(f"Save {file}", partial(tab.save, kind, folder / file), written)
    timed("Show the Evidence tab", partial(dock.tabs.setCurrentWidget, evidence))
    timed("Save report.html", partial(evidence.save_report, folder / "report.html"), written)
    dock.tabs.setCurrentIndex(0)


def first_file(viewer, path):
    def shown():
        docks = viewer.window.dock_widgets.values()
        ready = any(not getattr(dock, "busy", True) for dock in docks)
        return viewer.layers and (ready or path.suffix != ".suppose")

    plugin, whose = ("napari", "napari opens") if BARE else (PLUGIN, "Open")
    action = partial(viewer.open, path, plugin=plugin)
    timed(f"{whose} {path.name} first", action, partial(wait, shown))


def written_images(cells, folder):
    import tifffile

    place = {"imagej": True, "resolution": (1 / 0.065,) * 2, "metadata": {"unit": "um"}}
    for name, data in {"plane.tif": cells, "3-channels.tif": np.tile(cells, (8, 3, 1, 1))}.items():
        tifffile.imwrite(folder / name, data, **place)
        yield folder / name


def new_viewer():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    pause(1)
    return viewer


def main(folder):
    print(f"{'Seconds':<46}{'takes':>6}{'pause':>8}{'of CPU':>8}")
    viewer = new_viewer()
    (cells,) = viewer.open_sample(PLUGIN, "microtubules")
    pause(1)
    if BARE:
        napari_alone(viewer)
    else:
        dock = first_result(viewer)
        preview(dock)
        looking(dock)
        saving(dock, folder)
        large_frame(viewer, dock)
        beads(viewer)
        spectrum(viewer)
    viewer.close()
    for file in (*written_images(cells.data, folder), *folder.glob("*.suppose")):
        subprocess.run([sys.executable, "-m", __spec__.name, file, *sys.argv[1:]], check=True)


if __name__ == "__main__":
    if files := [Path(each) for each in sys.argv[1:] if each != "--napari"]:
        window = new_viewer()
        first_file(window, *files)
        window.close()
    else:
        with tempfile.TemporaryDirectory() as temporary:
            main(Path(temporary))
