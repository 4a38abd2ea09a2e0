"""Where a result would come out the same if the image were taken again."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.measurement import margin_of
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.render import BIN_PX, Picture, light_in_bins
from napari_suppose.render.sharpness import central_psf

REPEATS = 4
RELIABLE = 0.8
"""True structure lies above this, and speckle below."""
# Both are standard deviations, in FWHM of the PSF.
_DETAIL = 0.12  # the clouds are compared at this sharpness
_NEIGHBOURHOOD = 0.35  # and over this much around each place
_SHARED_GLOW = 0.1  # this much of the local mean counts, so that two even areas agree
_SAMPLED_SOURCES = 4096
_EMPTY = 0.05  # of the result's typical density


def agreement_map(
    result: Result,
    array: Sliceable | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: threading.Event | None = None,
) -> Picture | None:
    """Map where a result would come out the same in another exposure, from 0 to 1.

    Adding and subtracting one draw of noise makes two copies of the image whose noise is
    independent, and twice the image's in variance. Both are fitted as the result was, at its
    Detail, `REPEATS` times. A wrong PSF misleads both copies alike, so the map cannot show it.

    Parameters
    ----------
    result : Result
        The fit to be checked.
    array : array, optional
        The image that was fitted. It supplies the pixels around the region, which a result from
        an older file does not hold.
    progress : callable, optional
        Called with the share of the work that is done.
    cancel : threading.Event, optional
        Setting it stops the work.

    Returns
    -------
    Picture or None
        The agreement, with NaN where the result is empty; None if it is cancelled.

    Examples
    --------
    >>> reliable = agreement_map(result).data >= 0.8
    """
    widths = central_psf(result).fwhm
    fwhm = np.array([*widths[:-2], *[min(widths[-2:])] * len(widths[-2:])])
    finest = BIN_PX / 2 if fwhm.max() < 3 and len(fwhm) < 3 else BIN_PX
    bin_px = tuple(max(finest, round(width / 5) / 2) for width in fwhm)

    def picture(fit: Result) -> Floats:
        light = light_in_bins(fit, bin_px).data / np.float32(result.intensity)
        return np.asarray(ndimage.gaussian_filter(light, _DETAIL * fwhm / bin_px))

    def nearby(values: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter(values, _NEIGHBOURHOOD * fwhm / bin_px))

    grid = light_in_bins(result, bin_px)
    if result.n_sources == 0:
        return replace(grid, data=np.full_like(grid.data, np.nan))
    window, image = _surroundings(result, array)
    spread = np.sqrt(result.noise.variance(_expected(image)))
    rng = np.random.default_rng([result.settings.seed, 1])
    difference, squares, glow = np.zeros((3, *grid.data.shape), np.float32)
    for repeat in range(REPEATS):
        noise = rng.normal(size=image.shape) * spread
        pair = []
        for copy in (image + noise, image - noise):
            fit = _refit(result, _Placed(window, copy), int(rng.integers(2**31)), cancel)
            if cancel is not None and cancel.is_set():
                return None
            pair.append(picture(fit))
            if progress is not None:
                progress((2 * repeat + len(pair)) / (2 * REPEATS))
        difference += (pair[0] - pair[1]) ** 2
        squares += pair[0] ** 2 + pair[1] ** 2
        glow += nearby(pair[0]) ** 2 + nearby(pair[1]) ** 2
    # Two unrelated speckles share their mean, so it is their pattern that is compared.
    pattern = nearby(squares) - (1 - _SHARED_GLOW) * glow
    agreement = 1 - np.divide(
        nearby(difference), pattern, out=np.ones_like(glow), where=pattern > 0
    )
    own = replace(grid, data=picture(result))
    agreement[own.data < _EMPTY * np.median(own.at(result.sample_positions(_SAMPLED_SOURCES)))] = (
        np.nan
    )
    return replace(grid, data=np.clip(agreement, 0, 1))


@dataclass(frozen=True, eq=False)
class _Placed:
    """A window's pixels as an array in the whole image's coordinates, to be read by boxes in it."""

    window: Region
    values: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.window.stop

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    def __getitem__(self, box: tuple[slice, ...]) -> Floats:
        wanted = Region.of(box, self.shape)
        values = np.full(wanted.shape, np.nan)
        if (known := wanted.cut_to(self.window)) is not None:
            values[known.within(wanted)] = self.values[known.within(self.window)]
        return values


def _surroundings(result: Result, array: Sliceable | None) -> tuple[Region, Floats]:
    """Return the region's box with its margin, and its pixels; NaN for those that were left out."""
    region, window, image = result.region, result.window, result.window_image.astype(float)
    if array is not None:
        if len(array.shape) != len(region.shape) or np.any(np.greater(region.stop, array.shape)):
            raise SupposeError(
                f"array has the shape {array.shape}, which does not hold the result's region. "
                "Give the image that was fitted."
            )
        margin = margin_of(result.psf, result.settings.method)
        known, window = window, Region.of(region.grown(margin), array.shape)
        image = np.array(array[window.slices], dtype=float)
        image[known.within(window)] = result.window_image
    return window, np.where(np.isfinite(image), image, np.nan)


def _expected(image: Floats) -> Floats:
    """Return the image with less noise, so that a pixel's own luck does not set its variance."""
    known = np.isfinite(image)
    weight = ndimage.uniform_filter(known.astype(float), 3)
    return np.asarray(
        ndimage.uniform_filter(np.where(known, image, 0), 3) / np.maximum(weight, 0.1)
    )


def _refit(result: Result, copy: _Placed, seed: int, cancel: threading.Event | None) -> Result:
    """Fit a copy of the image as the result was fitted, and go as far along the Detail."""
    region, settings, noise = result.region, result.settings, result.noise
    further = result.detail_step
    fit = deconvolve(
        copy,
        result.psf,
        region,
        settings.n_sources,
        settings.method,
        result.background_kind,
        seed,
        noise=replace(noise, floor=2 * noise.floor, gain=2 * noise.gain),
        search=settings.search,
        explore=further != 0,
        cancel=cancel,
    )
    if further == 0:
        return fit
    if settings.method == "genetic":  # its searches differ in how many states they keep
        own_end, end = (len(result.states) - 1, len(fit.states) - 1) if further > 0 else (0, 0)
        further = round(
            further * (end - fit.automatic_detail) / (own_end - result.automatic_detail)
        )
    return fit.at_detail(min(max(fit.automatic_detail + further, 0), len(fit.states) - 1))
