"""Having napari draw shapes as it does where numba is not installed.

This plugin brings numba with it. napari then compiles its triangulation on the window's thread,
again for each kind of shape: 15 s for the first rectangle after installing. Its NumPy versions
take a millisecond for a region, but no setting selects all of them.
"""

from __future__ import annotations

import contextlib
from typing import Any

from napari.utils.triangulation_backend import TriangulationBackend, get_backend


def draw_shapes_without_compiling() -> None:
    """A user who has chosen numba in napari's preferences keeps it."""
    if get_backend() == TriangulationBackend.numba:
        return
    # These names are napari's own. Should they move, shapes are only slow the first time.
    with contextlib.suppress(ImportError, AttributeError):
        from napari.layers.shapes import _accelerated_triangulate_dispatch, _shapes_models
        from napari.layers.shapes import _accelerated_triangulate_python as plain

        dispatch: Any = _accelerated_triangulate_dispatch
        dispatch._set_numba(False)
        dispatch._set_warmup(False)
        dispatch.UNIVERSAL_CACHE_WARMUP = True
        for module in (_shapes_models.shape, _shapes_models._polygon_base):
            for name in set(dispatch.ALWAYS_NUMBA) & set(vars(module)):
                setattr(module, name, getattr(plain, f"{name}_py"))
