"""The objective of the default fit, in plain numpy and for any number of dimensions.

The fit itself never calls this. It is the statement that the fast code is tested against.

    F(x) = ½ Σ (A x + b − y)² / σ²  +  ½ Σ ∇vᵀ W ∇v  +  Σ κ z,    z = S x,  v = √(z + dark) − m

x ≥ 0 is the specimen's density, A the blur, b the background and y the pixels. m is the broad part
of the root. Where anything is thin, S is a blur and x the sum of two parts, each with its own
prior. σ² = 1 + gain · (A x + b) is the variance of read noise and shot noise. Like W, κ and m it is
renewed after each round, so at a fixed point the first term has the Poisson likelihood's gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats


@dataclass(frozen=True)
class Objective:
    blur: Callable[[Floats], Floats]
    """From z to the light on the pixels."""
    pixels: Floats
    """Less the background."""
    weights: Floats
    """1 / σ², or 0 for a pixel that is left out."""
    edges: Sequence[tuple[Sequence[int], Floats]]
    """W, as a step to a neighbour and each node's weight on the squared difference to it."""
    sparsity: Floats
    dark: float
    broad: Floats
    seen: Callable[[Floats], Floats] = np.asarray
    """S."""

    def __call__(self, density: Floats) -> float:
        z = self.seen(density)
        misfit = np.sum(self.weights * np.square(self.blur(z) - self.pixels)) / 2
        v, axes = np.sqrt(z + self.dark) - self.broad, tuple(range(z.ndim))
        roughness = sum(
            np.sum(weight * np.square(np.roll(v, np.negative(step), axes) - v)) / 2
            for step, weight in self.edges
        )
        return float(misfit + roughness + np.sum(self.sparsity * z))

    def gradient(self, density: Floats, step: float = 1e-4) -> Floats:
        """By central differences, node by node: slow, but hard to get wrong."""
        nudges = step * np.eye(density.size).reshape(-1, *density.shape)
        slopes = [(self(density + nudge) - self(density - nudge)) / (2 * step) for nudge in nudges]
        return np.reshape(slopes, density.shape)
