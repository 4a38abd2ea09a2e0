"""The resolution of a result, found by simulating a specimen like it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage, optimize, signal

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.camera.noise import Noise
from napari_suppose.fit.blur import blur
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Background
from napari_suppose.geometry.region import Region, Roi
from napari_suppose.psf.model import PSF

TRIALS = 20
# 8 in 10 would be 16. The search keeps whichever gap was luckiest, so it asks for one more.
_LEAST_TOLD_APART = 17
_MOST_FALSE_SPLITS = 2
_RAYLEIGH_DIP = 0.735  # the valley between two lines, relative to the lower of them
_GAPS = (0.15, 3.0)  # the range that is searched, in FWHM
_HALVINGS = 7
_LINE_LENGTH = 3.0  # in FWHM, as in the published example
_FIELD = 7.5  # in FWHM, beside the gap
_FINEST_FWHM = 5.0  # finer sampling is simulated as if binned: as much light in fewer pixels


@dataclass(frozen=True)
class Resolution:
    """In pixels of the image."""

    gap: float
    """The smallest gap that is told apart; infinite if none up to three PSF widths is."""
    as_taken: float
    """The PSF's FWHM."""
    brightness: float
    """The peak of the simulated lines above the background, in counts."""


def measure_resolution(array: Sliceable, psf: PSF, roi: Roi = None) -> float:
    """The smallest gap, in pixels, at which two parallel lines come out as two in this region.

    Pairs of lines (in a spectrum, two lines) with the region's brightness, background and noise
    are blurred by a PSF that is off by `psf.error`, and reconstructed with the default settings.
    At the gap returned, at least 8 pairs in 10 come out as two, and a single line does not.
    It is infinite if there is no signal, or too little to tell lines three PSF widths apart.
    """
    resolution = resolution_of(deconvolve(array, psf, roi))
    assert resolution is not None
    return resolution.gap


def resolution_of(
    result: Result,
    progress: Callable[[float], object] | None = None,
    cancel: threading.Event | None = None,
) -> Resolution | None:
    """`measure_resolution` for a finished fit; None if it is cancelled."""
    fwhm = float(np.mean(result.psf.fwhm))
    conditions = _Conditions.of(result.at_detail(result.automatic_detail))
    if conditions is None:
        return Resolution(math.inf, fwhm, 0.0)
    reconstruct = cache(conditions.reconstruct)

    def holds(gap: float) -> bool:
        missed = split = 0
        for trial in range(TRIALS):
            if cancel is not None and cancel.is_set():
                return False
            missed += not told_apart(reconstruct(gap, trial), gap)
            split += _separation(reconstruct(0.0, trial), gap) >= gap / 2
            if missed > TRIALS - _LEAST_TOLD_APART or split > _MOST_FALSE_SPLITS:
                return False
        return True

    low, high = (share * float(np.mean(conditions.psf.fwhm)) for share in _GAPS)
    found = math.inf
    for halving in range(_HALVINGS):
        gap = math.sqrt(low * high)
        if holds(gap):
            found = high = gap
        else:
            low = gap
        if progress is not None:
            progress((halving + 1) / _HALVINGS)
    if cancel is not None and cancel.is_set():
        return None
    return Resolution(found * conditions.binning, fwhm, conditions.brightness)


def told_apart(across: Floats, gap: float) -> bool:
    """Whether sources at these signed distances from the middle of a pair show two lines.

    They must form two peaks, between a half and one and a half of the gap apart, with a valley as
    deep as Rayleigh's criterion asks.
    """
    return gap / 2 <= _separation(across, gap) <= 3 * gap / 2


def _separation(across: Floats, gap: float) -> float:
    """The distance between the two highest peaks that a valley parts; 0 if there are not two."""
    bins = 80
    counts = np.histogram(across / gap, bins, (-2, 2))[0]
    profile = ndimage.gaussian_filter1d(counts.astype(float), bins / 4 / 6)  # a sixth of the gap
    tops, found = signal.find_peaks(profile, height=profile.max() / 3, prominence=0)
    tops = tops[found["prominences"] >= (1 - _RAYLEIGH_DIP) * profile[tops]]
    if len(tops) < 2:
        return 0.0
    first, second = tops[np.argsort(profile[tops])[-2:]]
    return float(abs(first - second) * 4 * gap / bins)


@dataclass(frozen=True)
class _Conditions:
    """How a region was imaged, in pixels `binning` times as large as its own."""

    psf: PSF
    true_psfs: tuple[PSF, PSF]
    brightness: float
    background: float
    background_kind: Background
    noise: Noise
    binning: float

    @classmethod
    def of(cls, result: Result) -> _Conditions | None:
        if result.n_sources == 0:
            return None
        # The median over the sources is the brightness where most of the light is.
        pixels = np.floor(result.positions + 0.5).astype(np.intp) - result.region.start
        under = tuple(np.clip(pixels, 0, np.subtract(result.region.shape, 1)).T)
        background = result.background[under]
        brightness = float(np.median(result.model[under] - background))
        if not brightness > 0:
            return None
        binning = max(1.0, min(result.psf.fwhm) / _FINEST_FWHM)
        psf = result.psf
        if binning > 1:
            psf = PSF(psf.profile.stretched(1 / binning), psf.error)
        averaged = binning**psf.ndim
        noise = result.noise
        return cls(
            psf,
            (_off_by_its_error(psf, 2.0), _off_by_its_error(psf, 0.5)),
            brightness,
            float(np.median(background)),
            result.background_kind,
            replace(noise, floor=noise.floor / averaged, gain=noise.gain / averaged),
            binning,
        )

    def reconstruct(self, gap: float, trial: int) -> Floats:
        """Image a pair of lines and fit it: how far to either side of its middle each source is."""
        # A trial keeps its angle at every gap, so that success changes with the gap alone.
        rng = np.random.default_rng(trial)
        ndim, width = self.psf.ndim, max(self.psf.fwhm)
        size = math.ceil(_FIELD * width + gap)
        middle = (size - 1) / 2 + rng.uniform(-0.5, 0.5, ndim)
        if ndim == 1:
            across, line = np.ones(1), np.zeros((1, 1))
        else:
            angle = math.pi * (trial + rng.random()) * 0.618
            across = np.array([math.cos(angle), math.sin(angle)])
            steps = np.linspace(-0.5, 0.5, 41) * _LINE_LENGTH * width
            line = np.outer(steps, [-across[1], across[0]])
        truth = np.vstack([middle + line + side * gap / 2 * across for side in (-1, 1)])
        light = blur(truth, self.true_psfs[trial % 2], Region((0,) * ndim, (size,) * ndim))
        clean = self.background + light * (self.brightness / light.max())
        image = clean + rng.normal(size=clean.shape) * np.sqrt(self.noise.variance(clean))
        fit = deconvolve(
            image, self.psf, background=self.background_kind, noise=self.noise, workers=1
        )
        return np.asarray((fit.positions - middle) @ across)


def _off_by_its_error(psf: PSF, furthest: float) -> PSF:
    """The PSF stretched towards this factor until it differs from itself by its own error.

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
