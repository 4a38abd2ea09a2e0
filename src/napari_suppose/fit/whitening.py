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

_KNEE = 0.09  # the share of the PSF's greatest power down to which it is evened out


class Whitening:
    """For pixels of one shape.

    It works on cosine series, which end where the PSF passes nothing. So do the steps, on `samples`
    that are no finer than Nyquist's. Sums of squares are the same in all three.
    """

    def __init__(self, psf: PSF, shape: tuple[int, ...]) -> None:
        sizes = [
            (size, min(size, math.ceil(2 * highest * size)))
            for size, highest in zip(shape, passband(psf, rough=True), strict=True)
        ]
        self.samples = tuple(GridAxis((size / n - 1) / 2, size / n, n) for size, n in sizes)
        sigma = [math.sqrt((ticks.spacing**2 - 1) / 2) for ticks in self.samples]
        self.means = smoothing(self.samples, pixel_grid(shape), sigma)
        """Of the pixels that each sample stands for."""
        self.of_pixels = Separable.of(_cosines(size)[:n] for size, n in sizes)
        waves = [_cosines(n) * math.sqrt(size / n) for size, n in sizes]
        self.of_samples = Separable.of(waves)
        self.to_samples = Separable.of(each.T for each in waves)
        frequencies = [np.arange(n) / (2 * size) for size, n in sizes]
        offsets = [np.arange(size) - size // 2 for size in psf.kernel.shape]
        parts = parts_of(psf.kernel.astype(np.float32), offsets, frequencies)
        self.weight = left_over(psf, frequencies)
        """That of each term in the likelihood."""
        power = self.weight * np.sum([np.square(part) for _, part in parts], axis=0)
        most = float(power.max())
        # Pixels that are too coarse for the PSF pass every pattern well, and leave little to do.
        knee = max(_KNEE, math.sqrt(power.flat[power.shape[-1] - 1] / most))
        self.kept, self.most = knee / (knee + (1 - knee) * power / most), knee * most
        """The share of each term that the steps see, and the most power that then passes."""
        gains, unmirrored = (
            flat(self.kept * self.weight)[None],
            np.empty((0, power.size), np.uint32),
        )
        self.filter = Filter(self.of_samples.table, gains, unmirrored, self.to_samples.table)


whitening_for = lru_cache(maxsize=32)(Whitening)


def _cosines(size: int) -> Floats:
    return np.asarray(fft.dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0))
