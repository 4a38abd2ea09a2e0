"""The coloured panels of a figure: each channel and their merge, as taken and deconvolved."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.io.saved.records import Colour
from napari_suppose.render import Picture, grid, picture_window
from napari_suppose.render.cloud import z_step_px
from napari_suppose.report.contrast import display_limits
from napari_suppose.report.sections import FlatView, sections

_BINS_ACROSS = 1024  # about as many as a panel has dots
_FINEST_BIN = 1 / 8
_MOST_BINS = 2**24
_MOST_GAIN = 6  # of the peak, that one contrast can show on both sides
_OUTLINE_SIGMA = 0.7  # in pixels: enough to round off the steps of a mask's edge

Limits: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Channel:
    """One result, and how it is to be shown."""

    result: Result
    colour: Colour
    name: str = ""
    limits: Limits | None = None


@dataclass(frozen=True)
class Contrast:
    """The counts that are black and brightest as taken, and the sharp side's divisor."""

    black: float
    white: float
    dimmer: int = 1


@dataclass(frozen=True, eq=False)
class Panels:
    """One channel's brightness from 0 to 1, in each flat view. NaN was not measured."""

    before: list[FlatView]
    after: list[FlatView]
    inside: list[FlatView] | None
    """On the bins of `after`, a field that is over 0.5 within the region. None for a box."""
    contrast: Contrast


def panels_of(
    channel: Channel,
    box: Region,
    through: tuple[int, ...],
    haze: bool,
    contrast: Contrast | None = None,
) -> Panels:
    """Draw part of a result's box. Outside the region, both sides show the image as taken."""
    result, region = channel.result, channel.result.region

    def flat(picture: Picture) -> list[FlatView]:
        return sections(picture, through, z_step_px(result.psf), project=True)

    image, mask = result.image[box.within(region)], region.pixels[box.within(region)]
    before = flat(Picture.of_pixels(np.where(mask, image, np.nan), box))
    after = flat(sharp_picture(result, box, haze))
    if channel.limits:
        contrast = Contrast(*channel.limits)
    contrast = contrast or _chosen_contrast(result, before[0], after[0], haze)
    black, span = contrast.black, contrast.white - contrast.black
    after = [_scaled(view, black if haze else 0, contrast.dimmer * span) for view in after]
    if region.mask is None:
        return Panels([_scaled(view, black, span) for view in before], after, None, contrast)

    taken, blended, inside = [], [], []
    whole, masks = (flat(Picture.of_pixels(values, box)) for values in (image, mask.astype("f4")))
    # Left with its haze, the surround would make a dark hole of a region that has lost its own.
    clear = flat(Picture.of_pixels(image - result.background[box.within(region)], box))
    for own, around, hazeless, sharp, held in zip(before, whole, clear, after, masks, strict=True):
        either = np.where(np.isnan(own.data), around.data, own.data)
        taken.append(_scaled(replace(own, data=either), black, span))
        smooth = replace(held, data=ndimage.gaussian_filter(held.data, _OUTLINE_SIGMA))
        inside.append(replace(sharp, data=_resampled(smooth, sharp, order=1)))
        outer = _resampled(taken[-1] if haze else _scaled(hazeless, 0, span), sharp, order=0)
        within = (inside[-1].data > 0.5) & np.isfinite(outer)
        blended.append(replace(sharp, data=np.where(within, _extended(sharp.data), outer)))
    return Panels(taken, blended, inside, contrast)


def sharp_picture(result: Result, box: Region, haze: bool) -> Picture:
    """Draw a box about as finely as a panel is printed, with NaN where nothing was fitted."""
    bin_px = max(_FINEST_BIN, 2.0 ** math.floor(math.log2(max(box.shape) / _BINS_ACROSS)))
    while math.prod(size / bin_px for size in box.shape) > _MOST_BINS:
        bin_px *= 2
    canvas = grid.blank_over(box, bin_px)
    bins = grid.bins_over(box, canvas.sides)
    return replace(canvas, data=picture_window(result, bin_px, bins.start, bins.shape, haze))


def merged(views: list[FlatView], colours: list[Colour]) -> FlatView:
    """Add one view of several channels, each in its colour, to give red, green and blue."""
    tints = np.array(colours, np.float32)
    return replace(views[0], data=np.stack([view.data for view in views], axis=-1) @ tints)


def _chosen_contrast(result: Result, before: FlatView, after: FlatView, haze: bool) -> Contrast:
    """Run from the original's background to where neither side is much too dim or too bright.

    Sharpening raises a thin structure's peak severalfold, so the two sides' own are averaged. If
    it raises it far more, the sharp side is dimmed.
    """
    low, high = display_limits(before.data)
    black = min(max(low, float(np.nanpercentile(result.background, 1))), (low + high) / 2)
    sharp = display_limits(after.data)[1] - (black if haze else 0.0)
    gain = max(sharp / (high - black), 1.0)
    dimmer = round(gain / 2) if gain > _MOST_GAIN else 1
    return Contrast(black, black + (high - black) * (1 + gain / dimmer) / 2, dimmer)


def _scaled(view: FlatView, black: float, span: float) -> FlatView:
    return replace(view, data=np.clip((view.data - black) / span, 0, 1))


def _resampled(view: FlatView, onto: FlatView, order: int) -> Floats:
    """Give one view's values on the bins of another of the same extent."""
    zoom = np.divide(onto.data.shape, view.data.shape)
    return np.asarray(ndimage.zoom(view.data, zoom, order=order, mode="nearest", grid_mode=True))


def _extended(values: Floats) -> Floats:
    """Fill each NaN from the nearest bin, so that a picture reaches its smoothed outline."""
    nearest = ndimage.distance_transform_edt(np.isnan(values), None, False, True)
    return np.asarray(values[tuple(nearest)])
