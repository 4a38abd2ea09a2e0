"""The pictures that the evidence panel lays over the image, with their colours."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Overlay
from napari_suppose.quality.objects import Objects
from napari_suppose.render import Picture
from napari_suppose.report.plots import AGREEMENT_COLOURS, RESIDUAL_LIMIT, display_limits


def residual(result: Result) -> Overlay:
    picture = Picture.of_pixels(result.residual_in_noise, result.region)
    return Overlay("Residual / noise", picture, "coolwarm", (-RESIDUAL_LIMIT, RESIDUAL_LIMIT))


def background(result: Result) -> Overlay:
    return _like_the_image("Fitted background", result.background, result)


def model(result: Result) -> Overlay:
    return _like_the_image("Re-blurred model", result.model, result)


def agreement(picture: Picture) -> Overlay:
    return Overlay("Agreement", picture, AGREEMENT_COLOURS, (0.0, 1.0))


def objects(found: Objects) -> Overlay:
    return Overlay("Objects", found.labels, "labels", (0, len(found)))


def _like_the_image(name: str, values: Floats, result: Result) -> Overlay:
    picture = Picture.of_pixels(np.where(result.region.pixels, values, np.nan), result.region)
    return Overlay(name, picture, "gray", display_limits(result.image))
