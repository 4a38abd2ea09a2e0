import json

import numpy as np
import pytest
import tifffile
from napari.settings import get_settings
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent

from napari_suppose import PSF, save_picture
from napari_suppose.io import image as image_module
from napari_suppose.io.readers.tiff_stack import TiffStack
from napari_suppose.io.saved.psf_file import save_psf
from napari_suppose.plugin.layers.calibration import axes_of, channel_of, file_of, pixel_size_nm
from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.render import Picture
from tests import tiffs, vendors
from tests.saved_examples import SAVED, assert_same, example_psf

OURS = "napari-suppose"
ZCYX = np.arange(3 * 2 * 20 * 24, dtype=np.uint16).reshape(3, 2, 20, 24)


@pytest.fixture
def told(monkeypatch):
    """The messages that napari would pop up."""
    messages = []
    monkeypatch.setattr(notification_manager, "dispatch", lambda n: messages.append(n.message))
    return messages


def drop(viewer, *paths):
    """As from a file manager, by a user who once chose this plugin for TIFFs."""
    get_settings().plugins.extension2reader = {"*.tif": OURS}
    content = QMimeData()
    content.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
    keys = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    event = QDropEvent(QPointF(), Qt.DropAction.CopyAction, content, *keys)
    viewer.window._qt_viewer.dropEvent(event)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dropped_hyperstack_gives_a_calibrated_layer_for_each_channel(
    viewer, tmp_path, monkeypatch, lazy
):
    path = tiffs.imagej(tmp_path / "célula 1.tif", ZCYX, axes="ZCYX", spacing=0.3)
    if lazy:
        monkeypatch.setattr(image_module, "LAZY_BYTES", 0)
    drop(viewer, path)
    assert [layer.name for layer in viewer.layers] == ["ch1 célula 1", "ch2 célula 1"]
    for channel, layer in enumerate(viewer.layers):
        assert isinstance(layer.data, np.ndarray) != lazy
        np.testing.assert_array_equal(layer.data, ZCYX[:, channel])
        assert layer.scale == pytest.approx((300, 65, 65))
        assert pixel_size_nm(layer) == pytest.approx(65)
        assert (axes_of(layer), channel_of(layer), file_of(layer)) == ("ZYX", channel, path)
    viewer.dims.set_current_step(0, 2)
    assert viewer.layers[1].get_value((600, 65 * 4, 65 * 5), world=True) == ZCYX[2, 1, 4, 5]


def test_a_second_image_comes_into_view_unless_it_is_of_the_same_field(viewer, tmp_path, qtbot):
    camera = viewer.scene.camera
    for name, side, centre in (("a", 20, None), ("b", 20, 100), ("c", 200, 65 * 100)):
        drop(
            viewer, tiffs.imagej(tmp_path / f"{name}.tif", np.eye(side, dtype=np.uint8), axes="YX")
        )
        qtbot.wait(10)
        assert centre is None or camera.center[-1] == pytest.approx(centre)
        camera.center = (100, 100)


def test_a_large_stack_is_read_only_where_it_is_shown(viewer, tmp_path, monkeypatch):
    tifffile.memmap(tmp_path / "long.tif", shape=(200, 512, 512), dtype=np.uint16)
    sizes, real = [], TiffStack._read
    monkeypatch.setattr(TiffStack, "_read", lambda *a: sizes.append(a[-1].size) or real(*a))
    (layer,) = viewer.open(tmp_path / "long.tif", plugin=OURS)
    assert layer.data.shape == (200, 512, 512)
    assert 0 < sum(sizes) < 20 * 512 * 512


def test_colour_stays_one_layer_and_an_unknown_size_stays_unknown(viewer, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((20, 24, 3), np.uint8), resolution=(72, 72))
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=OURS)
    assert (layer.rgb, axes_of(layer), pixel_size_nm(layer)) == (True, "YXS", None)
    layer.scale = (0.1, 0.1)
    assert pixel_size_nm(layer) is None
    layer.units = ("um", "um")
    assert pixel_size_nm(layer) == 100


def test_files_open_as_one_stack(viewer, tmp_path, told):
    paths = [tiffs.imagej(tmp_path / f"t{n}.tif", plane) for n, plane in enumerate(tiffs.PIXELS)]
    (layer,) = viewer.open(paths, stack=True, plugin=OURS)
    np.testing.assert_array_equal(layer.data, tiffs.PIXELS)
    assert pixel_size_nm(layer) == pytest.approx(65)
    other = tiffs.imagej(tmp_path / "other.tif", tiffs.PIXELS[0, :9])
    assert viewer.open([*paths, other], stack=True, plugin=OURS) == []
    assert "one by one" in told[-1]
    coarse = tiffs.imagej(tmp_path / "coarse.tif", size=0.13)
    assert viewer.open([*paths, coarse], stack=True, plugin=OURS) == []
    assert "coarse.tif has pixels of 130 × 130 nm" in told[-1]


def test_channels_open_in_their_colours_with_their_optics_and_a_contrast(
    viewer, tmp_path, qtbot, told
):
    data = np.random.default_rng(0).integers(9000, 11000, (3, 3, 100, 100), dtype=np.uint16)
    data[0], data[1, :, 5, 5] = 0, 60000  # an empty first plane, and a hot pixel
    channels = (
        vendors.czi_channel("BF")
        + vendors.czi_channel("dye", EmissionWavelength=610)
        + vendors.czi_channel("own", Color="#FFFF8000")
    )
    path = vendors.czi(tmp_path / "a.czi", vendors.czi_blocks(data, "ZC"), channels)
    lamp, dye, own = viewer.open(path, plugin=OURS)
    assert (dye.name, dye.colormap.name) == ("ch2 dye a", "red")
    assert own.colormap.colors[-1] == pytest.approx((1, 128 / 255, 0, 1))
    assert (dye.metadata["optics"].na, dye.metadata["optics"].wavelength_nm) == (1.4, 610)
    assert dye.contrast_limits[1] == pytest.approx(11000, rel=0.01)
    qtbot.waitUntil(lambda: dye.contrast_limits_range[1] == 60000)
    assert (lamp.visible, dye.visible) == (False, True)
    assert "not fluorescence" in told[-1]


def test_the_user_chooses_among_scenes_and_none_is_lost(viewer, tmp_path):
    blocks = [block for s in range(3) for block in vendors.czi_blocks(ZCYX[s], "C", S=s)]
    path = vendors.czi(tmp_path / "a.czi", blocks, scenes=("left", "middle", "right"))
    first = viewer.open(path, plugin=OURS)
    first[0].visible = False
    scenes = viewer.window.dock_widgets["Scenes"].scenes
    assert (scenes.count(), scenes.currentText()) == (3, "1: left")
    scenes.setCurrentIndex(2)
    assert [layer.visible for layer in viewer.layers] == [False, False, True, True]
    np.testing.assert_array_equal(viewer.layers["s3 ch2 right a"].data, ZCYX[2, 1])
    scenes.setCurrentIndex(0)
    assert [layer.visible for layer in viewer.layers] == [False, True, False, False]
    viewer.open(path, plugin=OURS)
    assert list(viewer.window.dock_widgets) == ["Scenes"]
    viewer.layers.clear()
    assert not viewer.window.dock_widgets


def test_an_exported_picture_lies_over_its_place_in_the_original(viewer, tmp_path):
    (original,) = viewer.open(tiffs.imagej(tmp_path / "a.tif"), plugin=OURS)
    picture = Picture(np.ones((8, 8), np.float32), origin=(3.75, 9.75), bin_px=0.5)
    save_picture(picture, tmp_path / "part.tif", 65)
    (part,) = viewer.open(tmp_path / "part.tif", plugin=OURS)
    assert original.world_to_data(part.data_to_world((0, 0))) == pytest.approx(
        (3.75, 9.75), abs=1e-3
    )


def test_a_layer_from_naparis_own_reader_is_calibrated_from_its_file(viewer, tmp_path):
    (layer,) = viewer.open(tiffs.imagej(tmp_path / "a.tif", ZCYX, axes="ZCYX"), plugin="napari")
    assert (pixel_size_nm(layer), axes_of(layer)) == (pytest.approx(65), "ZCYX")
    layer.data = ZCYX[..., ::2, ::2]
    assert pixel_size_nm(layer) is None


def test_a_dropped_psf_becomes_the_same_psf(viewer):
    drop(viewer, SAVED / "psf-v1.json")
    (layer,) = viewer.layers
    assert_same(psf_of(layer), example_psf())


def test_a_refused_file_says_why_and_the_others_still_open(viewer, tmp_path, told):
    newer, cut, good = tmp_path / "psf.json", tmp_path / "cut.tif", tmp_path / "good.tif"
    save_psf(PSF.gaussian(4), newer)
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"version": 99}))
    cut.write_bytes(tiffs.imagej(good).read_bytes()[:600])
    drop(viewer, newer, cut, good)
    assert [layer.name for layer in viewer.layers] == ["good"]
    assert told[0].startswith("psf.json was saved by a newer")
    assert told[1].startswith("cut.tif is truncated")
