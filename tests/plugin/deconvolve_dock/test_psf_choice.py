"""Each channel gets its PSF by itself, and a result says when it is out of date."""

import threading

import numpy as np
import pytest

from napari_suppose import PSF
from napari_suppose.plugin.deconvolve_dock import channel as channel_module
from napari_suppose.plugin.qt.windows import DECONVOLVE, open_dock
from napari_suppose.psf.optics import Optics
from tests.plugin.deconvolve_dock.scenes import SPOTS, User, box_around, spots

MANY = np.random.default_rng(1).uniform(8, 120, (25, 2))


def test_a_file_with_optics_needs_only_the_dock_a_drag_and_run(viewer, qtbot):
    optics = Optics(1.2, 520, 1.33, "widefield")
    viewer.add_image(spots(), scale=(65, 65), units="nm", metadata={"optics": optics})
    user = User(viewer, open_dock(viewer, DECONVOLVE), qtbot)
    user.settle()
    shapes = viewer.layers.selection.active
    assert (shapes.mode, user.message) == ("add_rectangle", "Drag over the image to draw a region.")
    shapes.add_rectangles(box_around(SPOTS[0]))
    user.run()
    assert "file's optics" in user.steps.psf.note.text()
    assert user.result.psf.fwhm[0] == pytest.approx(0.51 * 520 / 1.2 / 65, rel=0.1)
    assert user.names == ["Image", "Sharp Image", "Regions"]
    assert viewer.canvas.overlays.scale_bar.visible

    user.give_psf(PSF.gaussian(3.5))
    assert user.steps.psf.note.text().endswith("typed in.")
    user.steps.psf.choice.setCurrentText("Automatic")
    user.settle()
    assert "file's optics" in user.steps.psf.note.text()


def test_run_waits_for_the_psf_of_its_own_channel(user, monkeypatch):
    first = user.open(spots(MANY, (128, 128), fwhm=3), fwhm=None)
    user.draw(box_around(MANY[0]))
    real, allowed = channel_module.choose_psf, threading.Event()
    monkeypatch.setattr(channel_module, "choose_psf", lambda *a: allowed.wait(100) and real(*a))
    user.viewer.add_image(spots(MANY, (128, 128), fwhm=5))
    user.click(user.bar.run_button)
    assert user.steps.psf.note.text() == "Working it out…"
    allowed.set()
    user.settle()
    assert user.result.psf is user.steps.psf.request.psf
    wide = user.result.psf.fwhm[0]
    user.steps.image.image.choose(first)
    user.settle()
    assert user.steps.psf.request.psf.fwhm[0] < 0.75 * wide


def test_an_image_that_gives_no_psf_says_so(user):
    user.open(np.ones((64, 64)), fwhm=None)
    assert user.steps.psf.doubts.level == "error"
    user.run()
    assert user.states == ["failed"]
    assert user.steps.psf.doubts.text() in user.message


def test_whatever_changes_the_result_says_that_it_is_out_of_date(user):
    image = user.open()
    shapes, method, psf = user.draw(box_around(SPOTS[0])), user.steps.method, user.steps.psf
    user.run()
    fresh = user.states

    def setting(name):
        return lambda value: setattr(method.fields[name], "value", value)

    for part, change, new, old in (
        ("settings", setting("seed"), 3, 0),
        ("settings", setting("repulsion"), 2, -0.01),
        ("settings", method.method.setCurrentIndex, 1, 0),
        ("settings", method.sources.count.setValue, 99, 0),
        ("PSF", psf.choice.setCurrentText, "From the specimen", "PSF"),
        ("region", lambda at: setattr(shapes, "data", [box_around(at)]), SPOTS[1], SPOTS[0]),
    ):
        change(new)
        user.settle()
        assert user.states == ["out of date"]
        assert f"its {part} changed" in user.message
        change(old)
        user.settle()
        assert user.states == fresh
    image.data = spots(seed=1)
    user.settle()
    assert "its image changed" in user.message


def test_a_psf_measured_on_beads_goes_to_the_specimen(user):
    cells = user.open(fwhm=None, scale=(65, 65), units="nm")
    beads = user.open(spots(MANY, (128, 128)))
    layer = user.steps.psf.layer
    user.dock.use_psf(layer, beads=beads)
    user.settle()
    assert (user.workspace.channel.image, user.steps.psf.layer) == (cells, layer)
    assert not beads.visible


def test_a_scale_without_a_unit_is_offered_and_one_click_confirms_it(user):
    image = user.open(scale=(0.065, 0.065))
    step = user.steps.image
    assert (step.pixel_size.value(), step.confirm_button.text()) == (0, "Confirm 65 nm pixels")
    user.press(step.confirm_button)
    assert step.pixel_size.value() == 65
    assert image.scale == pytest.approx(65)
    assert step.confirm_button.isHidden()
