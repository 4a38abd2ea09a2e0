import math
import re
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_suppose import PSF
from napari_suppose.plugin.deconvolve_dock.evidence import panel as panel_module
from napari_suppose.plugin.qt.manual import page_file
from napari_suppose.quality.objects import Objects
from napari_suppose.quality.resolution import Resolution
from napari_suppose.render import Picture
from napari_suppose.samples import images
from tests.plugin.deconvolve_dock.scenes import FLUX, SPOTS, spots

LINES = images.two_lines()


@pytest.fixture
def panel(user):
    """The evidence on the published two lines, which lie away from the world's origin."""
    user.open(LINES.image.data, fwhm=None, scale=(68, 68), translate=(680, 0), units="nm")
    user.give_psf(LINES.psf)
    user.draw([[1.5, 1.5], [1.5, 22.5], [22.5, 22.5], [22.5, 1.5]])
    assert user.dock.evidence.verdict.text().startswith("Run a region first")
    assert not user.dock.evidence.report_button.isEnabled()
    user.run()
    # The test's own frame must not keep the dock alive.
    return lambda: user.dock.evidence


def idle(user):
    panel = user.dock.evidence
    user.wait_for(lambda: not panel.runner.busy and not panel.checks.runner.busy)


def press(user, button):
    user.click(button)
    idle(user)


def sharpest(user):
    user.steps.result.detail.setValue(len(user.result.states) - 1)
    user.wait_for(lambda: user.dock.evidence.verdict.level == "warning")
    idle(user)


def test_from_the_verdict_to_the_report(user, panel, tmp_path, monkeypatch):
    panel = panel()
    assert panel.verdict.text() == "Region 1: Nothing about this fit looks doubtful."

    press(user, panel.measure_button)
    gap = re.fullmatch(r"230 nm as taken, (\d+) nm here", panel.resolution.text())
    assert 80 < int(gap[1]) <= 144
    assert "σ_op" in panel.bound.text()

    user.click(panel.line.draw_button)
    line = user.viewer.layers.selection.active
    assert line.mode == "add_line"
    line.add_lines([[6, 18], [18, 6]])
    user.wait_for(lambda: panel.line.profile)
    taken, sharp = panel.line.peaks.text().splitlines()
    assert taken.startswith("As taken: one peak")
    assert int(re.search(r"(\d+) nm apart", sharp)[1]) == pytest.approx(144, abs=20)

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "é 1"), ""))
    press(user, panel.report_button)
    report = (tmp_path / "é 1.html").read_text(encoding="utf-8")
    assert gap[0] in report
    assert "Line profile" in report

    # The dialog asked about "é 1", and not about the file that is there.
    (tmp_path / "é 1.html").write_text("mine")
    press(user, panel.report_button)
    assert "exists already" in panel.message.text()
    assert (tmp_path / "é 1.html").read_text() == "mine"

    line.data = [[[60, 60], [70, 70]]]
    user.wait_for(lambda: "outside this region" in panel.line.peaks.text())
    user.viewer.layers.remove(line)
    assert panel.line.peaks.text() == ""

    sharpest(user)
    assert "past what the data support" in panel.verdict.text()
    assert panel.resolution.text().endswith("(at the automatic Detail)")


def test_one_layer_shows_each_check_and_follows_the_result(user, panel):
    checks, layers = panel().checks, user.viewer.layers
    buttons, before, shown = checks.buttons, len(layers), []
    names = ["Residual / noise", "Fitted background", "Re-blurred model", "Agreement"]
    for button, name in zip(buttons.values(), names, strict=True):
        press(user, button)
        layer = layers[name]
        assert layer.visible
        assert len(layers) == before + 1
        assert [other for other in buttons.values() if other.isChecked()] == [button]
        shown.append((layer.data, layer.contrast_limits, layer.data_to_world((0, 0))))
    (residual, background, model, agreement), limits, corners = zip(*shown, strict=True)
    assert np.std(residual) == pytest.approx(1, abs=0.25)
    assert np.median(background) == pytest.approx(20_000, rel=0.02)
    np.testing.assert_allclose(model, LINES.image.data[2:23, 2:23], rtol=0.04)
    assert corners[2] == pytest.approx((680 + 2 * 68, 2 * 68))
    assert np.nanmedian(agreement) > 0.8
    assert limits[0][0] == -limits[0][1]
    assert limits[2][1] > 20_000
    assert limits[3] == [0, 1]

    press(user, buttons["Agreement"])
    assert not layer.visible
    layer.visible = True
    assert buttons["Agreement"].isChecked()
    layers.remove(layer)
    assert not buttons["Agreement"].isChecked()

    press(user, buttons["Residual"])
    sharpest(user)
    np.testing.assert_allclose(checks.layer.data, user.result.residual_in_noise, atol=1e-4)
    user.run()
    assert len(layers) == before


def test_a_measurement_that_is_stopped_outdated_or_broken_frees_the_panel(user, panel, monkeypatch):
    panel, ended = panel(), threading.Semaphore(0)

    def until_cancelled(result, progress, cancel):
        cancel.wait(200)
        ended.release()
        return Resolution(1.0, 3.4, 1.0)

    monkeypatch.setattr(panel_module, "resolution_of", until_cancelled)
    for interrupt in (panel.stop_button.click, user.run):
        user.click(panel.measure_button)
        assert not panel.report_button.isEnabled()
        interrupt()
        assert ended.acquire(timeout=100)
        assert panel.report_button.isEnabled()
        assert panel.resolution.text() == ""

    monkeypatch.setattr(panel_module, "resolution_of", lambda *_: 1 / 0)
    press(user, panel.measure_button)
    assert panel.message.level == "error"
    assert panel.measure_button.isEnabled()


def test_spots_are_counted_labelled_and_saved_and_go_with_their_result(user, tmp_path):
    user.open(scale=(65, 65), units="nm")
    user.run()
    step = user.dock.evidence.objects
    user.click(step.find_button)
    user.wait_for(lambda: step.layer is not None)
    labels = step.layer
    assert step.summary.text().startswith("2 objects")
    assert {labels.get_value(65 * spot, world=True) for spot in SPOTS} == {1, 2}
    assert labels.data.dtype.itemsize <= 2
    model = step.table.model()
    number, light, size, nearest = (model.index(0, column).data() for column in range(4))
    assert number == "1"
    assert float(light.replace(",", "")) == pytest.approx(FLUX, rel=0.1)
    assert size.startswith("under ")
    assert float(nearest) == pytest.approx(65 * math.dist(*SPOTS), abs=15)
    assert model.headerData(4, Qt.Orientation.Horizontal) == "x, y\nµm"
    places = sorted([*map(float, model.index(row, 4).data().split(","))] for row in range(2))
    np.testing.assert_allclose(places, 0.065 * (SPOTS[:, ::-1] + 0.5), atol=0.015)  # from the edge
    for alone in (True, False):
        step.table.clicked.emit(model.index(1, 0))
        assert (labels.selected_label, labels.show_selected_label) == (2, alone)
    step.save(tmp_path / "spots.csv")
    user.wait_for(lambda: not step.runner.busy)
    assert len((tmp_path / "spots.csv").read_text(encoding="utf-8").splitlines()) == 3

    user.steps.result.detail.setValue(0)
    user.settle()
    assert labels not in user.viewer.layers
    assert not step.save_button.isEnabled()


@pytest.mark.on_screen
def test_a_short_narrow_dock_shows_every_column_and_every_message(user):
    user.viewer.window.resize(1366, 600)
    user.viewer.show()
    tabs, step = user.dock.tabs, user.dock.evidence.objects
    tabs.setCurrentIndex(1)
    n = 300
    objects = Objects(
        np.full((n, 3), 1999.0),
        np.full(n, 2_153_316.0),
        np.full((n, 2), 888.0),
        np.ones((n, 2), dtype=bool),
        np.full(n, 12_345.0),
        Picture(np.zeros((1, 1, 1), dtype=int), 1.0, (0, 0, 0)),
        "nm",
        (300, 130, 130),
    )
    step._show(objects)
    user.qtbot.wait(50)
    table = step.table
    assert user.dock.width() < 430
    assert table.horizontalHeader().length() <= table.viewport().width()
    for column in range(table.model().columnCount()):
        text = table.model().index(n - 1, column).data()
        assert table.fontMetrics().size(0, text).width() + 6 <= table.columnWidth(column)

    user.dock.saving._on_saved(Path("figure.png"), "A long text on the method. " * 100)
    user.dock.evidence.message.fail("It went wrong.")
    for page in (user.dock.evidence, user.dock.saving):
        tabs.setCurrentWidget(page)
        user.qtbot.wait(50)
        assert page.message.visibleRegion().boundingRect() == page.message.rect()
    assert page_file(user.dock.manual.page).name == "files.md"


def test_the_verdict_says_which_plane_it_is_about_and_sets_its_warnings_apart(user):
    user.open(np.array([spots(shape=(24, 24))] * 3), fwhm=None)
    assert user.message == "Press Rectangle and draw a region, or Run the whole image."
    user.give_psf(replace(PSF.gaussian(1.5), doubts=("The beads were dim.",)))
    user.run()
    title, *warnings = user.dock.evidence.verdict.text().splitlines()
    assert title == f"Whole image, {user.table[0][1]}:"
    assert title.endswith(" 2:")
    assert len(warnings) > 1
    assert warnings == [f"• {warning}" for warning in user.result.warnings]
