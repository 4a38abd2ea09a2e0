"""Regions from shapes, labels and Fiji's ROIs."""

import numpy as np
import pytest
import roifile
from qtpy.QtCore import Qt

from tests.plugin.user import SPOTS, box_around, spots


def test_results_follow_their_regions_through_moving_removing_and_undo(user):
    user.open()
    shapes, step = user.draw(box_around(SPOTS[0]), kind="ellipse"), user.steps.regions
    user.draw(box_around(SPOTS[1])[:3] + np.array([(0, -8), (-8, 8), (8, 0)]), kind="polygon")
    user.press(user.bar.run_all)
    assert (
        [row[0] for row in user.table]
        == list(shapes.features["region name"])
        == ["Region 1", "Region 2"]
    )
    assert all(user.session.document.result(row.key).region.mask is not None for row in step.rows)
    picture, original = user.layer("picture"), spots()
    sharp = picture.data.copy()

    shapes.remove([0])
    user.settle()
    assert [(row[0], row[-1]) for row in user.table] == [("Region 2", "done")]
    assert np.array_equal(picture.data[:50:2, ::2], original[:25])
    user.press(step.undo)
    assert (user.states, shapes.nshapes) == (["done", "done"], 2)
    assert np.array_equal(picture.data, sharp)

    user.click_row(0)
    assert user.viewer.scene.camera.center[-2:] == pytest.approx(SPOTS[0], abs=1)
    user.click_row(1, modifier=Qt.KeyboardModifier.ControlModifier)
    user.press(step.remove)
    assert (shapes.nshapes, [row[0] for row in user.table]) == (0, ["Whole image"])
    user.press(step.undo)
    user.viewer.layers.remove(shapes)
    user.settle()
    assert user.states == ["done", "done"]


def test_each_image_has_its_own_regions_and_a_users_shapes_are_not_written_to(user):
    first = user.open()
    own = user.viewer.add_shapes(box_around(SPOTS[0]), name="mine")
    user.settle()
    assert ([row[0] for row in user.table], list(own.features)) == (["Region 1"], [])
    user.open(spots(seed=1))
    assert [row[0] for row in user.table] == ["Whole image"]
    user.pick(user.steps.image.image, first.name)
    assert [row[0] for row in user.table] == ["Region 1"]


def test_each_label_is_a_region_and_follows_the_brush(user):
    user.open()
    cells = np.zeros((64, 64), np.uint8)
    cells[4:28, 4:30], cells[34:58, 28:54], cells[5:8, 5:8] = 3, 7, 0
    labels = user.viewer.add_labels(cells.copy())
    menu = user.steps.regions.cells.menu()
    menu.aboutToShow.emit()
    menu.actions()[0].trigger()
    user.run()
    assert [(row[0], row[-1]) for row in user.table] == [("Label 3", "done"), ("Label 7", "done")]
    region = user.session.document.result(user.steps.regions.rows[0].key).region
    assert np.array_equal(region.pixels, cells[region.slices] == 3)
    labels.paint((33, 40), 7)
    user.settle()
    assert user.states == ["done", "out of date"]

    user.controller.regions.use_labels(user.viewer.add_labels(cells[:40]))
    assert "shape (40, 64)" in user.message


def test_fijis_rois_dropped_on_napari_become_named_regions(user, tmp_path):
    user.open(scale=(65, 65), units="nm", translate=(100, -300))
    rois = [
        roifile.ImagejRoi(
            roitype=roifile.ROI_TYPE.RECT,
            name=name,
            top=top,
            left=left,
            bottom=top + 16,
            right=left + 16,
        )
        for name, top, left in (("left", 6, 10), ("right", 37, 32))
    ]
    roifile.roiwrite(tmp_path / "RoiSet.zip", rois)
    user.viewer.open(tmp_path / "RoiSet.zip", plugin="napari-suppose")
    user.settle()
    user.press(user.bar.run_all)
    assert [(row[0], row[-1]) for row in user.table] == [("left", "done"), ("right", "done")]
    assert (user.result.region.start, user.result.region.shape) == ((37, 32), (16, 16))
