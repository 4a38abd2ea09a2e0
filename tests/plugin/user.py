"""Images of known truth, and a user's hand on the dock."""

import threading

import numpy as np
from qtpy.QtCore import QPoint, Qt

from napari_suppose import PSF
from napari_suppose.analysis import plan
from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.psf_layer import add_psf_layer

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


class User:
    def __init__(self, viewer, dock, qtbot):
        self.viewer, self.dock, self.qtbot = viewer, dock, qtbot
        self.steps, self.bar, self.controller = dock.sharpen, dock.bar, dock.controller
        self.session = self.controller.session

    @property
    def message(self):
        return " ".join(text for text, _ in self.bar.messages.lines)

    @property
    def psf_note(self):
        return self.steps.psf.note.toPlainText()

    @property
    def result(self):
        return self.session.result

    @property
    def table(self):
        return cells_of(self.steps.regions.table)

    @property
    def states(self):
        return [row[-1] for row in self.table]

    @property
    def visible(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    def layer(self, view, channel=None):
        image = self.controller.image
        return image.of_channel(self.session.channel if channel is None else channel).layers[view]

    def open(self, data=None, fwhm=FWHM, **options):
        image = self.viewer.add_image(spots() if data is None else data, name="cells", **options)
        if fwhm:
            # At once, or the dock would spend its time on a PSF from the specimen.
            add_psf_layer(self.viewer, PSF.gaussian(fwhm), "PSF")
        self.settle()
        return image

    def open_file(self, path, psf=None):
        """With the same PSF for each channel."""
        layers = self.viewer.open(path, plugin="napari-suppose")
        for layer in layers if psf else ():
            self.controller.refresh()
            image = self.controller.image
            self.controller.setup.choose_image(image, image.owner_of(layer).part.channel)
            add_psf_layer(self.viewer, psf, "PSF")
        self.controller.refresh()
        self.controller.setup.choose_image(self.controller.image, 0)
        self.settle()
        return layers

    def give_psf(self, psf, name="PSF"):
        layer = add_psf_layer(self.viewer, psf, name)
        self.settle()
        return layer

    def draw(self, *shapes, kind="rectangle"):
        """Shapes given in the image's pixels."""
        self.press(self.steps.regions.tools[kind.title()])
        layer = self.viewer.layers.selection.active
        back = np.linalg.inv(placement.between(self.viewer, layer, self.controller.image.layer))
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

    def pick(self, box, text):
        at = box.findText(text)
        assert at >= 0, [box.itemText(k) for k in range(box.count())]
        box.setCurrentIndex(at)
        box.activated.emit(at)
        self.settle()

    def tab(self, page):
        self.dock.tabs.setCurrentWidget(page)
        return page

    def run(self):
        self.press(self.bar.run)

    def click_row(self, row, table=None, modifier=Qt.KeyboardModifier.NoModifier):
        table = table or self.steps.regions.table
        index = table.model().index(row, 0)
        table.scrollTo(index)
        where = table.visualRect(index).center()
        self.qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, modifier, where)
        self.settle()

    def settle(self):
        self.qtbot.wait(1)
        self.wait_for(lambda: not self.controller.busy)

    def wait_for(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()))


def cells_of(table):
    model = table.model()
    columns = range(model.columnCount())
    return [[model.index(r, c).data() for c in columns] for r in range(model.rowCount())]


class Gate:
    """Holds each real fit at its start until it is let through or stopped, and notes it."""

    def __init__(self, monkeypatch):
        self.calls, self.cancels = [], []
        self.opened = threading.Event()
        real = plan.deconvolve

        def held(pixels, psf, roi, **options):
            self.cancels.append(options["cancel"])
            self.calls.append(roi)
            while not (self.opened.wait(0.005) or options["cancel"].is_set()):
                pass
            return real(pixels, psf, roi, **options)

        monkeypatch.setattr(plan, "deconvolve", held)
