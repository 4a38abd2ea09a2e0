"""Laying a layer exactly over a channel's image, and keeping it there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Points, Shapes

from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Overlay
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.placement import DERIVED, OVER
from napari_suppose.plugin.qt.canvas import do_later, is_staying, remove_later

_GRID = "suppose_grid"


def layer_of(viewer: Any, channel: ImageChannel, kind: str) -> Any:
    """The layer of this kind, unless there is none yet or the user has deleted it."""
    layer = channel.layers.get(kind)
    return layer if layer is not None and is_staying(viewer, layer) else None


def over(
    channel: ImageChannel, step: float | Sequence[float], origin: Sequence[float]
) -> dict[str, Any]:
    """The options of a layer whose samples lie as `placement.transform_over` says."""
    return {
        "metadata": {DERIVED: True, OVER: channel.image.unique_id, _GRID: (step, origin)},
        "axis_labels": channel.image.axis_labels,
        **placement.transform_over(channel.image, step, origin),
    }


def follow_image(viewer: Any, channel: ImageChannel) -> None:
    """Lay the layers over the image again, after it has been moved or calibrated."""
    for layer in list(channel.layers.values()):
        if _GRID in layer.metadata and layer in viewer.layers and layer.ndim == channel.image.ndim:
            transform = placement.transform_over(channel.image, *layer.metadata[_GRID])
            placement.set_transform(layer, transform)


def insert(viewer: Any, layer: Any) -> Any:
    """Above every image and result, but under the outlines and, for a picture, the sources."""
    below = Image | Labels | Points if isinstance(layer, Points) else Image
    index = max(
        (at + 1 for at, old in enumerate(viewer.layers) if isinstance(old, below)), default=0
    )
    placement.add_layer(viewer, layer, index)
    covered = [old for old in viewer.layers[:index] if isinstance(old, Shapes)]
    for shapes in covered:
        viewer.layers.move(viewer.layers.index(shapes), index + 1)
    return layer


def show_overlay(viewer: Any, channel: ImageChannel, index: Index, overlay: Overlay) -> Any:
    """Lay a picture of evidence over the results. Labels have a layer, and the rest share one."""
    picture, axes = overlay.picture, (*index, None, None)
    sides, firsts = iter(picture.sides), iter(picture.origin)
    step = [next(sides) if at is None else 1.0 for at in axes]
    origin = [next(firsts) if at is None else at for at in axes]
    data = picture.data[tuple(slice(None) if at is None else np.newaxis for at in axes)]
    options = {"name": overlay.name, **over(channel, step, origin)}
    if overlay.colormap == "labels":
        if (old := layer_of(viewer, channel, "objects")) is not None:
            remove_later(viewer, old)
        channel.layers["objects"] = labels = Labels(data, **options)
        return _insert_labels(viewer, labels)
    if (old := layer_of(viewer, channel, "check")) is not None:
        old.data, old.name, old.metadata = data, overlay.name, options["metadata"]
        placement.set_transform(old, placement.transform_over(channel.image, step, origin))
        old.contrast_limits = old.contrast_limits_range = overlay.contrast_limits
        old.colormap, old.visible = overlay.colormap, True
        return old
    looks = {"colormap": overlay.colormap, "contrast_limits": overlay.contrast_limits}
    layer = Image(data, rgb=False, blending="translucent_no_depth", **looks, **options)
    channel.layers["check"] = layer
    return insert(viewer, layer)


def _insert_labels(viewer: Any, labels: Any) -> Any:
    """Most of napari's time goes to the outlines of its painting tools, which can follow later."""
    # The name is napari's own. Should it move, the layer is only slower to add.
    outlines = [each for each in getattr(labels, "_overlays", {}).values() if each.visible]
    for each in outlines:
        each.visible = False
    insert(viewer, labels)
    do_later(viewer, *(partial(setattr, each, "visible", True) for each in outlines))
    return labels
