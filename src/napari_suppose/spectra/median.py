"""A running median. scipy's, in 1-D, is wrong and corrupts memory if the window is the longer."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_suppose.arrays import Floats


def running_median(values: Floats, size: int) -> Floats:
    """Over an odd number of samples, mirrored at the ends."""
    windows = sliding_window_view(np.pad(values, size // 2, mode="symmetric"), size)
    return np.asarray(np.median(windows, axis=1))
