"""Images of known truth, and a user's hand on the dock."""

import math
import threading

import numpy as np
from qtpy.QtCore import QPoint, Qt, QTimer

from napari_suppose import PSF
from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin.deconvolve_dock import fit_request
from napari_suppose.plugin.deconvolve_dock.source_points import MAX_POINTS
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.psf_layer import add_psf_layer

FWHM = 3.5
SPOTS = np.array([[14.3, 17.6], [45.2, 40.4]])
FLUX = 40_000


def spots(positions=SPOTS, shape=(64, 64), fwhm=FWHM, flux=FLUX, seed=0):
    sigma = fwhm / np.sqrt(8 * np.log(2))
    rows, columns = np.indices(shape)
    light = sum(
        np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 2 / sigma**2) for y, x in positions
    )
    counts = 100 + flux * light / (2 * np.pi * sigma**2)
    return np.random.default_rng(seed).poisson(counts).astype(np.float32)


def box_around(position, side=16):
    top, left = np.round(np.asarray(position) - side / 2)
    return np.array(Outline.box(top, left, side, side).vertices)


def as_points(positions):
    """The share of a result's sources that the Points layer holds."""
    return positions[:: math.ceil(len(positions) / MAX_POINTS)]


def light_centre(viewer, layer, plane=()):
    """Where a picture's light is centred in the viewer's world, and how much of it there is."""
    values = np.nan_to_num(np.asarray(layer.data[plane], dtype=float))
    centre = [(values * axis).sum() / values.sum() for axis in np.indices(values.shape)]
    return world_of(viewer, layer, [*plane, *centre]), values.sum()


def world_of(viewer, layer, point):
    """Through the transform that the canvas really draws the layer with, in its (row, column)."""
    canvas = viewer.window._qt_viewer.canvas
    canvas._update_world_units()  # as it does when it is next painted
    visual = canvas.layer_to_visual[layer]
    half = 0.5 if hasattr(layer, "rgb") else 0.0
    shown = visual.node.transform.map(np.array(point[-2:])[::-1] + half)
    return shown[1::-1]


def in_event_loop(qtbot, action):
    """As a click does it. A script that runs no loop gets everything at once."""
    done = []
    QTimer.singleShot(0, lambda: done.append(action()))
    qtbot.waitUntil(lambda: bool(done))
    return done.pop()


class User:
    def __init__(self, viewer, dock, qtbot):
        self.viewer, self.dock, self.qtbot = viewer, dock, qtbot
        self.steps, self.bar, self.workspace = dock.steps, dock.bar, dock.workspace

    @property
    def message(self):
        return self.bar.message.text()

    @property
    def result(self):
        return self.workspace.record.result

    @property
    def table(self):
        model = self.steps.regions.table.model()
        cells = range(model.columnCount())
        return [[model.index(r, c).data() for c in cells] for r in range(model.rowCount())]

    @property
    def states(self):
        return [row[-1] for row in self.table]

    def layer(self, kind):
        """A layer of the result, which the user asks for if it is not on show."""
        view = self.steps.result.view
        if kind != "picture":
            view.setCurrentIndex(view.findData(kind))
            self.settle()
        return self.workspace.channel.layers[kind]

    @property
    def sources(self):
        return self.layer("sources").data

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]

    def open(self, data=None, fwhm=FWHM, **options):
        image = self.viewer.add_image(spots() if data is None else data, name="cells", **options)
        self.steps.image.image.choose(image)
        if fwhm:
            # At once, or the dock would spend its time on a PSF from the specimen.
            add_psf_layer(self.viewer, PSF.gaussian(fwhm), "PSF")
        self.settle()
        return image

    def give_psf(self, psf, name="PSF"):
        layer = add_psf_layer(self.viewer, psf, name)
        self.settle()
        return layer

    def draw(self, *shapes, kind="rectangle"):
        """Shapes given in the image's pixels."""
        self.press(self.steps.regions.tools[kind.title()])
        layer = self.workspace.shapes
        back = np.linalg.inv(placement.between(self.viewer, layer, self.workspace.channel.image))
        layer.add([placement.mapped(back, np.array(s, float)) for s in shapes], shape_type=kind)
        self.settle()
        return layer

    def click(self, button):
        assert button.isEnabled()
        # Without a theme, a wide radio button or check box takes no click in its middle.
        where = QPoint(8, button.height() // 2)
        self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton, pos=where)

    def press(self, button):
        self.click(button)
        self.settle()

    def run(self):
        self.press(self.bar.run_button)

    def click_row(self, row, modifier=Qt.KeyboardModifier.NoModifier):
        table = self.steps.regions.table
        index = table.model().index(row, 0)
        table.scrollTo(index)
        where = table.visualRect(index).center()
        self.qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, modifier, where)
        self.settle()

    def settle(self):
        self.wait_for(lambda: not self.dock.busy)

    def wait_for(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()))


class Gate:
    """Holds each real fit at its start until it is let through or stopped, and notes it."""

    def __init__(self, monkeypatch):
        self.calls, self.cancels = [], []
        self.opened = threading.Event()
        real = fit_request.deconvolve

        def held(pixels, psf, roi, **options):
            self.cancels.append(options["cancel"])
            self.calls.append(roi)
            while not self.opened.is_set() and not options["cancel"].wait(0.005):
                pass
            return real(pixels, psf, roi, **options)

        monkeypatch.setattr(fit_request, "deconvolve", held)
