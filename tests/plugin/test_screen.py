"""What reaches the screen. napari's own screenshots draw anew, so they cannot tell."""

import shutil
import subprocess
import sys

import pytest

SESSION = """
import napari
import numpy as np
from qtpy.QtTest import QTest
from napari_suppose.plugin.qt import canvas

viewer = napari.Viewer()
widget = canvas.canvas_of(viewer)
window = widget.window()
QTest.qWaitForWindowExposed(window)

def look():
    middle = widget.mapTo(window, widget.rect().center())
    print(window.screen().grabWindow(window.winId()).toImage().pixelColor(middle).name())

def add(colour):
    viewer.add_image(np.ones((8, 8)), colormap=colour, contrast_limits=(0, 1))

add("red")
QTest.qWait(300)
look()
add("blue")
canvas.draw_later(viewer)
window.repaint()
look()
while canvas.is_catching_up(viewer):
    QTest.qWait(50)
QTest.qWait(300)
look()
viewer.close()
"""


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs a screen that no window shares")
def test_the_canvas_keeps_its_picture_until_a_new_layer_is_drawn():
    command = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", sys.executable, "-c", SESSION]
    seen = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert seen.stdout.split() == ["#ff0000", "#ff0000", "#0000ff"]
