"""Objects, line profiles, checks and the report."""

import csv

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QFileDialog

from napari_suppose.plugin.controller import evidence
from napari_suppose.psf.model import PSF
from napari_suppose.quality.resolution import Resolution
from tests.plugin.user import FLUX, SPOTS, box_around, cells_of, spots


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_one_press_counts_every_frame_and_channel_and_nothing_vanishes(user, tmp_path, monkeypatch):
    frame = [spots() + spots([(30, 20)], flux=FLUX / 8), spots(SPOTS[:1])]
    calibrated = {"resolution": (12.5, 12.5), "metadata": {"axes": "TCYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", np.array([frame] * 2), imagej=True, **calibrated)
    first, second = user.open_file(tmp_path / "a.tif", PSF.gaussian(3.5))
    user.press(user.steps.image.all_channels)
    user.pick(user.steps.image.span, "Range of time")
    user.run()
    step = user.tab(user.dock.evidence).objects
    user.press(step.find_button)
    assert [row[5] for row in user.table] == ["3", "3", "1", "1"]
    assert "8 in all 4 results" in step.summary.toPlainText()
    labels = user.viewer.layers[f"objects of {first.name}"]

    user.viewer.dims.set_current_step(0, 1)
    user.viewer.layers.selection.active = first
    user.settle()
    user.viewer.layers.selection.active = second
    user.settle()
    assert len(cells_of(step.table)) == 1
    user.viewer.layers.selection.active = first
    user.draw(box_around(SPOTS[0]))
    user.click_row(1)
    assert len(cells_of(step.table)) == labels.data[1].max() == 3

    step.limits["min_brightness"].setValue(FLUX / 2)
    user.settle()
    assert [row[5] for row in user.table[1:]] == ["2", "2", "1", "1"]
    assert labels.data.max() == 2
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path))
    user.press(step.save)
    rows = rows_of(tmp_path / "objects.csv")
    assert (len(rows), {row["file"] for row in rows}) == (6, {"a.tif"})
    assert [row["n_objects"] for row in rows_of(tmp_path / "summary.csv")] == ["2", "1", "2", "1"]

    user.press(user.dock.evidence.line.draw)
    user.viewer.layers["Line profile"].add_lines([[(14.3, 8), (14.3, 28)]])
    user.settle()
    profiles = user.controller.evidence.profiles
    assert [profiles[at].result.peaks[0].position for at in (0, 1)] == pytest.approx(
        [768] * 2, abs=30
    )
    user.controller.evidence.save_profiles(tmp_path / "line.csv", False)
    assert {"ch1", "ch2"} <= {
        word[:3] for word in " ".join(rows_of(tmp_path / "line.csv")[0]).split()
    }


def test_one_layer_shows_each_check_of_the_result_on_show(user):
    user.open()
    user.draw(box_around(SPOTS[0]), box_around(SPOTS[1]))
    user.press(user.bar.run_all)
    checks = user.tab(user.dock.evidence).checks
    user.press(checks["Residual"])
    layer = user.viewer.layers["Residual"]
    assert np.nanstd(layer.data) == pytest.approx(1, abs=0.3)
    user.press(checks["Model"])
    user.click_row(0)
    assert (layer.name, layer.visible, *layer.translate) == ("Model", True, 6, 10)
    assert layer.data == pytest.approx(user.result.model)
    user.press(checks["Agreement"])
    assert (layer.name, layer.visible) == ("Agreement", True)
    user.click_row(1)
    assert not layer.visible
    user.press(checks["Background"])
    user.press(checks["Background"])
    assert not layer.visible
    assert not any(each.isChecked() for each in checks.values())


def test_the_resolution_is_measured_once_and_goes_into_the_report(user, tmp_path, monkeypatch):
    calls = []

    def measure(result, progress, cancel):
        calls.append(result)
        return None if len(calls) == 1 and cancel.wait(60) else Resolution(1.5, 3.4, 1.0)

    monkeypatch.setattr(evidence, "resolution_of", measure)
    user.open(scale=(80, 80), units="nm")
    user.draw(box_around(SPOTS[0]))
    user.run()
    tab = user.tab(user.dock.evidence)
    user.click(tab.measure)
    user.wait_for(lambda: calls)
    user.press(user.bar.stop)
    assert "120 nm" not in tab.resolution.toPlainText()
    user.press(tab.measure)
    assert "120 nm" in tab.resolution.toPlainText()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.html"), ""))
    user.press(tab.report)
    assert "120 nm" in (tmp_path / "a.html").read_text("utf-8")
    assert len(calls) == 2
