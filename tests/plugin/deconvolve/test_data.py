"""Users' data as it comes: calibrated or not, transformed, in channels and planes, or lazy."""

from dataclasses import replace

import dask.array
import numpy as np
import pytest
import tifffile
from napari.layers._source import layer_source

from napari_suppose import PSF
from napari_suppose.plugin.files.image_layers import image_layers
from napari_suppose.samples import images
from tests.plugin.user import (
    FLUX,
    SPOTS,
    box_around,
    light_centre,
    spots,
    world_of,
)


def assert_over_the_spot(user, image, spot):
    """To a fifth of a pixel, as the canvas draws them."""
    viewer = user.viewer
    truth = world_of(viewer, image, spot)
    pixel = np.linalg.norm(world_of(viewer, image, np.add(spot, (0, 1))) - truth)
    sources = user.layer("sources")
    middle = world_of(viewer, sources, sources.data.mean(axis=0))
    assert middle == pytest.approx(truth, abs=0.2 * pixel)
    for kind, within in (("spheres", 0.05), ("histogram", 0.36)):
        centre, _ = light_centre(viewer, user.layer(kind))
        assert centre == pytest.approx(middle, abs=within * pixel)


@pytest.mark.parametrize(
    "transform",
    [
        {"scale": (0.065, 0.065), "translate": (7, -3), "rotate": 30, "units": "um"},
        {"scale": (-2, 3), "shear": [0.3], "affine": [[0, 1.5, 40], [1, 0, -9], [0, 0, 1]]},
    ],
)
def test_results_lie_over_the_image_whatever_the_transforms(user, transform):
    image = user.open(**transform)
    units = {"units": "nm"} if "units" in transform else {}
    shapes = user.viewer.add_shapes(scale=(5, 7), translate=(11, 13), rotate=-50, **units)
    user.settle()
    to_own = 1000 if units else 1
    corners = [to_own * np.array(image.data_to_world(each)) for each in box_around(SPOTS[1])]
    shapes.add_polygons(np.array([shapes.world_to_data(corner) for corner in corners]))
    user.run()
    assert user.result.region.start == (37, 32)
    assert_over_the_spot(user, image, SPOTS[1])
    image.translate = image.translate + 2
    user.settle()
    assert_over_the_spot(user, image, SPOTS[1])


def test_an_unknown_pixel_size_is_shown_as_such_and_can_be_typed(user):
    image = user.open(scale=(3, 3))
    user.draw(box_around(SPOTS[0]))
    user.run()
    box = user.steps.image.pixel_size
    assert box.text() == "pixel size unknown"
    assert user.psf_note == "FWHM 3.5 px, typed in."
    box.setValue(80)
    user.settle()
    assert user.psf_note == "FWHM 280 nm, typed in."
    assert user.steps.result.sphere.text().endswith("100.0 nm")
    assert tuple(image.scale) == (80, 80)
    assert [str(unit) for unit in user.viewer.layers.units] == ["nanometer"] * 2
    assert user.states != ["out of date"]
    assert_over_the_spot(user, image, SPOTS[0])


def test_the_pixel_size_comes_from_the_file_that_another_reader_opened(user, tmp_path):
    path = tmp_path / "cells.tif"
    tifffile.imwrite(path, spots(), imagej=True, resolution=(12.5, 12.5), metadata={"unit": "um"})
    with layer_source(path=str(path), reader_plugin="napari"):
        image = user.viewer.add_image(tifffile.imread(path))
    user.give_psf(PSF.gaussian(7.0, pixel_size_nm=40))
    assert user.steps.image.pixel_size.value() == 80
    assert "rescaled from 40 nm pixels" in user.psf_note
    user.draw(box_around(SPOTS[0]))
    user.run()
    assert user.result.psf.fwhm == pytest.approx((3.5, 3.5))
    user.press(user.steps.image.confirm)
    assert (tuple(image.scale), str(image.units[-1])) == ((80, 80), "nanometer")
    assert_over_the_spot(user, image, SPOTS[0])


def test_each_channel_keeps_its_psf_and_brightness_over_a_range_of_planes(user, tmp_path):
    places = [SPOTS[0] + (0, z) for z in range(4)]
    channels = [{"fwhm": 3.0, "flux": FLUX}, {"fwhm": 4.5, "flux": FLUX / 4}]
    stack = np.array([[spots([at], **channel) for channel in channels] for at in places])
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    layers = user.viewer.open(tmp_path / "stack.tif", plugin="napari-suppose")
    for layer, channel in zip(layers, channels, strict=True):
        user.viewer.layers.selection.active = layer
        user.settle()
        user.give_psf(PSF.gaussian(channel["fwhm"]))
    user.draw(box_around(SPOTS[0], 24))
    step = user.steps.image
    user.press(step.all_channels)
    user.pick(step.span, "Range of z")
    step.first.setValue(2)
    step.last.setValue(3)
    user.run()
    assert [row[1] for row in user.table] == ["ch1, z 2", "ch1, z 3", "ch2, z 2", "ch2, z 3"]
    assert set(user.layer("sources").data[:, 0]) == {1, 2}
    for at, channel in enumerate(channels):
        own = [r for r in user.session.document.records.values() if r.channel == at]
        assert {r.result.psf.fwhm[0] for r in own} == {channel["fwhm"]}
        spheres = user.layer("spheres", at)
        assert spheres.colormap == layers[at].colormap
        assert np.isnan(spheres.data[0]).all()
        for z in (1, 2):
            centre, light = light_centre(user.viewer, spheres, (z,))
            assert centre == pytest.approx(places[z], abs=0.3)
            assert light == pytest.approx(channel["flux"], rel=0.06)
    user.click_row(0)
    assert user.steps.image.image.currentText() == layers[0].name
    assert user.psf_note == "FWHM 3.0 px, typed in."


def test_channels_along_a_slider_keep_their_own_psf(user):
    user.open(np.stack([spots(fwhm=3), spots(fwhm=5)]), fwhm=None)
    user.pick(user.steps.image.slider, "Channels along slider -3")
    for channel, fwhm in enumerate((3, 5)):
        user.viewer.dims.set_current_step(0, channel)
        user.settle()
        user.give_psf(PSF.gaussian(fwhm))
    user.viewer.dims.set_current_step(0, 0)
    user.settle()
    assert user.psf_note == "FWHM 3.0 px, typed in."
    user.press(user.steps.image.all_channels)
    user.run()
    assert [(row[1], row[-1]) for row in user.table] == [("ch1", "done"), ("ch2", "done")]
    assert (user.layer("picture").data.max(axis=(1, 2)) > 8000).all()


def test_each_colour_of_a_colour_image_is_a_channel(user):
    red, green = (spots([spot], flux=2000) for spot in SPOTS)
    user.open(np.stack([red, green, 0 * red], axis=-1).clip(0, 255).astype(np.uint8), rgb=True)
    user.pick(user.steps.image.image, "green cells")
    user.pick(user.steps.psf.choice, "PSF")
    user.run()
    assert np.median(user.result.positions, axis=0) == pytest.approx(SPOTS[1], abs=0.5)
    sharp = [user.layer("picture", colour) for colour in range(3)]
    assert [layer.colormap.name for layer in sharp if layer.visible] == ["red", "green", "blue"]
    assert np.array_equal(sharp[0].data[::2, ::2], user.controller.image.layer.data[..., 0])


def test_a_lazy_pyramid_is_read_only_around_the_region_at_full_resolution(user):
    read = set()

    def block(block_id):
        read.add(block_id)
        return spots()

    chunks = ((64,) * 64,) * 2
    full = dask.array.map_blocks(block, chunks=chunks, dtype=np.float32, meta=np.empty((0, 0)))
    levels = [full, np.zeros((512, 512), np.float32), np.zeros((64, 64), np.float32)]
    image = user.open(levels, multiscale=True, contrast_limits=(0, 3000))
    spot = SPOTS[1] + (64 * 20, 64 * 30)
    user.draw(box_around(spot))
    read.clear()
    user.run()
    assert (20, 30) in read
    assert len(read) <= 25  # 256 x 256 pixels, of 4,096 chunks
    middle = user.layer("sources").data.mean(axis=0)
    assert middle == pytest.approx(spot, abs=0.2)
    sharp, corner = user.layer("picture"), 2 * np.round(spot).astype(int) - 12
    window = np.asarray(sharp.data[0][corner[0] : corner[0] + 24, corner[1] : corner[1] + 24]) - 100
    centre = [(window * axis).sum() / window.sum() for axis in np.indices(window.shape)]
    assert sharp.data_to_world(corner + centre) == pytest.approx(image.data_to_world(spot), abs=0.2)


def test_what_the_reader_says_of_a_file_can_be_read_whole(user):
    note = "It is from an Airyscan. If ZEN has processed it, it is sharpened already."
    ((data, options, _),) = image_layers(replace(images.two_lines().image, notes=(note,)))
    user.viewer.add_image(data, **options)
    user.settle()
    assert user.message.endswith(note)


def test_a_scale_without_a_unit_is_offered_and_one_click_confirms_it(user):
    image, step = user.open(scale=(0.065, 0.065)), user.steps.image
    assert (step.pixel_size.value(), step.confirm.text()) == (0, "Confirm 65 nm pixels")
    user.press(step.confirm)
    assert (step.pixel_size.value(), step.confirm.isHidden()) == (65, True)
    assert image.scale == pytest.approx(65)


def test_a_file_of_many_channels_offers_each(user, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([spots()] * 5), imagej=True, metadata={"axes": "CYX"}
    )
    user.open_file(tmp_path / "a.tif", PSF.gaussian(3.5))
    user.pick(user.steps.image.image, "ch5 a")
    user.run()
    assert [(row[1], row[-1]) for row in user.table] == [("ch5", "done")]
