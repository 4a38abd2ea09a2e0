"""The noise of a single exposure.

A range holds too few samples to show its noise at high frequencies, as an image does, and narrow
lines reach those frequencies themselves.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, optimize, stats

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Noise
from napari_suppose.psf.model import PSF

_CONTEXT = 150  # samples on each side of the range that share its noise
_QUIET_SHARE = 0.35  # lines may cover the rest
_QUIETEST = 1e-4  # of the range of counts: even a simulation without noise is fitted no closer
_REACH = 8  # in FWHM, around the brightest line
_OUTLIER = 9.0  # in variances
_NOISIEST_READOUT = 40  # in electrons: light has at least the shot noise that this implies
_CAUTION = 0.75  # so few samples give the gain only roughly, and too low a one invents lines


def noise_of(counts: Floats, psf: PSF, roi: tuple[slice]) -> Noise:
    """The floor from the gaps between lines, and the gain from what no lines can explain."""
    start, stop, _ = roi[0].indices(len(counts))
    context = counts[max(start - _CONTEXT, 0) : stop + _CONTEXT]
    known = counts[roi][np.isfinite(counts[roi])]
    # Exports are often smoothed, which hides noise from neighbouring samples.
    sigma = max(_roughness(context, lag) for lag in (1, 2, 3))
    floor = max(sigma, _QUIETEST * float(np.ptp(known)), 1e-100) ** 2
    level = float(np.quantile(known, 0.1))
    # What a real line's shape adds to the residual is no shot noise, and no photon outweighs
    # the readout noise by much, unless the detector counts them one by one.
    step = np.diff(np.unique(known)).min(initial=np.ptp(known))
    least, most = math.sqrt(floor) / _NOISIEST_READOUT, max(2 * math.sqrt(floor), step)
    return Noise(floor, float(np.clip(_gain(counts[roi] - level, psf, floor), least, most)), level)


def _roughness(counts: Floats, lag: int) -> float:
    bends = abs(counts[: -2 * lag] - 2 * counts[lag:-lag] + counts[2 * lag :])
    bends = bends[np.isfinite(bends)]
    if not len(bends):
        return 0.0
    # Whole counts with little noise tie often, yet they were rounded.
    quiet = np.quantile(bends, _QUIET_SHARE) or bends[bends > 0].min(initial=np.ptp(bends)) / 2
    return float(quiet / stats.halfnorm.ppf(_QUIET_SHARE) / math.sqrt(6))


def _gain(light: Floats, psf: PSF, floor: float) -> float:
    """Fit as many lines as help around the brightest, and ask what gain explains the residual."""
    fwhm = psf.fwhm[0]
    peak = int(ndimage.median_filter(np.nan_to_num(light), 3).argmax())
    samples = np.flatnonzero(
        np.isfinite(light) & (abs(np.arange(len(light)) - peak) <= _REACH * fwhm)
    )
    if len(samples) < 5:
        return 0.0
    # A background that could be negative would let the lines follow the noise itself.
    light = light[samples] + 2 * math.sqrt(floor)
    offsets = samples[:, None] - np.arange(samples[0] - fwhm, samples[-1] + fwhm, fwhm / 10)
    ones = np.ones((len(samples), 1))
    design = np.hstack([psf.sample(offsets.ravel()).reshape(offsets.shape), ones])
    height = max(float(light.max()), math.sqrt(floor))
    weights = 1 / np.sqrt(0.05 + np.maximum(light / height, 0))
    amounts = optimize.nnls(design * weights[:, None], light / height * weights, maxiter=10_000)[0]
    model = np.maximum(height * design @ amounts, 0)
    squares, lit = (light - height * design @ amounts) ** 2, model > 0.1 * model.max()
    # Each sample's share of the freedom that the fit has left.
    free = 1 - (np.linalg.qr(design[:, amounts > 0] * weights[:, None])[0] ** 2).sum(axis=1)
    # Part of the response's error is absorbed by the lines; half of it is taken to be left.
    known = floor + (0.5 * psf.error * model) ** 2

    def excess(gain: float) -> float:
        chi2 = np.minimum(squares / (known + gain * model), _OUTLIER)
        return float(chi2[lit].sum() - _CAUTION * free[lit].sum())

    if free[lit].sum() < 1 or excess(0) <= 0:
        return 0.0
    return float(optimize.brentq(excess, 0, height, rtol=1e-3)) if excess(height) < 0 else height
