"""Saving and exporting from the dock, and dropping an analysis on napari again."""

import csv
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QFileDialog
from typer.testing import CliRunner

from napari_suppose import PSF, read_image
from napari_suppose.analysis.document import Key
from napari_suppose.cli.main import app
from napari_suppose.io.saved.analysis import load_analysis
from napari_suppose.plugin import demo
from tests.plugin.user import (
    FLUX,
    SPOTS,
    box_around,
    light_centre,
    spots,
)


@pytest.fixture
def stack(tmp_path):
    path = tmp_path / "my cellules é.tif"
    data = np.array([[spots(seed=2 * z + c) for c in range(2)] for z in range(3)])
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(path, data, imagej=True, resolution=(12.5, 12.5), metadata=metadata)
    return path


@pytest.fixture
def save(user, monkeypatch):
    def through_the_dialog(kind, path):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
        user.press(user.tab(user.dock.saving).buttons[kind])
        return user.message

    return through_the_dialog


def drop(user, path):
    """Returns what napari tells the user meanwhile."""
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path))])
    mouse, keys = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    told = len(notification_manager.records)
    event = QDropEvent(QPointF(), Qt.DropAction.CopyAction, data, mouse, keys)
    user.viewer.window._qt_viewer.dropEvent(event)
    user.settle()
    return " ".join(note.message for note in notification_manager.records[told:])


def looks(viewer):
    return {
        layer.name: (
            layer.visible,
            np.round(layer.data_to_world([1] * layer.ndim), 3).tolist(),
            layer.units,
        )
        for layer in viewer.layers
    }


def work_on(user, stack):
    for image in user.open_file(stack, PSF.gaussian(3.5, pixel_size_nm=80)):
        image.translate = (0, 500, -300)
    user.draw(box_around(SPOTS[0]), kind="ellipse")
    user.viewer.dims.set_current_step(0, 2)
    user.press(user.steps.image.all_channels)
    user.steps.settings.seed.setValue(7)
    user.run()
    user.steps.result.detail.setValue(1)
    user.press(user.steps.result.views["histogram"])
    user.draw(box_around(SPOTS[1]))
    user.steps.method.count.setValue(123)
    user.settle()


def test_a_dropped_analysis_comes_back_as_it_was(user, stack, save, tmp_path):
    work_on(user, stack)
    user.settle()
    table, layers, sources = user.table, looks(user.viewer), user.layer("sources", 1).data
    assert save("analysis", tmp_path / "work").startswith("Saved")
    user.viewer.layers.clear()
    user.steps.settings.seed.setValue(0)

    assert drop(user, tmp_path / "work.suppose") == ""
    assert user.table == table
    assert looks(user.viewer) == layers
    assert user.layer("sources", 1).data == pytest.approx(sources, abs=1e-3)
    assert user.steps.settings.seed.value() == 7
    assert user.steps.method.count.value() == 123
    user.run()
    assert user.result.n_sources == 123
    assert np.median(user.result.positions, axis=0) == pytest.approx(SPOTS[1], abs=0.3)


def test_without_its_image_an_analysis_shows_the_regions_pixels(user, stack, save, tmp_path):
    work_on(user, stack)
    table, pixel = user.table, user.controller.image.layer.data[2, 14, 18]
    save("analysis", tmp_path / "work.suppose")
    user.viewer.layers.clear()
    tifffile.imwrite(stack, spots())

    assert "was not found as it was" in drop(user, tmp_path / "work.suppose")
    assert user.table == table
    assert user.controller.image.layer.data[2, 14, 18] == pixel
    save("analysis", tmp_path / "again.suppose")
    first, second = (load_analysis(tmp_path / f"{name}.suppose") for name in ("work", "again"))
    assert second.source == first.source


def test_a_sample_comes_back_whole(user, save, tmp_path):
    demo.prepare(user.viewer, "microtubules")
    user.settle()
    layers = looks(user.viewer)
    save("analysis", tmp_path / "work.suppose")
    user.viewer.layers.clear()
    assert drop(user, tmp_path / "work.suppose") == ""
    assert looks(user.viewer) == layers
    assert user.message == "Press Run."


def test_the_command_repeats_a_saved_analysis_and_its_own_reopens(user, stack, save, tmp_path):
    work_on(user, stack)
    user.click_row(0)
    tuned = user.result
    save("analysis", tmp_path / "work.suppose")
    arguments = [stack, "-o", tmp_path / "out", "--like", tmp_path / "work.suppose"]
    arguments.append("--same-regions")
    ran = CliRunner().invoke(app, ["run", *map(str, arguments)])
    assert ran.exit_code == 0, ran.output
    (written,) = (tmp_path / "out").glob("*.suppose")
    for present in (True, False):
        user.viewer.layers.clear()
        if not present:
            stack.unlink()
        assert (drop(user, written) == "") == present
        again = user.session.document.result(Key(1, 0, (2,), "hybrid"))
        assert again.positions == pytest.approx(tuned.positions, abs=1e-3)
        centre, _ = light_centre(user.viewer, user.layer("spheres"), (2,))
        assert 80 * SPOTS[0][0] - 20 < centre[0] < 80 * SPOTS[1][0]


def test_a_newer_or_damaged_analysis_says_so_and_adds_nothing(user, tmp_path):
    with zipfile.ZipFile(tmp_path / "new.suppose", "w") as archive:
        index = {"format": "napari-suppose analysis", "version": 99}
        archive.writestr("analysis.json", json.dumps(index))
    (tmp_path / "cut.suppose").write_bytes((tmp_path / "new.suppose").read_bytes()[:40])
    assert "newer" in drop(user, tmp_path / "new.suppose")
    assert "cut short" in drop(user, tmp_path / "cut.suppose")
    assert not user.viewer.layers


def test_exports_hold_the_results_in_counts_and_nanometres(user, save, tmp_path):
    user.open(scale=(0.08, 0.08), units="um")
    assert not user.tab(user.dock.saving).buttons["picture"].isEnabled()
    user.draw(box_around(SPOTS[0]))
    user.run()
    for kind in ("spheres", "histogram"):
        save(kind, tmp_path / f"{kind}.tif")
        picture = read_image(tmp_path / f"{kind}.tif")
        assert picture.pixel_size_nm == pytest.approx(40)
        assert picture.data.sum() == pytest.approx(FLUX, rel=0.06)
    for kind in ("sources", "regions"):
        save(kind, tmp_path / kind)
    with (tmp_path / "sources.csv").open(encoding="utf-8-sig") as file:
        x = [float(row["x [nm]"]) for row in csv.DictReader(file)]
    assert np.median(x) == pytest.approx(80 * (SPOTS[0][1] + 0.5), abs=20)
    assert "Region 1" in (tmp_path / "regions.csv").read_text(encoding="utf-8")

    # The dialog asked about "sources", not about "sources.csv".
    (tmp_path / "sources.csv").write_text("mine")
    assert "exists" in save("sources", tmp_path / "sources")
    assert (tmp_path / "sources.csv").read_text() == "mine"


@pytest.mark.on_screen
def test_a_stack_whose_first_plane_is_empty_comes_back_with_its_looks(user, save, tmp_path):
    data = np.stack([np.zeros((64, 64), np.float32), 30 * spots()])
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "TYX"})
    user.viewer.open(tmp_path / "a.tif", plugin="napari-suppose")
    user.give_psf(PSF.gaussian(3.5))
    user.viewer.dims.set_current_step(0, 1)
    user.run()
    wanted = {"picture": ([500, 60_000], "cyan", 0.7), "spheres": ([0, 9000], "magma", 1.3)}
    for kind, look in wanted.items():
        layer = user.layer(kind)
        layer.contrast_limits, layer.colormap, layer.gamma = look
    save("analysis", tmp_path / "work.suppose")
    user.viewer.layers.clear()
    other = user.viewer.add_image(np.eye(9), scale=(65, 65), units="nm")
    user.viewer.show()

    assert drop(user, tmp_path / "work.suppose") == ""
    assert user.controller.image.layer is not other
    for kind, look in wanted.items():
        layer = user.layer(kind)
        assert (layer.contrast_limits, layer.colormap.name, layer.gamma) == look
    assert user.states in (["done"], ["check"])


def test_an_analysis_of_the_first_release_reopens_and_is_not_out_of_date(user):
    assert drop(user, Path(__file__).parents[2] / "release" / "saved" / "dock.suppose") == ""
    assert {"done", "check"} & set(user.states)
    assert "out of date" not in user.states
    assert user.layer("picture")


def test_a_command_s_analysis_opens_on_a_frame_with_light_and_its_contrast(user, tmp_path):
    data = np.stack([spots(flux=0, seed=1), spots(), spots(seed=2)])
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "TYX"})
    arguments = [tmp_path / "a.tif", "--fwhm-px", 3.5, "--pixel-size", 80, "-o", tmp_path / "out"]
    assert CliRunner().invoke(app, ["run", *map(str, arguments)]).exit_code == 0
    for present in (True, False):
        user.viewer.layers.clear()
        if not present:
            (tmp_path / "a.tif").unlink()
        drop(user, tmp_path / "out" / "a.suppose")
        assert user.session.plane != (0,)
        assert user.layer("picture").contrast_limits[1] > data.max()
        assert user.steps.image.pixel_size.value() == 80
        assert "out of date" not in user.states


def test_a_figure_of_both_channels_starts_in_the_images_folder(user, stack, monkeypatch):
    work_on(user, stack)
    user.click_row(0)
    monkeypatch.setattr(
        QFileDialog, "getSaveFileName", lambda _, __, suggested, ___: (suggested, "")
    )
    tab = user.tab(user.dock.saving)
    tab.inset.setChecked(True)
    for kind in ("figure", "picture", "original", "regions"):
        user.press(tab.buttons[kind])
    with (stack.parent / "my-cellules-é-regions.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert user.table[0][1] == f"ch{row['channel']}, z {row['plane']}" == "ch1, z 3"
    assert "SUPPOSe" in tab.methods.toPlainText()
    assert (stack.parent / "my-cellules-é-figure.png").read_bytes().startswith(b"\x89PNG")
    picture, crop = (
        read_image(stack.parent / f"my-cellules-é-{k}.tif") for k in ("picture", "original")
    )
    assert picture.n_channels == crop.n_channels == 2
    assert picture.data[..., ::2, ::2].shape == crop.data.shape
    assert picture.pixel_size_nm == pytest.approx(crop.pixel_size_nm / 2)
