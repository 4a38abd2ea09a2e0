"""Glow: light in a stack that is smooth across each plane, and that no source in it explains.

It comes from above, below and beside the stack, from wings of the PSF that differ from the model's,
and from planes that flicker. The likelihood of a stack therefore gives little weight to the part
of the residual that is smooth across a plane. That part would otherwise also set the length of the
steps: a widefield PSF passes it ten times as well as any detail.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft

from napari_suppose.arrays import Floats, Mask
from napari_suppose.fit.grid import AxisMap, Separable, bell_matrix, coarser, pixel_grid, smoothing
from napari_suppose.fit.likelihood import widths_of
from napari_suppose.psf.model import PSF

_SIGMA, _SHARE = 1.0, 0.95  # in FWHM: how smooth the glow is; and how much of such light it takes
_GROWTH = 2.5  # room in the steps' length for the light to gather during a round


class Glow:
    """For the planes of one patch, and these weights of its pixels."""

    def __init__(self, psf: PSF, weights: Floats) -> None:
        self._gather, self._spread = _maps(weights.shape[1:], widths_of(psf)[1:])
        self._weights = weights
        self._per_weight = _SHARE / (self._gather(weights) + 1e-20)
        self._total = float(weights.sum(dtype=float)) + 1e-20
        self.gain = _GROWTH * _gain(psf, len(weights))
        """The most that the PSF passes of any pattern, in power, once the glow is taken out."""

    def level(self, excess: Floats) -> float:
        """The constant that takes up most of this excess of the model over the pixels."""
        return float(np.vdot(self._weights, excess)) / self._total

    def within(self, excess: Floats) -> Floats:
        """The part of an excess that is put down to the glow."""
        return self._spread(self._gather(self._weights * excess) * self._per_weight)


def glow_in(excess: Floats, used: Mask, psf: PSF) -> Floats:
    """All of an excess that is smooth across its planes."""
    return Glow(psf, used.astype(np.float32)).within(excess) / _SHARE


def in_focus(light: Floats, psf: PSF) -> Floats:
    """A first guess at the density: the detail in each plane, at the brightness that it had."""
    pixels = pixel_grid(light.shape[1:])
    broad = smoothing(pixels, pixels, [1.5 * _SIGMA * width for width in widths_of(psf)[1:]])(light)
    passed = min(_gain(psf, len(light)), 1.0) ** 0.5
    return np.asarray(broad + (light - broad) / passed)


@lru_cache(maxsize=16)
def _maps(shape: tuple[int, ...], fwhm: tuple[float, ...]) -> tuple[Separable, Separable]:
    pixels, sigma = pixel_grid(shape), _SIGMA * np.array(fwhm)
    bells = [
        bell_matrix(to.places, of.places, width)
        for to, of, width in zip(pixels, coarser(pixels, 1.4 * sigma), sigma, strict=True)
    ]
    return Separable(AxisMap(bell.T) for bell in bells), Separable(map(AxisMap, bells))


@lru_cache(maxsize=16)
def _gain(psf: PSF, depth: int) -> float:
    middle = len(psf.kernel) // 2
    planes = psf.kernel[max(middle - depth // 2 - 1, 0) : middle + depth // 2 + 2].sum(axis=0)
    y, x = np.ix_(
        *(fft.fftfreq(n) * w for n, w in zip(planes.shape, widths_of(psf)[1:], strict=True))
    )
    left = 1 - _SHARE * np.exp(-np.square(2 * np.pi * _SIGMA) * (y * y + x * x))
    return float((np.square(np.abs(fft.fft2(planes))) * left).max())
