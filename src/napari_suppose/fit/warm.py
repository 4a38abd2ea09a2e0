"""Getting the kernels ready before they are needed."""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.grid import interpolation, pixel_grid
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.psf.model import PSF


@cache
def warm_up() -> None:
    """Compile the default fit's kernels, or load them from disk, by fitting one spot."""
    psf = PSF.gaussian(3.0)
    bound_of(deconvolve(1e4 * np.pad(psf.kernel, 2), psf, workers=1))
    plane = pixel_grid((100, 100))  # only larger regions use the banded maps
    interpolation(plane, plane)(np.zeros((100, 100), np.float32))
