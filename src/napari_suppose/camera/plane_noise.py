"""The noise of an image, measured at the frequencies that the PSF does not pass.

A shift, a resampling or a filter weakens those frequencies and leaves the ones that the PSF passes,
where noise is taken for structure. Such noise is given as the white noise that is as strong there.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, special

from napari_suppose.arrays import Floats, MapFunction, Mask, dot
from napari_suppose.camera.defects import minmax_filter
from napari_suppose.camera.noise import Noise, quantile

_ENOUGH_FREQUENCIES = 400
_BLACK = 6.0  # in variances of rounding
_SPAN = 5.0  # in standard deviations: nine pixels of noise seldom span more
_OUTLIER = 12.0  # a pixel's square, in variances
_DISTURBED = 3.0  # a neighbourhood's mean square, in variances
_MEDIAN_SQUARE = 0.455  # of a normal value
_QUIETEST = 5e-4  # of the light: even a simulation without noise is fitted no closer
_SPARSE = 0.1  # of the peak: what that light counts as, if spots are few
_DARKEST = 0.25  # photons: in a darker pixel, one photon would pass for a spot
_SIGNIFICANT = 3.0  # in standard deviations
# These were set on images that were shifted, turned, enlarged, smoothed and median-filtered.
_MOST_SPILL = 0.1  # in variances
_CAUTION = 1.4
_MOST_HIDDEN = 24.0  # a median filter hides this much more than its three bands tell
_EVEN = 1.5


def estimate_noise(
    planes: Floats, valid: Mask, passband: Sequence[float], least: float, each: MapFunction = map
) -> Noise:
    """Fit the variance as a function of the brightness, over the `valid` pixels of (n, y, x).

    `passband` is the PSF's highest frequency along y and x, in cycles a pixel, and `least` is the
    variance of rounding, the smallest to give.
    """
    spectrum = fft.dctn(planes, norm="ortho", axes=(1, 2))
    bands = _bands(planes.shape[1:], tuple(passband))
    box = [1, *(2 * round(1.2 / min(f, 0.3)) + 1 for f in passband)]

    def filtered(name: str) -> Floats:
        return np.asarray(
            fft.idctn(spectrum * bands[name], norm="ortho", axes=(1, 2), overwrite_x=True)
        )

    def around(values: Floats) -> Floats:
        return np.asarray(ndimage.uniform_filter(values, box, float))

    values, near = each(filtered, ("smooth", "near"))
    squares, wide = np.square(near), [1, *(2 * side + 1 for side in box[1:])]
    level, middle, high = map(float, quantile(values[valid], (0.1, 0.5, 0.9)))
    bright = max(high - level, _SPARSE * (float(values[valid].max()) - level))
    rounding, least = least, max(least, (_QUIETEST * bright) ** 2)
    floor = max(float(quantile(squares[valid & (values <= middle)])) / _MEDIAN_SQUARE, least)
    # Where it is dark, the brightness varies by noise alone, which would flatten the slope.
    signal = np.maximum(values - level, 0)
    dark = valid & (signal <= 4 * math.sqrt(floor * np.square(bands["smooth"]).mean()))
    level += float(signal[dark].mean())
    signal = np.where(dark, 0, np.maximum(values - level, 0))
    # A coarsely sampled PSF passes every frequency, so its spots leak into any band.
    span = minmax_filter(np.maximum, planes, 2) - minmax_filter(np.minimum, planes, 2)
    # What noise alone spans is none, or the noisiest pixels would be the least trusted.
    leak = np.square(bands["leak"] * np.maximum(span - _SPAN * math.sqrt(floor), 0))
    maps = (squares, signal, *each(around, (squares, signal)), leak)

    def line() -> tuple[float, float, Floats]:
        return _regress([one[valid].astype(float) for one in maps], floor, least)

    def fine_detail() -> Floats:
        return np.asarray(ndimage.uniform_filter(np.square(values - around(values)), wide))

    if "corner" not in bands:
        return Noise(*line()[:2], level)
    (floor, gain, trust), detail = each(operator.call, (line, fine_detail))
    variance = floor + gain * signal
    # The bands below are nearer to the passband, so sharp, bright detail leaks into them further.
    trust /= 1 + np.square(bands["spill"] * detail / (_MOST_SPILL * variance))[valid]
    rounded = dot(rounding / variance[valid], trust) / float(trust.sum())

    def power(name: str) -> float:
        scores = (np.square(filtered(name)) / variance)[valid]
        cap = _OUTLIER * quantile(scores[:: len(scores) // 2000 + 1]) / _MEDIAN_SQUARE
        mean = dot(np.minimum(scores, cap), trust) / float(trust.sum())
        return max(mean - rounded, mean / 4, 1e-30)

    def doubt(*names: str) -> float:
        """Return how far chance may move the logarithm of a ratio of these bands' powers."""
        freedoms = (_share_of(bands[name]) * trust.sum() for name in names)
        return _SIGNIFICANT * math.sqrt(sum(2 / freedom for freedom in freedoms))

    # Filters act along the rows and the columns apart, so the power where both frequencies are low
    # follows from three bands that hold no specimen.
    rows, columns, corner = each(power, ("rows", "columns", "corner"))
    factor = rows * columns / corner
    if math.log(factor) < doubt("rows", "columns", "corner"):
        return Noise(floor, gain, level)
    # The quietest places bound it from above, and give it outright if they are empty.
    local = ndimage.uniform_filter(np.square(filtered("passed")) / variance, wide)[valid]
    half, shares = _share_of(bands["passed"]) * math.prod(wide) / 2, (0.05, 0.3, 0.99)
    quietest, quiet, lit = quantile(local, shares) * half / special.gammaincinv(half, shares)
    fine, finest = power("fine"), power("finest")
    empty = quiet < min(_EVEN * quietest, lit / _EVEN**4, _MOST_HIDDEN * factor)
    # Detail that is too sharp for the PSF looks like a filter, but ends in a white floor.
    sloping = finest < 2 * rounded or abs(math.log(fine / finest)) > doubt("fine", "finest")
    if empty and _EVEN * finest < 1:
        factor = max(1.0, float(quiet))
    else:
        factor = max(1.0, min(_CAUTION * factor, float(quiet))) if sloping else 1.0
    return Noise(factor * floor, factor * gain, level)


def gain_along_z(volume: Floats, valid: Mask) -> float:
    """Return how much stronger noise is in a sum over planes than if each plane had its own.

    Interpolation along z, as in a correction of drift, shares noise among neighbouring planes.
    """
    grain = np.diff(np.diff(volume, 2, axis=1), 2, axis=2)
    # The signs alone, so that what is very bright counts for no more than its area.
    light = ndimage.uniform_filter(volume, (1, 5, 5))
    signs = np.sign(grain) * (valid & (light <= quantile(light, 0.4)))[:, 1:-1, 1:-1]
    factor = 1.0
    for lag in range(1, len(volume) // 2):
        products = signs[lag:] * signs[:-lag]
        count = np.count_nonzero(products)
        # Neighbouring differences share pixels: about one in three is independent.
        if products.sum() <= _SIGNIFICANT * math.sqrt(3 * count):
            return factor
        factor += 2 * math.sin(math.pi / 2 * float(products.sum()) / count)
    # What all the planes share is the camera's fixed pattern, which no filter has hidden.
    return 1.0


def _share_of(band: Floats) -> float:
    """Return how many independent values a filter leaves, for each pixel."""
    return float(np.square(band).mean() ** 2 / np.square(np.square(band)).mean())


@lru_cache(maxsize=32)
def _bands(shape: tuple[int, ...], passband: tuple[float, ...]) -> dict[str, Floats]:
    """Filters for the cosine transform. All but "smooth" keep the variance of white noise.

    Their edges are soft, so that what is very bright rings only nearby. An image that is too small
    to show a filter gets only the first three.
    "leak" and "spill" are numbers: how much of a point's light enters the other bands.
    """
    y, x = np.ix_(*(np.arange(size) / size / 2 for size in shape))
    radius = np.hypot(y / passband[0], x / passband[1])
    ordered = np.sort(radius, axis=None)

    def past(values: Floats, start: float) -> Floats:
        return np.asarray(np.sin(np.pi / 2 * np.clip(4 * (values / start - 1), 0, 1)) ** 2)

    def unit(band: Floats) -> Floats:
        return np.asarray(band / np.sqrt(np.square(band).mean()))

    near: Floats
    if ordered[int(0.7 * len(ordered))] > 1:
        enough = min(int(np.searchsorted(ordered, 1.1)) + _ENOUGH_FREQUENCIES, len(ordered) - 1)
        near = past(radius, 1.0) * (1 - past(radius, max(1.4, ordered[enough])))
        # A seam, or a line along the rows or columns, has all its power on the axes.
        near = unit(
            near
            * np.expm1(-np.square(5 * y / passband[0]))
            * np.expm1(-np.square(5 * x / passband[1]))
        )
    else:  # Spots reach every frequency. These differences carry them two pixels and no further.
        near = unit((np.sin(np.pi * y) * np.sin(np.pi * x)) ** 4)
    point = np.exp(-4 * radius**2)  # much like the PSF's own transfer
    bell = point**1.5
    bands = {"smooth": bell, "near": near, "leak": (near * point).sum() / point.sum()}
    outermost = past(y, 0.33) * past(x, 0.33)
    fine = past(y, 0.22) * past(x, 0.22) * (1 - outermost)
    y, x = y / min(0.9 * passband[0], 0.36), x / min(0.9 * passband[1], 0.36)
    fine_y, fine_x = (past(f, 1) * (1 - past(f, 1.4)) for f in (y, x))
    slow_y, slow_x = (np.exp(-4 * f**2) for f in (y, x))
    others = {
        "fine": fine,
        "finest": outermost,
        "rows": fine_y * slow_x,
        "columns": slow_y * fine_x,
        "corner": fine_y * fine_x,
        "passed": radius**2 * np.exp(-16 * radius**2),
    }
    if min(np.square(band / band.max()).sum() if band.any() else 0 for band in others.values()) > 8:
        bands |= {name: unit(band) for name, band in others.items()}
        spill = max(np.square(bands[name] * point).sum() for name in ("rows", "columns"))
        bands["spill"] = spill / np.square(bell * point).sum()
    return {name: np.asarray(band, np.float32) for name, band in bands.items()}


def _regress(maps: Sequence[Floats], floor: float, least: float) -> tuple[float, float, Floats]:
    """Reweighted least squares of `squares` on ``floor + gain · signal``, with outliers capped.

    `floor` is a first guess. A pixel is trusted little if the specimen's `leak` may pass its noise,
    or if its neighbourhood holds far more than noise, as beside a clipped spot. That trust, from 0
    to 1, comes third.
    """
    squares, signal, squares_around, signal_around, leak = maps
    gain = guess = math.sqrt(floor) / 3  # as if the dark held some ten photons
    if (lit := gain * signal_around > floor).any():
        gain = max(gain, float(quantile((squares_around[lit] - floor) / signal_around[lit], 0.25)))
    # Light that grows faster than noise must not tilt the line until the dark has none.
    darkest = float(quantile(squares[signal <= quantile(signal, 0.1)]))
    if black := darkest < _BLACK * least:  # a photomultiplier's, or cut off at zero
        guess = gain
    pull = 8 / guess**2  # that of a few pixels, which decides only if the image cannot
    for _ in range(6):
        expected = floor + gain * signal
        disturbed = np.square(squares_around / (_DISTURBED * (floor + gain * signal_around)))
        trust = 1 / (1 + np.square(leak / expected) + disturbed * disturbed * disturbed)
        weights = trust / np.square(expected)
        capped = np.minimum(squares, _OUTLIER * expected)
        weighted = weights * signal
        n, x, xx = weights.sum(), weighted.sum(), dot(weighted, signal) + pull
        y, xy = dot(weights, capped), dot(weighted, capped) + pull * guess
        gain = max(0.0, (n * xy - x * y) / (n * xx - x * x))
        floor = max((y - gain * x) / n, darkest, least)
    return float(max(floor, black * _DARKEST * gain**2)), float(gain), trust
