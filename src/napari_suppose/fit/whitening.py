"""The descent's preconditioner: a filter that evens out what the PSF passes.

A PSF passes coarse patterns hundreds of times as well as fine ones, and the coarse ones would set
the length of every step. So the steps see the residual through a filter that turns them down. What
it holds back is carried into the next round, as in the method of multipliers, so the fit still
heads for the least of the objective.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import left_over
from napari_suppose.fit.forward import parts_of, passband
from napari_suppose.fit.grid import GridAxis, pixel_grid, smoothing
from napari_suppose.fit.kernels.products import Filter
from napari_suppose.fit.separable import Separable, flat
from napari_suppose.psf.model import PSF

_SURROUND = 1.3  # in FWHM: the sigma of the surroundings that a spot is held against


class Whitening:
    """The preconditioner for pixels of one shape.

    It works on cosine series, which end where the PSF passes nothing. So do the steps, on `samples`
    that are no finer than Nyquist's. Sums of squares are the same in all three.
    """

    def __init__(self, psf: PSF, shape: tuple[int, ...]) -> None:
        sizes = [
            (size, min(size, math.ceil(2 * highest * size)))
            for size, highest in zip(shape, passband(psf, rough=True), strict=True)
        ]
        self.samples = tuple(GridAxis((size / n - 1) / 2, size / n, n) for size, n in sizes)
        sigma = [math.sqrt((along.spacing**2 - 1) / 2) for along in self.samples]
        self.means = smoothing(self.samples, pixel_grid(shape), sigma)
        """The means of the pixels that each sample stands for."""
        self.of_pixels = Separable.of(_cosines(size)[:n] for size, n in sizes)
        waves = [_cosines(n) * math.sqrt(size / n) for size, n in sizes]
        self.of_samples = Separable.of(waves)
        self.to_samples = Separable.of(each.T for each in waves)
        frequencies = [np.arange(n) / (2 * size) for size, n in sizes]
        offsets = [np.arange(size) - size // 2 for size in psf.kernel.shape]
        parts = parts_of(psf.kernel.astype(np.float32), offsets, frequencies)
        self.weight = left_over(psf, frequencies)
        """The weight of each term in the likelihood."""
        self._power = self.weight * np.sum([np.square(part) for _, part in parts], axis=0)
        radii = np.ix_(*(np.square(f * w) for f, w in zip(frequencies, psf.fwhm, strict=True)))
        # Taking the surroundings away twice leaves nothing of a haze that curves.
        band = np.sqrt(self._power) * np.expm1(-2 * (np.pi * _SURROUND) ** 2 * sum(radii)) ** 2
        self._band = np.asarray(band, np.float32)
        self._scatter = np.sqrt(Separable.of(np.square(each.T) for each in waves)(band * band))

    def filter_for(self, knee: float) -> tuple[Floats, float, Filter]:
        """Even out the PSF's power down to the share `knee` of its greatest.

        It returns the share of each term that the steps then see, the most power that passes, and
        the filter on the samples.
        """
        power, most = self._power, float(self._power.max())
        # Pixels that are too coarse for the PSF pass every pattern well, and leave little to do.
        knee = max(knee, math.sqrt(power.flat[power.shape[-1] - 1] / most))
        kept = knee / (knee + (1 - knee) / most * power)
        gains, unmirrored = flat(kept * self.weight)[None], np.empty((0, power.size), np.uint32)
        into, back = self.of_samples.table, self.to_samples.table
        return kept, knee * most, Filter(into, gains, unmirrored, back)

    def significance(self, scores: Floats) -> Floats:
        """Return how far a spot on each sample stands above its surroundings, in deviations.

        It is a matched filter for the PSF. `scores` are pixels whose noise has a variance of 1.
        """
        passed = self.to_samples(self._band * self.of_pixels(scores))
        return np.asarray(passed / (self._scatter + 1e-12))


whitening_for = lru_cache(maxsize=64)(Whitening)


def _cosines(size: int) -> Floats:
    return np.asarray(fft.dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0))
