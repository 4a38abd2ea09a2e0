"""Glow: light in a stack that is smooth across each plane, and that no source in it explains.

It comes from above, below and beside the stack, from wings of the PSF that differ from the model's,
and from planes that flicker. The likelihood of a stack therefore gives little weight to the part
of the residual that is smooth across a plane, and that part goes to the background.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import coarser, pixel_grid, smoothing
from napari_suppose.fit.likelihood import widths_of
from napari_suppose.psf.model import PSF

SHARE = 0.95  # of the light that is smooth over a FWHM


def smooth_part(excess: Floats, weights: Floats, widths: Sequence[float]) -> Floats:
    """All of an excess that is smooth across each plane, over these widths."""
    pixels, sigma = pixel_grid(excess.shape[-2:]), widths[-2:]
    coarse = coarser(pixels, sigma)
    gather = smoothing(coarse, pixels, sigma)
    return smoothing(pixels, coarse, sigma)(gather(weights * excess) / (gather(weights) + 1e-20))


def left_over(psf: PSF, frequencies: Sequence[Floats]) -> Floats:
    """The share of the residual at these frequencies that is not put down to glow."""
    if psf.ndim < 3:
        return np.ones((), np.float32)
    y, x = np.ix_(*(f * w for f, w in zip(frequencies[1:], widths_of(psf)[1:], strict=True)))
    return np.asarray(1 - SHARE * np.exp(-np.square(2 * np.pi) * (y * y + x * x)), "f4")
