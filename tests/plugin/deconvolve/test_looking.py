"""What is in sight: views, before and after, other channels and other files."""

import numpy as np
import pytest
import tifffile
from skimage.filters import threshold_otsu

from napari_suppose.io.image import read_image
from napari_suppose.plugin.layers import canvas
from napari_suppose.psf.model import PSF
from tests import vendors
from tests.plugin.user import FLUX, SPOTS, box_around, spots


def two_channels(path, seed=0):
    data = np.stack([spots(seed=seed), spots(seed=seed + 1)])
    tifffile.imwrite(
        path, data, imagej=True, resolution=(12.5, 12.5), metadata={"axes": "CYX", "unit": "um"}
    )
    return path


def test_the_picture_stands_in_for_its_image_and_one_view_is_in_sight(user):
    image, step = user.open(), user.steps.result
    user.run()
    picture, spheres = user.layer("picture"), user.layer("spheres")
    next(iter(f for key, f in user.viewer.keymap.items() if str(key) == "W"))(user.viewer)
    assert (image.visible, picture.visible, step.original.isChecked()) == (True, False, True)
    user.press(step.original)
    picture.contrast_limits, image.gamma = (50, 900), 0.5
    assert (image.contrast_limits, picture.gamma, image.visible) == ([50, 900], 0.5, False)
    user.press(step.peaks)
    assert picture.contrast_limits[1] > 0.3 * picture.data.max()

    spheres.visible = True  # with napari's own eye
    user.settle()
    assert (picture.visible, image.visible, step.views["spheres"].isChecked()) == (
        False,
        True,
        True,
    )
    assert 0.2 * np.nanmax(spheres.data) < spheres.contrast_limits[1] <= np.nanmax(spheres.data)
    user.press(step.views["picture"])
    user.viewer.layers.remove(picture)
    assert image.visible
    user.run()
    assert user.layer("picture").visible


def test_detail_bin_haze_and_the_divider_redraw_without_a_new_fit(user, gate):
    gate.opened.set()
    image, step = user.open(), user.steps.result
    user.draw(box_around(SPOTS[0]))
    user.run()
    picture = user.layer("picture")
    automatic = picture.data.copy()
    step.detail.setValue(0)
    user.settle()
    assert picture.data.max() < automatic.max()
    step.detail.setValue(step.detail.maximum())
    assert "past what the data support" in user.message
    step.detail.setValue(step.detail.mark)
    step.bin.setValue(2)
    user.settle()
    histogram = user.layer("histogram")
    assert (histogram.data.shape, *histogram.scale) == ((32, 32), 2, 2)
    assert np.nansum(histogram.data) == pytest.approx(FLUX, rel=0.06)

    user.press(step.divider)
    assert np.array_equal(picture.data[::2, :34:2], image.data[:, :17])
    assert np.array_equal(picture.data[:, 36:], automatic[:, 36:])
    user.press(step.divider)
    user.press(step.no_haze)
    # No bright surround makes a hole of the region.
    assert np.isnan(picture.data[60:]).all()
    assert np.nanmedian(picture.data) < 10
    assert picture.contrast_limits[0] == 0
    user.press(step.no_haze)
    assert np.array_equal(picture.data, automatic)
    assert picture.contrast_limits == image.contrast_limits
    assert len(gate.calls) == 1


def test_files_do_not_add_up_and_alone_hides_all_else(user, tmp_path):
    first = user.open_file(two_channels(tmp_path / "a.tif"), PSF.gaussian(3.5))
    user.run()
    foreign = user.viewer.add_image(np.eye(9), scale=(80, 80), units="nm", name="foreign")
    second = user.open_file(two_channels(tmp_path / "b.tif", 2), PSF.gaussian(3.5))
    assert [layer.blending for layer in second] == ["translucent_no_depth", "additive"]

    def shown():
        return [name for name in user.visible if "PSF" not in name]

    assert shown() == ["foreign", "ch1 b", "ch2 b"]
    user.pick(user.steps.image.image, first[0].name)
    assert shown() == ["Sharp ch1 a", "ch2 a", "foreign"]
    user.press(user.steps.image.alone)
    assert shown() == ["Sharp ch1 a"]
    user.pick(user.steps.image.image, first[1].name)
    assert shown() == ["ch2 a"]
    user.press(user.steps.image.alone)
    assert shown() == ["Sharp ch1 a", "ch2 a", foreign.name]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_result_is_an_ordinary_layer_that_saves_with_its_scale(user, tmp_path, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr(canvas, "_MOST_IN_MEMORY", 128**2)
    stack = np.stack([spots(seed=t) for t in range(3)])
    user.open(stack, scale=(1, 80, 80), units=("s", "nm", "nm"), axis_labels=("time", "y", "x"))
    user.run()
    picture = user.layer("picture")
    data = picture.data
    assert isinstance(data, np.ndarray) != lazy
    assert float(data.max()) > 2 * stack.max()
    assert 0 < int((data > 1000).sum()) < 1000
    assert 100 < float(threshold_otsu(data)) < float(data.max())

    user.viewer.layers.selection.active = picture
    user.viewer.layers.save(str(tmp_path / "sharp.tif"), selected=True)
    saved = read_image(tmp_path / "sharp.tif")
    assert (saved.axes, saved.pixel_size_nm) == ("TYX", pytest.approx(40))
    assert np.array_equal(saved.data, data)


def test_a_scene_comes_back_with_its_result(user, tmp_path):
    data = np.stack([spots(), spots(seed=1)]).astype(np.uint16)
    blocks = [block for s in range(2) for block in vendors.czi_blocks(data, "C", S=s)]
    user.open_file(
        vendors.czi(tmp_path / "a.czi", blocks, scenes=("left", "right")), PSF.gaussian(3.5)
    )
    user.run()
    before, scenes = user.visible, user.viewer.window.dock_widgets["Scenes"].scenes
    for scene in (1, 0):
        scenes.setCurrentIndex(scene)
        user.settle()
        assert (user.visible == before) == (scene == 0)
    assert user.states == ["done"]
