"""The resolution of a result, found by simulating a specimen like it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import ndimage, optimize, signal

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.camera.noise import Noise
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.light import image_of
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Background
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.geometry.region import Region, Roi
from napari_suppose.psf.model import PSF
from napari_suppose.render.sharpness import (
    RAYLEIGH_DIP,
    central_psf,
    smoothing_width,
    typical_light,
)

_GAPS = (0.25, 3.0)  # the range that is searched, in FWHM
_LINE_LENGTH = 16.0  # in FWHM: they leave the field, as their ends would help to tell them apart
_SAMPLED_SOURCES = 2**13
_FIELD, _DEPTH = 7.0, 4.0  # in FWHM, beside the gap
_FINEST_FWHM = 4.0  # finer sampling is simulated as if binned: as much light in fewer pixels


@dataclass(frozen=True)
class _Effort:
    """How many simulated pairs decide on one gap, and how many gaps are tried."""

    trials: int
    most_missed: int
    """This is under 2 in 10, because the search keeps whichever gap was luckiest."""
    most_split: int
    halvings: int


_IN_A_PLANE = _Effort(trials=20, most_missed=3, most_split=2, halvings=6)
_IN_A_VOLUME = _Effort(trials=6, most_missed=1, most_split=0, halvings=5)


@dataclass(frozen=True)
class Resolution:
    """A result's resolution beside its image's, in pixels, and along z in planes."""

    gap: float
    """The smallest gap that is told apart; infinite if none up to three PSF widths is."""
    as_taken: float
    """The PSF's FWHM."""
    brightness: float
    """The peak of the simulated lines above the background, in counts."""
    axial_gap: float | None = None
    """In a volume, `gap` for one line above another."""
    axial_as_taken: float | None = None


def measure_resolution(array: Sliceable, psf: PSF, roi: Roi = None) -> float:
    """Return the smallest gap, in pixels, at which two parallel lines come out as two in a region.

    Pairs of long lines with the region's brightness, background and noise are blurred by a PSF that
    is off by `psf.error`, reconstructed with the default settings, and smoothed as the region's
    `picture` is. At the gap returned, at least 8 pairs in 10 come out as two, and a single line
    does not.

    Parameters
    ----------
    array, psf, roi
        As for `deconvolve`.

    Returns
    -------
    float
        The gap; of a volume the lateral one, while `resolution_of` gives both. It is infinite if
        there is no signal, or too little to tell lines three PSF widths apart.

    Examples
    --------
    >>> gap_nm = 65 * measure_resolution(image, psf)
    """
    conditions = _Conditions.of(deconvolve(array, psf, roi))
    return math.inf if conditions is None else _smallest_gap(conditions, axial=False)


def resolution_of(
    result: Result,
    progress: Callable[[float], object] | None = None,
    cancel: threading.Event | None = None,
) -> Resolution | None:
    """Measure the resolution of a finished fit as `measure_resolution` does, and along z too.

    Parameters
    ----------
    result : Result
        The fit of a spectrum, a plane or a volume.
    progress : callable, optional
        Called with the share of the work that is done.
    cancel : threading.Event, optional
        Setting it stops the work.

    Returns
    -------
    Resolution or None
        None if it is cancelled.

    Examples
    --------
    >>> found = resolution_of(result)
    >>> found.as_taken / found.gap
    """
    fwhm, conditions = central_psf(result).fwhm, _Conditions.of(result)
    gaps = [math.inf] * (2 if len(fwhm) == 3 else 1)

    def report(done: int, share: float) -> None:
        if progress is not None:
            progress((done + share) / len(gaps))

    if conditions is not None:
        gaps = [
            _smallest_gap(conditions, i == 1, partial(report, i), cancel) for i in range(len(gaps))
        ]
    if cancel is not None and cancel.is_set():
        return None
    brightness = 0.0 if conditions is None else conditions.brightness
    axial = (gaps[1], fwhm[0]) if len(gaps) == 2 else (None, None)
    return Resolution(gaps[0], float(np.mean(fwhm[-2:])), brightness, *axial)


def _smallest_gap(
    conditions: _Conditions,
    axial: bool,
    progress: Callable[[float], object] | None = None,
    cancel: threading.Event | None = None,
) -> float:
    """Find the smallest gap that is told apart by bisection, in the image's pixels or planes."""
    effort = _IN_A_VOLUME if conditions.psf.ndim == 3 else _IN_A_PLANE
    axes = slice(1) if axial else slice(-2, None)
    smoothing = float(conditions.smoothing[axes].mean())
    reconstruct = cache(partial(conditions.reconstruct, axial))

    def holds(gap: float) -> bool:
        missed = split = 0
        for trial in range(effort.trials):
            if cancel is not None and cancel.is_set():
                return False
            missed += not told_apart(reconstruct(gap, trial), gap, smoothing)
            split += _separation(reconstruct(0.0, trial), gap, smoothing) >= gap / 2
            if missed > effort.most_missed or split > effort.most_split:
                return False
            if 2 * (trial + 1) == effort.trials and not missed + split:
                break  # a flawless first half is rarer by luck than a pass of the whole test
        return True

    low, high = (share * float(np.mean(conditions.psf.fwhm[axes])) for share in _GAPS)
    if axial:
        high = min(high, conditions.planes - 1)
    found = math.inf
    for halving in range(effort.halvings):
        gap = math.sqrt(low * high)
        if low < high and holds(gap):
            found = high = gap
        else:
            low = gap
        if progress is not None:
            progress((halving + 1) / effort.halvings)
    return found * float(conditions.binning[axes].mean())


def told_apart(across: Floats, gap: float, smoothing: float = 0.0) -> bool:
    """Return whether sources at these signed distances from the middle of a pair show two lines.

    Drawn with a FWHM of `smoothing`, they must form two peaks, between a half and one and a half
    of the gap apart, with a valley as deep as Rayleigh's criterion asks.
    """
    return gap / 2 <= _separation(across, gap, smoothing) <= 3 * gap / 2


def _separation(across: Floats, gap: float, smoothing: float) -> float:
    """Return the distance between the two highest peaks that a valley parts, or else 0."""
    bins = 80
    counts = np.histogram(across / gap, bins, (-2, 2))[0]
    sigma = max(smoothing / FWHM_PER_SIGMA / gap, 1 / 6)  # in gaps
    profile = ndimage.gaussian_filter1d(counts.astype(float), sigma * bins / 4)
    tops, found = signal.find_peaks(profile, height=profile.max() / 3, prominence=0)
    tops = tops[found["prominences"] >= (1 - RAYLEIGH_DIP) * profile[tops]]
    if len(tops) < 2:
        return 0.0
    first, second = tops[np.argsort(profile[tops])[-2:]]
    return float(abs(first - second) * 4 * gap / bins)


@dataclass(frozen=True, eq=False)
class _Conditions:
    """How a region was imaged, in voxels that are, per axis, `binning` times its own."""

    psf: PSF
    true_psfs: tuple[PSF, PSF]
    brightness: float
    background: float
    background_kind: Background
    noise: Noise
    binning: Floats
    smoothing: Floats
    planes: int
    """The depth of a volume, which a simulated stack does not exceed."""

    @classmethod
    def of(cls, result: Result) -> _Conditions | None:
        light, psf, noise = typical_light(result), central_psf(result), result.noise
        if not light.brightness > 0:
            return None
        lateral = psf.fwhm[-2:]
        widths = [*psf.fwhm[:-2], *[min(lateral)] * len(lateral)]
        binning = np.maximum(np.divide(widths, _FINEST_FWHM), 1.0)
        if (averaged := float(binning.prod())) > 1:
            psf = PSF(psf.profile.stretched(tuple(1 / binning)), psf.error)
        return cls(
            psf,
            (_off_by_its_error(psf, 2.0), _off_by_its_error(psf, 0.5)),
            light.brightness,
            light.background,
            result.background_kind,
            replace(noise, floor=noise.floor / averaged, gain=noise.gain / averaged),
            binning,
            smoothing_width(result) / binning,
            math.ceil(result.region.shape[0] / binning[0]),
        )

    def reconstruct(self, axial: bool, gap: float, trial: int) -> Floats:
        """Fit an image of two lines, and return each source's signed distance from their middle."""
        # A trial keeps its angle at every gap, so that success changes with the gap alone.
        rng = np.random.default_rng(trial)
        ndim, width = self.psf.ndim, max(self.psf.fwhm[-2:])
        shape = [math.ceil(_FIELD * width + gap * (not axial))] * ndim
        if ndim == 3:
            shape[0] = min(math.ceil(_DEPTH * self.psf.fwhm[0] + gap * axial), self.planes)
        middle = np.subtract(shape, 1) / 2 + rng.uniform(-0.5, 0.5, ndim)
        if ndim == 1:
            across, line = np.ones(1), np.zeros((1, 1))
        else:
            angle = math.pi * (trial + rng.random()) * 0.618
            cos, sin = math.cos(angle), math.sin(angle)
            across = np.array([1.0, 0.0, 0.0] if axial else [0.0, cos, sin])[-ndim:]
            steps = np.linspace(-0.5, 0.5, 101) * _LINE_LENGTH * width
            line = np.outer(steps, [0.0, -sin, cos][-ndim:])
        truth = np.vstack([middle + line + side * gap / 2 * across for side in (-1, 1)])
        light = image_of(truth, self.true_psfs[trial % 2], Region((0,) * ndim, tuple(shape)))
        clean = self.background + light * (self.brightness / light.max())
        image = clean + rng.normal(size=clean.shape) * np.sqrt(self.noise.variance(clean))
        fit = deconvolve(
            image, self.psf, background=self.background_kind, noise=self.noise, workers=1
        )
        return np.asarray((fit.sample_positions(_SAMPLED_SOURCES) - middle) @ across)


def _off_by_its_error(psf: PSF, furthest: float) -> PSF:
    """Return the PSF, stretched towards this factor until it differs from itself by its own error.

    Of all errors of one size, a wrong width is the one that most readily splits or merges lines.
    """
    grid = np.ix_(*(np.arange(-r, r + 1.0) for r in psf.radius))

    def excess(factor: float) -> float:
        other = psf.profile.stretched(factor)(*grid)
        change = np.linalg.norm(other / other.sum() - psf.kernel) / np.linalg.norm(psf.kernel)
        return float(change) - psf.error

    if excess(1.0) >= 0:
        return psf
    factor = furthest if excess(furthest) <= 0 else optimize.brentq(excess, 1, furthest, xtol=1e-3)
    return PSF(psf.profile.stretched(max(factor, 1.01 / min(psf.fwhm))))
