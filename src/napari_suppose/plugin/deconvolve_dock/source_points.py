"""The Points layer with a channel's sources."""

from __future__ import annotations

import math
import weakref
from typing import Any

import numpy as np
from napari.layers import Points

from napari_suppose.arrays import Floats
from napari_suppose.geometry.region import Region
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index
from napari_suppose.plugin.deconvolve_dock.looks import colour_of
from napari_suppose.plugin.deconvolve_dock.over_image import insert, layer_of, over
from napari_suppose.plugin.deconvolve_dock.stand_in import show
from napari_suppose.plugin.qt.canvas import draw_later

KIND = "sources"
MAX_POINTS = 20_000
"""A Points layer redraws every point at every move, so a larger cloud is thinned."""
_MOVING_POINTS = 5_000
_OPACITY = 0.2
"""Low, or a few stray sources would look as solid as a filament of thousands."""
_CONTENT: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()
"""By layer, the states that its points are of."""


def thinning(channel: ImageChannel) -> int:
    """The layer holds one source in this many."""
    total = sum(r.result.n_sources for r in channel.records.values() if r.result is not None)
    return max(1, math.ceil(total / MAX_POINTS))


def redraw(viewer: Any, channel: ImageChannel, *, remake: bool) -> bool:
    """Say whether the layer had to be added; the next call fills it.

    A hidden one is left as it is until it is shown.
    """
    layer = layer_of(viewer, channel, KIND)
    if layer is None and remake and channel.view == KIND and channel.records:
        _add(viewer, channel)
        return True
    content = [r.result.state for r in channel.records.values() if r.result is not None]
    if layer is not None and layer.visible and _CONTENT.get(layer) != content:
        _set(layer, _points(channel), content)
        draw_later(viewer)
    return False


def show_moving(viewer: Any, channel: ImageChannel, index: Index, positions: Floats) -> None:
    """Show the cloud of a running search, until `end_moving`."""
    layer = layer_of(viewer, channel, KIND) or _add(viewer, channel)
    some = positions[:: max(1, math.ceil(len(positions) / _MOVING_POINTS))]
    _set(layer, _placed(some, index), None)
    show(layer, True)


def end_moving(viewer: Any, channel: ImageChannel) -> None:
    if (layer := layer_of(viewer, channel, KIND)) is not None:
        show(layer, channel.view == KIND)


def _add(viewer: Any, channel: ImageChannel) -> Any:
    colour = _colour(channel)
    channel.layers[KIND] = layer = Points(
        ndim=channel.image.ndim,
        name=f"Points {channel.name}",
        size=0.25,
        face_color=colour,
        border_color=colour,
        border_width=0,
        canvas_size_limits=(2, 8),
        opacity=_OPACITY,
        blending="translucent_no_depth",
        **over(channel, 1.0, ()),
    )
    return insert(viewer, layer)


def _colour(channel: ImageChannel) -> Any:
    """A paler shade of the channel's colour, or cyan over grey."""
    own = np.eye(3)[channel.colour] if channel.colour is not None else colour_of(channel.image)
    return [*(np.add(own, 0.6) / 1.6), 1.0] if np.ptp(own) > 0.2 else "cyan"


def _set(layer: Any, points: Floats, content: object) -> None:
    layer.data, layer.editable = points, False
    _CONTENT[layer] = content


def _points(channel: ImageChannel) -> Floats:
    """Where regions overlap, only the newer keeps its sources."""
    stride, parts = thinning(channel), [np.empty((0, channel.image.ndim))]
    newer: dict[Index, list[Region]] = {}
    for (_, index), record in reversed(channel.records.items()):
        if (result := record.result) is not None:
            positions = result.positions[::stride]
            for region in newer.setdefault(index, []):
                positions = positions[~region.holds(positions)]
            newer[index].append(result.region)
            parts.append(_placed(positions, index))
    return np.concatenate(parts)


def _placed(positions: Floats, index: Index) -> Floats:
    own = iter(positions.T)
    axes = (*index, None, None)
    return np.column_stack(
        [next(own) if at is None else np.full(len(positions), at) for at in axes]
    )
