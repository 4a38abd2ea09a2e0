"""What one dock does must hold in the others."""

import threading

import numpy as np
import pytest
from napari._app_model import get_app_model
from napari._qt._qplugins._qnpe2 import _build_widgets_submenu_actions
from napari.utils.notifications import notification_manager
from npe2 import PluginManager
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

from napari_suppose import PSF
from napari_suppose.io.saved.psf_file import save_psf
from napari_suppose.plugin import demo
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.psf_dock import marks
from napari_suppose.plugin.qt.docks import DECONVOLVE, MEASURE_PSF, PLUGIN, open_dock
from tests.plugin.user import (
    SPOTS,
    box_around,
    light_centre,
    world_of,
)


def choose_in_menu(name):
    _, actions = _build_widgets_submenu_actions(PluginManager.instance().get_manifest(PLUGIN))
    (action,) = (each for each in actions if each.title == name)
    get_app_model().injection_store.inject(action.callback, processors=True)()


def test_the_menu_and_the_buttons_open_one_and_the_same_dock(viewer):
    choose_in_menu(DECONVOLVE)
    (from_menu,) = viewer.window.dock_widgets.values()
    assert open_dock(viewer, DECONVOLVE) is from_menu
    open_dock(viewer, MEASURE_PSF)
    choose_in_menu(MEASURE_PSF)
    assert len(viewer.window.dock_widgets) == 2


@pytest.mark.parametrize("name", [DECONVOLVE, MEASURE_PSF, "Spectrum"])
def test_a_closed_dock_is_deleted_on_the_windows_thread_and_hears_no_more(viewer, name):
    viewer.add_image(np.eye(8))
    dock, threads = viewer.window.add_plugin_dock_widget(PLUGIN, name)[1], []
    dock.destroyed.connect(lambda: threads.append(threading.current_thread()))
    viewer.window.remove_dock_widget(dock)
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert threads == [threading.main_thread()]
    viewer.add_image(np.eye(8), scale=(2, 2)).scale = (3, 3)
    viewer.add_shapes()
    viewer.layers.clear()
    QApplication.processEvents()


@pytest.mark.filterwarnings("ignore:.*[Ii]nconsistent units")
def test_a_pixel_size_typed_for_the_psf_calibrates_the_image_and_all_on_it(user):
    viewer = user.viewer
    other, points = viewer.add_image(np.eye(8)), viewer.add_points([(1, 1)])
    image = user.open()
    rings = marks.show_found(viewer, image, SPOTS, 3.5)
    user.draw(box_around(SPOTS[0]))
    user.run()
    measure = open_dock(viewer, MEASURE_PSF)
    measure.image.choose(image)
    measure.pixel_size.setValue(50)
    user.settle()
    assert user.steps.image.pixel_size.value() == 50
    assert user.states == ["done"]
    assert placement.between(viewer, rings, image) == pytest.approx(np.eye(3))
    centre, _ = light_centre(viewer, user.layer("spheres"))
    assert centre == pytest.approx(world_of(viewer, image, SPOTS[0]), abs=10)
    assert (*other.scale, *points.scale) == (1, 1, 1, 1)

    user.steps.image.pixel_size.setValue(80)
    assert measure.pixel_size.value() == 80
    assert placement.between(viewer, rings, image) == pytest.approx(np.eye(3))


def test_an_image_opened_after_its_psf_is_in_view_with_no_warning(viewer, tmp_path):
    save_psf(PSF.gaussian(4), tmp_path / "psf.json")
    viewer.open(tmp_path / "psf.json", plugin=PLUGIN)
    told = len(notification_manager.records)
    (image,) = viewer.open_sample(PLUGIN, "microtubules")
    assert notification_manager.records[told:] == []
    low, high = image.extent.world
    assert viewer.scene.camera.center[-2:] == pytest.approx((low + high) / 2, rel=0.15)
    assert viewer.layers[0].scale[0] == image.scale[0]


@pytest.mark.on_screen
def test_the_demo_fills_the_screen(viewer, qtbot):
    window = demo.prepare(viewer).window()
    demo.fill_screen(viewer, window)
    qtbot.wait(20)
    assert window.width() >= window.screen().availableSize().width()
