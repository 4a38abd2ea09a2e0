"""Pixels that do not measure light: hot, dead and struck ones, clipped ones, and padding.

Each function takes a spectrum, a plane or a stack of planes. A camera's faults lie within a plane,
so `fwhm` is the PSF's width in pixels along the last one or two axes only.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_suppose.arrays import Floats, Mask
from napari_suppose.geometry.axes import FWHM_PER_SIGMA

_SURROUNDINGS = 81  # pixels whose roughness stands for the local noise
_PADDING_STEPS = 6.0  # of the typical step between neighbours
_SHARPEST_DETAIL = 3.0  # what no spot that is 1.7 pixels wide, or wider, reaches in `_peaks`
_NOISELESS = 0.3  # in standard deviations: noise bends this little along one line in ten


def find_ceiling(image: Floats) -> float:
    """The value at which the camera saturates, or infinity if no pixel has reached it.

    The sign is a plateau at the maximum. The data type is no guide: 12-bit cameras write 16-bit
    files, and the same counts as floats must give the same result.
    """
    top = np.nanmax(image)
    at_top = image == top
    count = np.count_nonzero(at_top)
    if count < 3:
        return math.inf
    below = image[image < top]
    nearest = max(0, len(below) - 4 * count)
    _, repeats = np.unique(np.partition(below, nearest)[nearest:], return_counts=True)
    touching = sum(
        np.count_nonzero(rows[1:] & rows[:-1])
        for rows in (np.moveaxis(at_top, axis, 0) for axis in range(image.ndim))
    )
    piled_up = len(below) > 0 and count >= 3 * repeats[-3:].max()
    return float(top) if piled_up and touching >= 2 else math.inf


def find_plateaus(image: Floats, sigma: float) -> Mask:
    """Clipped areas that a dark or flat-field correction has left with many values.

    They are still among the brightest, and lack the shot noise `sigma` of so bright a pixel.
    """
    found = np.zeros(image.shape, dtype=bool)
    if image.ndim == 1 or min(image.shape[-2:]) < 3:
        return found
    middle = image[..., 1:-1, 1:-1]
    low, top = np.nanmin(image), np.nanmax(image)
    bright = np.nonzero(middle > low + 0.6 * (top - low))
    *planes, y, x = bright
    straight = sum(
        np.abs(
            image[(*planes, y + 1 - dy, x + 1 - dx)]
            + image[(*planes, y + 1 + dy, x + 1 + dx)]
            - 2 * middle[bright]
        )
        < _NOISELESS * sigma
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1))
    )
    found[..., 1:-1, 1:-1][bright] = calm = np.asarray(straight) >= 3
    if np.count_nonzero(calm) < 3 + 0.03 * len(calm):  # noise alone makes 0.007 of them calm
        return np.zeros_like(found)
    # Their rim is as bright as they are, but bends towards the flank.
    levels = ndimage.maximum_filter(np.where(found, image, -np.inf), 5, axes=(-2, -1))
    return np.asarray(np.abs(image - levels) < sigma)


def find_padding(image: Floats) -> Mask:
    """Areas of one value far below all the rest, as registration, stitching and masking leave.

    Their edge would pass for structure.
    """
    padding = np.zeros(image.shape, dtype=bool)
    bottom = np.nanmin(image)
    at_bottom = image == bottom
    if image.ndim == 1 or np.count_nonzero(at_bottom) < min(image.shape[-2:]):
        return padding
    # Interpolation leaves a rim of values in between.
    rest = np.where(_extreme(np.maximum, at_bottom, 2), np.nan, image)
    steps = np.abs(np.diff(rest))
    steps = steps[steps > 0]
    if len(steps) < _SURROUNDINGS:
        return padding
    apart = np.nanquantile(rest, 0.02) - bottom > _PADDING_STEPS * np.quantile(steps, 0.25)
    # Scattered dead pixels are spikes, and counted as such.
    joined = np.count_nonzero(np.isnan(rest) & ~np.isnan(image)) < 4 * np.count_nonzero(at_bottom)
    return np.asarray(np.isnan(rest)) if apart and joined else padding


def fill_gaps(image: Floats, gaps: Mask, fwhm: Sequence[float]) -> Floats:
    """A copy with the gaps filled smoothly: a step at a gap's edge would pass for noise."""
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    image, sigma = image[tuple(nearest)], [max(0.7, 0.2 * width) for width in fwhm]

    def smoothed(values: Floats) -> Floats:
        axes = range(-len(fwhm), 0)
        return np.asarray(ndimage.gaussian_filter(values, sigma, truncate=3, axes=axes))

    for _ in range(6):
        # Smoothing what the first smoothing lost, and adding it back, keeps peaks their height.
        smooth = smoothed(image)
        image[gaps] = (smooth + smoothed(image - smooth))[gaps]
    return np.asarray(image)


def mend_spikes(image: Floats, fwhm: Sequence[float], quantum: float) -> Mask:
    """Find specks far sharper than the PSF allows, and give them the value around them.

    Hot and dead pixels and the tracks of cosmic rays are at most two pixels wide. `quantum` is the
    least step between values: in a very dark image, single counts stand alone. The image is finite.
    """
    ndim = len(fwhm)
    # A real spot may be somewhat narrower than the PSF that the user gave.
    corner = math.exp(max(-0.5 * sum((1.2 * FWHM_PER_SIGMA / width) ** 2 for width in fwhm), -20))
    tolerance = max(_SHARPEST_DETAIL, 2 * (1 - corner) / (corner - corner**4))
    spikes = np.zeros(image.shape, dtype=bool)
    for sign in (1, -1):
        at, around = _peaks(sign * image, ndim, tolerance, quantum)
        image[at], spikes[at] = sign * around, True
    return spikes


def _peaks(
    image: Floats, ndim: int, tolerance: float, quantum: float
) -> tuple[tuple[np.ndarray, ...], Floats]:
    """Where the top two pixels of a peak rise much more than the next two, and what lies under."""
    eroded = _extreme(np.minimum, image, ndim)
    narrow = _extreme(np.maximum, eroded, ndim)
    wide = _extreme(np.minimum, eroded, ndim)
    wide = _extreme(np.maximum, _extreme(np.maximum, wide, ndim), ndim)
    top = image - narrow
    excess = (top - tolerance * (narrow - wide)) / (tolerance + _SHARPEST_DETAIL)
    at = np.nonzero(excess > max(quantum, float(np.sqrt(top).mean()) ** 2))
    if len(at[0]):
        # The local noise is the median of the finest differences, which slopes do not enter.
        side = round(_SURROUNDINGS ** (1 / ndim))
        rims = [(0, 0)] * (top.ndim - ndim) + [(side // 2,) * 2] * ndim
        windows = sliding_window_view(
            np.pad(image, rims, "reflect"), (side,) * ndim, (-2, -1)[-ndim:]
        )
        grain = np.abs(np.diff(np.diff(windows[at], axis=1), axis=-1)).reshape(len(at[0]), -1)
        sharp = excess[at] > np.median(grain, axis=1)
        at = tuple(index[sharp] for index in at)
    return at, narrow[at]


def _extreme(pick: Callable[..., np.ndarray], values: np.ndarray, ndim: int) -> np.ndarray:
    """The least or greatest among each pixel and its neighbours. Ten times quicker than scipy's."""
    for axis in range(-ndim, 0):
        source = values.swapaxes(axis, -1)
        values = values.copy()
        target = values.swapaxes(axis, -1)
        pick(target[..., 1:], source[..., :-1], out=target[..., 1:])
        pick(target[..., :-1], source[..., 1:], out=target[..., :-1])
    return values
