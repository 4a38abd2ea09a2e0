"""Z-stacks in 3-D: proposed, asked about, laid over the stack, seen from the side and saved."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from napari_suppose import PSF, read_image
from napari_suppose.analysis import psf_choice
from napari_suppose.psf.optics import Optics
from tests.plugin.user import box_around

SHAPE, FWHM, VOXEL_NM = (14, 32, 32), np.array([3.0, 3.2, 3.2]), (300, 80, 80)
SPOT = np.array([6.3, 14.4, 17.7])


def volume(spot=SPOT, seed=0):
    offsets = (np.moveaxis(np.indices(SHAPE), 0, -1) - spot) / FWHM
    light = 100 + 3000 * 2 ** (-4 * (offsets**2).sum(axis=-1))
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


def open_stack(user, path, data, axes, **spacing):
    metadata = {"axes": axes, "unit": "um", **spacing}
    tifffile.imwrite(path, data, imagej=True, resolution=(12.5, 12.5), metadata=metadata)
    return user.open_file(path, PSF.gaussian(FWHM, ndim=3))


def centre_of(values):
    weights = np.maximum(values - 300, 0)
    return np.array([(weights * axis).sum() for axis in np.indices(values.shape)]) / weights.sum()


def on_canvas(viewer, layer, voxel):
    """Through the transform that the 3-D view really draws the layer with."""
    node = viewer.window._qt_viewer.canvas.layer_to_visual[layer].node
    return node.transform.map(np.array(voxel)[::-1])[2::-1]


def test_a_calibrated_stack_is_one_row_and_lies_over_the_image_in_every_view(user, tmp_path):
    (image,) = open_stack(user, tmp_path / "a.tif", volume(), "ZYX", spacing=0.3)
    viewer, planes, step = user.viewer, user.steps.image, user.steps.regions
    assert planes.in_3d.isChecked()
    shapes = user.draw(box_around(SPOT[1:]), kind="ellipse")
    step.z_range[0].setValue(3)
    step.z_range[1].setValue(12)
    user.run()
    viewer.dims.set_current_step(0, 0)
    user.settle()
    assert [row[:2] for row in user.table] == [["Region 1", "z 3–12"]]
    assert (user.result.region.start[0], user.result.region.shape[0]) == (2, 10)
    sharp, points = user.layer("picture"), user.layer("sources")
    assert viewer.dims.nsteps[0] == SHAPE[0]
    assert np.array_equal(sharp.data[0, ::2, ::2], image.data[0])
    assert np.max(sharp.data) > 1.5 * image.data.max()

    viewer.dims.ndisplay = 3
    compare = user.steps.result
    user.press(compare.original)
    truth = on_canvas(viewer, image, SPOT)
    user.press(compare.original)
    for layer, voxel in ((sharp, centre_of(np.asarray(sharp.data))), (points, points.data.mean(0))):
        layer.visible = True
        assert (on_canvas(viewer, layer, voxel) - truth) / VOXEL_NM == pytest.approx(0, abs=0.2)

    user.press(compare.side)
    assert (viewer.dims.displayed, shapes.visible) == ((0, 2), False)
    assert viewer.dims.point[1] == pytest.approx(14.4 * 80, abs=80)
    assert compare.divider.isChecked()
    user.press(compare.side)
    assert (viewer.dims.displayed, shapes.visible) == ((1, 2), True)

    step.z_range[1].setValue(11)
    user.settle()
    assert user.states == ["out of date"]
    viewer.dims.set_current_step(0, 6)
    user.press(planes.by_plane)
    user.run()
    assert [row[1] for row in user.table] == ["z 3–12", "z 7"]
    assert user.result.positions.shape[1] == 2
    user.click_row(0)
    assert planes.in_3d.isChecked()


def test_a_missing_z_step_is_asked_for(user, tmp_path):
    (image,) = open_stack(user, tmp_path / "a.tif", volume(), "ZYX")
    planes = user.steps.image
    assert (planes.by_plane.isChecked(), planes.z_step.text()) == (True, "z step unknown")
    user.press(planes.in_3d)
    user.run()
    assert "Type the z step" in user.message
    assert not user.session.document.records
    planes.z_step.setValue(300)
    user.settle()
    assert image.scale == pytest.approx(VOXEL_NM)
    assert user.message.startswith("Press")


def test_planes_too_far_apart_for_the_optics_are_fitted_one_by_one(user):
    optics = {"optics": Optics(1.4, 520, 1.515, "confocal")}
    user.open(volume(), fwhm=None, scale=(2000, 80, 80), units="nm", metadata=optics)
    planes, document = user.steps.image, user.session.document

    def psf():
        return document.psf(0, document.in_3d).psf.ndim

    assert (planes.by_plane.isChecked(), psf()) == (True, 2)
    assert "too coarse for 3-D" in user.message
    planes.z_step.setValue(200)
    user.settle()
    assert (planes.in_3d.isChecked(), psf()) == (True, 3)
    planes.z_step.setValue(2000)
    user.settle()
    user.press(planes.in_3d)
    assert "There is no PSF yet" in user.message


def test_objects_and_a_line_from_the_side_are_measured_where_they_lie(user, tmp_path):
    (image,) = open_stack(user, tmp_path / "a.tif", volume(), "ZYX", spacing=0.3)
    user.draw(box_around(SPOT[1:]))
    user.run()
    step = user.tab(user.dock.evidence).objects
    user.press(step.find_button)
    labels = user.viewer.layers["objects of a"]
    voxels = np.argwhere(labels.data == 1).mean(axis=0)
    assert image.world_to_data(labels.data_to_world(voxels)) == pytest.approx(SPOT, abs=0.5)
    user.viewer.dims.set_point(0, 0)
    user.click_row(0, step.table)
    assert user.viewer.dims.point[0] == pytest.approx(SPOT[0] * 300, abs=150)
    assert user.viewer.dims.nsteps[0] == SHAPE[0]

    user.press(user.steps.result.side)
    user.press(user.dock.evidence.line.draw)
    user.viewer.layers["Line profile"].add_lines([[(1, 14, 18), (12, 14, 18)]])
    user.settle()
    (peak,) = user.controller.evidence.profiles[0].original.peaks
    assert peak.position == pytest.approx((SPOT[0] - 1) * 300, abs=100)
    assert user.viewer.dims.displayed == (0, 2)


def test_a_time_lapse_of_stacks_in_two_channels_is_saved_and_reopened(user, tmp_path):
    spots = [[SPOT + np.array([t, 0, -2 * c]) for c in range(2)] for t in range(2)]
    data = np.moveaxis([[volume(spot) for spot in frame] for frame in spots], 1, 2)
    path = tmp_path / "a.tif"
    open_stack(user, path, data, "TZCYX", spacing=0.3)
    user.draw(box_around(SPOT[1:]))
    user.pick(user.steps.image.span, "Range of time")
    user.press(user.steps.image.all_channels)
    user.steps.settings.numbers["gradient_steps"].setValue(2)
    user.run()
    table = user.table
    assert [row[1] for row in table] == [f"ch{c}, t {t}, z 1–14" for c in (1, 2) for t in (1, 2)]
    for kind, name in (("analysis", "a.suppose"), ("picture", "b.tif"), ("sources", "a.csv")):
        user.controller.saving.save(kind, tmp_path / name)
        user.settle()
    exported = read_image(tmp_path / "b.tif")
    assert (exported.axes, exported.z_step_nm) == ("TZCYX", pytest.approx(300))
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        assert "z [nm]" in next(csv.reader(file))

    for with_its_image in (True, False):
        user.viewer.layers.clear()
        if not with_its_image:
            path.unlink()
        user.viewer.open(tmp_path / "a.suppose", plugin="napari-suppose")
        user.qtbot.wait(1)
        user.settle()
        assert user.table == table
        sharp = np.nan_to_num(user.layer("picture", 1).data[1])
        assert centre_of(sharp) * (1, 0.5, 0.5) - (0, 0.25, 0.25) == pytest.approx(
            spots[1][1], abs=0.3
        )


@pytest.mark.on_screen
def test_no_choice_of_planes_makes_the_dock_cut_its_text(user, tmp_path):
    user.viewer.window.resize(1366, 700)
    user.viewer.show()
    data = np.ones((3, 4, 2, 16, 16), np.float32)
    open_stack(user, tmp_path / "a.tif", data, "TZCYX", spacing=0.3)
    steps = user.steps
    user.pick(steps.image.span, "Range of time")
    steps.settings.expand(animate=False)
    user.settle()
    user.qtbot.waitUntil(lambda: steps.widget().width() <= steps.viewport().width())
    assert user.dock.width() <= 420
    assert steps.settings.numbers["gradient_steps"].text() == "5"


def test_a_psf_from_optics_is_refined_once_unless_that_is_switched_off(user, monkeypatch):
    calls = []

    def refine(stack, psf, cancel=None):
        calls.append(stack.shape)
        return replace(psf, refinement="Found an aberration.")

    monkeypatch.setattr(psf_choice, "refine_psf", refine)
    optics = {"optics": Optics(1.4, 520, 1.515, "confocal")}
    user.open(volume(), fwhm=None, scale=(200, 80, 80), units="nm", metadata=optics)
    user.draw(box_around(SPOT[1:], 8), box_around(SPOT[1:] + 4, 8))
    user.press(user.bar.run_all)
    assert calls == [SHAPE]
    assert user.result.psf.refinement in user.message
    assert not user.steps.psf.section.pixmap().isNull()
    user.press(user.steps.psf.refine)
    assert "Found an aberration" not in user.message
