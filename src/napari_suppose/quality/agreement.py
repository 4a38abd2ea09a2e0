"""Where a result would come out the same if the image were taken again."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.render import BIN_PX, Picture, shared_histogram
from napari_suppose.render.sharpness import central_psf

REPEATS = 4
RELIABLE = 0.8
"""True structure lies above this, and speckle below."""
# Both are standard deviations, in FWHM of the PSF.
_DETAIL = 0.12  # the clouds are compared at this sharpness
_NEIGHBOURHOOD = 0.35  # and over this much around each place
_SHARED_GLOW = 0.1  # this much of the local mean counts, so that two even areas agree
_EMPTY = 0.05  # of the result's typical density


def agreement_map(
    result: Result,
    array: Sliceable | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: threading.Event | None = None,
) -> Picture | None:
    """From 0 where fits of independent copies of the image differ, to 1 where they are the same.

    Adding and subtracting one draw of noise makes two copies whose noise is independent, and twice
    the image's in variance. Both are fitted as the result was, at its Detail, `REPEATS` times.
    The map is NaN where the result is empty. A wrong PSF misleads both copies alike.

    `array` is the image that was fitted; without it, the light just outside the region is unknown
    to the copies. None is returned if it is cancelled.
    """
    widths = central_psf(result).fwhm
    fwhm = np.array([*widths[:-2], *[min(widths[-2:])] * len(widths[-2:])])
    finest = BIN_PX / 2 if fwhm.max() < 3 and len(fwhm) < 3 else BIN_PX
    bin_px = tuple(max(finest, round(width / 5) / 2) for width in fwhm)

    def picture(positions: Floats, intensity: float) -> Floats:
        counts = shared_histogram(positions, result.region, bin_px).data
        return np.asarray(ndimage.gaussian_filter(counts, _DETAIL * fwhm / bin_px) * intensity)

    def nearby(values: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter(values, _NEIGHBOURHOOD * fwhm / bin_px))

    grid = shared_histogram(result.positions, result.region, bin_px)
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
            fit = _refit(result, copy, window, int(rng.integers(2**31)), cancel)
            if cancel is not None and cancel.is_set():
                return None
            positions = fit.positions + np.subtract(result.region.start, fit.region.start)
            pair.append(picture(positions, fit.intensity / result.intensity))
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
    own = replace(grid, data=picture(result.positions, 1.0))
    agreement[own.data < _EMPTY * np.median(own.at(result.positions))] = np.nan
    return replace(grid, data=np.clip(agreement, 0, 1))


def _surroundings(result: Result, array: Sliceable | None) -> tuple[Region, Floats]:
    """The region and its margin, with NaN for the pixels that the fit left out."""
    region = result.region
    window, image = Region(region.start, region.shape), result.image.astype(float)
    if array is not None:
        whole = Region.of(None, array.shape)
        if len(array.shape) != len(region.shape) or np.any(np.greater(region.stop, whole.stop)):
            raise SupposeError(
                f"array has the shape {array.shape}, which does not hold the result's region. "
                "Give the image that was fitted."
            )
        window = region.grown(tuple(2 * r for r in result.psf.radius)).cut_to(whole) or window
        image = np.array(array[window.slices], dtype=float)
    image[~np.isfinite(image)] = np.nan
    # Added noise would hide a clipped plateau from the copies' own search for one.
    if result.settings.saturation is not None:
        image[image >= result.settings.saturation] = np.nan
    elif result.n_saturated:
        image[image == np.nanmax(image)] = np.nan
    image[region.within(window)][region.pixels & ~result.used] = np.nan
    return window, image


def _expected(image: Floats) -> Floats:
    """The image with less noise, so that a pixel's own luck does not set its variance."""
    known = np.isfinite(image)
    weight = ndimage.uniform_filter(known.astype(float), 3)
    return np.asarray(
        ndimage.uniform_filter(np.where(known, image, 0), 3) / np.maximum(weight, 0.1)
    )


def _refit(
    result: Result, copy: Floats, window: Region, seed: int, cancel: threading.Event | None
) -> Result:
    """Fit a copy of the window as the result was fitted, and go as far along the Detail."""
    region, settings, noise = result.region, result.settings, result.noise
    if result.psf.varies:
        # It is looked up by the place in the image, so the copy must lie where the window does.
        copy = np.pad(copy, [(start, 0) for start in window.start], constant_values=np.nan)
    else:
        region = replace(region, start=tuple(part.start for part in region.within(window)))
    further = result.detail - result.automatic_detail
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
    own_end, end = (len(result.states) - 1, len(fit.states) - 1) if further > 0 else (0, 0)
    share = further / (own_end - result.automatic_detail)
    return fit.at_detail(fit.automatic_detail + round(share * (end - fit.automatic_detail)))
