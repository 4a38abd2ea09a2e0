"""What the user does while a file is read, or between its layers, loses and confuses nothing."""

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QTimer

from napari_suppose import PSF
from napari_suppose.plugin import readers
from napari_suppose.plugin.deconvolve_dock.channel import REGIONS, channels_of, family_of
from napari_suppose.plugin.layers.calibration import file_of
from napari_suppose.plugin.qt.waiting import meanwhile
from napari_suppose.plugin.qt.windows import DECONVOLVE, PLUGIN, open_dock
from tests import vendors
from tests.plugin.deconvolve_dock.scenes import FWHM, SPOTS, box_around, in_event_loop, spots

CHANNELS = ["ch1 cells", "ch2 cells", "ch3 cells"]


@pytest.fixture
def file(tmp_path):
    data = np.array([spots(seed=channel) for channel in range(3)])
    tifffile.imwrite(tmp_path / "cells.tif", data, imagej=True, metadata={"axes": "CYX"})
    return tmp_path / "cells.tif"


@pytest.fixture
def scenes(tmp_path):
    pixels = np.arange(3 * 2 * 20 * 24, dtype=np.uint16).reshape(3, 2, 20, 24)
    blocks = [block for s in range(3) for block in vendors.czi_blocks(pixels[s], "C", S=s)]
    return vendors.czi(tmp_path / "a.czi", blocks, scenes=("left", "middle", "right"))


@pytest.fixture
def analysis(viewer, user, file, tmp_path):
    """With a result in the first and the last channel, which is on show. It stays open."""
    first, _, last = viewer.open(file, plugin=PLUGIN)
    user.settle()
    psf = user.give_psf(PSF.gaussian(FWHM))
    user.draw(box_around(SPOTS[0]))
    for image in (first, last):
        user.steps.image.image.choose(image)
        user.dock.use_psf(psf)
        user.settle()
        user.run()
    user.dock.saving.save("analysis", tmp_path / "work.suppose")
    user.wait_for(lambda: not user.dock.saving.runner.busy)
    return tmp_path / "work.suppose"


def interrupt(viewer, qtbot, path, count, action):
    """Open a file, and act at the window's first chance once so many of its layers have come."""
    inserted, come, done = viewer.layers.events.inserted, [], []

    def note(event):
        come.append(event.value)
        if len(come) == count:
            QTimer.singleShot(0, lambda: done.append(action()))

    inserted.connect(note, position="first")
    layers, acted = in_event_loop(qtbot, lambda: (viewer.open(path, plugin=PLUGIN), bool(done)))
    inserted.disconnect(note)
    assert acted
    in_event_loop(qtbot, lambda: None)
    return layers


def names(viewer):
    return [layer.name for layer in viewer.layers]


def shown(viewer):
    return [layer.name[:6] for layer in viewer.layers if layer.visible]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_deleting_what_has_arrived_leaves_the_rest_to_come(viewer, qtbot, file, count):
    interrupt(viewer, qtbot, file, count, viewer.layers.clear)
    assert names(viewer) == CHANNELS[count:]


def test_no_listener_hears_of_a_layer_that_is_gone(viewer, qtbot, file):
    viewer.open(file, plugin=PLUGIN)
    present = []

    def hear(event):
        present.append(event.value is None or event.value in viewer.layers)

    viewer.layers.events.inserted.connect(hear, position="last")
    viewer.layers.selection.events.active.connect(hear, position="last")
    interrupt(viewer, qtbot, file, 2, viewer.layers.pop)
    assert set(present) == {True}


def test_a_layer_made_meanwhile_is_not_taken_for_the_files(viewer, qtbot, file):
    interrupt(viewer, qtbot, file, 1, lambda: viewer.add_image(spots(), name="pasted"))
    assert file_of(viewer.layers["pasted"]) is None
    assert [viewer.layers[name].source.path for name in CHANNELS] == [str(file)] * 3


def test_what_is_opened_between_channels_ends_above_them_and_in_view(viewer, qtbot, file, tmp_path):
    tifffile.imwrite(tmp_path / "large.tif", spots(shape=(300, 300)))
    interrupt(viewer, qtbot, file, 1, lambda: viewer.open(tmp_path / "large.tif", plugin=PLUGIN))
    assert names(viewer) == [*CHANNELS, "large"]
    assert viewer.layers.selection.active.name == "large"
    assert viewer.scene.camera.center[-2:] == pytest.approx((150, 150), abs=1)


def test_a_file_that_is_open_twice_keeps_its_channels_apart_in_any_order(viewer, file):
    first, second = (viewer.open(file, plugin=PLUGIN) for _ in range(2))
    viewer.layers.move(viewer.layers.index(second[2]), 0)
    viewer.layers.remove(first.pop(0))
    for own in (first, second):
        for layer in own:
            assert [channel.image for channel in family_of(layer, viewer.layers)] == own


def test_the_scene_chosen_last_is_the_one_on_show(viewer, qtbot, scenes, monkeypatch):
    viewer.open(scenes, plugin=PLUGIN)
    menu, real, choices = (
        viewer.window.dock_widgets["Scenes"].scenes,
        readers.file_layers,
        [2, 1, 2],
    )

    def read(*args):
        while choices:
            menu.setCurrentIndex(choices.pop())
            meanwhile(lambda: None)
        return real(*args)

    monkeypatch.setattr(readers, "file_layers", read)
    in_event_loop(qtbot, lambda: menu.setCurrentIndex(1))
    qtbot.waitUntil(lambda: len(shown(viewer)) == 2 and len(viewer.layers) >= 6)
    assert (shown(viewer), len(viewer.layers)) == (["s3 ch1", "s3 ch2"], 6)


def test_a_scene_may_be_chosen_while_the_first_arrives(viewer, qtbot, scenes):
    docks = viewer.window.dock_widgets
    interrupt(viewer, qtbot, scenes, 1, lambda: docks["Scenes"].scenes.setCurrentIndex(1))
    qtbot.waitUntil(lambda: len(viewer.layers) == 4 and not viewer.layers[0].visible)
    assert shown(viewer) == ["s2 ch1", "s2 ch2"]


@pytest.mark.parametrize(("count", "docks"), [(1, ["Scenes"]), (2, [])])
def test_the_menu_of_scenes_stays_if_a_channel_is_to_come(viewer, qtbot, scenes, count, docks):
    interrupt(viewer, qtbot, scenes, count, viewer.layers.clear)
    assert list(viewer.window.dock_widgets) == docks


def test_run_between_layers_is_for_the_image_that_the_dock_shows(viewer, qtbot, user, analysis):
    old = user.workspace.channel
    user.draw(box_around(SPOTS[1]))
    layers = interrupt(viewer, qtbot, analysis, 3, user.bar.run_button.click)
    user.settle()
    (new,) = channels_of(layers[2])
    assert [name for name, _ in old.records] == ["Region 1", "Region 2"]
    assert [name for name, _ in new.records] == ["Region 1"]
    assert (user.workspace.channel, user.workspace.shapes) == (new, layers[-1])


def test_an_analysis_keeps_its_regions_if_looked_at_too_soon(viewer, qtbot, user, analysis):
    def look():
        user.steps.image.image.choose(viewer.layers[-1])
        user.workspace.refresh()

    layers = interrupt(viewer, qtbot, analysis, 3, look)
    user.settle()
    assert {channels_of(image)[0].layers[REGIONS] for image in layers[:3]} == {layers[-1]}


def test_deleting_the_channel_on_show_leaves_the_others_results(viewer, qtbot, user, analysis):
    viewer.layers.clear()
    user.settle()
    interrupt(viewer, qtbot, analysis, 3, viewer.layers.pop)
    user.settle()
    assert "Sharp ch1 cells" in names(viewer)
    assert user.workspace.channel.image.name == "ch1 cells"


def test_a_dock_opened_between_layers_adds_no_regions_of_its_own(viewer, qtbot, user, analysis):
    viewer.window.remove_dock_widget(user.dock)
    viewer.layers.clear()

    def open_it():
        user.dock = open_dock(viewer, DECONVOLVE)
        qtbot.wait(200)

    interrupt(viewer, qtbot, analysis, 1, open_it)
    user.settle()
    assert [name for name in names(viewer) if name.startswith("Regions")] == ["Regions"]
