"""A detector's noise: read noise, and shot noise that grows with the signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats


@dataclass(frozen=True)
class Noise:
    """Noise that grows with the signal: a variance of `floor + gain · (value − level)`.

    At or below `level`, the variance is `floor`. All three are in the image's own counts.
    """

    floor: float
    gain: float = 0.0
    level: float = 0.0

    def variance(self, values: Floats | float) -> Floats:
        return np.asarray(self.floor + self.gain * np.maximum(values - self.level, 0))

    def in_units(self, offset: float, scale: float) -> Noise:
        """Return the same noise, for the values ``(counts − offset) / scale``."""
        return Noise(self.floor / scale**2, self.gain / scale, (self.level - offset) / scale)


def quantile(values: Floats, shares: float | tuple[float, ...] = 0.5) -> Floats:
    """Return quantiles as numpy does, in a third of its time."""
    ordered = np.sort(values, axis=None)
    at = np.multiply(shares, len(ordered) - 1)
    low, high = ordered[at.astype(np.intp)], ordered[np.ceil(at).astype(np.intp)]
    return np.asarray(low + (at % 1) * (high - low), values.dtype)
