"""The colours and contrast that the report and the dock share. It imports no matplotlib."""

from __future__ import annotations

import numpy as np

AGREEMENT_COLOURS = "viridis"
RESIDUAL_LIMIT = 5.0
"""The residual's colours run to this many standard deviations of the noise, either way."""


def display_limits(values: np.ndarray) -> tuple[float, float]:
    """Choose black and white points that a few hot or dead pixels do not decide."""
    finite = values[np.isfinite(values)]
    if not finite.size or finite.min() == finite.max():
        level = float(finite[0]) if finite.size else 0.0
        return level, level + max(abs(level), 1.0)
    low = float(np.percentile(finite, 0.1))
    brighter = finite[finite > low]
    return (low, float(np.percentile(brighter, 99.8))) if brighter.size else (finite.min(), low)
