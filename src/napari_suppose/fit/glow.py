"""Glow: light in a stack that is smooth across each plane, and that no source in it explains.

It comes from above, below and beside the stack, from wings of the PSF that differ from the model's,
and from planes that flicker. The likelihood of a stack therefore gives little weight to the part
of the residual that is smooth across a plane, and that part goes to the background.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.fit.grid import for_smooth, pixel_grid, smoothing
from napari_suppose.fit.likelihood import widths_of
from napari_suppose.psf.model import PSF

_SIGMA = 1.0  # in FWHM: how smooth the glow is
SHARE = 0.95  # of such light


def glow_in(excess: Floats, used: Mask, psf: PSF) -> Floats:
    """All of an excess that is smooth across its planes."""
    pixels, sigma = pixel_grid(excess.shape[1:]), _SIGMA * np.array(widths_of(psf)[1:])
    coarse = for_smooth(pixels, sigma)
    gather, weights = smoothing(coarse, pixels, sigma), used.astype(np.float32)
    return smoothing(pixels, coarse, sigma)(gather(weights * excess) / (gather(weights) + 1e-20))


def left_over(psf: PSF, frequencies: Sequence[Floats]) -> Floats:
    """The share of the residual at these frequencies that is not put down to glow."""
    if psf.ndim < 3:
        return np.ones((), np.float32)
    y, x = np.ix_(*(f * w for f, w in zip(frequencies[1:], widths_of(psf)[1:], strict=True)))
    return np.asarray(1 - SHARE * np.exp(-np.square(2 * np.pi * _SIGMA) * (y * y + x * x)), "f4")
