"""Laying a layer exactly over an image, and keeping it there."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from napari.layers import Image as ImageLayer

from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.calibration import BORROWED, METADATA_KEY
from napari_suppose.plugin.layers.kinds import DERIVED, OVER, psf_of

GRID = "suppose_grid"
"""In a layer's metadata: the step and origin of its samples, in the pixels of its image."""


def options_over(
    image: Any, step: float | Sequence[float] = 1.0, origin: Sequence[float] = ()
) -> dict[str, Any]:
    """Return the options of a layer whose samples lie as `placement.transform_over` says."""
    noted = {"axes": calibration.axes_of(image)[: image.ndim]}
    return {
        "metadata": {
            DERIVED: True,
            OVER: image.unique_id,
            GRID: (step, origin),
            METADATA_KEY: noted,
            BORROWED: image.metadata.get(BORROWED, {}),
        },
        "axis_labels": image.axis_labels,
        **placement.transform_over(image, step, origin),
    }


def follow_image(layers: Iterable[Any], image: Any) -> None:
    """Lay the plugin's layers over an image again, after it has been moved or calibrated."""
    for layer in layers:
        own = layer.metadata.get(OVER) == image.unique_id
        if own and GRID in layer.metadata and layer.ndim == image.ndim:
            placement.set_transform(layer, placement.transform_over(image, *layer.metadata[GRID]))
            layer.metadata[METADATA_KEY] = {"axes": calibration.axes_of(image)[: image.ndim]}


def insert_on_top(viewer: Any, layer: Any) -> Any:
    """Add a layer above every image, but under the shapes and points that lie on those."""
    images = [
        at + 1
        for at, old in enumerate(viewer.layers)
        if isinstance(old, ImageLayer) and psf_of(old) is None
    ]
    return placement.add_layer(viewer, layer, max(images, default=None))
