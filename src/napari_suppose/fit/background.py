"""The background during the fit: the dark level, and light too smooth to be worth placing.

It rises until the density is zero in the emptiest places nearby. That light cannot be negative then
sharpens a filament in haze as it does one on black. `fit.haze` decides afterwards how much of it
the result calls background.
"""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, coarser, smoothing

_SIGMA = 9  # in FWHM: over which the background is even
_FLANK = 0.25  # the share of the blurred light that counts as density


class Emptiest:
    """Means over the emptiest `samples` around, spread `to` some grids."""

    def __init__(self, samples: Grid, fwhm: Floats, to: tuple[Grid, ...]) -> None:
        sigma = _SIGMA * fwhm
        far = coarser(samples, sigma)
        self._around = smoothing(far, samples, sigma)
        self.to = [smoothing(grid, far, sigma) for grid in to]

    def means(self, density: Floats, light: Floats, residual: Floats, weights: Floats) -> Floats:
        """(2, ...): of the density and the residual. `weights` are the former's inverse variance.

        The flank of a spot is not empty, though too wide a PSF leaves it no density. Its residual
        would pull the background down without end.
        """
        scores = weights * (np.square(density) + np.square(_FLANK * light))
        share = (weights + 1e-12) / np.square(1 + scores, dtype=float)
        share /= share.max()
        sums = self._around(np.stack([density * share, residual * share, share], dtype="f4"))
        return np.asarray(sums[:2] / (sums[2] + 1e-30))
