"""Pixels that do not measure light: hot, dead and struck ones, clipped ones, and padding.

Each function takes a spectrum, a plane or a stack of planes. A camera's faults lie within a plane,
so `fwhm` is the PSF's width in pixels along the last one or two axes only.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, MapFunction, Mask, dot
from napari_suppose.camera.noise import Noise
from napari_suppose.geometry.axes import FWHM_PER_SIGMA

WIDE_PLATEAU = 300  # pixels
_SURROUNDINGS = 81  # pixels whose roughness stands for the local noise
_AT_ONCE, _RIM = 2**17, 12  # pixels that stay in the cache, and the rows that bear on them
_PADDING_STEPS = 6.0  # of the typical step between neighbours
_SHARPEST_DETAIL = {1: 3.0, 2: 100.0}
"""For each reach of `_peaks`: what no spot gets to that is 2.8 pixels wide, or wider."""
_MAYBE_ENLARGED = 4.5  # a FWHM from which next neighbours may share their noise
_UNLIT_DEVIATIONS = 1.5  # added to a plane's light, which must still be far too little
_LARGE_PILE = 8  # narrow spots may each have one clipped pixel only
_NOISELESS = (0.1, 0.3)  # in standard deviations: after a smooth correction, and a noisy one
_MEDIAN_BEND = 0.6745 * math.sqrt(6)  # of white noise
_CALM_BY_CHANCE = 0.26  # white noise leaves this share times the limit cubed under a limit


def find_ceiling(image: Floats) -> float:
    """Return the value at which the camera saturates, or infinity if no pixel has reached it.

    The sign is a plateau at the maximum. The data type is no guide: 12-bit cameras write 16-bit
    files, and the same counts as floats must give the same result.
    """
    top = np.nanmax(image)
    at_top = image == top
    count = int(np.count_nonzero(at_top))
    touching = sum(
        np.count_nonzero(rows[1:] & rows[:-1])
        for rows in (at_top.swapaxes(axis, 0) for axis in range(image.ndim))
    )
    if count < 3 or (touching < 2 and count < _LARGE_PILE):
        return math.inf
    below = image[image < top]
    nearest = max(0, len(below) - 4 * count)
    _, repeats = np.unique(np.partition(below, nearest)[nearest:], return_counts=True)
    return float(top) if len(below) and count >= 3 * repeats[-3:].max() else math.inf


def brightest(image: Floats) -> Mask:
    """Return the pixels that may be clipped, if a correction has changed their values."""
    return np.asarray(image > 0.4 * image.min() + 0.6 * image.max())


def find_plateaus(image: Floats, noise: Noise) -> Mask:
    """Find clipped areas that a dark or flat-field correction has left with many values.

    They are still among the brightest, and lack the shot noise of so bright a pixel. Smoothing
    hides noise too, but everywhere, so they are held against the dimmer pixels.
    """
    found = np.zeros(image.shape, dtype=bool)
    if image.ndim == 1 or min(image.shape[-2:]) < 3:
        return found
    middle = image[..., 1:-1, 1:-1]

    def bends(at: tuple[np.ndarray, ...]) -> Floats:
        """Return second differences along rows, columns and diagonals, in deviations: (4, n)."""
        row = image.shape[-1]
        places = np.ravel_multi_index(at, image.shape) + row + 1
        steps, own = (1, row, row + 1, row - 1), image.take(places)
        sums = [image.take(places - step) + image.take(places + step) for step in steps]
        return np.asarray(np.abs(sums - 2 * own) / np.sqrt(noise.variance(own)))

    def bent(values: Floats) -> Floats:
        """Return the third least of four: a plateau's rim may run along the fourth."""
        high, low = np.maximum(values[:2], values[2:]), np.minimum(values[:2], values[2:])
        return np.asarray(np.maximum(np.minimum(*high), np.maximum(*low)))

    def too_many(values: Floats, limit: float, rest: Floats) -> bool:
        by_chance = max(
            _CALM_BY_CHANCE * limit**3, np.count_nonzero(rest < limit) / max(len(rest), 1)
        )
        return bool(np.count_nonzero(values < limit) >= 3 + 4 * by_chance * len(values))

    lit = brightest(image)[..., 1:-1, 1:-1]
    bright = np.unravel_index(np.flatnonzero(lit), lit.shape)
    own = bends(bright)
    if not any(too_many(bent(own), limit, np.empty(0)) for limit in _NOISELESS):
        return found
    some = np.unravel_index(np.arange(0, middle.size, middle.size // 4096 | 1), middle.shape)
    some = tuple(index[~lit[some]] for index in some)
    rest = bends(some)[:, np.argsort(middle[some])]
    if not rest.size:
        return found
    # The brightest of them tell if the gain is too high.
    usual = [np.median(part, axis=1) for part in (rest, rest[:, 7 * rest.shape[1] // 8 :])]
    scale = np.clip(np.minimum(*usual)[:, None] / _MEDIAN_BEND, 1e-9, 1)
    own, rest = bent(own / scale), bent(rest / scale)
    if not (limits := [limit for limit in _NOISELESS if too_many(own, limit, rest)]):
        return found
    found[..., 1:-1, 1:-1][bright] = own < max(limits)
    sigma = math.sqrt(noise.variance(image.max()))
    # Their rim is as bright as they are, but bends towards the flank.
    levels = minmax_filter(np.maximum, np.where(found, image, -np.inf), 2, reach=2)
    if image.ndim == 3:  # a plateau's first and last planes are all rim
        levels = np.where(np.isinf(levels), ndimage.maximum_filter1d(levels, 3, 0), levels)
    clipped = np.abs(image - levels) < sigma
    if clipped.sum() > WIDE_PLATEAU and _overtopped(image, clipped, sigma):
        return np.zeros_like(found)
    return np.asarray(clipped)


def _overtopped(image: Floats, plateau: Mask, sigma: float) -> bool:
    """Say whether pixels rise above a plateau, which is then an added offset and no ceiling."""
    near = np.nonzero(minmax_filter(np.maximum, plateau, 2, reach=4))
    near = tuple(index[:: len(index) // 20_000 | 1] for index in near)
    places = [
        np.ones(len(near[0])),
        *(index / size for index, size in zip(near, image.shape, strict=True)),
    ]
    terms = np.array([a * b for a, b in itertools.combinations_with_replacement(places, 2)]).T
    on, values = plateau[near], image[near]
    for _ in range(3):  # a smooth surface through the plateau, and then through its closer half
        above = values - terms @ np.linalg.lstsq(terms[on], values[on], rcond=None)[0]
        usual = np.median(np.abs(above[plateau[near]]))
        on = plateau[near] & (np.abs(above) <= usual)
    limit = max(10 * usual, sigma / 3)
    return bool(np.count_nonzero(above > limit) > 3 + len(above) / 1000)


def find_padding(image: Floats) -> Mask:
    """Find areas of one value far below all the rest, as registration, stitching and masking leave.

    Their edge would pass for structure.
    """
    padding = np.zeros(image.shape, dtype=bool)
    bottom = np.nanmin(image)
    at_bottom = image == bottom
    if image.ndim == 1 or np.count_nonzero(at_bottom) < min(image.shape[-2:]):
        return padding
    # Interpolation leaves a rim of values in between.
    rest = np.where(minmax_filter(np.maximum, at_bottom, 2), np.nan, image)
    steps = np.abs(np.diff(rest))
    steps = steps[steps > 0]
    if len(steps) < _SURROUNDINGS:
        return padding
    apart = np.nanquantile(rest, 0.02) - bottom > _PADDING_STEPS * np.quantile(steps, 0.25)
    # Scattered dead pixels are spikes, and counted as such.
    joined = np.count_nonzero(np.isnan(rest) & ~np.isnan(image)) < 4 * np.count_nonzero(at_bottom)
    return np.asarray(np.isnan(rest)) if apart and joined else padding


def find_unlit_planes(stack: Floats, fwhm: Sequence[float]) -> Mask:
    """Find the planes that lack what both of their neighbours show, as if a shutter had failed.

    Here `fwhm` has all three axes. Under a Gaussian PSF, the light along z obeys
    ``I(z) · I(z + 2) ≥ exp(−1 / σ²) · I(z + 1)²`` for any specimen. A real gap is never as abrupt.
    """
    side = min(math.ceil(min(fwhm[1:])), *stack.shape[1:])
    rows, columns = (n // side for n in stack.shape[1:])
    whole = stack[:, : rows * side, : columns * side]
    bins = whole.reshape(len(stack), rows, side, -1).mean(axis=2, dtype=float)
    bins = bins.reshape(len(stack), -1, side).mean(axis=2)
    bins, unlit = bins[:, np.isfinite(bins).all(axis=0)], np.zeros(len(stack), dtype=bool)
    least = math.exp(-((1.2 * FWHM_PER_SIGMA / fwhm[0]) ** 2)) / 2  # with room for a wrong PSF
    for z in range(1, len(stack) - 1) if bins.shape[1] > 8 else ():
        dark, noise = np.median(bins[z]), np.median(np.abs(np.diff(bins[z])))
        lacking = []
        for way in (-1, 1):
            # The pattern comes from the other side, so that its noise is not that of these planes.
            pattern = np.square(np.maximum(bins[z - way] - dark, 0))
            further = np.clip(z + 2 * way, 0, len(stack) - 1)
            own, next_, beyond = np.einsum("zb,b", bins[[z, z + way, further]] - dark, pattern)
            own = max(own, 0) + _UNLIT_DEVIATIONS * noise * math.sqrt(dot(pattern, pattern))
            lacking.append(next_ > 0 and own * max(beyond, next_) < least * next_**2)
        unlit[z] = all(lacking)
    return unlit


def fill_gaps(image: Floats, gaps: Mask, fwhm: Sequence[float]) -> Floats:
    """Return a copy with the gaps filled smoothly, as a step at their edge would pass for noise."""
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


def mend_hot_pixels(plane: Floats, sigma: float) -> Mask:
    """Replace the pixels that tower over all their neighbours, for when the PSF is not known.

    `sigma` is the noise of the dark parts.
    """
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)
    high = ndimage.maximum_filter(plane, footprint=ring, mode="mirror")
    low = ndimage.minimum_filter(plane, footprint=ring, mode="mirror")
    # Even a spot of 1.3 px FWHM puts a fifth of its height on the next pixel.
    hot = plane - high > np.maximum(4 * (high - low) - 8 * sigma, 0) + 6 * sigma
    hot &= plane - high > 1.5 * (high - low)
    plane[hot] = (high[hot] + low[hot]) / 2
    return np.asarray(hot)


def remove_outliers(
    image: Floats,
    fwhm: Sequence[float],
    quantum: float,
    gaps: Mask | None = None,
    each: MapFunction = map,
) -> Mask:
    """Find specks far sharper than the PSF allows, and give them the value around them.

    Hot and dead pixels and the tracks of cosmic rays are up to four pixels wide. `quantum` is the
    least step between values: in a very dark image, single counts stand alone. The image is finite,
    and `gaps` are where it was filled in. `each` may map the parts of a large image onto threads.
    """
    ndim = len(fwhm)
    # A photomultiplier shows single photons as specks on black, of any height up to a few gains.
    if np.count_nonzero(black := image == image.min()) > image.size / 10:
        photons = image[minmax_filter(np.maximum, black, ndim) & ~black] - image.min()
        if len(photons) > _SURROUNDINGS:
            quantum = max(quantum, float(np.quantile(photons, 0.9)))
    raw, spikes = image.copy(), np.zeros(image.shape, dtype=bool)
    rim = _RIM if image.ndim == ndim else 0
    rows = max(8 * rim, 1, _AT_ONCE * len(image) // image.size)

    def mend(start: int) -> None:
        own, wider = slice(start, start + rows), slice(max(start - rim, 0), start + rows + rim)
        part, kept = raw[wider].copy(), slice(start - wider.start, start - wider.start + rows)
        spikes[own] = _mended(part, fwhm, quantum, None if gaps is None else gaps[wider])[kept]
        image[own] = part[kept]

    list(each(mend, range(0, len(image), rows)))
    if image.ndim == 3 and len(image) > 1:
        # A pixel that is only warm hides in each plane's noise, but it is warm in all of them.
        mean, blind = image.mean(axis=0), None if gaps is None else np.asarray(gaps.all(axis=0))
        warm = _mended(mended := mean.copy(), fwhm, quantum / math.sqrt(len(image)), blind)
        image[:, warm] += (mended - mean)[warm]
        spikes |= warm
    return spikes


def _mended(image: Floats, fwhm: Sequence[float], quantum: float, gaps: Mask | None) -> Mask:
    ndim = len(fwhm)
    # A real spot may be somewhat narrower than the PSF that the user gave.
    fall = min(0.5 * sum((1.1 * FWHM_PER_SIGMA / width) ** 2 for width in fwhm), 20)
    spikes, grain = np.zeros(image.shape, dtype=bool), partial(_above_grain, image, gaps, fwhm)
    for sign, reach in ((1, 2), (1, 1), (-1, 1)):
        # It is at its sharpest for `_peaks` when it is centred on the corner of a pixel.
        top, narrow, wide = (math.exp(-fall * at**2) for at in (0.5, reach + 0.5, reach + 1.5))
        tolerance = max(_SHARPEST_DETAIL[reach], min((top - narrow) / (narrow - wide), 1e30))
        at, around = _peaks(sign * image, ndim, reach, tolerance, quantum, grain)
        if len(around):
            # Two close lines rise from their valley with no flank in sight. But they rise no more
            # steeply than the PSF allows, and the valley stays above the dark around them.
            closed = minmax_filter(np.minimum, minmax_filter(np.maximum, image, ndim), ndim)
            lit = sign * around - minmax_filter(np.minimum, closed, ndim, reach + 3)[at]
            rise = min(top / narrow - 1, tolerance) if sign > 0 else 1
            speck = sign * image[at] - around > rise * lit
            at, around = tuple(index[speck] for index in at), around[speck]
        image[at], spikes[at] = sign * around, True
    return spikes


def _peaks(
    image: Floats,
    ndim: int,
    reach: int,
    tolerance: float,
    quantum: float,
    above_grain: Callable[..., Mask],
) -> tuple[tuple[np.ndarray, ...], Floats]:
    """Find peaks whose top 2 · `reach` pixels rise far more than the next two, and their base."""
    eroded = minmax_filter(np.minimum, image, ndim, reach)
    narrow = minmax_filter(np.maximum, eroded, ndim, reach)
    top = image - narrow
    least = max(quantum, float(np.sqrt(top).mean()) ** 2 / reach**2)
    if top.max() <= least * tolerance:
        return (np.empty(0, int),) * image.ndim, np.empty(0, image.dtype)
    wide = minmax_filter(np.maximum, minmax_filter(np.minimum, eroded, ndim), ndim, reach + 1)
    excess = (top - tolerance * (narrow - wide)) / (tolerance + _SHARPEST_DETAIL[1])
    at = np.unravel_index(np.flatnonzero(excess > least), image.shape)
    if len(at[0]):
        sharp = above_grain(at, excess[at])
        at = tuple(index[sharp] for index in at)
    return at, narrow[at]


def _above_grain(
    image: Floats,
    gaps: Mask | None,
    fwhm: Sequence[float],
    at: tuple[np.ndarray, ...],
    heights: Floats,
) -> Mask:
    """Say which heights exceed the noise around their pixels.

    The noise is the median of the finest differences, which slopes do not enter. No height passes
    where nothing around was measured.
    """
    ndim, step = len(fwhm), 1 if min(fwhm) < _MAYBE_ENLARGED else 2
    half = round(_SURROUNDINGS ** (1 / ndim)) // 2
    shape = (*image.shape[:-ndim], *(size + 2 * half * step for size in image.shape[-ndim:]))
    steps = np.full(shape, np.nan, image.dtype)
    inner = (slice(None),) * (image.ndim - ndim) + (slice(half * step, -half * step),) * ndim
    steps[inner] = image if gaps is None else np.where(gaps, np.nan, image)
    steps, strides = steps.ravel(), [step * shape[-1], step][-ndim:]
    for stride in strides[0], strides[-1]:
        steps = steps[stride:] - steps[:-stride]
    steps, first = np.abs(steps), np.ravel_multi_index(at, shape)
    offsets = strides @ np.indices((2 * half - (ndim == 1),) * ndim).reshape(ndim, -1)
    around = steps.take(np.add.outer(offsets, first))
    below, above = ((side(around, heights)).sum(0, np.int8) for side in (np.less, np.greater_equal))
    return np.asarray(below > above)


def minmax_filter(
    pick: Callable[..., np.ndarray], values: np.ndarray, ndim: int, reach: int = 1
) -> np.ndarray:
    """Pick the least or greatest within `reach` along the last `ndim` axes, quicker than scipy."""
    shape = values.shape
    pairs, out = np.empty(values.size, values.dtype), np.empty(shape, values.dtype)
    for axis in [axis for axis in range(-ndim, 0) if shape[axis] > 1] * reach:
        # Long runs are quickest, so they pass from one row into the next, and the ends are redone.
        stride, flat, values = math.prod(shape[axis:][1:]), values.ravel(), out
        pick(flat[:-stride], flat[stride:], out=pairs[:-stride])
        pick(pairs[: -2 * stride], pairs[stride:-stride], out=out.ravel()[stride:-stride])
        ends, rows = out.swapaxes(axis, 0), pairs.reshape(shape).swapaxes(axis, 0)
        ends[0], ends[-1] = rows[0], rows[-2]
    return values
