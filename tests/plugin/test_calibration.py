"""Voxel sizes as layers state or suggest them, and images of different units in one viewer."""

import numpy as np
import pytest
import tifffile
from napari.layers import Image
from napari.utils.notifications import notification_manager

from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.calibration import offered_space, pixel_size_nm, space_of
from napari_suppose.plugin.layers.pixel_size import set_pixel_size, set_z_step

STACK = np.zeros((4, 20, 30), np.float32)
UNKNOWN = (None, None, None)


@pytest.mark.parametrize(
    ("options", "stated", "offered"),
    [
        ({}, UNKNOWN, UNKNOWN),
        ({"scale": (0.2, 0.065, 0.065), "units": "um"}, (200, 65, 65), UNKNOWN),
        ({"scale": (0.2, 0.065, 0.065)}, UNKNOWN, (200, 65, 65)),
        ({"scale": (2e-7, 6.5e-8, 6.5e-8)}, UNKNOWN, (200, 65, 65)),
        ({"scale": (1, 65, 65)}, UNKNOWN, (None, 65, 65)),
        ({"affine": np.diag([200, 65, 65, 1]), "units": "nm"}, UNKNOWN, (200, 65, 65)),
    ],
)
def test_a_size_is_stated_or_else_offered(options, stated, offered):
    layer = Image(STACK, rgb=False, axis_labels=("z", "y", "x"), **options)
    assert (space_of(layer).voxel_nm, offered_space(layer).voxel_nm) == (stated, offered)


def test_z_is_found_by_name_or_by_its_unit():
    data = np.zeros((3, 4, 8, 8))
    assert space_of(Image(data, axis_labels=("z", "time", "y", "x"))).indices == (0, 2, 3)
    assert space_of(Image(data, units=("s", "um", "um", "um"))).indices == (1, 2, 3)
    assert space_of(Image(data)).names == "YX"


@pytest.mark.parametrize("units", [None, "nm"])
def test_a_confirmed_affine_gives_its_size_and_keeps_its_proportions(viewer, units):
    affine = np.diag([200.0, 65, 65, 1])
    image = viewer.add_image(STACK, affine=affine, units=units, axis_labels=("z", "y", "x"))
    set_pixel_size(viewer, image, 65)
    set_z_step(viewer, image, 200, axis=0)
    assert space_of(image).voxel_nm == (200, 65, 65)
    assert placement.to_world(viewer, image) == pytest.approx(affine)


@pytest.mark.on_screen
@pytest.mark.parametrize("order", [("cells", "beads"), ("beads", "cells")])
def test_uncalibrated_beads_open_at_their_neighbours_size_and_stay_unknown(viewer, tmp_path, order):
    viewer.show()
    known = {"resolution": (12.5, 12.5), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.3}}
    tifffile.imwrite(tmp_path / "cells.tif", STACK, imagej=True, **known)
    tifffile.imwrite(tmp_path / "beads.tif", STACK, imagej=True, metadata={"axes": "ZYX"})
    told = len(notification_manager.records)
    for name in order:
        viewer.open(tmp_path / f"{name}.tif", plugin="napari-suppose")
        viewer.screenshot(flash=False)
    cells, beads = viewer.layers["cells"], viewer.layers["beads"]
    assert notification_manager.records[told:] == []
    assert placement.between(viewer, beads, cells) == pytest.approx(np.eye(3))
    assert pixel_size_nm(beads) is offered_space(beads).pixel_size_nm is None


@pytest.mark.filterwarnings("ignore:.*[Ii]nconsistent units")
@pytest.mark.parametrize("dock_is_open", [True, False])
def test_a_calibrated_image_changes_no_other_layer(user, dock_is_open):
    viewer = user.viewer
    others = (
        viewer.add_image(np.eye(8)),
        viewer.add_points([(1, 1)]),
        viewer.add_labels(np.eye(8, dtype=int)),
    )
    user.settle()
    if not dock_is_open:
        viewer.window.remove_dock_widget(user.dock)
    viewer.open_sample("napari-suppose", "microtubules")
    viewer.add_image(np.eye(8), scale=(65, 65), units="nm")
    user.settle()
    assert [(*layer.scale, str(layer.units[0]), layer.visible) for layer in others] == [
        (1, 1, "pixel", True)
    ] * 3
