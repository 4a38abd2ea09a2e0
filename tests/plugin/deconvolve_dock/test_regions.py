"""Regions of every shape, their queue and table, the live preview, and the Detail slider."""

import subprocess
import sys

import numpy as np
import pytest
from napari.layers.shapes._shapes_mouse_bindings import finish_drawing_shape, initiate_polygon_draw
from qtpy.QtCore import Qt

from napari_suppose.plugin.deconvolve_dock import regions
from napari_suppose.plugin.deconvolve_dock.views import steps
from tests.plugin.deconvolve_dock.scenes import (
    FLUX,
    SPOTS,
    as_points,
    box_around,
    light_centre,
    spots,
)


def move(layer, index, by):
    layer.data = [shape + (by if at == index else 0) for at, shape in enumerate(layer.data)]


def test_each_shape_is_fitted_on_its_own_pixels(user):
    user.open()
    diamond = SPOTS[0] + [[-10, 0], [0, 10], [10, 0], [0, -10]]
    triangle = SPOTS[1] + [[-12, -10], [-12, 10], [12, 0]]
    for kind, corners, area, spot in (
        ("rectangle", diamond, 200, SPOTS[0]),
        ("ellipse", diamond, np.pi * 50, SPOTS[0]),
        ("polygon", triangle, 240, SPOTS[1]),
    ):
        user.draw(corners, kind=kind)
        user.run()
        assert user.result.region.pixels.sum() == pytest.approx(area, rel=0.06)
        assert np.median(user.result.positions, axis=0) == pytest.approx(spot, abs=0.3)
    user.press(user.steps.regions.whole_button)
    user.run()
    assert user.result.region.shape == (64, 64)
    assert [row[0] for row in user.table] == ["Region 1", "Region 2", "Region 3", "Whole image"]
    # Where results overlap, the light is shown once.
    assert light_centre(user.viewer, user.layer("spheres"))[1] == pytest.approx(2 * FLUX, rel=0.1)


def test_twenty_regions_share_one_layer_and_a_second_run_replaces_the_first(user):
    grid = [(10.0 + 20 * row, 10.0 + 20 * column) for row in range(4) for column in range(5)]
    user.open(spots(grid, (80, 100)))
    user.steps.method.fields.gradient_steps.value = 1
    shapes = user.draw(*map(box_around, grid))
    before = len(user.viewer.layers)
    user.workspace.channel.n_sources = {f"Region {k}": 500 + k for k in range(1, 21)}
    shapes.selected_data = {2, 5}
    user.run()
    assert [at for at, state in enumerate(user.states) if state != "not run"] == [2, 5]

    user.press(user.bar.run_all_button)
    assert len(user.viewer.layers) == before + 1
    counts = [int(row[2].replace(",", "")) for row in user.table]
    assert len(counts) == 20
    assert len(user.sources) == sum(counts)

    user.click_row(7)
    user.steps.method.sources.count.setValue(77)
    user.run()
    assert user.table[7][2] == "77"
    assert len(user.sources) == sum(counts) - counts[7] + 77


def test_clicking_a_row_goes_to_its_region_and_plane(user):
    user.open(np.stack([spots(seed=k) for k in range(4)]), scale=(3, 2, 2), translate=(0, 50, 70))
    user.draw(*map(box_around, SPOTS))
    user.viewer.dims.set_current_step(0, 3)
    user.press(user.bar.run_all_button)
    user.viewer.dims.set_current_step(0, 0)
    user.settle()
    assert [row[1] for row in user.table] == ["plane 1", "plane 4"] * 2
    user.click_row(1)
    assert user.viewer.dims.current_step[0] == 3
    middle = 2 * box_around(SPOTS[0]).mean(axis=0) + (50, 70)
    assert user.viewer.scene.camera.center[-2:] == pytest.approx(middle)
    assert user.workspace.shapes.selected_data == {0}
    user.click_row(1, Qt.KeyboardModifier.ControlModifier)
    assert user.workspace.chosen == ["Region 1", "Region 2"]


def test_results_follow_their_regions_through_renaming_moving_and_deleting(user):
    user.open()
    shapes = user.draw(*map(box_around, SPOTS))
    user.press(user.bar.run_all_button)
    second = user.result
    model = user.steps.regions.table.model()
    model.setData(model.index(1, 0), "Region 1")
    assert "name of its own" in user.message
    model.setData(model.index(1, 0), "<b>nucleus</b>")
    shapes.remove([0])
    user.settle()
    assert [row[0] for row in user.table] == ["<b>nucleus</b>"]
    assert user.result is second
    assert np.array_equal(user.sources, as_points(second.positions))

    move(shapes, 0, 3)
    user.settle()
    assert user.states == ["out of date"]
    user.press(user.steps.regions.remove_button)
    assert shapes.nshapes == 0
    assert [layer.name for layer in user.viewer.layers if layer.visible] == [
        "cells",
        "PSF",
        "Regions",
    ]


def test_a_polygon_that_was_given_up_takes_no_name_from_the_others(user):
    user.open()
    shapes = user.draw(box_around(SPOTS[0]))
    user.run()
    shapes.mode = "add_polygon"
    initiate_polygon_draw(shapes, (3.0, 3.0))
    user.settle()
    assert len(user.table) == 1
    finish_drawing_shape(shapes, None)
    user.settle()
    assert shapes.nshapes == 1
    user.draw(box_around(SPOTS[1]))
    assert regions.names_in(shapes) == ["Region 1", "Region 2"]
    assert user.states[0] != "not run"


def test_one_bad_region_is_named_and_does_not_stop_the_others(user):
    user.open()
    user.draw(box_around((200, 200)), box_around(SPOTS[0]), box_around(SPOTS[1], side=2))
    user.press(user.bar.run_all_button)
    assert [state == "failed" for state in user.states] == [True, False, True]
    assert user.bar.message.level == "error"
    assert user.message.startswith("Region 3: ")
    user.click_row(0)
    assert "Draw it over the image" in user.message
    user.press(user.steps.regions.remove_button)
    assert user.table[0][0] == "Region 2"


def test_the_preview_follows_a_region_and_drops_the_places_that_it_passed(user, gate):
    user.open()
    shapes = user.draw(box_around(SPOTS[0]))
    user.steps.regions.preview.setChecked(True)
    user.wait_for(lambda: gate.calls)
    way = np.round(SPOTS[1] - SPOTS[0]) / 10
    for _ in range(10):
        move(shapes, 0, way)
        user.workspace.refresh()
    gate.opened.set()
    user.settle()
    assert {roi.start for roi in gate.calls if roi.shape == (16, 16)} == {(6, 10), (37, 33)}
    centre, _ = light_centre(user.viewer, user.layer("spheres"))
    assert centre == pytest.approx(SPOTS[1], abs=0.3)
    assert np.array_equal(user.sources, as_points(user.result.positions))
    assert len(user.result.states) > 1

    user.steps.regions.preview.setChecked(False)
    move(shapes, 0, -4)
    user.settle()
    assert user.states == ["out of date"]


def test_a_moving_lens_is_sharp_before_its_own_fit_and_leaves_nothing_behind(user, gate):
    gate.opened.set()
    image = user.open()
    shapes = user.draw(box_around(SPOTS[0]), kind="ellipse")
    user.steps.regions.preview.setChecked(True)
    user.settle()
    sharp = user.layer("picture")
    at_first = sharp.data.copy()
    gate.opened.clear()
    move(shapes, 0, np.round(SPOTS[1] - SPOTS[0]))
    user.workspace.refresh()
    glimpse, fits = sharp.data.copy(), len(gate.calls)
    shapes._moving_coordinates, shapes._is_moving = (0, 0), True  # as the mouse does
    user.qtbot.wait(700)
    assert len(gate.calls) == fits
    shapes._is_moving = False
    user.wait_for(lambda: len(gate.calls) > fits)
    lens = user.workspace.region.outline.region(image.data.shape)
    changed = glimpse[::2, ::2] != image.data
    assert changed.sum() == changed[lens.slices][lens.pixels].sum() == lens.pixels.sum()

    user.steps.regions.preview.setChecked(False)
    user.settle()
    assert np.array_equal(sharp.data, at_first)
    gate.opened.set()
    user.run()
    assert glimpse.max() > 1.5 * image.data.max()
    assert np.corrcoef(glimpse.ravel(), sharp.data.ravel())[0, 1] > 0.98


def test_the_preview_brings_its_own_lens_and_survives_leaving_the_image(user):
    user.open()
    user.steps.regions.preview.setChecked(True)
    user.settle()
    shapes = user.workspace.shapes
    assert user.result.region.shape == (48, 48)
    assert (shapes.mode, shapes.selected_data) == ("select", {0})
    move(shapes, 0, 500)
    user.settle()
    assert user.bar.message.level == "error"
    move(shapes, 0, -503)
    user.settle()
    assert user.bar.message.level == "info"
    assert user.result.region.start == (5, 5)


def test_detail_bin_and_sphere_redraw_without_a_new_fit(user, gate):
    gate.opened.set()
    user.open(scale=(50, 50), units="nm")
    user.draw(box_around(SPOTS[0]))
    user.run()
    step, fitted = user.steps.result, user.result
    assert 0 < step.detail.mark == step.detail.value() < step.detail.maximum()

    step.detail.setValue(0)
    user.settle()
    assert np.array_equal(user.sources, as_points(fitted.states[0].positions))
    assert step.verdict.text().startswith("Nothing is doubtful. The data allow more Detail.")
    step.detail.setValue(step.detail.maximum())
    user.settle()
    assert "past what the data support" in step.verdict.text()
    step.detail.setValue(step.detail.mark)

    step.sphere.setValue(400)
    spheres, _ = user.layer("spheres"), user.layer("histogram")
    step.bin.setValue(100)
    user.settle()
    histogram = user.layer("histogram")
    assert (histogram.visible, spheres.visible) == (True, False)
    assert tuple(histogram.scale) == (100, 100)
    light = fitted.intensity * fitted.n_sources
    assert np.nansum(histogram.data) == pytest.approx(light, rel=1e-3)
    assert np.nansum(spheres.data) == pytest.approx(light, rel=5e-3)
    # A solid sphere of radius r, seen from above, has 3/(2πr²) of its light on its middle.
    peak = 3 * FLUX / (2 * np.pi * (200 / 25) ** 2)
    assert np.nanmax(spheres.data) == pytest.approx(peak, rel=0.15)
    assert len(gate.calls) == 1


def test_regions_stay_in_sight_over_an_image_that_is_opened_later(user):
    user.open()
    shapes = user.draw(box_around(SPOTS[0]))
    second = user.open()
    layers = user.viewer.layers
    assert layers.index(shapes) > layers.index(second)
    layers.move(layers.index(shapes), 0)
    user.press(user.steps.regions.tools["Ellipse"])
    assert layers.index(shapes) > layers.index(second)


@pytest.mark.on_screen
def test_a_warning_does_not_move_the_detail_slider(user):
    user.viewer.show()
    user.open(scale=(65, 65), units="nm")
    step = user.steps.result
    assert step.sphere.value() == 100
    user.run()
    before = step.detail.mapTo(step, step.detail.rect().topLeft()).y()
    step.detail.setValue(step.detail.maximum())
    user.settle()
    user.qtbot.wait(20)
    assert step.verdict.level == "warning"
    assert step.detail.mapTo(step, step.detail.rect().topLeft()).y() == before


def test_the_dock_says_so_when_another_image_hides_the_chosen_one(user):
    first, second = user.open(), user.open()
    user.steps.image.image.choose(first)
    user.settle()
    assert user.message.startswith(f'"{second.name}" hides the chosen image')
    second.visible = False
    user.settle()
    assert "hides" not in user.message


def test_a_large_run_gets_its_detail_slider_when_asked_and_on_every_plane(user, monkeypatch):
    monkeypatch.setattr(steps, "QUICK_PIXELS", 300)
    user.open(np.stack([spots(seed=k) for k in range(2)]))
    user.draw(box_around(SPOTS[0]))
    user.steps.image.planes.span.setCurrentIndex(1)
    user.run()
    step, records, quick = user.steps.result, user.workspace.channel.records, user.result
    assert (len(quick.states), step.detail.isVisibleTo(step)) == (1, False)
    user.steps.image.planes.span.setCurrentIndex(0)
    user.press(step.detail_button)
    assert (step.detail.isVisibleTo(step), step.detail_button.isVisibleTo(step)) == (True, False)
    assert np.array_equal(user.result.positions, quick.positions)
    step.detail.setValue(1)
    assert [(r.result.detail, r.result.automatic_detail) for r in records.values()] == [
        (1, step.detail.mark)
    ] * 2


def test_no_shape_waits_for_a_compiler():
    """In a process of its own, since others may have had napari compile already."""
    script = """
import numpy as np
from napari.layers import Image
from napari.layers.shapes import _accelerated_triangulate_numba as kernels
from napari_suppose.plugin.deconvolve_dock.regions import new_layer

layer = new_layer(Image(np.zeros((20, 20))))
corners = np.array([(0, 0), (0, 9), (9, 9), (9, 0.0)])
for kind in ("rectangle", "ellipse", "polygon", "path"):
    layer.add(corners, shape_type=kind)
layer.add([[(0, 0), (0, 9), (4, 4), (9, 9), (9, 0)]], shape_type="polygon")
layer.add(corners[:2], shape_type="line")
print(layer.nshapes, [name for name, f in vars(kernels).items() if getattr(f, "signatures", 0)])
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert said.stdout.strip() == "6 []", said.stderr
