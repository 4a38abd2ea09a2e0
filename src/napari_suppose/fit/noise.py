"""The noise of an image, measured at the frequencies just beyond those that the PSF passes.

Differences between neighbouring pixels would do for raw images, but find almost no noise in one
that has been resampled.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from napari_suppose.arrays import Floats, Mask
from napari_suppose.camera.noise import Noise
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.jit import compiled
from napari_suppose.psf.model import PSF

_PASSED = 0.004  # of the PSF's response at zero frequency
_CUTOFF_RANGE = (3.0, 5.0)  # in radians per sigma; a lens passes nothing beyond 2.7
_ENOUGH_FREQUENCIES = 400
_QUIETEST = 5e-4  # of the image's range: even a simulation without noise is fitted no closer
_OUTLIER = 12.0  # in variances
_UNSTEADY = 0.06  # of the variance: what the noise of the smoothed image may move it by


def smoothed(image: Floats, psf: PSF) -> Floats:
    return np.asarray(ndimage.gaussian_filter(image, [0.25 * f for f in psf.fwhm], truncate=3))


def left_by_smoothing(psf: PSF) -> float:
    """What `smoothed` leaves of a noise of 1."""
    return min(1.0, math.prod(0.886 * fwhm for fwhm in psf.fwhm) ** -0.5)


def has_few_photons(noise: Noise, psf: PSF) -> bool:
    """Whether a variance that is read off the smoothed image would follow that image's noise."""
    return noise.gain * left_by_smoothing(psf) > _UNSTEADY * math.sqrt(noise.floor)


def steadied(smooth: Floats, noise: Noise, psf: PSF) -> Floats:
    """The smoothed image, evened out wherever its grain is only noise.

    Weights that follow the noise count its troughs for more than its crests. The background then
    comes out too low, and a sheet of false sources makes up for it.
    """
    coarse = ndimage.gaussian_filter(smooth, psf.fwhm, truncate=2)
    grain = smooth - coarse
    scores = np.square(grain) / (noise.variance(coarse) * (4 * left_by_smoothing(psf)) ** 2)
    return np.asarray(smooth - grain / (1 + scores * scores))


def estimate_noise(image: Floats, smooth: Floats, sound: Mask, psf: PSF) -> Noise:
    """Fit the variance, over the `sound` pixels, as a function of the `smooth` image."""
    band = _band(psf, image.shape)
    spectrum = fft.dctn(image, norm="ortho")
    squares = fft.idctn(spectrum * band, norm="ortho", overwrite_x=True)[sound] ** 2
    values = smooth[sound]
    level = float(np.partition(values, len(values) // 10)[len(values) // 10])
    quietest = max(_QUIETEST * float(image.max() - image.min()), 1e-7) ** 2
    floor, gain = _regress(squares, np.maximum(values - level, 0), quietest)
    return Noise(floor, gain, level)


@lru_cache(maxsize=32)
def _band(psf: PSF, shape: tuple[int, ...]) -> Floats:
    """A filter for the image's cosine transform that keeps the variance of white noise."""
    radius = _radii([np.pi * np.arange(size) / size for size in shape], psf)
    ordered = np.sort(radius, axis=None)
    # A coarsely sampled PSF passes nearly everything, and the highest frequencies must do.
    low = min(_cutoff(psf), ordered[int(0.85 * len(ordered))])
    enough = min(int(np.searchsorted(ordered, low)) + _ENOUGH_FREQUENCIES, len(ordered) - 1)
    band = (radius >= low) & (radius <= max(1.4 * low, ordered[enough]))
    return np.asarray(band / np.sqrt(band.mean()), dtype=np.float32)


def _radii(frequencies: list[Floats], psf: PSF) -> Floats:
    scaled = [f * fwhm / FWHM_PER_SIGMA for f, fwhm in zip(frequencies, psf.fwhm, strict=True)]
    return np.asarray(np.sqrt(sum(f**2 for f in np.ix_(*scaled))))


@lru_cache(maxsize=16)
def _cutoff(psf: PSF) -> float:
    shape = [2 * size for size in psf.kernel.shape]
    passed = np.abs(fft.fftn(psf.kernel, shape)) > _PASSED
    radius = _radii([2 * np.pi * fft.fftfreq(size) for size in shape], psf)
    return float(np.clip(radius[passed].max(), *_CUTOFF_RANGE))


@compiled
def _regress(squares: Floats, signal: Floats, quietest: float) -> tuple[float, float]:
    """Reweighted least squares of `squares` on `floor + gain · signal`, outliers capped."""
    floor, gain = max(squares.mean(), quietest), 0.0
    for _ in range(6):
        n = x = xx = y = xy = 0.0
        for i in range(len(squares)):
            expected = floor + gain * signal[i]
            weight, square = 1 / expected**2, min(squares[i], _OUTLIER * expected)
            n, x, xx = n + weight, x + weight * signal[i], xx + weight * signal[i] ** 2
            y, xy = y + weight * square, xy + weight * square * signal[i]
        gain = max(0.0, (n * xy - x * y) / (n * xx - x * x)) if n * xx > 1.0001 * x * x else 0.0
        floor = max((y - gain * x) / n, 0.1 * floor, quietest)
    return floor, gain
