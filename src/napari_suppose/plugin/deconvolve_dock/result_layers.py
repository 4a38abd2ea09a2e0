"""The layers that show a channel's results.

There is one at first: the image with its regions sharp. The others are made when asked for.
"""

from __future__ import annotations

import math
import weakref
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
from napari.layers import Image

from napari_suppose.plugin.deconvolve_dock import looks, source_points
from napari_suppose.plugin.deconvolve_dock.channel import COLOURS, ImageChannel, Key, channels_of
from napari_suppose.plugin.deconvolve_dock.composite import Composite, Original, layer_data
from napari_suppose.plugin.deconvolve_dock.drawing import Kind
from napari_suppose.plugin.deconvolve_dock.over_image import insert, layer_of, over
from napari_suppose.plugin.deconvolve_dock.stand_in import StandIn, show
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.qt.canvas import do_later, remove_later

PICTURES: tuple[Kind, ...] = get_args(Kind)
EXTRAS = ("histogram", "spheres", "sources")
_TITLES = {"picture": "Sharp", "histogram": "Bins", "spheres": "Spheres"}
_STEADY_CONTRAST = 0.15
_MOST_DIMMING = 3.0
"""Of the original, by a result's contrast. That of a widefield stack would turn it black."""


@dataclass(eq=False)
class _Painted:
    """What lies behind a layer."""

    composite: Composite
    bin_px: float
    automatic_limits: tuple[float, ...] | None = None
    stand_in: StandIn | None = None
    pixels: object = None


_PAINTED: weakref.WeakKeyDictionary[Any, _Painted] = weakref.WeakKeyDictionary()


def undrawn(viewer: Any, channel: ImageChannel) -> list[tuple[Kind, Key]]:
    """The drawings that the layers on show lack, or hold for another state or style."""
    kinds = [kind for kind in PICTURES if _is_wanted(viewer, channel, kind)]
    return [
        (kind, key)
        for kind, style in zip(kinds, map(channel.style, kinds), strict=True)
        for key, record in channel.records.items()
        if record.result is not None
        and not ((old := channel.drawings.get((kind, key))) and old.shows(record.result, style))
    ]


def redraw(viewer: Any, channel: ImageChannel, *, remake: bool = True) -> bool:
    """Bring the layers up to date with the channel's drawings.

    With `remake`, one that is wanted and missing is added. Say whether one was.
    """
    channel.drawings = {at: old for at, old in channel.drawings.items() if at[1] in channel.records}
    if layer_of(viewer, channel, "picture") is not None and not _has_results(channel):
        # Removing the layers would freeze the window, and Undo may soon need them.
        light(viewer, channel, is_lit(viewer, channel))
    added = False
    for kind in reversed(PICTURES):
        layer = layer_of(viewer, channel, kind)
        if layer is not None and _PAINTED[layer].bin_px != channel.style(kind).bin_px:
            _rebin(viewer, channel, kind)
        elif layer is not None:
            _update(viewer, channel, kind)
        elif remake and _is_wanted(viewer, channel, kind) and _drawings(channel, kind):
            _add(viewer, channel, kind)
            added, remake = True, False
    return source_points.redraw(viewer, channel, remake=remake) or added


def is_lit(viewer: Any, channel: ImageChannel) -> bool:
    """Whether the channel is on show, sharp or as it was taken."""
    sharp = layer_of(viewer, channel, "picture")
    return bool(channel.image.visible or (sharp is not None and sharp.visible))


def shows_original(viewer: Any, channel: ImageChannel) -> bool:
    """Whether it has a result, and is on show without it."""
    return bool(channel.records and channel.image.visible) and (
        layer_of(viewer, channel, "picture") is not None
    )


def is_saturated(viewer: Any, channel: ImageChannel, key: Key) -> bool:
    """Whether the contrast cuts much off the peaks of this result."""
    layer, drawing = layer_of(viewer, channel, "picture"), channel.drawings.get(("picture", key))
    if layer is None or drawing is None:
        return False
    low, high = layer.contrast_limits
    return bool(drawing.bright - low > 2 * (high - low))


def show_peaks(viewer: Any, channel: ImageChannel, key: Key) -> None:
    if is_saturated(viewer, channel, key):
        layer = channel.layers["picture"]
        layer.contrast_limits = (layer.contrast_limits[0], channel.drawings["picture", key].bright)


def show_results(viewer: Any, channel: ImageChannel) -> None:
    """Flip a channel that is on show as it was to its result."""
    if shows_original(viewer, channel):
        for each in channels_of(channel.image):
            light(viewer, each, True)


def light(viewer: Any, channel: ImageChannel, lit: bool, *, original: bool = False) -> None:
    """Show a channel in its chosen view, or as the `original`, or not at all."""
    sharp = layer_of(viewer, channel, "picture")
    original = original or (lit and not _has_results(channel))
    for kind in EXTRAS:
        if (layer := layer_of(viewer, channel, kind)) is not None:
            show(layer, lit and not original and kind == channel.view)
    if sharp is not None:
        show(sharp, lit and not original)
    if channel.colour is None or sharp is None or original:
        show(channel.image, lit and (original or sharp is None))


def _has_results(channel: ImageChannel) -> bool:
    return any(each.records for each in channels_of(channel.image))


def _is_wanted(viewer: Any, channel: ImageChannel, kind: Kind) -> bool:
    layer = layer_of(viewer, channel, kind)
    return kind in ("picture", channel.view) or (layer is not None and layer.visible)


def _drawings(channel: ImageChannel, kind: Kind) -> list[Any]:
    drawings = channel.drawings | channel.glimpses
    drawn = ((key[1], drawings.get((kind, key))) for key in channel.records)
    return [(index, drawing) for index, drawing in drawn if drawing is not None]


def _add(viewer: Any, channel: ImageChannel, kind: Kind) -> None:
    if kind != "picture":
        layer = _new_layer(viewer, channel, kind)
        layer.visible = is_lit(viewer, channel)
        looks.restore(layer, channel.display.look(channel.number, kind))
        insert(viewer, layer)
        return
    image = channel.image
    # An RGB image can be hidden only as a whole, so each of its colours needs a layer first.
    others = (each for each in channels_of(image) if each is not channel)
    each = next((each for each in others if layer_of(viewer, each, kind) is None), channel)
    bright = max(drawing.bright for _, drawing in _drawings(channel, kind))
    low, high = image.contrast_limits
    if channel.display.look(channel.number) is None and bright > high and not image.rgb:
        # Gathered light is brighter, and would look as wide as before if it were saturated.
        image.contrast_limits = (low, min(bright, low + _MOST_DIMMING * (high - low)))
    layer = _new_layer(viewer, each, kind)
    layer.visible = lit = image.visible and each is channel
    _PAINTED[layer].stand_in = StandIn(viewer.layers, image, layer)
    # Moving it has napari restyle its buttons, which can take as long as adding it.
    do_later(viewer, partial(_lay_on, viewer.layers, layer, image))
    placement.add_layer(viewer, layer)
    _update(viewer, each, kind)
    if lit:
        for colour in channels_of(image):
            show(colour.layers[kind], True)
        show(image, False)


def _lay_on(layers: Any, layer: Any, image: Any) -> None:
    if layer in layers and image in layers:
        layers.move(layers.index(layer), layers.index(image) + 1)


def _rebin(viewer: Any, channel: ImageChannel, kind: Kind) -> None:
    old = channel.layers[kind]
    new = _new_layer(viewer, channel, kind)
    if not (old.multiscale or new.multiscale):
        channel.layers[kind], _PAINTED[old] = old, _PAINTED[new]
        for part in ("data", "metadata", "scale", "translate"):
            setattr(old, part, getattr(new, part))
        old.contrast_limits_range = new.contrast_limits_range
        old.contrast_limits = new.contrast_limits
        return
    # A layer cannot start or stop being a pyramid.
    for look in ("colormap", "gamma", "opacity", "blending", "interpolation2d", "visible"):
        setattr(new, look, getattr(old, look))
    new.name = old.name
    remove_later(viewer, old)
    placement.add_layer(viewer, new, viewer.layers.index(old))


def _new_layer(viewer: Any, channel: ImageChannel, kind: Kind) -> Any:
    image, bin_px = channel.image, channel.style(kind).bin_px
    painted = _Painted(Composite(), bin_px)
    _fill(viewer, channel, kind, painted)
    depth = 1 if channel.z_axis is None else channel.stack_shape[channel.z_axis]
    shape = (*channel.stack_shape, *channel.plane_shape)
    data = layer_data(shape, bin_px, painted.composite.paint, depth)
    alike = kind == "picture" and not image.rgb
    layer = Image(
        data,
        rgb=False,
        multiscale=isinstance(data, list),
        name=f"{_TITLES[kind]} {channel.name}",
        colormap=image.colormap if channel.colour is None else COLOURS[channel.colour],
        contrast_limits=image.contrast_limits,
        blending=image.blending if alike else "additive",
        gamma=image.gamma if kind == "picture" else 1.0,
        opacity=image.opacity,
        rendering=image.rendering,
        interpolation2d="linear" if kind == "spheres" else "nearest",
        **over(channel, bin_px, ((bin_px - 1) / 2,) * 2),
    )
    if kind == "picture":
        low, high = image.contrast_limits_range
        layer.contrast_limits_range = (min(low, 0), max(high, 3 * image.contrast_limits[1]))
    else:
        _set_contrast(layer, painted)
    channel.layers[kind], _PAINTED[layer] = layer, painted
    return layer


def _fill(viewer: Any, channel: ImageChannel, kind: Kind, painted: _Painted) -> bool:
    """Give a layer's composite what it should show, and say whether that is anything new."""
    composite, image = painted.composite, channel.image
    before = vars(replace(composite))
    composite.drawings, composite.divider = _drawings(channel, kind), None
    if channel.divider is not None:
        a, b = placement.to_world(viewer, image)[-2, -3:-1]
        composite.divider = (a, b, -float(np.dot((a, b), channel.divider)))
    if kind == "picture":
        if painted.pixels is not image.data:
            painted.pixels = image.data
            levels = list(image.data) if image.multiscale else [image.data]
            composite.original = Original(levels, channel.colour)
        # Without haze there is no dark level either, so the rest of the image loses its own.
        hazy = all(drawing.style.haze for _, drawing in composite.drawings)
        low = float(image.contrast_limits[0])
        composite.black = 0.0 if hazy else composite.black or low
        others = [layer_of(viewer, channel, other) for other in PICTURES[1:]]
        covered = any(other is not None and other.visible for other in others)
        composite.hollow = min(low - composite.black, 0.0) if covered else None
    return vars(composite) != before


def _update(viewer: Any, channel: ImageChannel, kind: Kind) -> None:
    layer = channel.layers[kind]
    painted = _PAINTED[layer]
    composite, changed = painted.composite, _fill(viewer, channel, kind, painted)
    if painted.stand_in is not None and painted.stand_in.black != composite.black:
        painted.stand_in.black = composite.black
    if not changed:
        return
    if isinstance(layer.data, np.ndarray):
        layer.data[...] = composite.paint((), painted.bin_px, *map(range, layer.data.shape))
    # New data would have the viewer work out all its sliders again.
    layer.refresh(extent=False, thumbnail=False)
    if tuple(layer.contrast_limits) == painted.automatic_limits:
        _set_contrast(layer, painted)


def _set_contrast(layer: Any, painted: _Painted) -> None:
    bright = max((drawing.bright for _, drawing in painted.composite.drawings), default=0) or 1.0
    old = painted.automatic_limits
    # A contrast that followed every small change would flicker.
    if old is None or not math.isclose(bright, old[1], rel_tol=_STEADY_CONTRAST):
        layer.contrast_limits = (0.0, bright)
        layer.contrast_limits_range = (0.0, 3 * bright)
        painted.automatic_limits = tuple(layer.contrast_limits)
