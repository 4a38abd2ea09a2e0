"""Every private name of napari that the plugin uses, each with a fallback for when it is gone."""

from __future__ import annotations

import contextlib
from typing import Any

from napari.utils.triangulation_backend import TriangulationBackend, get_backend
from qtpy.QtWidgets import QApplication, QMainWindow, QWidget


def unwrapped(thing: Any) -> Any:
    """Return a viewer or a layer without napari's proxy, which cannot serve as a key."""
    return getattr(thing, "__wrapped__", thing)


def main_window(viewer: Any) -> QMainWindow:
    """Return the viewer's Qt window, or else the newest one that is open."""
    window = getattr(viewer.window, "_qt_window", None)
    others = (each for each in QApplication.topLevelWidgets() if isinstance(each, QMainWindow))
    return window or next(others)


def canvas_widget(viewer: Any) -> QWidget:
    """Return the widget that the layers are drawn in, or else the one that holds it."""
    try:
        widget: QWidget | None = viewer.window._qt_viewer.canvas.native
    except AttributeError:
        widget = main_window(viewer).centralWidget()
    assert widget is not None
    return widget


def append_unselected(layers: Any, layer: Any) -> None:
    """Add a layer and leave the selection, so that a drag in the selected layer goes on."""
    if not hasattr(layers, "_activate_on_insert"):
        active = layers.selection.active
        layers.append(layer)
        layers.selection.active = active or layer
        return
    usual, layers._activate_on_insert = layers._activate_on_insert, not layers.selection
    try:
        layers.append(layer)
    finally:
        layers._activate_on_insert = usual


def is_being_drawn(shapes: Any) -> bool:
    """Whether the last shape of a layer still lacks corners."""
    return bool(getattr(shapes, "_is_creating", False))


def is_held(shapes: Any) -> bool:
    """Whether a shape is being dragged, even if it stands still."""
    return bool(getattr(shapes, "_is_moving", False))


def draw_shapes_without_compiling() -> None:
    """Have napari triangulate shapes as it does where numba is not installed.

    This plugin brings numba with it, and napari would then freeze the window for about six seconds
    on the first shape. No setting selects all of its NumPy versions. A user who has chosen numba in
    the preferences keeps it.
    """
    if get_backend() == TriangulationBackend.numba:
        return
    with contextlib.suppress(ImportError, AttributeError):  # then only the first shape is slow
        from napari.layers.shapes import _accelerated_triangulate_dispatch, _shapes_models
        from napari.layers.shapes import _accelerated_triangulate_python as plain

        dispatch: Any = _accelerated_triangulate_dispatch
        dispatch._set_numba(False)
        dispatch._set_warmup(False)
        dispatch.UNIVERSAL_CACHE_WARMUP = True
        for module in (_shapes_models.shape, _shapes_models._polygon_base):
            for name in set(dispatch.ALWAYS_NUMBA) & set(vars(module)):
                setattr(module, name, getattr(plain, f"{name}_py"))
