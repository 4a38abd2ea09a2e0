"""Getting the kernels ready before they are needed."""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.psf.model import PSF


@cache
def warm_up() -> None:
    """Compile the default fit's kernels, or load them from disk, by fitting one spot."""
    psf = PSF.gaussian(3.0)
    bound_of(deconvolve(1e4 * np.pad(psf.kernel, 2), psf, workers=1))
