"""The background during the fit: the dark level, and light too smooth to be worth placing.

It starts at the darkest place nearby, and rises until the density is zero in the emptiest ones.
That light cannot be negative then sharpens a filament in haze as it does one on black. Nothing that
is far away bears on it, so it is the same in a region as in the whole image. `fit.haze` decides
afterwards how much of it the result calls background.

A stack also has glow: light that is smooth across each plane, and that no source in it explains. It
comes from above, below and beside the stack, from wrong wings of the PSF, and from planes that
flicker. The likelihood gives it little weight, and it goes to the background.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.camera.defects import minmax_filter
from napari_suppose.fit.grid import Grid, coarser, pixel_grid, smoothing
from napari_suppose.fit.likelihood import widths_of
from napari_suppose.fit.parameters import AROUND, NEAR
from napari_suppose.psf.model import PSF

DARKEST_WITHIN = 5  # in FWHM
_STAYING = 1e-3  # where less than this share of the places around is empty, the level stays
_MISFIT = 0.01  # a place that is badly fitted, as under too wide a PSF, is not taken as empty
GLOW = 0.95  # the share of the light that is smooth over a FWHM


def darkest_around(values: Floats, fwhm: Floats) -> Floats:
    """Return a smooth level that follows the darkest place near each pixel."""
    pixels = pixel_grid(values.shape)
    near = coarser(pixels, fwhm / 2)
    smooth = smoothing(near, pixels, NEAR * fwhm)(values)
    darkest = minmax_filter(np.minimum, smooth, values.ndim, 2 * DARKEST_WITHIN)
    return smoothing(pixels, near, DARKEST_WITHIN / 2 * fwhm)(darkest)


class BackgroundFloor:
    """The maps for local means over the emptiest `samples`, and for spreading those `to` grids."""

    def __init__(self, samples: Grid, fwhm: Floats, to: tuple[Grid, ...]) -> None:
        sigma = AROUND * fwhm
        far = coarser(samples, sigma)
        self._around = smoothing(far, samples, sigma)
        self.to = [smoothing(grid, far, sigma) for grid in to]

    def means(self, density: Floats, residual: Floats, weights: Floats) -> Floats:
        """Return the means of the density and the residual. `weights` are 1 / its variance."""
        lit = np.square(density) + _MISFIT * np.square(residual)
        share = weights * np.square(1 / (1 + weights * lit))
        sums = self._around(
            np.stack([density * share, residual * share, share + _STAYING * weights])
        )
        return np.asarray(sums[:2] / (sums[2] + 1e-30))


def smooth_part(excess: Floats, weights: Floats, widths: Sequence[float]) -> Floats:
    """Return the part of an excess that is smooth across each plane, over these widths."""
    pixels, sigma = pixel_grid(excess.shape[-2:]), widths[-2:]
    coarse = coarser(pixels, sigma)
    gather = smoothing(coarse, pixels, sigma)
    return smoothing(pixels, coarse, sigma)(gather(weights * excess) / (gather(weights) + 1e-20))


def left_over(psf: PSF, frequencies: Sequence[Floats]) -> Floats:
    """Return the share of the residual at these frequencies that is not put down to glow."""
    if psf.ndim < 3:
        return np.ones((), np.float32)
    y, x = np.ix_(*(f * w for f, w in zip(frequencies[1:], widths_of(psf)[1:], strict=True)))
    return np.asarray(1 - GLOW * np.exp(-np.square(2 * np.pi) * (y * y + x * x)), "f4")
