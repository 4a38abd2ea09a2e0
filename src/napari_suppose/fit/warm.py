"""Getting the kernels ready before they are needed."""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.light import image_of
from napari_suppose.fit.settings import Method, Search
from napari_suppose.psf.model import PSF


@cache
def warm_up(method: Method | None = None) -> None:
    """Compile a method's kernels, or load them from disk, by fitting one spot. None is both."""
    if method is None:
        warm_up("hybrid")
        warm_up("genetic")
        return
    psf, search = PSF.gaussian(3.0), Search(max_generations=2)
    result = deconvolve(1e4 * np.pad(psf.kernel, 2), psf, method=method, workers=1, search=search)
    image_of(result.sample_positions(100), psf, result.region)
