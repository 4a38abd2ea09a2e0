"""A layer's contrast, colours and gamma, as a saved analysis holds them."""

from __future__ import annotations

from typing import Any

from napari.utils.colormaps import AVAILABLE_COLORMAPS, Colormap

from napari_suppose.io.saved.records import Colour, Look


def colour_of(layer: Any) -> Colour:
    """The bright end of its colormap."""
    red, green, blue = map(float, layer.colormap.colors[-1][:3])
    return red, green, blue


def look_of(layer: Any, channel: int | None, kind: str, visible: bool) -> Look:
    low, high = map(float, layer.contrast_limits)
    return Look(
        channel,
        kind,
        (low, high),
        layer.colormap.name,
        colour_of(layer),
        float(layer.gamma),
        float(layer.opacity),
        visible,
    )


def restore(layer: Any, look: Look | None) -> None:
    if look is None:
        return
    if look.contrast_limits is not None and look.contrast_limits[0] < look.contrast_limits[1]:
        layer.contrast_limits = look.contrast_limits
    if not layer.rgb and look.colormap in AVAILABLE_COLORMAPS:
        layer.colormap = look.colormap
    elif not layer.rgb and look.colour is not None:
        layer.colormap = Colormap([(0, 0, 0), look.colour], name=look.colormap or "saved")
    layer.gamma, layer.opacity, layer.visible = look.gamma, look.opacity, look.visible
