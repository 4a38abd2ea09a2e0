"""A run from beads to layers, and all that a user can do to it meanwhile."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtWidgets import QAbstractButton, QAbstractSlider, QAbstractSpinBox, QComboBox, QScrollBar

from napari_suppose import PSF, deconvolve, fit_psf
from napari_suppose.fit.result import Progress
from napari_suppose.plugin import demo
from napari_suppose.plugin.deconvolve_dock import fit_request, warming
from napari_suppose.plugin.deconvolve_dock.views.run_bar import FitCurve
from napari_suppose.plugin.qt import widgets
from napari_suppose.plugin.qt.windows import DECONVOLVE, MEASURE_PSF, open_dock
from tests.plugin.deconvolve_dock.scenes import (
    SPOTS,
    User,
    box_around,
    light_centre,
    spots,
    world_of,
)


def start(user, gate, button=None):
    user.click(button or user.bar.run_button)
    user.wait_for(lambda: gate.calls)


def test_from_the_bead_sample_to_layers_in_place(user):
    viewer = user.viewer
    (image,) = viewer.open_sample("napari-suppose", "beads")
    user.press(user.steps.psf.measure_button)
    measure = open_dock(viewer, MEASURE_PSF)
    for button in (measure.find_button, measure.fit_button):
        user.click(button)
        user.wait_for(lambda: not measure.runner.busy)
    user.press(measure.next_button)
    assert user.steps.psf.layer == measure.psf_layer
    bead = np.array(next(bead.position for bead in fit_psf(image.data).beads if bead.used))

    user.draw(box_around(bead, 20))
    user.press(user.steps.method.sources.estimate_button)
    count = user.steps.method.sources.count
    before = user.steps.method.sources.cost.text()
    assert before.startswith(f"{count.value():,} suits this region")
    count.setValue(2 * count.value())
    assert "is 0.5× as bright" in user.steps.method.sources.cost.text()
    user.run()

    assert user.names.index("Regions") > user.names.index("Sharp Beads")
    assert not any(name.startswith(("Spheres", "Bins", "Points")) for name in user.names)
    sources = user.layer("sources").data
    assert user.result.n_sources == count.value()
    assert np.median(sources, axis=0) == pytest.approx(bead, abs=0.3)
    assert np.median(np.linalg.norm(sources - bead, axis=1)) < 1
    middle = world_of(viewer, image, sources.mean(axis=0))
    for kind in ("histogram", "spheres"):
        centre, _ = light_centre(viewer, user.layer(kind))
        assert centre == pytest.approx(middle, abs=0.3 * image.scale[0])
    assert [str(unit) for unit in viewer.layers.units] == ["nanometer"] * 2


@pytest.mark.on_screen
def test_the_demo_is_ready_for_run_and_fits_a_small_screen(viewer, qtbot):
    user = User(viewer, demo.prepare(viewer), qtbot)
    user.settle()
    assert user.message == "Press Run."
    user.run()
    assert user.result.n_sources > 1000

    user.open(np.stack([spots()] * 3), rgb=False, units="nm")
    user.steps.image.planes.span.setCurrentIndex(1)
    user.steps.method.more.expand(animate=False)
    viewer.window.resize(1366, 700)
    viewer.show()
    dock, run = user.dock, user.bar.run_button
    for theme in ("light", "dark"):
        viewer.theme = theme
        user.settle()
        assert dock.width() <= 420
        assert dock.minimumSizeHint().height() <= 650
        assert user.steps.widget().width() <= user.steps.viewport().width()
        assert run.visibleRegion().boundingRect() == run.rect()
    assert dock.sizeHint().height() <= 650
    kinds = (QAbstractButton, QAbstractSpinBox, QAbstractSlider, QComboBox)
    controls = [w for part in (user.steps, user.bar) for w in part.findChildren(kinds)]
    shown = [w for w in controls if w.isVisible() and not isinstance(w, QScrollBar)]
    assert [w.text() for w in shown if not w.toolTip()] == []


@pytest.mark.on_screen
def test_a_long_warning_is_scrolled_into_sight_whole(user, monkeypatch):
    real, long = fit_request.deconvolve, {"faint signal": "A long warning. " * 30}
    monkeypatch.setattr(
        fit_request, "deconvolve", lambda *a, **k: replace(real(*a, **k), findings=long)
    )
    monkeypatch.setattr(widgets, "_SETTLING_MS", 200_000)
    user.viewer.window.resize(1366, 700)
    user.viewer.show()
    user.open()
    user.run()
    verdict = user.steps.result.verdict

    def is_whole():
        """Both at once: until the layout gives it room for its text, it is in sight but short."""
        assert verdict.height() >= verdict.heightForWidth(verdict.width())
        assert verdict.visibleRegion().boundingRect() == verdict.rect()

    user.qtbot.waitUntil(is_whole)


def test_the_kernels_compile_in_another_process(monkeypatch, tmp_path):
    monkeypatch.setattr(warming, "_COMPILE", f"import os; os.mkdir({str(tmp_path / 'made')!r})")
    order = []
    monkeypatch.setattr(warming, "_load_here", lambda: order.append((tmp_path / "made").exists()))
    warming.warming.__wrapped__().join()
    assert order == [True]


def test_the_dock_says_what_to_do_next(user):
    assert user.message.startswith("Open an image")
    assert not user.bar.run_button.isEnabled()
    assert not user.steps.method.more.isExpanded()
    user.open()
    assert user.message.startswith("Press Rectangle")
    user.draw(box_around(SPOTS[0]))
    assert user.message == "Press Run."
    user.run()
    assert "Evidence" in user.message
    user.steps.result.detail.setValue(user.steps.result.detail.maximum())
    user.settle()
    assert user.message == "Done, with a warning to read."
    user.click(user.dock.evidence.checks.buttons["Model"])
    user.wait_for(lambda: "Re-blurred model" in user.viewer.layers)
    model = user.viewer.layers["Re-blurred model"]
    peak = np.unravel_index(np.nanargmax(model.data), model.data.shape)
    assert world_of(user.viewer, model, peak) == pytest.approx(np.round(SPOTS[0]))


def test_the_kernels_load_when_the_dock_opens_and_stop_does_not_wait_for_them(
    viewer, qtbot, monkeypatch
):
    began, loaded = threading.Event(), threading.Event()
    monkeypatch.setattr(warming, "_load_here", lambda: (began.set(), loaded.wait()))
    monkeypatch.setattr(warming, "_compile_elsewhere", lambda: True)
    warming.warming().join()
    warming.warming.cache_clear()
    try:
        user = User(viewer, open_dock(viewer, DECONVOLVE), qtbot)
        user.wait_for(began.is_set)
        user.open()
        user.click(user.bar.run_button)
        assert user.message.startswith("Getting ready")
        user.press(user.bar.stop_button)
        assert user.states == ["not run"]
    finally:
        loaded.set()


def test_a_long_run_shows_its_cloud_and_curve_and_stop_keeps_the_best_so_far(user, monkeypatch):
    real, seen, reported = fit_request.deconvolve, threading.Semaphore(0), []

    def in_step(*arguments, progress, cancel, **options):
        def report(news: Progress):
            reported.append(news)
            progress(news)
            while not seen.acquire(timeout=0.005) and not cancel.is_set():
                pass

        return real(*arguments, progress=report, cancel=cancel, **options)

    monkeypatch.setattr(fit_request, "deconvolve", in_step)
    user.open()
    user.steps.method.method.setCurrentText("Genetic (as published)")
    user.draw(*map(box_around, SPOTS))
    user.click(user.bar.run_all_button)
    curve = user.bar.plot.curve
    user.wait_for(lambda: curve.yData is not None and len(curve.yData) == 1)
    seen.release()
    user.wait_for(lambda: len(curve.yData) == 2)
    assert curve.yData == pytest.approx([np.log10(p.chi2 / p.chi2_floor) for p in reported])
    points = user.workspace.channel.layers["sources"]
    assert points.visible
    assert np.array_equal(points.data, reported[1].positions)
    assert 0 < user.bar.progress.value() < user.bar.progress.maximum() / 2
    assert user.states == ["running", "queued"]

    user.press(user.bar.stop_button)
    assert user.states == ["stopped", "not run"]
    assert not points.visible
    centre, _ = light_centre(user.viewer, user.layer("spheres"))
    assert centre == pytest.approx(SPOTS[0], abs=1)


def test_renaming_and_pressing_run_twice_change_nothing(user, gate):
    image = user.open()
    shapes = user.draw(box_around(SPOTS[0]))
    start(user, gate)
    user.click(user.bar.run_button)
    image.name, shapes.name = "renamed", "mine"
    gate.opened.set()
    user.settle()
    assert len(gate.calls) == 1
    assert user.layer("picture").name == "Sharp renamed"


def test_deleting_layers_during_a_run(user, gate):
    image = user.open()
    layers = user.viewer.layers
    user.draw(box_around(SPOTS[0]))
    start(user, gate)
    for name in ("Regions", "PSF"):
        layers.remove(name)
    gate.opened.set()
    user.settle()
    assert user.table[0][0] == "Region 1"
    layers.remove("Sharp cells")
    assert image.visible
    user.give_psf(user.result.psf)
    user.run()
    assert "Sharp cells" in layers

    gate.opened.clear()
    gate.calls.clear()
    start(user, gate)
    layers.remove(image)
    user.settle()
    assert gate.cancels[-1].is_set()
    assert "was closed" in user.message
    assert not user.bar.stop_button.isEnabled()


def test_a_layer_that_is_given_data_of_another_shape_starts_anew(user, gate):
    image = user.open()
    start(user, gate)
    image.data = spots(shape=(50, 70))
    user.settle()
    assert "replaced" in user.message
    gate.opened.set()
    user.run()
    assert user.result.region.shape == (50, 70)


@pytest.mark.on_screen
def test_opened_from_the_menu_it_shares_its_place_with_measure_psf(viewer, qtbot):
    frames = [
        viewer.window.add_plugin_dock_widget("napari-suppose", name)[0]
        for name in (MEASURE_PSF, DECONVOLVE)
    ]
    viewer.show()
    qtbot.waitUntil(lambda: frames[1].parent().tabifiedDockWidgets(frames[1]) == frames[:1])


def test_closing_the_dock_ends_the_run_and_loses_no_result(user, gate):
    gate.opened.set()
    user.open()
    user.draw(*map(box_around, SPOTS))
    user.run()
    table = user.table
    gate.opened.clear()
    gate.calls.clear()
    start(user, gate, user.bar.run_all_button)
    user.viewer.window.remove_dock_widget(user.dock)
    assert gate.cancels[-1].is_set()
    again = User(user.viewer, open_dock(user.viewer, DECONVOLVE), user.qtbot)
    again.settle()
    assert again.table == table
    assert len(gate.calls) == 1


def test_closing_napari_ends_the_run(user, gate):
    user.open()
    start(user, gate)
    user.viewer.close()
    user.wait_for(gate.cancels[0].is_set)


@pytest.mark.parametrize("error", [RuntimeError("no luck"), MemoryError()])
def test_an_error_in_the_worker_is_a_message_and_frees_the_dock(user, monkeypatch, error):
    def fail(*arguments, **options):
        raise error

    user.open()
    with monkeypatch.context() as patch:
        patch.setattr(fit_request, "deconvolve", fail)
        user.run()
    assert user.bar.message.level == "error"
    assert (str(error) or "not enough memory") in user.message
    assert user.states == ["failed"]
    assert len(user.viewer.layers) == 2
    user.run()
    assert user.bar.message.level == "info"
    assert user.result.n_sources


def test_tiles_that_a_stopped_run_never_reached_show_the_image_and_not_darkness(user):
    image = user.open()
    cancel = threading.Event()
    result = deconvolve(
        image.data,
        PSF.gaussian(1.5),
        method="genetic",
        workers=1,
        progress=lambda _: cancel.set(),
        cancel=cancel,
    )
    assert 0 < result.used.mean() < 1
    user.run()
    work = user.workspace.channel
    work.keep(("Whole image", ()), replace(user.workspace.record, result=result))
    user.workspace.redraw_soon([work])
    user.settle()
    for kind in ("spheres", "histogram"):
        shown = np.isfinite(user.layer(kind).data)[::2, ::2]
        assert np.array_equal(shown, np.isfinite(result.image))


@pytest.mark.parametrize("chi2", [[0.1, 0.2], [0.01], [0.7, 1.2], [3000, 0.9]])
def test_the_labels_of_the_curve_stay_apart(qtbot, chi2):
    plot = FitCurve()
    qtbot.addWidget(plot)
    plot.show_history(chi2, 1.0)
    (floor, _), (other, _) = plot.getAxis("left")._tickLevels[0]
    assert abs(other - floor) > np.ptp(plot.viewRange()[1]) / 3
