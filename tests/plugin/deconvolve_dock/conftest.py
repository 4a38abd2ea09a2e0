import pytest

from napari_suppose.plugin.qt.windows import DECONVOLVE, open_dock
from tests.plugin.deconvolve_dock.scenes import Gate, User


@pytest.fixture
def user(viewer, qtbot):
    """The dock, opened through the plugin's manifest as napari opens it."""
    made = User(viewer, open_dock(viewer, DECONVOLVE), qtbot)
    yield made
    vars(made).clear()


@pytest.fixture
def gate(viewer, monkeypatch):
    made = Gate(monkeypatch)
    yield made
    made.opened.set()
