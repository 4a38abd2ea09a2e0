"""The library's two main functions, for a region of any size."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from napari_suppose.arrays import Sliceable
from napari_suppose.fit.estimate import Estimate, bound_of
from napari_suppose.fit.one import fit_cutout
from napari_suppose.fit.patch import cut_out
from napari_suppose.fit.region import Roi
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.settings import Background, Method, Noise, Search, Settings
from napari_suppose.fit.solve import Controls
from napari_suppose.fit.validation import blank_region_error, check_settings, checked_region
from napari_suppose.psf.model import PSF


def deconvolve(
    array: Sliceable,
    psf: PSF,
    roi: Roi = None,
    n_sources: int | None = None,
    method: Method = "hybrid",
    background: Background = "auto",
    seed: int = 0,
    workers: int | None = None,
    *,
    noise: float | Noise | None = None,
    saturation: float | None = None,
    search: Search | None = None,
    explore: bool = False,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    scheduler: Any = None,
) -> Result:
    """Explain an image or a spectrum as a cloud of equally bright point sources."""
    settings = Settings(n_sources, method, background, seed, noise, saturation, search or Search())
    return deconvolve_with(
        array,
        psf,
        roi,
        settings,
        workers=workers,
        explore=explore,
        progress=progress,
        cancel=cancel,
        scheduler=scheduler,
    )


def deconvolve_with(
    array: Sliceable,
    psf: PSF,
    roi: Roi,
    settings: Settings,
    *,
    workers: int | None = None,
    explore: bool = False,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    scheduler: Any = None,
) -> Result:
    """`deconvolve`, with the choices that decide the result gathered in `settings`."""
    array, region = checked_region(array, psf, roi)
    check_settings(settings)
    cutout = cut_out(array, region, psf)
    if not cutout.varies:
        raise blank_region_error()
    return fit_cutout(cutout, psf, settings, Controls(explore, progress, cancel))


def estimate_n(
    array: Sliceable,
    psf: PSF,
    roi: Roi = None,
    *,
    background: Background = "auto",
    noise: float | Noise | None = None,
    seed: int = 0,
) -> Estimate:
    """Fit once, and work out from that cloud how many sources the region calls for."""
    return bound_of(deconvolve(array, psf, roi, background=background, noise=noise, seed=seed))
