"""One component of the specimen, soft or thin, as a descent holds it.

Its unknowns are amplitudes, the roots of the density, so no light is ever negative.
"""

from __future__ import annotations

import copy

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.descent import FAINTEST, Unknowns
from napari_suppose.fit.prior import Prior
from napari_suppose.fit.separable import flat


class Component:
    """A density with its prior. `noise`, `lit` and `energy` lie on the prior's coarse grid."""

    density: Floats
    """The density on the grid, as the prior sees it."""
    noise: Floats
    """The standard deviation of the density over a spot."""
    lit: Floats
    """The local mean of the density, plus the noise."""
    energy: Floats
    """The mean square of the gradients that the prior sees."""

    def __init__(self, prior: Prior, density: Floats, dark: float) -> None:
        self._prior, self._weights = prior, prior.blank(dark)
        self._amplitudes = np.stack([np.sqrt(prior.of_grid(density)).clip(FAINTEST)] * 2)
        self.renew()

    @property
    def unknowns(self) -> Floats:
        """The density, as finely as it is known."""
        return np.asarray(np.square(self._amplitudes[0]))

    @property
    def slopes(self) -> Floats:
        """The `energy` of `lit`, which has lost the fine detail."""
        root, steps = np.sqrt(self.lit), enumerate(self._prior.coarse_steps)
        return np.asarray(
            sum(np.square(np.gradient(root, step, axis=axis)) for axis, step in steps)
        )

    def renew(self) -> None:
        """Bring `density` up to date with the unknowns."""
        self.density = self._prior.to_grid(self.unknowns)

    def copy(self) -> Component:
        """Copy the component, with its momentum reset. The copy shares the prior's buffers."""
        other = copy.copy(self)
        other._amplitudes = self._amplitudes[[0, 0]]
        return other

    def dim(self, left: Floats) -> None:
        """Scale the light at each node of the grid by the share that is `left`."""
        self._amplitudes *= self._prior.of_grid(np.sqrt(left))
        self.density = self.density * left

    def for_steps(
        self, bound: Floats, noise: Floats, evidence: Floats, strength: Floats | None
    ) -> Unknowns:
        """Return what the steps' kernel works on, with the prior renewed if it has a `strength`.

        `bound` bounds the likelihood's curvature. `Prior.renew` describes the other two arrays.
        """
        prior, weights = self._prior, self._weights
        if strength is not None:
            self.noise, self.lit = noise, prior.of_nodes(self.density) + noise
            stiffness, self.energy = prior.renew(
                weights, self.density, self.lit, noise, evidence, strength
            )
            bound = bound + stiffness
        amplitude, ahead = self._amplitudes.reshape(2, -1)
        rate = flat(1 / prior.of_grid(bound))
        tables = prior.to_grid.table, prior.of_grid.table
        return Unknowns(amplitude, ahead, rate, weights, *tables, prior.stencil)
