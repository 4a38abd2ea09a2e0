"""A real viewer for the docks' tests, and a guard against widgets that outlive them."""

import gc
from functools import partial

import pytest
from npe2 import PluginManager
from qtpy.QtCore import QEvent, QSettings, QThreadPool
from qtpy.QtWidgets import QApplication, QMainWindow

from napari_suppose.plugin.qt.docks import DECONVOLVE, open_dock
from tests.plugin.user import Gate, User

PATIENCE_MS = 200_000
"""A busy machine, or a fit that waits for the compiler, must not fail a test."""


@pytest.fixture
def qtbot(qtbot, monkeypatch):
    for name in ("waitUntil", "waitSignal"):
        monkeypatch.setattr(qtbot, name, partial(getattr(qtbot, name), timeout=PATIENCE_MS))
    return qtbot


@pytest.fixture
def viewer(make_napari_viewer, monkeypatch, request):
    """A real napari window. A test that puts it on the screen is marked `on_screen`.

    Finding the plugins anew, and styling widgets that nobody sees, take longer than most tests.
    """
    if "napari-suppose" in PluginManager.instance():
        monkeypatch.setattr(PluginManager, "discover", lambda *_, **__: 0)
    if not (on_screen := request.node.get_closest_marker("on_screen")):
        monkeypatch.setattr("napari._qt.qt_main_window.get_stylesheet", lambda *_, **__: "")
    yield make_napari_viewer()
    finish_jobs()
    windows = [w for w in QApplication.topLevelWidgets() if isinstance(w, QMainWindow)]
    shown = any(window.isVisible() for window in windows)
    assert on_screen or not shown, "Mark the test on_screen, or its window has no theme."


@pytest.fixture(autouse=True)
def own_preferences(tmp_path):
    """The dock remembers the method, which must not pass between tests or reach the user's own."""
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(tmp_path / "qt"))


@pytest.fixture
def user(viewer, qtbot):
    """The Deconvolve dock, opened through the plugin's manifest as napari opens it."""
    made = User(viewer, open_dock(viewer, DECONVOLVE), qtbot)
    yield made
    vars(made).clear()


@pytest.fixture
def gate(viewer, monkeypatch):
    made = Gate(monkeypatch)
    yield made
    made.opened.set()


def finish_jobs():
    from napari.qt.threading import WorkerBase

    WorkerBase.await_workers(60_000)
    QThreadPool.globalInstance().waitForDone()
    QApplication.processEvents()


def our_widgets():
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    return [w for w in QApplication.allWidgets() if type(w).__module__.startswith("napari_suppose")]


@pytest.fixture(autouse=True)
def no_widget_left_alive(qapp, request):
    """Fail a test after which one of the plugin's widgets still exists."""
    gc.freeze()  # napari's fixture collects garbage several times, and need not walk what is older
    yield
    finish_jobs()
    if our_widgets():
        gc.collect()
    left = our_widgets()
    names = sorted({type(widget).__name__ for widget in left})
    for widget in left:
        widget.window().deleteLater()
    del left
    our_widgets()
    # A failure's traceback keeps the test's widgets alive.
    if names and getattr(getattr(request.node, "rep_call", None), "passed", False):
        pytest.fail(f"Widgets left alive: {names}. Dock them, or give them to qtbot.addWidget.")
