"""Measures of what a fit leaves unexplained, each net of what noise alone could do."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Mask
from napari_suppose.fit.result import Result
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.model import PSF

_SMOOTHING = 0.45  # in the PSF's sigmas
# On low flanks and in dim places, a background that is slightly off would decide too much.
_LIT = 0.4  # of the brightest place within a PSF's width
_DIMMEST = 0.1  # of the brightest place of all
_BACKGROUND_DOUBT = 0.005  # likewise
_FLANKS = 0.85  # at 1 the curvature is the logarithm's, which flanks show as well as crests do
_DOUBT = 3.3  # standard deviations of the noise that are taken off
_DOUBT_ANYWHERE = 4.0  # and off the largest of many values
_FINEST = np.array([1, -2, 1]) / math.sqrt(6)  # both keep the variance of white noise
_NEXT_FINEST = np.array([1, 0, -2, 0, 1]) / math.sqrt(6)
_ROUGHLY_ONE = 0.7
_LEAST_UNCHECKED = 0.2  # rounding to whole counts can make a much enlarged image's noise look white


class Misfit:
    """The residual of a result, looked at in several ways."""

    def __init__(self, result: Result, model: Floats) -> None:
        self._probe = probe = _probe_for(result.psf)
        self._used = result.used
        self._norm = float(np.linalg.norm(result.psf.kernel))
        self._inner = tuple(slice(rim, -rim) for rim in probe.rim)
        """Where the smoothing does not lean on pixels outside the region."""
        self._signal = model - result.background
        self._residual = np.where(result.used, result.image - model, 0)
        self._soft_signal, self._soft_residual = _filtered(
            np.stack([self._signal, self._residual]), probe.taps
        )
        self._seen = self._soft_signal + self._soft_residual
        # Light that the fit has missed has its shot noise too.
        self._spread = np.sqrt(result.noise.variance(model + np.maximum(self._soft_residual, 0)))
        self._top = max(float(self._seen.max(where=result.used, initial=0)), 1e-300)

    @cached_property
    def sharpness(self) -> float:
        """The curvature of the image's sharpest place, over that of the PSF.

        No sum of PSFs curves more for its height than one PSF does, so this cannot pass 1 unless
        the PSF is too wide. It takes only the background from the fit.
        """
        probe, inner = self._probe, self._inner
        lit = self._lit[inner]
        if not lit.any():
            return 0.0
        around = tuple(slice(rim - 1, 1 - rim or None) for rim in probe.rim)
        curvature = _curvature(self._seen[around], probe.sigma, lit) / probe.curvature
        noise = probe.curvature_noise * self._noise_share * self._spread[inner][lit]
        height = self._seen[inner][lit] + _BACKGROUND_DOUBT * self._top
        doubt = max(_DOUBT_ANYWHERE, math.sqrt(2 * math.log(len(height))) + 0.8)
        return float(((curvature - doubt * noise) / height).max())

    @cached_property
    def lean(self) -> float:
        """How much of the model's own fine detail the residual asks to have once more."""
        detail = self._used * (self._signal - self._soft_signal) / self._spread
        size = math.sqrt(np.square(detail).sum()) + 1e-300
        score = float((detail * self._residual / self._spread).sum()) / size
        return math.copysign(max(0.0, abs(score) - _DOUBT * self._noise_share), score) / size

    @cached_property
    def worst(self) -> float:
        """The largest patch of missing or surplus light, as a share of the brightest place."""
        doubt = _DOUBT_ANYWHERE * self._probe.smoothed_noise * self._spread
        return float((np.abs(self._soft_residual) - doubt)[self._inner].max(initial=0)) / self._top

    @cached_property
    def standing(self) -> float:
        """How far the sources' light typically stands out from the noise, over one PSF's area."""
        light = self._used * self._signal
        return float((light * light / self._spread).sum() / (light.sum() + 1e-300)) / self._norm

    @cached_property
    def bands(self) -> tuple[float, float]:
        """The residual that is constant along rows or columns.

        First as a share of the residual's power, then as a share of the brightest place.
        """
        if self._used.ndim != 2:
            return 0.0, 0.0
        # Bright pixels count for less: a filament along a row leaves a misfit that is no band.
        weights = self._used / (self._spread**2 + (0.1 * self._signal) ** 2)
        weighted = weights * self._residual
        power = float((weighted * self._residual).sum()) + 1e-300
        shares = []
        for axis in range(2):
            banded = float((weighted.sum(axis) ** 2 / (weights.sum(axis) + 1e-300)).sum())
            by_chance = 3 * self._probe.sigma[axis] / self._used.shape[axis]
            shares.append((banded / power - by_chance, math.sqrt(banded / weights.sum())))
        share, height = max(shares)
        return share, height / self._top

    @cached_property
    def _lit(self) -> Mask:
        sizes = [2 * round(FWHM_PER_SIGMA * sigma) + 1 for sigma in self._probe.sigma]
        least = np.maximum(_LIT * ndimage.maximum_filter(self._seen, sizes), _DIMMEST * self._top)
        return np.asarray(self._used & (self._seen > least))

    @cached_property
    def _noise_share(self) -> float:
        """How much of the estimated noise is noise, where the image is lit.

        The noise is measured just beyond what the PSF passes, so detail that is too sharp for the
        PSF is taken for noise. Differences between neighbours are free of that. They understate
        the noise of a resampled image, but the dark pixels tell by how much.
        """
        scores = self._residual / self._spread
        grain = _filtered(scores, (_FINEST,) * scores.ndim)
        if (lit := _mean_square(grain, self._lit)) > _ROUGHLY_ONE:
            return 1.0
        soft = self._soft_residual / (self._spread * self._probe.smoothed_noise)
        dark = self._used & (self._seen < _DIMMEST * self._top)
        share = lit * max(1.0, _mean_square(soft, dark) / _mean_square(grain, dark))
        # A crowded region has no dark pixels. If its noise is white, it was not resampled.
        coarser = _filtered(scores, (_NEXT_FINEST,) * scores.ndim)
        if _mean_square(coarser, self._used) < 2 * _mean_square(grain, self._used):
            share = min(share, max(lit, _LEAST_UNCHECKED))
        return min(1.0, math.sqrt(share))


class _Probe(NamedTuple):
    """A light smoothing, and what the PSF and white noise look like after it."""

    sigma: tuple[float, ...]
    taps: tuple[Floats, ...]
    rim: tuple[int, ...]
    curvature: float
    curvature_noise: float
    smoothed_noise: float


@lru_cache(maxsize=16)
def _probe_for(psf: PSF) -> _Probe:
    sigma = tuple(fwhm / FWHM_PER_SIGMA for fwhm in psf.fwhm)
    widths = [max(_SMOOTHING * s, 0.5) for s in sigma]
    bells = [np.exp(-0.5 * (np.arange(-round(3 * w), round(3 * w) + 1) / w) ** 2) for w in widths]
    taps = tuple(bell / bell.sum() for bell in bells)
    spot = _filtered(np.pad(psf.kernel, 1), taps)
    inner = spot[(slice(1, -1),) * psf.ndim]
    lit = inner > _LIT * inner.max()
    curvature = float((_curvature(spot, sigma, lit) / inner[lit]).max())
    norms = [float(np.linalg.norm(tap)) for tap in taps]
    bend = sigma[0] ** 2 * np.convolve(taps[0], [-1, 2, -1]) / curvature - np.pad(taps[0], 1)
    return _Probe(
        sigma,
        taps,
        tuple(round(2 * width) for width in widths),
        curvature,
        float(np.linalg.norm(bend)) * math.prod(norms[1:]),
        math.prod(norms),
    )


def _filtered(values: Floats, taps: tuple[Floats, ...]) -> Floats:
    """Along the last axes, one for each set of taps."""
    for axis, tap in enumerate(taps, start=-len(taps)):
        values = ndimage.correlate1d(values, tap, axis, mode="nearest")
    return values


def _curvature(values: Floats, sigma: tuple[float, ...], where: Mask) -> Floats:
    """How much the values curve downwards, per sigma², in the direction in which they do most.

    `where` picks from the values less a rim of one pixel.
    """
    flat, at = values.ravel(), np.flatnonzero(np.pad(where, 1))
    steps = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
    middle = flat[at]
    slopes, bends = [], []
    for step, width in zip(steps, sigma, strict=True):
        before, after = flat[at - step], flat[at + step]
        slopes.append((after - before) * (width / 2))
        bends.append((2 * middle - before - after) * width**2 + _FLANKS * slopes[-1] ** 2 / middle)
    if values.ndim == 1:
        return np.asarray(bends[0])
    down, up = at + steps[0], at - steps[0]
    twist = (flat[down - 1] + flat[up + 1] - flat[down + 1] - flat[up - 1]) * math.prod(sigma) / 4
    twist += _FLANKS * slopes[0] * slopes[1] / middle
    return np.asarray((bends[0] + bends[1]) / 2 + np.hypot((bends[0] - bends[1]) / 2, twist))


def _mean_square(values: Floats, where: Mask) -> float:
    """Drawn towards 1 if there are few values."""
    chosen = values[where]
    return float(np.square(chosen).sum() + 2) / (len(chosen) + 2)
