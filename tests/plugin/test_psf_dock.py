"""The Measure PSF dock in a real viewer, opened as the Plugins menu opens it."""

import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPoint, Qt, QThreadPool
from qtpy.QtWidgets import QAbstractButton, QAbstractSpinBox, QComboBox, QFileDialog

from napari_suppose import PSF
from napari_suppose.io.saved.psf_file import load_psf
from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.plugin.layers.psf_layer import add_psf_layer
from napari_suppose.plugin.psf_dock import requests
from napari_suppose.plugin.psf_dock.marks import marks_of
from napari_suppose.plugin.psf_dock.methods import BEADS, METHODS, OPTICS, PICTURE, SPECIMEN, TYPED
from napari_suppose.plugin.qt.docks import DECONVOLVE, open_dock
from napari_suppose.psf.optics import INDICES, Optics
from tests.psf.specimens import (
    BEAD_PLACES,
    bead_stack,
    draw,
    expose,
    filaments,
    gaussian,
    lattice,
    through_focus,
    uneven_field,
)

POSITIONS, SHAPE = lattice(2, 28)
IMAGE = expose(draw(SHAPE, POSITIONS, gaussian(4), 3000))
MICRONS = {"scale": (0.065, 0.065), "units": ("um", "um")}


@pytest.fixture
def dock(viewer, npe2pm):
    with npe2pm.tmp_plugin(package="napari-suppose"):
        yield viewer.window.add_plugin_dock_widget("napari-suppose", "Measure PSF")[1]


@pytest.fixture
def press(qtbot, dock):
    def press(button):
        qtbot.mouseClick(button, Qt.MouseButton.LeftButton)
        qtbot.waitUntil(lambda: not dock.busy, timeout=120_000)
        return dock.message.text()

    return press


def psf_layers(viewer):
    return [layer for layer in viewer.layers if psf_of(layer) is not None]


def click_on(qtbot, viewer, image, pixel):
    canvas = viewer.window._qt_viewer.canvas.native
    viewer.scene.camera.center = tuple(image.data_to_world(pixel))
    qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center())


@pytest.mark.on_screen
def test_the_bead_sample_from_finding_to_saving_on_a_small_screen(
    qtbot, viewer, dock, press, tmp_path, monkeypatch
):
    viewer.show()
    assert not dock.find_button.isEnabled()
    (image,) = viewer.open_sample("napari-suppose", "beads")
    assert dock.pixel_size.value() == pytest.approx(108.33)
    assert press(dock.find_button).startswith("Found 41 beads")
    marks = marks_of(viewer, image)
    first = marks.data[5].copy()
    click_on(qtbot, viewer, image, first)
    assert np.linalg.norm(marks.data - first, axis=1).min() > 5
    click_on(qtbot, viewer, image, (154, 172))
    assert len(marks.data) == 41
    assert marks.data[-1] == pytest.approx((154, 172), abs=1.5)

    press(dock.fit_button)
    assert dock.psf.fwhm == pytest.approx((3.7, 3.7), abs=0.15)
    assert "nm" in dock.summary.text()
    assert marks.features["label"].iloc[-1] == "faint"
    kept = (marks.features["verdict"] == "kept").to_numpy()
    colours = [{tuple(colour) for colour in marks.border_color[which]} for which in (kept, ~kept)]
    assert [len(each) for each in colours] == [1, 1]
    assert colours[0] != colours[1]
    assert f"Kept {kept.sum()} of 41" in dock.summary.text()

    dock.beads_section.expand(animate=False)
    table = dock.bead_table
    row = table.visualItemRect(table.topLevelItem(0))
    qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=row.center())
    assert not table.beads[0].used
    centre = image.data_to_world(table.beads[0].position)
    assert viewer.scene.camera.center[-2:] == pytest.approx(centre)

    for theme in ("dark", "light"):
        viewer.theme = theme
        qtbot.wait(20)
        paper = dock.plots.curves.grab().toImage().pixelColor(2, 2).lightness()
        assert (paper > 128) == (theme == "light")
        assert dock.minimumSizeHint().width() <= dock.sizeHint().width() <= 420
        assert dock.sizeHint().height() <= 650
        assert dock.fit_button.mapTo(dock, QPoint()).y() < 400

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "my psf"), ""))
    assert press(dock.save_button).startswith("Saved my psf.json")
    assert load_psf(tmp_path / "my psf.json").fwhm == dock.psf.fwhm
    assert "exists" in press(dock.save_button)


def test_any_points_layer_gives_the_picks_and_the_specimen_comes_after(viewer, dock, press):
    beads = viewer.add_image(IMAGE, **MICRONS)
    points = viewer.add_points(0.065 * (POSITIONS[:3] + 0.8), units=MICRONS["units"])
    before = points.data.copy()
    press(dock.fit_button)
    assert "Kept 3 of 3" in dock.summary.text()
    assert "Gaussian: σ" in dock.summary.text()
    assert "halo" in dock.summary.text().lower()
    assert dock.psf.fwhm == pytest.approx((4, 4), rel=0.02)
    assert np.array_equal(points.data, before)

    cell = viewer.add_image(expose(filaments(80, 3, 4)), **MICRONS)
    assert (dock.image.layer, dock.next_button.isVisibleTo(dock)) == (beads, True)
    press(dock.next_button)
    image = open_dock(viewer, DECONVOLVE).controller.image
    assert (image.layer, image.psf_layers, beads.visible) == (cell, {0: dock.psf_layer}, False)


def test_no_beads_at_hand(qtbot, viewer, dock, press):
    dock.choose_method(OPTICS)
    assert "pixel size is unknown" in press(dock.fit_button)
    assert not viewer.layers
    dock.pixel_size.setValue(65)
    press(dock.fit_button)
    assert dock.psf.fwhm == PSF.from_optics(1.4, 520, 65).fwhm

    dock.choose_method(TYPED)
    assert dock.psf is None
    dock.fwhm.setValue(260)
    assert "Check that it is in pixels" in press(dock.fit_button)
    dock.fwhm_unit.setCurrentText("nm")
    press(dock.fit_button)
    assert dock.psf.fwhm == pytest.approx((4, 4))
    dock.new_pixel_size.setValue(160)
    assert "too coarse" in press(dock.rescale_button)
    assert dock.psf.fwhm == pytest.approx((260 / 160,) * 2)
    assert "rescaled from 65 nm" in dock.summary.text()

    dock.choose_method(SPECIMEN)
    viewer.add_image(np.stack([expose(filaments(80, 3, w)) for w in (3, 5)]), name="cells")
    assert dock.pixel_size.text() == "unknown"
    viewer.dims.set_current_step(0, 1)
    press(dock.fit_button)
    assert dock.psf.fwhm == PSF.from_specimen(viewer.layers["cells"].data[1]).fwhm

    dock.choose_method(PICTURE)
    viewer.add_image(draw((32, 32), [(13, 18)], gaussian((5, 3))), name="made elsewhere")
    press(dock.fit_button)
    assert dock.psf.fwhm == pytest.approx((5, 3), rel=0.02)

    viewer.layers.selection.active = from_optics = psf_layers(viewer)[0]
    qtbot.waitUntil(lambda: "NA 1.4" in dock.summary.text())
    viewer.layers.remove(from_optics)
    assert dock.psf_layer != from_optics


def test_a_stack_of_beads_gives_a_3d_psf_once_its_step_is_known(viewer, dock, press, tmp_path):
    stack = bead_stack(BEAD_PLACES)
    viewer.add_image(stack)
    assert dock.ndim == 2
    dock.in_3d.setChecked(True)
    assert "z step is unknown" in press(dock.fit_button)
    dock.pixel_size.setValue(65)
    dock.z_step.setValue(200)
    press(dock.fit_button)
    assert (dock.psf.z_step_nm, dock.psf.pixel_size_nm) == (200, 65)
    assert dock.psf.fwhm == pytest.approx((3, 3.5, 3.5), rel=0.05)
    assert f"axial {200 * dock.psf.fwhm[0]:.0f} nm" in dock.summary.text()
    assert dock.plots.side.isVisibleTo(dock)
    assert viewer.dims.current_step[0] == 10
    dock.save(tmp_path / "psf.tif")
    assert tifffile.imread(tmp_path / "psf.tif").shape == dock.psf.kernel.shape

    dock.choose_method(PICTURE)
    viewer.add_image(stack[:, :40, :40], scale=(300, 65, 65), units=("nm",) * 3)
    press(dock.fit_button)
    assert (dock.psf.ndim, dock.psf.z_step_nm) == (3, 300)


def test_the_optics_start_as_the_file_gives_them(viewer, dock, press):
    optics = Optics(1.2, 610.0, 1.33, "confocal", 1.5)
    place = {"scale": (250, 80, 80), "units": ("nm",) * 3}
    viewer.add_image(np.zeros((6, 16, 16)), metadata={"optics": optics}, **place)
    dock.choose_method(OPTICS)
    press(dock.fit_button)
    how = {"z_step_nm": 250, "modality": "confocal", "pinhole_au": 1.5}
    assert dock.psf.fwhm == PSF.from_optics(1.2, 610, 80, **how).fwhm
    dock.optics.fields.sample.value = INDICES["glycerol"]
    press(dock.fit_button)
    assert (
        dock.psf.fwhm == PSF.from_optics(1.2, 610, 80, sample_index=INDICES["glycerol"], **how).fwhm
    )
    dock.optics.fields.immersion.value = 1.0
    assert "under the immersion" in press(dock.fit_button)


def test_a_psf_that_varies_is_offered_only_when_the_beads_call_for_it(viewer, dock, press):
    viewer.add_image(IMAGE)
    press(dock.fit_button)
    assert not dock.varying.isVisibleTo(dock)
    assert not dock.width_map.isVisibleTo(dock)
    dock.image.choose(viewer.add_image(uneven_field()[0]))
    assert "over the field" in press(dock.fit_button)
    assert dock.width_map.isVisibleTo(dock)
    assert dock.varying.isVisibleTo(dock)
    assert not dock.psf.varies
    dock.varying.click()
    assert "ready" in press(dock.summary)
    assert dock.psf.varies
    assert len(psf_layers(viewer)) == 2


def test_next_hands_the_psf_to_the_deconvolve_dock(qtbot, viewer, dock, press):
    viewer.add_image(IMAGE)
    press(dock.fit_button)
    measured = dock.psf_layer
    add_psf_layer(viewer, PSF.gaussian(7), "another")
    assert "ready" in press(dock.next_button)
    deconvolve = open_dock(viewer, DECONVOLVE)
    assert deconvolve.controller.image.psf_layers == {0: measured}


def test_uncalibrated_beads_show_beside_a_calibrated_image_and_next_goes_to_that(
    qtbot, viewer, dock, press, tmp_path, recwarn
):
    cell = viewer.add_image(expose(filaments(80, 3, 4)), **MICRONS)
    tifffile.imwrite(tmp_path / "beads.tif", IMAGE.astype(np.uint16))
    (beads,) = viewer.open(tmp_path / "beads.tif", plugin="napari-suppose")
    press(dock.fit_button)
    assert dock.psf.pixel_size_nm is None
    for layer in (beads, marks_of(viewer, beads), dock.psf_layer):
        assert tuple(layer.units) == tuple(cell.units)
        assert layer.scale == pytest.approx(cell.scale)
    press(dock.next_button)
    deconvolve = open_dock(viewer, DECONVOLVE)
    assert dock.message.level == "info", dock.message.text()
    assert deconvolve.controller.image.layer.name == cell.name
    qtbot.waitUntil(
        lambda: deconvolve.sharpen.psf.note.toPlainText().endswith("this image's is assumed.")
    )
    assert not [warning for warning in recwarn if "units" in str(warning.message)]


def test_pooling_and_the_beads_diameter(viewer, dock, press):
    first = viewer.add_image(IMAGE, name="first", **MICRONS)
    press(dock.find_button)
    second = viewer.add_image(IMAGE[::-1], name="second", **MICRONS)
    dock.image.choose(second)
    assert not dock.pool.isEnabled()
    press(dock.find_button)
    assert [marks_of(viewer, image).visible for image in (first, second)] == [False, True]
    dock.image.choose(first)
    dock.pool.setChecked(True)
    dock.bead_diameter.setValue(130)
    press(dock.fit_button)
    press(dock.fit_button)
    assert psf_layers(viewer) == [dock.psf_layer]
    assert viewer.layers.index(second) < viewer.layers.index(first)
    assert viewer.layers.index(first) < viewer.layers.index(marks_of(viewer, first))
    assert "Kept 8 of 8" in dock.summary.text()
    assert dock.psf.fwhm[0] == pytest.approx(np.sqrt(4**2 - 2.355**2 / 5), rel=0.01)
    second.scale = (0.1, 0.1)
    assert "second has 100 nm" in press(dock.fit_button)


def test_each_channel_of_a_turned_lazy_stack_gets_its_focus_and_its_psf(viewer, dock, press):
    channels = [through_focus(SHAPE, POSITIONS, w, focus, 5) for w, focus in ((3, 1), (4.5, 3))]
    stack = da.from_array(np.stack(channels, axis=1), chunks=(1, 1, *SHAPE))
    image = viewer.add_image(
        stack, axis_labels=tuple("zcyx"), scale=(3, 1, 2, 2), translate=(0, 0, 9, -5), rotate=30
    )
    for channel, focus in enumerate((1, 3)):
        viewer.dims.set_current_step(1, channel)
        press(dock.fit_button)
        assert viewer.dims.current_step[0] == focus
    assert [psf_of(layer).fwhm[0] for layer in psf_layers(viewer)] == pytest.approx([3, 4.5], 0.02)
    image.translate = (0, 0, -40, 70)
    marks = marks_of(viewer, image)
    bead = POSITIONS[np.linalg.norm(POSITIONS - marks.data[0], axis=1).argmin()]
    assert marks.data_to_world(marks.data[0]) == pytest.approx(
        image.data_to_world((0, 0, *bead))[-2:], abs=0.2
    )


def test_bad_images_get_a_message_and_no_psf(viewer, dock, press):
    viewer.add_image(np.ones((32, 32)))
    assert "constant" in press(dock.find_button)
    viewer.add_image(expose(np.zeros(SHAPE)))
    assert "No beads were found" in press(dock.fit_button)
    assert len(viewer.layers) == 2

    colours = np.dstack([np.minimum(IMAGE / 4, 255), IMAGE / 16, 0 * IMAGE]).astype(np.uint8)
    image = viewer.add_image(colours, rgb=True)
    assert "Choose its colour" in press(dock.fit_button)
    dock.colour.setCurrentText("Red")
    assert "4 saturated" in press(dock.fit_button)
    assert set(marks_of(viewer, image).features["label"]) == {"saturated"}
    assert (dock.message.level, psf_layers(viewer)) == ("error", [])
    dock.colour.setCurrentText("Green")
    press(dock.fit_button)
    assert dock.psf.fwhm == pytest.approx((4, 4), rel=0.02)
    marks_of(viewer, image).data = np.empty((0, 2))
    assert "No bead is marked" in press(dock.fit_button)


@pytest.mark.parametrize("ending", ["dock", "napari"])
def test_nothing_breaks_during_a_fit(qtbot, viewer, dock, press, monkeypatch, ending):
    go, calls, fit_psf = threading.Event(), [], requests.fit_psf

    def held(*arguments, **options):
        calls.append(1)
        assert go.wait(60)
        return fit_psf(*arguments, **options)

    def during_a_fit(action):
        press(dock.find_button)
        go.clear()
        dock.fit_button.click()
        assert dock.busy
        action()
        go.set()
        assert QThreadPool.globalInstance().waitForDone(120_000)
        qtbot.wait(10)
        qtbot.waitUntil(lambda: not dock.busy)

    monkeypatch.setattr(requests, "fit_psf", held)
    image = viewer.add_image(IMAGE, name="before")
    if ending == "napari":
        during_a_fit(viewer.close)
        assert not psf_layers(viewer)
        return

    during_a_fit(lambda: (dock.fit_button.click(), setattr(image, "name", "after")))
    assert (calls, dock.psf_layer.name) == ([1], "PSF from after")
    during_a_fit(lambda: marks_of(viewer, image).remove([0]))
    assert "changed during the fit" in dock.message.text()
    during_a_fit(lambda: [viewer.layers.remove(layer) for layer in list(viewer.layers)[1:]])
    assert psf_layers(viewer) == [dock.psf_layer]
    during_a_fit(viewer.layers.clear)
    assert (len(viewer.layers), dock.busy, dock.message.level) == (0, False, "info")

    viewer.add_image(IMAGE)
    during_a_fit(lambda: viewer.window.remove_dock_widget(dock))
    assert not psf_layers(viewer)
    viewer.layers.clear()
    viewer.add_image(IMAGE)


def test_every_control_has_a_tooltip_and_every_source_says_what_to_do(viewer, dock):
    for kind in (QAbstractButton, QAbstractSpinBox, QComboBox):
        for control in dock.findChildren(kind):
            assert control.toolTip() or control.window() != dock.window()
    viewer.add_image(IMAGE)
    for method in (*METHODS[1:], BEADS):
        dock.choose_method(method)
        assert (
            dock.find_button.text() if method is BEADS else method.action
        ) in dock.message.text()
