"""Getting the kernels ready before they are needed."""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_suppose.fit.controls import Controls
from napari_suppose.fit.patch import cut_out
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.solve import solve
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF


@cache
def warm_up() -> None:
    """Compile the kernels, or load them from disk, by fitting one spot with each method."""
    psf = PSF.gaussian(3.0)
    image = 1e4 * np.pad(psf.kernel, 2)
    cutout = cut_out(image, Region.of(None, image.shape), psf)
    for settings in (Settings(), Settings(method="genetic", search=Search(max_generations=2))):
        bound_of(solve(cutout, psf, settings, Controls()))
