"""The pixels of a layer that a PSF is measured on. Nothing is read until the worker slices them."""

from __future__ import annotations

from typing import Any

from napari_suppose.io.lazy import Subarray
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.calibration import axes_of
from napari_suppose.psf.frame import MIN_SIDE, depth_axis


def pixels_of(viewer: Any, image: Any, colour: int, *, through_focus: bool) -> Subarray:
    """Return the plane on show at full resolution or, if `through_focus`, its z-stack."""
    index: list[int | None] = [*placement.plane_at(viewer, image, viewer.dims.point), None, None]
    if through_focus and (depth := depth_of(image)) is not None:
        index[depth] = None
    data = image.data[0] if image.multiscale else image.data
    return Subarray(data, (*index, colour) if image.rgb else tuple(index))


def show_focus(viewer: Any, image: Any, plane: int | None) -> None:
    """Move the z slider to this plane of the image."""
    if plane is not None and (depth := depth_of(image)) is not None:
        index = list(placement.plane_at(viewer, image, viewer.dims.point))
        index[depth] = plane
        placement.show_plane(viewer, image, tuple(index))


def depth_of(image: Any) -> int | None:
    """Return the axis of a layer that runs through the focus, or None."""
    stack = image.ndim - 2
    return depth_axis(axes_of(image)[:stack], tuple(image.level_shapes[0][:stack]))


def is_stack(image: Any) -> bool:
    """Whether it has planes enough for a 3-D PSF."""
    depth = None if image is None else depth_of(image)
    return depth is not None and int(image.level_shapes[0][depth]) >= MIN_SIDE


def channel_on_show(viewer: Any, image: Any) -> str:
    """Return a text such as ", channel 2" if the layer has a slider for channels."""
    plane = placement.plane_at(viewer, image, viewer.dims.point)
    axes = axes_of(image)[: len(plane)]
    return f", channel {plane[axes.index('C')] + 1}" if "C" in axes else ""
