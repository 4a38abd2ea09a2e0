"""The noise of an image, measured at the frequencies that the PSF does not pass.

Differences between neighbouring pixels would do for raw images, but find almost no noise in one
that has been resampled or filtered.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from napari_suppose.arrays import Floats, Mask
from napari_suppose.camera.noise import Noise

_ENOUGH_FREQUENCIES = 400
_OUTLIER = 12.0  # in variances
_MEDIAN_SQUARE = 0.455  # of a normal value
_QUIETEST = 5e-4  # of the light: even a simulation without noise is fitted no closer


def estimate_noise(planes: Floats, sound: Mask, passband: Sequence[float], least: float) -> Noise:
    """Fit the variance as a function of the brightness, over the `sound` pixels of (n, y, x).

    `passband` is the PSF's highest frequency along y and x, in cycles a pixel, and `least` is the
    smallest variance to give. Correlated noise is given as the white noise that would be as strong
    at the frequencies that the PSF passes.
    """
    spectrum = fft.dctn(planes, norm="ortho", axes=(1, 2))

    def filtered(band: Floats) -> Floats:
        return np.asarray(fft.idctn(spectrum * band, norm="ortho", axes=(1, 2))[sound], float)

    bands = _bands(planes.shape[1:], tuple(passband))
    values = filtered(bands["smooth"])
    level = float(np.quantile(values, 0.1))
    signal = np.maximum(values - level, 0)
    least = max(least, (_QUIETEST * float(np.quantile(signal, 0.9))) ** 2)
    # A coarsely sampled PSF passes every frequency, so its spots leak into any band.
    leak = bands["leak"] * ndimage.maximum_filter(planes, 3, axes=(1, 2))[sound]
    leak = np.square(leak - bands["leak"] * ndimage.minimum_filter(planes, 3, axes=(1, 2))[sound])
    floor, gain = _regress(np.square(filtered(bands["near"])), signal, leak, least)

    variance, dark = floor + gain * signal, values <= np.median(values)

    def power(name: str) -> tuple[float, float]:
        """The least and the most that a band may hold in the dark, over the variance."""
        median = np.median((np.square(filtered(bands[name])) / variance)[dark]) / _MEDIAN_SQUARE
        doubt = 1 + 7 / math.sqrt(np.count_nonzero(bands[name] > 1) / spectrum[0].size * dark.sum())
        return float(median / doubt), float(median * doubt)

    # Whatever the dark pixels hold within the passband is an upper bound on their noise. It is
    # taken for noise as far as the finest frequencies show, by their unequal power, a filter.
    factor = 1.0
    if "passed" in bands:
        low, high = power("passed")
        finest = [power(name) for name in ("rows", "columns", "corner") if name in bands]
        uneven = max((a / (b + 1e-30) for a, _ in finest for _, b in finest), default=1.0)
        factor = min(high, max(1.0, min(math.sqrt(low * high), uneven**2)))
    return Noise(max(factor * floor, least), factor * gain, level)


@lru_cache(maxsize=32)
def _bands(shape: tuple[int, ...], passband: tuple[float, ...]) -> dict[str, Floats]:
    """Filters for the cosine transform. All but "smooth" keep the variance of white noise.

    Their edges are soft, so that what is very bright rings only nearby.
    """
    y, x = np.ix_(*(np.arange(size) / size / 2 for size in shape))
    radius = np.hypot(y / passband[0], x / passband[1])
    ordered = np.sort(radius, axis=None)
    low = min(1.0, ordered[int(0.8 * len(ordered))])
    enough = min(int(np.searchsorted(ordered, 1.1 * low)) + _ENOUGH_FREQUENCIES, len(ordered) - 1)
    high = max(1.4 * low, ordered[enough])

    def past(values: Floats, start: float) -> Floats:
        return np.asarray(np.sin(np.pi / 2 * np.clip(4 * (values / start - 1), 0, 1)) ** 2)

    beyond, fine_y, fine_x = past(radius, 1.0), past(y, 0.33), past(x, 0.33)
    bands = {
        "near": past(radius, low) * (1 - past(radius, high)),
        "passed": past(radius, 0.3) * (1 - past(radius, 0.55)),
        "rows": beyond * fine_y * (1 - past(x, 0.17)),
        "columns": beyond * fine_x * (1 - past(y, 0.17)),
        "corner": beyond * fine_y * fine_x,
    }
    if not bands["near"].any():
        bands["near"] = 1.0 * (radius > 0)
    bands = {
        name: band / np.sqrt(np.square(band).mean())
        for name, band in bands.items()
        if name == "near" or np.square(band).sum() > _ENOUGH_FREQUENCIES / 10
    }
    bell = np.exp(-6 * radius**2)  # much like the PSF's own transfer
    bands |= {"leak": (bands["near"] * bell).sum() / bell.sum(), "smooth": bell}
    return {name: np.asarray(band, np.float32) for name, band in bands.items()}


def _regress(squares: Floats, signal: Floats, leak: Floats, least: float) -> tuple[float, float]:
    """Reweighted least squares of `squares` on ``floor + gain · signal``, with outliers capped.

    A pixel counts for little if the specimen's `leak` may pass its noise.
    """
    darker = signal <= np.median(signal)
    floor = max(float(np.median(squares[darker])) / _MEDIAN_SQUARE, least)
    gain = math.sqrt(floor) / 3  # as if the dark held some ten photons
    for _ in range(8):
        expected = floor + gain * signal
        weights = 1 / np.square(expected + leak * leak / expected)
        capped = np.minimum(squares, _OUTLIER * expected)
        weighted = weights * signal
        n, x, xx = weights.sum(), weighted.sum(), weighted @ signal
        y, xy = weights @ capped, weighted @ capped
        gain = max(0.0, (n * xy - x * y) / (n * xx - x * x)) if n * xx > 1.0001 * x * x else 0.0
        floor = max((y - gain * x) / n, 0.1 * floor, least)
    return float(floor), float(gain)
