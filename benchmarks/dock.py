"""What a user of the dock waits for, over scikit-image's 50 iterations on the same pixels.

It opens a real window: with no screen, put `xvfb-run -a` before `python -m benchmarks dock`.
"""

import os
import tempfile
import time
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer
from skimage.restoration import richardson_lucy

from napari_suppose import PSF, read_image
from napari_suppose.fit.warm import warm_up
from napari_suppose.plugin.layers.psf_layer import add_psf_layer
from napari_suppose.plugin.qt.docks import DECONVOLVE, open_dock
from napari_suppose.samples import images
from napari_suppose.samples.experiment import write_experiment

FWHM = 4.0


def seconds_of(controller, action):
    """From the press until everything is on screen."""
    start, loop, timer = time.perf_counter(), QEventLoop(), QTimer()
    timer.timeout.connect(lambda: controller.busy or loop.quit())
    timer.start(5)
    action()
    loop.exec()
    return time.perf_counter() - start


def peer_seconds(planes):
    kernel, start = PSF.gaussian(FWHM).kernel.astype(np.float32), time.perf_counter()
    for plane in planes:
        richardson_lucy(plane.astype(np.float32), kernel, clip=False)
    return time.perf_counter() - start


def row(name, seconds, planes):
    return name, f"{seconds:.1f}", f"{seconds / peer_seconds(planes):.1f}"


def image_rows(viewer, controller, name, image):
    viewer.layers.clear()
    viewer.add_image(image)
    add_psf_layer(viewer, PSF.gaussian(FWHM), "PSF")
    seconds_of(controller, controller.refresh)
    yield row(
        f"{name}: Run, and its four new layers",
        seconds_of(controller, controller.runs.run),
        [image],
    )
    yield row(f"{name}: Run again", seconds_of(controller, controller.runs.run), [image])
    yield row(f"{name}: Find objects", seconds_of(controller, controller.objects.find), [image])
    controller.runs.stop()  # or later results would be counted too
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.suppose"
        yield row(
            f"{name}: save",
            seconds_of(controller, lambda: controller.saving.save("analysis", path)),
            [image],
        )


def folder_row(controller):
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder) / "sample"
        write_experiment(home)
        planes = [plane for path in home.glob("images/*/*.tif") for plane in read_image(path).data]
        controller.experiment.change(folder=home / "images", pair=(0, 1))
        seconds = seconds_of(controller, controller.experiment.run_folder)
    return row("The sample folder, counted and colocalised", seconds, planes)


def tables():
    warm_up()
    viewer = napari.Viewer()
    controller = open_dock(viewer, DECONVOLVE).controller
    cell = images.mitochondria().image.data
    rows = [
        *image_rows(viewer, controller, "192 × 192", cell),
        *image_rows(viewer, controller, "1152 × 1152", np.tile(cell, (6, 6))),
    ]
    viewer.layers.clear()
    rows.append(folder_row(controller))
    viewer.close()
    yield "In the dock, on all cores", ("Action", "Seconds", "Over scikit-image's"), rows
