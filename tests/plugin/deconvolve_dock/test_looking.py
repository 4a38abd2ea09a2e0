"""What is on the screen: other channels, haze, before and after."""

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPoint, Qt, QTimer

from napari_suppose import PSF, render
from napari_suppose.plugin.deconvolve_dock import saving
from tests import vendors
from tests.plugin.deconvolve_dock.scenes import SPOTS, box_around, spots


@pytest.fixture
def two_colours(user, tmp_path):
    """A red and a green spot in one place, of which the green one is on show in the dock."""
    data = np.stack([spots(seed=seed) for seed in range(2)])
    tifffile.imwrite(tmp_path / "two.tif", data, imagej=True, metadata={"axes": "CYX"})
    user.viewer.show()
    red, green = user.viewer.open(tmp_path / "two.tif", plugin="napari-suppose")
    red.colormap, green.colormap = "red", "green"
    user.steps.image.image.choose(green)
    user.give_psf(PSF.gaussian(3.5))
    user.draw(box_around(SPOTS[0], 24)).visible = False
    user.viewer.layers["PSF"].visible = False
    return red, green


def screen(user):
    user.settle()
    return user.viewer.screenshot(flash=False)[..., :3].astype(int)


@pytest.mark.on_screen
def test_only_the_fitted_channel_changes_in_any_view(user, two_colours):
    before = screen(user)
    user.run()
    assert "tick All channels" in user.message
    for kind in ("picture", "spheres", "histogram"):
        user.layer(kind)
        after = screen(user)
        assert np.abs(after - before)[..., 0].max() <= 1
        assert np.abs(after - before)[..., 1].max() > 50

    user.press(user.steps.image.alone_button)
    assert screen(user)[..., 0].max() == 0 < screen(user)[..., 1].max()
    user.press(user.steps.result.compare.alone_button)
    assert np.array_equal(screen(user), after)


@pytest.mark.on_screen
def test_the_key_flips_and_the_two_keep_one_contrast(user, two_colours):
    red, green = two_colours
    user.run()
    sharp = user.layer("picture")
    for original in (True, False):
        user.qtbot.keyClick(user.bar.run_button, Qt.Key.Key_W)
        assert (green.visible, sharp.visible, red.visible) == (original, not original, True)
    sharp.contrast_limits, green.gamma = (10, 900), 0.5
    assert (green.contrast_limits, sharp.gamma) == ([10, 900], 0.5)
    sharp.visible = False
    assert green.visible


@pytest.mark.on_screen
def test_the_divider_shows_the_original_on_its_left_wherever_it_is_dragged(user):
    user.viewer.show()
    image = user.open(scale=(65, 65), units="nm")
    user.run()
    compare, sharp = user.steps.result.compare, user.layer("picture")
    whole, original = sharp.data.copy(), image.data.repeat(2, axis=0).repeat(2, axis=1)

    def assert_parted_at(column):
        assert np.array_equal(sharp.data[:, : 2 * column - 1], original[:, : 2 * column - 1])
        assert np.array_equal(sharp.data[:, 2 * column + 1 :], whole[:, 2 * column + 1 :])

    user.press(compare.divider_button)
    assert_parted_at(32)
    handle, zoom = compare.divider, user.viewer.scene.camera.zoom
    grip = handle.rect().center()
    user.qtbot.mousePress(handle, Qt.MouseButton.LeftButton, pos=grip)
    user.qtbot.mouseMove(handle, grip - QPoint(round(14 * 65 * zoom), 0))
    user.qtbot.mouseRelease(handle, Qt.MouseButton.LeftButton, pos=grip)
    user.settle()
    assert_parted_at(18)
    user.press(compare.original_button)
    assert not handle.isVisible()
    user.press(compare.original_button)
    assert handle.isVisible()
    assert_parted_at(18)
    user.press(compare.divider_button)
    assert np.array_equal(sharp.data, whole)


def test_the_picture_holds_all_the_light_until_haze_is_taken_away_and_again_after(user):
    image = user.open(spots() + np.linspace(0, 300, 64, dtype=np.float32))
    user.run()
    sharp, box = user.layer("picture"), user.steps.result.no_haze
    whole = sharp.data.copy()
    assert whole.mean() == pytest.approx(image.data.mean(), rel=0.02)
    box.click()
    user.settle()
    assert sharp.data == pytest.approx(render.picture(user.result, haze=False).data)
    assert sharp.data.mean() < whole.mean() - 90
    assert sharp.contrast_limits[0] == pytest.approx(0)
    box.click()
    user.settle()
    assert np.array_equal(sharp.data, whole)
    assert sharp.contrast_limits == pytest.approx(image.contrast_limits)


def test_another_file_opens_with_all_its_channels_after_one_was_shown_alone(user, tmp_path):
    for name in ("a.tif", "b.tif"):
        data = np.ones((2, 16, 16), np.float32)
        tifffile.imwrite(tmp_path / name, data, imagej=True, metadata={"axes": "CYX"})
        layers = user.viewer.open(tmp_path / name, plugin="napari-suppose")
        user.settle()
        assert [layer.visible for layer in layers] == [True, True]
        user.press(user.steps.image.alone_button)
        assert [layer.visible for layer in layers] == [False, True]


def test_a_bright_result_leaves_the_original_legible(user):
    image = user.open(contrast_limits=(100, 400))
    user.run()
    assert image.contrast_limits == pytest.approx((100, 1000))
    widen = user.steps.result.peaks_button
    assert not widen.isHidden()
    assert saving.snapshot(user.workspace).cut_off
    user.press(widen)
    assert image.contrast_limits == pytest.approx((100, user.layer("picture").data.max()), rel=0.3)
    assert widen.isHidden()
    assert not saving.snapshot(user.workspace).cut_off


def test_evidence_does_not_cover_a_comparison(user):
    user.open(spots(shape=(24, 24)))
    user.run()
    evidence, compare = user.dock.evidence, user.steps.result.compare
    user.click(evidence.objects.find_button)
    user.click(evidence.checks.buttons["Model"])
    user.wait_for(lambda: evidence.objects.layer and evidence.checks.layer)
    user.press(compare.original_button)
    assert (evidence.checks.layer.visible, evidence.objects.layer.visible) == (False, True)
    user.press(compare.divider_button)
    assert not evidence.objects.layer.visible


def test_the_colours_of_an_image_get_their_layers_in_turns_of_their_own(user):
    user.open(
        np.stack([spots(shape=(24, 24))] * 3, axis=-1).clip(0, 255).astype(np.uint8), rgb=True
    )
    user.steps.image.colour.setCurrentIndex(1)
    counts, turns = [len(user.viewer.layers)], QTimer()
    turns.timeout.connect(lambda: counts.append(len(user.viewer.layers)))
    turns.start(0)
    user.run()
    turns.stop()
    assert [step for step in np.diff(counts) if step] == [1, 1, 1]
    assert [name[:5] for name in user.names if user.viewer.layers[name].visible].count("Sharp") == 3


def test_a_scenes_result_leaves_the_screen_and_comes_back_with_it(user, tmp_path):
    planes = [spots(seed=s).astype(np.uint16)[None] for s in range(2)]
    blocks = [block for s in range(2) for block in vendors.czi_blocks(planes[s], "C", S=s)]
    path = vendors.czi(tmp_path / "a.czi", blocks, scenes=("left", "right"))
    (image,) = user.viewer.open(path, plugin="napari-suppose")
    user.give_psf(PSF.gaussian(3.5))
    user.draw(box_around(SPOTS[0]))
    user.run()
    sharp, scenes = user.layer("picture"), user.viewer.window.dock_widgets["Scenes"].scenes
    for scene in (1, 0):
        scenes.setCurrentIndex(scene)
        user.settle()
        assert (image.visible, sharp.visible) == (False, scene == 0)
        assert (user.workspace.channel.image is image) == (scene == 0)
