"""The pictures that the evidence panel lays over the image, with their colours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Overlay
from napari_suppose.quality.objects import Objects
from napari_suppose.render import Picture
from napari_suppose.report.contrast import AGREEMENT_COLOURS, RESIDUAL_LIMIT, display_limits


def residual(result: Result) -> Overlay:
    picture = Picture.of_pixels(result.residual_in_noise, result.region)
    return Overlay("Residual / noise", picture, "coolwarm", (-RESIDUAL_LIMIT, RESIDUAL_LIMIT))


def background(result: Result) -> Overlay:
    return _like_the_image("Fitted background", result.background, result)


def model(result: Result) -> Overlay:
    return _like_the_image("Re-blurred model", result.model, result)


def agreement(picture: Picture) -> Overlay:
    return Overlay("Agreement", _by_plane(picture, np.mean), AGREEMENT_COLOURS, (0.0, 1.0))


def objects(found: Objects) -> Overlay:
    # napari compiles code on the window's thread to colour labels of more than 16 bits.
    numbers = found.labels.data.astype(np.min_scalar_type(len(found)))
    labels = _by_plane(replace(found.labels, data=numbers), np.max)
    return Overlay("Objects", labels, "labels", (0, len(found)))


def _like_the_image(name: str, values: Floats, result: Result) -> Overlay:
    picture = Picture.of_pixels(np.where(result.region.pixels, values, np.nan), result.region)
    return Overlay(name, picture, "gray", display_limits(result.image))


def _by_plane(picture: Picture, merge: Callable[..., Any]) -> Picture:
    """A volume on the stack's own planes. Finer ones would renumber napari's slider."""
    if picture.data.ndim < 3 or picture.sides[0] >= 1:
        return picture
    planes = np.floor(picture.axes[0] + 0.5)
    data = np.stack([merge(picture.data[planes == z], axis=0) for z in np.unique(planes)])
    origin = (float(planes[0]), *picture.origin[1:])
    return replace(picture, data=data, origin=origin, bin_planes=1.0)
