"""The published method, as the tutorial walks through it: from beads to the three renderings."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt

from napari_suppose import fit_psf
from napari_suppose.analysis import plan
from napari_suppose.fit.published.plan import GENETIC_DEFAULTS
from napari_suppose.plugin import compat, demo
from napari_suppose.plugin.controller.setup import Setup
from napari_suppose.plugin.qt.docks import MEASURE_PSF, open_dock
from napari_suppose.psf.profiles import GaussianHalo
from tests.plugin.user import FLUX, FWHM, SPOTS, User, box_around


def in_sight(widget, dock):
    box = widget.rect()
    return widget.visibleRegion().boundingRect() == box and dock.window().height() <= 768


@pytest.mark.on_screen
def test_the_demo_from_picking_beads_to_the_layers_on_a_small_screen(viewer, qtbot):
    viewer.window.resize(1366, 740)
    viewer.show()
    user = User(viewer, demo.prepare(viewer), qtbot)
    measure, image = open_dock(viewer, MEASURE_PSF), viewer.layers["Beads"]
    user.press(measure.pick_button)
    canvas = compat.canvas_widget(viewer)
    for bead in fit_psf(image.data).beads[:40:4]:
        viewer.scene.camera.center = tuple(image.data_to_world(bead.position))
        qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center())
    user.click(measure.fit_button)
    user.wait_for(lambda: measure.psf)
    assert "of 10 beads" in measure.summary.text()
    assert isinstance(measure.psf.profile, GaussianHalo)
    user.press(measure.next_button)

    method = user.steps.method
    assert method.methods["genetic"].isChecked()
    qtbot.waitUntil(
        lambda: all(
            in_sight(each, user.dock)
            for each in (*method.methods.values(), method.count, method.estimate)
        )
    )
    assert user.dock.width() <= 420
    buttons = (user.bar.run, method.estimate, user.steps.result.original)
    places = [each.mapTo(user.dock, QPoint()) for each in buttons]
    user.press(method.estimate)
    estimate = user.session.document.estimates[1, 0]
    assert method.count.value() == estimate.n_for("genetic")
    assert f"N_op = {estimate.n_optimal:,}" in user.message

    user.run()
    result = user.result
    assert (result.settings.method, result.n_sources, result.psf) == (
        "genetic",
        method.count.value(),
        measure.psf,
    )
    assert result.chi2 < 1.5 * result.chi2_floor
    names = {view: f"{view} of Beads" for view in ("sources", "histogram", "spheres")}
    assert viewer.layers[names["sources"]].data == pytest.approx(result.positions)
    for view in ("histogram", "spheres"):
        light = np.nansum(viewer.layers[names[view]].data)
        assert light == pytest.approx(result.n_sources * result.intensity, rel=0.02)
    for view, name in names.items():
        user.press(user.steps.result.views[view])
        assert [each for each in user.visible if each.endswith(" of Beads") or "Sharp" in each] == [
            name
        ]
        assert image.visible
    assert [each.mapTo(user.dock, QPoint()) for each in buttons] == places


def test_both_methods_are_kept_flipped_between_and_remembered(user):
    viewer, method = user.viewer, user.steps.method
    user.open()
    user.draw(box_around(SPOTS[0]))
    user.run()
    gradient, layers = user.result, len(viewer.layers)
    user.press(method.methods["genetic"])
    assert user.steps.settings.numbers["population"].value() == GENETIC_DEFAULTS.population
    method.count.setValue(50)
    user.run()
    assert [(row[2], row[-1]) for row in user.table] == [("Genetic", "done"), ("Gradient", "done")]
    assert len(user.layer("sources").data) == 50
    for view in ("sources", "picture"):  # so that a hidden layer's points get fewer
        user.press(user.steps.result.views[view])
        user.click_row(1)
        user.click_row(0)
    assert user.message.startswith("Done")
    user.click_row(1)
    assert user.result is gradient
    assert method.methods["hybrid"].isChecked()
    assert len(user.layer("sources").data) == min(gradient.n_sources, 20_000)

    user.draw(box_around(SPOTS[1]))
    user.run()
    assert len(viewer.layers) == layers
    assert np.nansum(user.layer("histogram").data) == pytest.approx(2 * FLUX, rel=0.06)
    assert Setup(user.controller).session.settings.method == "genetic"


def test_a_search_shows_its_cloud_and_curve_and_stop_keeps_the_best_so_far(user, monkeypatch):
    real, told = plan.deconvolve, []

    def slowly(*arguments, progress, cancel, **options):
        def hold(news):
            told.append(news)
            progress(news)
            cancel.wait(60 if len(told) > 1 else 0.3)

        return real(*arguments, progress=hold, cancel=cancel, **options)

    monkeypatch.setattr(plan, "deconvolve", slowly)
    user.open()
    user.press(user.steps.method.methods["genetic"])
    user.click(user.bar.run)
    user.wait_for(lambda: len(user.controller.runs.chi2) > 1)
    assert user.layer("sources").visible
    assert user.layer("sources").data == pytest.approx(told[-1].positions)
    assert len(user.bar.plot.curve.getData()[1]) > 1
    assert user.states == ["running"]
    user.press(user.bar.stop)
    assert (user.states, user.result.stop_reason) == (["stopped"], "stopped")
    assert np.linalg.norm(user.result.positions[:, None] - SPOTS, axis=2).min(1).mean() < FWHM
    assert "Sharp cells" in user.visible
    assert not user.layer("sources").visible
