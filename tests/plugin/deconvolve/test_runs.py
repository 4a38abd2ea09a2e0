"""Running, and all that can happen meanwhile."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QMessageBox

from napari_suppose.analysis import plan
from napari_suppose.plugin import compat
from napari_suppose.plugin.qt.docks import DECONVOLVE, open_dock
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics
from tests.plugin.user import SPOTS, Gate, User, box_around, spots


def test_a_file_with_optics_needs_only_the_dock_a_drag_and_run(viewer, qtbot):
    optics = Optics(1.2, 520, 1.33, "widefield")
    viewer.add_image(spots(), scale=(65, 65), units="nm", metadata={"optics": optics})
    user = User(viewer, open_dock(viewer, DECONVOLVE), qtbot)
    user.settle()
    shapes = viewer.layers.selection.active
    assert (shapes.mode, user.message) == ("add_rectangle", "Drag over the image to draw a region.")
    shapes.add_rectangles(box_around(SPOTS[0]))
    user.run()
    assert "file's optics" in user.psf_note
    assert user.result.psf.fwhm[0] == pytest.approx(0.51 * 520 / 1.2 / 65, rel=0.15)
    assert user.visible == ["Sharp Image", "Regions"]
    assert viewer.canvas.overlays.scale_bar.visible

    user.give_psf(PSF.gaussian(1.5))
    assert user.psf_note.endswith("typed in.")
    assert "its PSF changed" in user.message
    assert "too coarse" in user.message
    user.pick(user.steps.psf.choice, "Automatic")
    assert user.states != ["out of date"]


def test_the_dock_says_what_is_missing_or_wrong(user, monkeypatch):
    assert "Open an image" in user.message
    assert not user.bar.run.isEnabled()
    user.open(np.ones((64, 64)), fwhm=None)
    assert "There is no PSF yet" in user.message
    user.run()
    assert user.states == ["failed"]

    user.open()
    user.draw(box_around((200, 200)), box_around((50, 12)), box_around(SPOTS[0]))
    user.press(user.bar.run_all)
    assert user.states == ["failed", "check", "done"]
    assert len(user.layer("sources").data) > 0
    assert "Region 1: The region" in user.message
    monkeypatch.setattr(plan, "deconvolve", lambda *_, **__: 1 / 0)
    user.run()
    assert "ZeroDivisionError" in user.message
    assert user.bar.run.isEnabled()
    assert not user.bar.stop.isEnabled()


def test_renaming_and_pressing_run_twice_change_nothing(user, gate):
    image = user.open()
    user.draw(box_around(SPOTS[0]))
    for _ in range(2):
        user.click(user.bar.run)
    image.name = "other"
    model = user.steps.regions.table.model()
    model.setData(model.index(0, 0), "=nucleus")
    gate.opened.set()
    user.settle()
    assert len(gate.calls) == 1
    assert [(row[0], row[-1]) for row in user.table] == [("=nucleus", "done")]
    assert "Sharp other" in user.visible


@pytest.mark.parametrize("closed", ["image", "region", "dock", "napari"])
def test_closing_anything_ends_the_run(user, gate, closed):
    viewer, image = user.viewer, user.open()
    shapes = user.draw(box_around(SPOTS[0]))
    user.click(user.bar.run)
    user.wait_for(lambda: gate.cancels)
    {
        "image": lambda: viewer.layers.remove(image),
        "region": lambda: shapes.remove([0]),
        "dock": lambda: viewer.window.remove_dock_widget(user.dock),
        "napari": viewer.close,
    }[closed]()
    user.wait_for(gate.cancels[0].is_set)
    user.qtbot.wait(50)
    assert not any(layer.name.startswith("Sharp") for layer in viewer.layers)


def test_no_result_is_lost_silently(user, monkeypatch, tmp_path):
    viewer, image = user.viewer, user.open()
    user.run()
    viewer.window.remove_dock_widget(user.dock)
    viewer.layers.remove(image)
    again = User(viewer, open_dock(viewer, DECONVOLVE), user.qtbot)
    again.settle()
    assert again.states == ["done"]

    asked, window = [], compat.main_window(viewer)
    cancel = QMessageBox.StandardButton.Cancel
    monkeypatch.setattr(QMessageBox, "warning", lambda *words: asked.append(words[2]) or cancel)
    assert not window.close()
    assert "1 unsaved result" in asked[0]
    again.controller.saving.save("analysis", tmp_path / "a.suppose")
    again.settle()
    assert again.controller.saving.may_quit(window)
    assert len(asked) == 1


def test_a_layer_that_is_given_other_data_is_out_of_date_or_starts_anew(user):
    image = user.open()
    user.run()
    image.data = spots(seed=1)
    user.settle()
    assert "its image changed" in user.message
    image.data = spots(shape=(40, 50))
    user.settle()
    assert user.states == ["not run"]
    user.run()
    assert user.result.region.shape == (40, 50)


def test_the_preview_brings_its_own_lens_and_is_sharp_before_the_fit(user, monkeypatch):
    user.open()
    user.press(user.steps.regions.preview)
    shapes = user.viewer.layers.selection.active
    assert (shapes.mode, user.result.region.shape) == ("select", (48, 48))
    shapes.data = [box_around(SPOTS[0])]
    user.settle()
    assert user.result.region.start == (6, 10)

    gate, picture = Gate(monkeypatch), user.layer("picture")
    blurred = picture.data[90, 81]
    shapes.data = [box_around(SPOTS[1])]
    user.wait_for(lambda: picture.data[90, 81] > 2 * blurred)
    assert user.result.region.start == (6, 10)
    assert picture.data[28, 35] == spots()[14, 17]
    gate.opened.set()
    user.settle()
    assert (user.result.region.start, len(gate.calls)) == ((37, 32), 1)

    shapes.data = [box_around((300, 300))]
    user.settle()
    assert "holds no pixel" in user.message
    user.press(user.steps.regions.undo)
    assert (user.states, user.steps.regions.preview.isChecked()) == (["not run"], False)


@pytest.mark.on_screen
def test_long_warnings_are_shown_whole_and_move_no_button(user):
    user.viewer.window.resize(1366, 740)
    user.viewer.show()
    user.open(np.minimum(spots(), 2000), fwhm=6)
    buttons = (user.bar.run, user.steps.method.estimate, user.steps.result.original)
    places = [each.mapTo(user.dock, QPoint()) for each in buttons]
    user.run()
    assert len(user.result.warnings) > 1
    user.wait_for(lambda: user.bar.messages.verticalScrollBar().maximum() == 0)
    assert [each.mapTo(user.dock, QPoint()) for each in buttons] == places

    rows = user.steps.regions.table.height()
    user.viewer.window.resize(1366, 990)
    user.wait_for(lambda: user.steps.regions.table.height() > rows + 100)
