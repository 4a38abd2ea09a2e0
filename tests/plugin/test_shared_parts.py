import numpy as np
import pytest
from napari.layers import Image
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QFocusEvent, QWheelEvent
from qtpy.QtWidgets import QApplication, QComboBox, QSlider, QSpinBox

from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.plugin.layers.psf_layer import add_psf_layer, psf_layer_data
from napari_suppose.plugin.qt.layer_choice import LayerChoice
from napari_suppose.plugin.qt.manual import ManualLink, ManualWindow
from napari_suppose.plugin.qt.plots import Plot
from napari_suppose.plugin.qt.text import Message
from napari_suppose.plugin.qt.widgets import Column, Folded, Step, number_box
from napari_suppose.psf.model import PSF


@pytest.mark.on_screen
def test_plots_and_messages_follow_the_theme(qtbot, viewer):
    plot, message, step = Plot("x", "y"), Message(), Step(1, "Look")
    step.add(plot)
    viewer.window.add_dock_widget(Column(step, message, Folded("More", "")))
    viewer.show()
    message.fail("<b>not bold</b>")
    inks = {}
    for theme in ("dark", "light"):
        viewer.theme = theme
        qtbot.wait(20)
        inks[theme] = (
            plot.getAxis("left").textPen().color().lightness(),
            message.palette().windowText().color().lightness(),
        )
    assert min(inks["dark"]) > 128 > max(inks["light"])


@pytest.mark.on_screen
def test_a_warning_given_before_docking_is_legible_when_first_painted(viewer):
    message, step = Message(), Step(1, "Look")
    step.add(message)
    column = Column(step)
    frame = viewer.window.add_dock_widget(Message("Opening"))
    viewer.show()
    message.warn("Too coarse")
    frame.setWidget(column)
    column.show()
    assert message.palette().windowText().color().lightness() > 128


def test_a_layer_choice_follows_the_layers(viewer):
    choice = LayerChoice(viewer, lambda layer: isinstance(layer, Image), "")
    viewer.window.add_dock_widget(choice)
    changes = []
    choice.layer_changed.connect(lambda: changes.append(1))
    first, second = (viewer.add_image(np.eye(4)) for _ in range(2))
    viewer.add_points()
    first.name = "renamed"
    assert (choice.layer, choice.currentText(), choice.count()) == (first, "renamed", 2)
    viewer.layers.remove(first)
    assert choice.layer == second
    viewer.layers.clear()
    assert choice.layer is None
    assert len(changes) == 3


def test_a_psf_layer_keeps_the_units_and_stays_off_the_image(viewer):
    psf = PSF.from_optics(1.4, 520, 50)
    early = viewer.add_image(psf_layer_data(psf, "early")[0], **psf_layer_data(psf, "early")[1])
    image = viewer.add_image(np.eye(40))
    assert viewer.layers.extent.units == image.units
    image.scale, image.units = (0.065, 0.065), ("um", "um")
    assert viewer.layers.extent.units == image.units
    measured, typed = (add_psf_layer(viewer, p, "PSF") for p in (psf, PSF.gaussian(4)))
    assert viewer.layers.extent.units == image.units
    assert np.allclose([early.scale, measured.scale, typed.scale], [[0.05], [0.05], [0.065]])
    for layer in (early, measured, typed):
        assert layer.extent.world[1, 1] < image.extent.world[0, 1]
    assert early.extent.world[1, 0] < measured.extent.world[0, 0]
    assert viewer.layers.selection.active == image
    assert psf_of(measured) is psf
    assert psf_of(image) is None


def test_a_number_box_is_typed_over(qtbot):
    box = number_box("", 0, 1000, 0, suffix=" nm", at_lowest="unknown")
    qtbot.addWidget(box)
    by_mouse = QFocusEvent(QFocusEvent.Type.FocusIn, Qt.FocusReason.MouseFocusReason)
    QApplication.sendEvent(box, by_mouse)
    qtbot.waitUntil(box.lineEdit().hasSelectedText)
    qtbot.keyClicks(box, "65")
    qtbot.keyClick(box, Qt.Key.Key_Return)
    assert box.value() == 65


def test_scrolling_past_a_control_never_changes_it(qtbot):
    choice, slider, count = QComboBox(), QSlider(), QSpinBox()
    choice.addItems(["hybrid", "genetic"])
    slider.setValue(5)
    count.setValue(5)
    size, folded = number_box("", 0, 1000, 65), Folded("More", "")
    folded.add(choice, count)
    column = Column(slider, size, folded)
    qtbot.addWidget(column)
    keys, buttons = Qt.KeyboardModifier.NoModifier, Qt.MouseButton.NoButton
    down = (QPointF(), QPointF(), QPoint(), QPoint(0, -120), buttons, keys)
    for control in (choice, slider, count, size):
        wheel = QWheelEvent(*down, Qt.ScrollPhase.NoScrollPhase, False)
        QApplication.sendEvent(control, wheel)
        assert not wheel.isAccepted()
    assert (choice.currentIndex(), slider.value(), count.value(), size.value()) == (0, 5, 5, 65)


def test_a_narrow_layer_choice_drops_what_goes_without_saying(qtbot, viewer):
    viewer.add_image(np.eye(4), name="PSF of Microtubules")
    choice = LayerChoice(viewer, lambda _: True, "", implied="PSF of ")
    qtbot.addWidget(choice)
    choice.resize(choice.fontMetrics().horizontalAdvance("Microtubules") + 50, 24)
    assert choice.shown_text() == "Microtubules"
    assert "PSF of Microtubules" in choice.toolTip()


def test_the_manual_opens_at_the_docks_page(qtbot):
    link = ManualLink("tutorial")
    qtbot.addWidget(link)
    link.click()
    assert link.findChild(ManualWindow).toPlainText().startswith("Tutorial")


@pytest.mark.on_screen
def test_a_message_loses_its_colour_with_its_level(viewer):
    message = Message()
    viewer.window.add_dock_widget(message)
    viewer.show()
    inks = []
    for level in ("info", "error", "info"):
        message.say("text", level)
        message.grab()
        inks.append(message.palette().windowText().color().name())
    assert inks[0] == inks[2] != inks[1]
