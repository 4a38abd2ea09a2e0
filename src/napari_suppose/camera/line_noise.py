"""The noise of a spectrum, from a single exposure.

A range holds too few samples to show its noise at high frequencies, as an image does, and narrow
lines reach those frequencies themselves.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
import scipy  # its optimize module is slow to load, and so loads when first used
from scipy import ndimage, special

from napari_suppose.arrays import Floats
from napari_suppose.camera.noise import Noise

_CONTEXT = 150  # samples on each side of the range that share its noise
_QUIET_SHARE = 0.35  # lines may cover the rest
_QUIETEST = 1e-4  # of the range of counts: even a simulation without noise is fitted no closer
_REACH = 8  # in FWHM, around the brightest line
_ENOUGH_FREEDOM = 6
_OUTLIER = 9.0  # in variances
_NOISIEST_READOUT = 40  # in electrons: light has at least the shot noise that this implies
_CAUTION = 0.75  # so few samples give the gain only roughly, and too low a one invents lines


class Response(Protocol):
    """What is needed here of a spectrometer's PSF."""

    @property
    def fwhm(self) -> tuple[float, ...]: ...

    @property
    def error(self) -> float: ...

    def sample(self, *axes: Floats) -> Floats: ...


def noise_of(counts: Floats, psf: Response, roi: tuple[slice]) -> Noise:
    """Estimate a spectrum's noise: its floor between the lines, its gain from the residual."""
    start, stop, _ = roi[0].indices(len(counts))
    context = counts[max(start - _CONTEXT, 0) : stop + _CONTEXT]
    known = counts[roi][np.isfinite(counts[roi])]
    level, quietest = float(np.quantile(known, 0.1)), max(_QUIETEST * float(np.ptp(known)), 1e-100)
    # Exports are often smoothed, which hides noise from neighbouring samples.
    sigma = max(quietest, *(_roughness(context, lag) for lag in (1, 2, 3)))
    model, squares, free = _unexplained(counts[roi] - level, psf, sigma)
    if free.sum() >= _ENOUGH_FREEDOM:
        # Where lines leave no gaps, the roughness is theirs.
        sigma = max(min(sigma, math.sqrt(2 * squares.sum() / free.sum())), quietest)
    # What a real line's shape adds to the residual is no shot noise, and no photon outweighs
    # the readout noise by much, unless the detector counts them one by one.
    step = np.diff(np.unique(known)).min(initial=np.ptp(known))
    least, most = sigma / _NOISIEST_READOUT, max(2 * sigma, step)
    # Part of the response's error is absorbed by the lines; half of it is taken to be left.
    explained, lit = sigma**2 + (0.5 * psf.error * model) ** 2, model > 0.1 * model.max()

    def excess(gain: float) -> float:
        chi2 = np.minimum(squares / (explained + gain * model), _OUTLIER)
        return float(chi2[lit].sum() - _CAUTION * free[lit].sum())

    if free[lit].sum() < 1 or excess(least) <= 0:
        return Noise(sigma**2, least, level)
    gain = (
        most if excess(most) >= 0 else scipy.optimize.brentq(excess, least, most, xtol=1e-3 * least)
    )
    return Noise(sigma**2, float(gain), level)


def _roughness(counts: Floats, lag: int) -> float:
    bends = abs(counts[: -2 * lag] - 2 * counts[lag:-lag] + counts[2 * lag :])
    bends = bends[np.isfinite(bends)]
    if not len(bends):
        return 0.0
    # Whole counts with little noise tie often, yet they were rounded.
    quiet = np.quantile(bends, _QUIET_SHARE) or bends[bends > 0].min(initial=np.ptp(bends)) / 2
    return float(quiet / special.ndtri((1 + _QUIET_SHARE) / 2) / math.sqrt(6))


def _unexplained(light: Floats, psf: Response, sigma: float) -> tuple[Floats, Floats, Floats]:
    """Fit as many lines as help, around the brightest one.

    Per sample there: the model, the squared residual, and its share of the degrees of freedom.
    """
    fwhm, samples = psf.fwhm[0], np.flatnonzero(np.isfinite(light))
    peak = samples[ndimage.median_filter(light[samples], 3).argmax()]
    samples = samples[abs(samples - peak) <= _REACH * fwhm]
    # A background that could be negative would let the lines follow the noise itself.
    light = light[samples] + 2 * sigma
    offsets = samples[:, None] - np.arange(samples[0] - fwhm, samples[-1] + fwhm, fwhm / 10)
    design = np.c_[psf.sample(offsets.ravel()).reshape(offsets.shape), np.ones(len(samples))]
    height = max(float(light.max()), sigma)
    weights = 1 / np.sqrt(0.05 + np.maximum(light / height, 0))
    design *= weights[:, None]
    amounts = scipy.optimize.nnls(design, light / height * weights, maxiter=10_000)[0]
    model = height * (design @ amounts) / weights
    free = 1 - (np.linalg.qr(design[:, amounts > 0])[0] ** 2).sum(axis=1)
    return model, (light - model) ** 2, free
