"""Pixels that do not measure light: saturated, hot and dead ones, and padding."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Mask
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.jit import compiled

_SPIKE_SIGMAS = 6.0
_SURROUNDINGS = 81  # pixels whose roughness stands for the local noise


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
    _, repeats = np.unique(np.sort(below)[-4 * count :], return_counts=True)
    touching = sum(
        np.count_nonzero(rows[1:] & rows[:-1])
        for rows in (np.moveaxis(at_top, axis, 0) for axis in range(image.ndim))
    )
    piled_up = len(below) > 0 and count >= 3 * repeats[-3:].max()
    return float(top) if piled_up and touching >= 2 else math.inf


def find_padding(image: Floats) -> Mask:
    """Areas of one value far below all the rest, as registration, stitching and masking leave.

    Sources would pile up along their edge.
    """
    padding = np.zeros(image.shape, dtype=bool)
    bottom = np.nanmin(image)
    at_bottom = image == bottom
    if image.ndim == 1 or np.count_nonzero(at_bottom) < min(image.shape):
        return padding
    # Interpolation leaves a rim of values in between.
    rest = np.where(ndimage.maximum_filter(at_bottom, 3), np.nan, image)
    steps = np.abs(np.diff(rest))
    steps = steps[steps > 0]
    if len(steps) < _SURROUNDINGS:
        return padding
    apart = np.nanquantile(rest, 0.02) - bottom > _SPIKE_SIGMAS * np.quantile(steps, 0.25)
    # Scattered dead pixels are spikes, and counted as such.
    joined = np.count_nonzero(np.isnan(rest) & ~np.isnan(image)) < 4 * np.count_nonzero(at_bottom)
    return np.asarray(np.isnan(rest)) if apart and joined else padding


def fill_gaps(image: Floats, gaps: Mask, fwhm: tuple[float, ...]) -> Floats:
    """Fill smoothly: a step at a gap's edge would pass for noise."""
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    image, sigma = image[tuple(nearest)], [max(0.7, 0.2 * width) for width in fwhm]
    for _ in range(6):
        # Smoothing what the first smoothing lost, and adding it back, keeps peaks their height.
        smooth = ndimage.gaussian_filter(image, sigma, truncate=3)
        image[gaps] = (smooth + ndimage.gaussian_filter(image - smooth, sigma, truncate=3))[gaps]
    return np.asarray(image)


def mend_spikes(image: Floats, fwhm: tuple[float, ...], quantum: float) -> Mask:
    """Find lone pixels far sharper than the PSF allows, and give them their neighbours' value.

    `quantum` is the least step between values. In a very dark image, single counts stand alone.
    """
    # A real spot may be somewhat narrower than the PSF that the user gave.
    near = max(math.exp(-0.5 * (1.5 * FWHM_PER_SIGMA / min(fwhm)) ** 2), 1e-6)
    far = near**4
    tolerance = max(0.7, 1.5 * (1 - (4 * near - far) / 3) / (near - far))
    rows = np.atleast_2d(image)
    spikes = np.zeros(rows.shape, dtype=bool)
    _mend_spikes(rows, tolerance, quantum, spikes)
    return spikes.reshape(image.shape)


@compiled
def _mirrored(index: int, size: int) -> int:
    return max(0, min(abs(index), 2 * size - 2 - index, size - 1))


@compiled
def _around(image: Floats, y: int, x: int, axis: int) -> tuple[float, float, float, float]:
    if axis:
        row, size = image[y], image.shape[1]
        near = row[_mirrored(x - 1, size)], row[_mirrored(x + 1, size)]
        return (*near, row[_mirrored(x - 2, size)], row[_mirrored(x + 2, size)])
    size = image.shape[0]
    near = image[_mirrored(y - 1, size), x], image[_mirrored(y + 1, size), x]
    return (*near, image[_mirrored(y - 2, size), x], image[_mirrored(y + 2, size), x])


@compiled
def _mend_spikes(image: Floats, tolerance: float, quantum: float, spikes: Mask) -> None:
    rows, columns = image.shape
    first_axis = 0 if rows > 1 else 1
    excess = np.empty_like(image)  # over a cubic through the neighbours, on the milder axis
    scatter = 0.0
    for y in range(rows):
        for x in range(columns):
            least = 1e30
            for axis in range(first_axis, 2):
                a, b, c, d = _around(image, y, x, axis)
                over = image[y, x] - (4 * (a + b) - c - d) / 6
                least = over if abs(over) < abs(least) else least
            excess[y, x] = least
            scatter += min(abs(least), 1e30) ** 0.5
    # A mean of roots, which a few spikes hardly move.
    typical = max((scatter / image.size) ** 2, quantum / 2)
    reach = _SURROUNDINGS // 2 if rows == 1 else int(_SURROUNDINGS**0.5) // 2
    ring = np.empty(4 * (2 - first_axis))
    for y in range(rows):
        for x in range(columns):
            size = abs(excess[y, x])
            if size <= 2 * _SPIKE_SIGMAS * typical:
                continue
            for axis in range(first_axis, 2):
                for i, value in enumerate(_around(image, y, x, axis)):
                    ring[4 * (axis - first_axis) + i] = value if excess[y, x] > 0 else -value
            highest, second, lowest = -1e30, -1e30, 1e30
            for value in ring:  # the highest may be a second hot pixel
                second, highest = max(second, min(highest, value)), max(highest, value)
                lowest = min(lowest, value)
            size -= tolerance * ((second if rows > 1 else highest) - lowest)
            if size <= 2 * _SPIKE_SIGMAS * typical:
                continue
            window = excess[max(0, y - reach) : y + reach + 1, max(0, x - reach) : x + reach + 1]
            # The local noise, as a count of the pixels that come near this, to spare a sort.
            rough = 0
            for other in window.flat:
                rough += abs(other) > size / _SPIKE_SIGMAS
            spikes[y, x] = rough < 0.2 * window.size
    for y in range(rows):
        for x in range(columns):
            if spikes[y, x]:
                mean, count = 0.0, 1e-30
                for v in range(max(0, y - 1), min(rows, y + 2)):
                    for u in range(max(0, x - 1), min(columns, x + 2)):
                        if not spikes[v, u]:
                            mean, count = mean + float(image[v, u]), count + 1
                image[y, x] = mean / count
