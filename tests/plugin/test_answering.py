"""The window answers while files are opened and layers are added, and nothing is lost by that."""

import gc
import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest
import tifffile
from napari._qt.dialogs.confirm_close_dialog import ConfirmCloseDialog
from napari.settings import get_settings
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtGui import QCloseEvent
from qtpy.QtWidgets import QApplication, QDialog

from napari_suppose import PSF
from napari_suppose.plugin import readers
from napari_suppose.plugin.qt import canvas, garbage
from napari_suppose.plugin.qt.sharing import sharing
from napari_suppose.plugin.qt.turns import Turns
from napari_suppose.plugin.qt.windows import DECONVOLVE, PLUGIN, show_dock
from tests.plugin.deconvolve_dock.scenes import FWHM, SPOTS, User, box_around, in_event_loop, spots


@pytest.fixture
def file(tmp_path):
    data = np.array([spots(seed=channel) for channel in range(3)])
    tifffile.imwrite(tmp_path / "cells.tif", data, imagej=True, metadata={"axes": "CYX"})
    return tmp_path / "cells.tif"


def while_reading(monkeypatch, action):
    """Hold the reading of a file until the window has done this."""
    real, began, acted, timer = readers.read_image, threading.Event(), threading.Event(), QTimer()

    def held(*args, **options):
        began.set()
        assert acted.wait(30), "The window did not answer."
        return real(*args, **options)

    def look():
        if began.is_set():
            timer.timeout.disconnect()
            action()
            acted.set()

    monkeypatch.setattr(readers, "read_image", held)
    timer.timeout.connect(look)
    timer.start(1)
    return timer


def test_naparis_way_into_the_plugin_imports_nothing_slow():
    entries = ", ".join(f"napari_suppose.plugin.{name}" for name in ("files", "samples", "docks"))
    slow = "{'napari_suppose.io.image', 'dask.array', 'napari_suppose.fit', 'pyqtgraph'}"
    code = f"import sys, {entries}; sys.exit(', '.join({slow} & set(sys.modules)) or None)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_window_answers_during_a_file_and_between_its_layers(viewer, qtbot, file, monkeypatch):
    counts = []
    timer = while_reading(monkeypatch, lambda: None)

    watch = QTimer()
    watch.timeout.connect(lambda: counts.append(len(viewer.layers)))
    watch.start(1)
    layers = in_event_loop(qtbot, lambda: viewer.open(file, plugin=PLUGIN, gamma=0.5))
    watch.timeout.disconnect()
    timer.stop()
    assert set(counts) == {0, 1, 2, 3}
    assert layers == list(viewer.layers)
    assert viewer.layers.selection == {layers[-1]}
    for channel, layer in enumerate(layers):
        np.testing.assert_array_equal(layer.data, spots(seed=channel))
        assert (layer.gamma, layer.source.path) == (0.5, str(file))
    qtbot.waitUntil(lambda: all(layer.contrast_limits_range[0] == 0 for layer in layers))


def test_a_file_that_is_refused_meanwhile_says_why(viewer, qtbot, file):
    file.write_bytes(b"not an image")
    told = len(notification_manager.records)
    assert in_event_loop(qtbot, lambda: viewer.open(file, plugin=PLUGIN)) == []
    (record,) = notification_manager.records[told:]
    assert "cells.tif" in record.message


def test_a_second_file_may_be_opened_during_the_first(viewer, qtbot, file, monkeypatch):
    timer = while_reading(monkeypatch, lambda: viewer.open_sample(PLUGIN, "microtubules"))
    in_event_loop(qtbot, lambda: viewer.open(file, plugin=PLUGIN))
    timer.stop()
    names = [layer.name for layer in viewer.layers]
    assert names == ["Microtubules", "ch1 cells", "ch2 cells", "ch3 cells"]
    assert viewer.layers.units is not None


class FromTheFrame(QCloseEvent):
    def spontaneous(self):
        return True


@pytest.mark.on_screen
@pytest.mark.parametrize("by_menu", [False, True])
def test_closing_the_window_waits_for_the_file_and_asks_once(
    viewer, qtbot, file, monkeypatch, by_menu
):
    viewer.show()
    window, asked, closed = canvas.canvas_of(viewer).window(), [], []

    def ask(_dialog):
        asked.append(True)
        return QDialog.DialogCode.Accepted

    def close_event(_window, event):
        closed.append((len(viewer.layers), window._quit_app))
        event.ignore()

    def close():
        if by_menu:
            window.close(quit_app=True, confirm_need=True)
        else:
            QApplication.sendEvent(window, FromTheFrame())

    get_settings().application.confirm_close_window = True
    monkeypatch.setattr(ConfirmCloseDialog, "exec_", ask)
    monkeypatch.setattr(type(window), "closeEvent", close_event)
    timer = while_reading(monkeypatch, close)
    in_event_loop(qtbot, lambda: viewer.open(file, plugin=PLUGIN))
    timer.stop()
    qtbot.waitUntil(lambda: bool(closed))
    monkeypatch.undo()
    window._quit_app = False
    assert (asked, closed) == ([True], [(3, by_menu)])


@pytest.mark.on_screen
def test_an_analysis_comes_back_whole_into_an_open_dock(viewer, qtbot, file, tmp_path):
    viewer.show()
    viewer.open(file, plugin=PLUGIN)
    docks = []
    in_event_loop(qtbot, lambda: show_dock(viewer, DECONVOLVE, docks.append))
    qtbot.waitUntil(lambda: bool(docks))
    user = User(viewer, docks.pop(), qtbot)
    user.settle()
    tabs = user.dock.tabs
    assert [tabs.tabText(at) for at in range(tabs.count())] == ["Sharpen", "Evidence", "Save"]
    assert viewer.layers.selection.active.mode == "add_rectangle"
    user.give_psf(PSF.gaussian(FWHM))
    user.draw(box_around(SPOTS[0]))
    user.run()
    names, table = sorted(user.names), user.table
    user.dock.saving.save("analysis", tmp_path / "work.suppose")
    user.wait_for(lambda: not user.dock.saving.runner.busy)
    viewer.layers.clear()
    user.settle()

    in_event_loop(qtbot, lambda: viewer.open(tmp_path / "work.suppose", plugin=PLUGIN))
    user.wait_for(lambda: len(viewer.layers) >= len(names) and not user.dock.busy)
    assert (sorted(user.names), user.table) == (names, table)
    assert user.workspace.shapes is viewer.layers["Regions"]

    in_event_loop(qtbot, user.dock.evidence.line.draw_button.click)
    user.wait_for(lambda: viewer.layers.selection.active.mode == "add_line")
    user.dock.evidence.objects.find()
    user.wait_for(lambda: user.dock.evidence.objects.layer is not None and not user.dock.busy)
    assert user.dock.evidence.objects.layer._overlays["polygon"].visible
    assert not canvas.is_undrawn(viewer)


@pytest.mark.on_screen
def test_letters_are_learnt_in_the_font_that_the_canvas_draws_with(viewer):
    viewer.show()
    fonts = viewer.window._qt_viewer.canvas.font_info().font_manager._fonts

    def known():
        return {(name, letter) for name, font in fonts.items() for letter in font._glyphs}

    for chore in canvas.lettering(viewer, "Zq"):
        chore()
    learnt = known()
    viewer.add_points([[0, 0]], text={"string": {"constant": "Zq"}})
    viewer.screenshot(flash=False)
    assert known() == learnt != set()


def test_owners_take_turns_in_order_and_a_deleted_one_holds_up_none(viewer, qtbot):
    done, owners = [], [QObject() for _ in range(3)]
    gone, polling, working = map(Turns, owners)

    def poll():
        done.append("poll")
        polling.add(poll)

    gone.add(lambda: done.append("gone"))
    polling.add(poll)
    for _ in range(2):
        working.add(lambda: done.append("work"))
    delete(owners[0])
    qtbot.waitUntil(lambda: not working.busy)
    polling.drop()
    assert done[:4] == ["poll", "work"] * 2


def test_threads_take_turns_as_before_once_the_last_worker_has_ended():
    usual, first, second = sys.getswitchinterval(), sharing(), sharing()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert sys.getswitchinterval() < usual
    assert sys.getswitchinterval() == usual


def delete(owner):
    owner.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


class Ring:
    def __init__(self):
        self.itself = self


def test_only_pythons_own_collections_leave_out_old_garbage_and_only_for_a_while(viewer):
    owner, callbacks = QObject(), list(gc.callbacks)
    garbage.shorten_collections(owner)
    old = Ring()
    gc.collect()
    new, rings = Ring(), []
    gc.collect(1)  # into the oldest generation
    old, new = weakref.ref(old), weakref.ref(new)
    while new() is not None:
        rings += [Ring() for _ in range(10_000)]
    assert old() is not None
    with garbage.brief_collections():
        gc.collect()
    assert old() is not None
    gc.collect()
    assert old() is None
    delete(owner)
    assert (gc.callbacks, gc.get_freeze_count()) == (callbacks, 0)
