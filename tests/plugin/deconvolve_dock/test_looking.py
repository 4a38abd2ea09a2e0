"""What is on the screen: other channels, haze, before and after."""

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPoint, Qt

from napari_suppose import PSF, render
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


def test_only_the_fitted_channel_changes_in_any_view(user, two_colours):
    before = screen(user)
    user.run()
    for kind in ("picture", "spheres", "histogram"):
        user.layer(kind)
        after = screen(user)
        assert np.abs(after - before)[..., 0].max() <= 1
        assert np.abs(after - before)[..., 1].max() > 50

    user.press(user.steps.image.alone_button)
    assert screen(user)[..., 0].max() == 0 < screen(user)[..., 1].max()
    user.press(user.steps.image.alone_button)
    assert np.array_equal(screen(user), after)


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
