"""The background during the fit: the dark level, and light too smooth to be worth placing.

It rises until the density is zero in the emptiest places nearby. That light cannot be negative then
sharpens a filament in haze as it does one on black. `fit.haze` decides afterwards how much of it
the result calls background.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, coarser, pixel_grid, smoothing
from napari_suppose.fit.likelihood import Likelihood, Patch

_BIAS = 0.04  # the share of nearby light by which the prior may put the fit off
_TAILS = 0.35  # the share of a dense specimen's light that the PSF carries into its darkest place


class Envelope:
    """Measures how far the background of a patch is off. `sigma` is its smoothness, in FWHM."""

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], fwhm: tuple[float, ...], sigma: float
    ) -> None:
        pixels, width = pixel_grid(shape), np.array(fwhm)
        near, far = coarser(pixels, width / 2), coarser(pixels, sigma * width / 2)
        self._of_nodes, self._of_pixels = (smoothing(near, of, width / 3) for of in (grid, pixels))
        self._of_near = smoothing(far, near, 0.8 * sigma * width)
        self._to_nodes, self._to_pixels = (
            smoothing(to, far, 0.6 * sigma * width) for to in (grid, pixels)
        )

    def measure(
        self, density: Floats, light: Floats, likelihood: Likelihood
    ) -> tuple[Floats, Floats, Floats]:
        """Means over the emptiest places: the density on the nodes and on the pixels, and the
        residual on the pixels."""
        own = self._of_nodes(density)
        excess, weight, light = map(
            self._of_pixels, (likelihood.gradient(light), likelihood.weights, light)
        )
        weight += 1e-12
        lit = weight / likelihood.dilution * (np.square(own) + np.square(_BIAS * light))
        share = weight / np.square(1 + lit, dtype=float)
        share /= share.max()
        sums = self._of_near(np.stack([own * share, -excess / weight * share, share], dtype="f4"))
        own, residual = sums[:2] / (sums[2] + 1e-30)
        return self._to_nodes(own), self._to_pixels(own), self._to_pixels(residual)


envelope_for = lru_cache(maxsize=32)(Envelope)


def first_level(patch: Patch, smooth: Floats) -> float:
    """A little below the background, from a smoothed copy of the pixels."""
    if patch.zero is not None:
        return patch.zero
    lowest = float(smooth.min()) + 1.5 / math.sqrt(patch.spot)
    typical = float(np.median(smooth.ravel()[:: 1 + smooth.size // 4096 | 1]))
    return lowest - _TAILS * max(typical - lowest, 0)
