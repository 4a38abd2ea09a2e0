"""The library's two main functions, for a region of any size."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from dask.system import CPU_COUNT

from napari_suppose.arrays import Sliceable
from napari_suppose.camera.noise import Noise
from napari_suppose.checks import check_number
from napari_suppose.errors import SupposeError
from napari_suppose.fit.controls import Controls
from napari_suppose.fit.limits import MAX_WORKERS
from napari_suppose.fit.patch import cut_out
from napari_suppose.fit.published.optimal_n import Estimate, bound_of
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.settings import Background, Method, Search, Settings
from napari_suppose.fit.solve import solve
from napari_suppose.fit.tiles import cluster
from napari_suppose.fit.tiles.run import TiledFit
from napari_suppose.fit.tiles.tiling import split
from napari_suppose.fit.validation import (
    blank_region_error,
    check_settings,
    checked_region,
)
from napari_suppose.geometry.region import Roi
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
    """Explain an image or a spectrum as a cloud of equally bright point sources.

    The same input and seed give the same result with any number of workers. A large region is
    fitted in tiles. Bad input raises `SupposeError`.

    Args:
        array: One plane, or one spectrum. Of a lazy array, only the region and its margin are
            read. NaN, masked, hot and saturated pixels are left out.
        psf: The instrument's response, in this array's pixels.
        roi: A tuple of slices, or a boolean mask of the array's shape. None is all of it.
        n_sources: How many sources lie in the region, the paper's N. None has it estimated.
        method: "hybrid", or "genetic" for the published algorithm alone.
        background: "none" if it has been subtracted, "constant", "smooth", or "auto" to choose
            between the last two.
        seed: For the search's random numbers.
        workers: Threads. None is one for each core.
        noise: Its standard deviation in counts, or a `Noise`. None has it estimated.
        saturation: Pixels at or above this count are left out. None has it found.
        search: The optimiser's parameters.
        explore: Keep smoother and sharper states too, for `Result.at_detail`.
        progress: Called as the search goes on, from the thread that runs it.
        cancel: Set it to stop the search and get the best cloud so far.
        scheduler: A `distributed.Client`, or its scheduler's address, to fit the tiles on.
    """
    settings = Settings(
        n_sources,
        method,
        background,
        seed,
        noise,
        saturation,
        Search() if search is None else search,
    )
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
    if workers is not None:
        check_number("workers", workers, 1, MAX_WORKERS, "for all cores")
    if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "submit")):
        raise SupposeError(
            f"scheduler is {scheduler!r}. Give a distributed.Client, or its scheduler's address."
        )
    controls = Controls(explore, progress, cancel, workers or CPU_COUNT)
    tiles = split(region, psf, settings.method)
    if len(tiles) > 1:
        by_address = isinstance(scheduler, str)
        with cluster.connect(scheduler) if by_address else nullcontext(scheduler) as client:
            return TiledFit(array, region, tiles, psf, controls, client).run(settings)
    cutout = cut_out(array, region, psf)
    if not cutout.varies:
        raise blank_region_error()
    return solve(cutout, psf, settings, controls)


def estimate_n(
    array: Sliceable,
    psf: PSF,
    roi: Roi = None,
    *,
    background: Background = "auto",
    noise: float | Noise | None = None,
    seed: int = 0,
) -> Estimate:
    """Fit once, and work out from that cloud how many sources the region calls for.

    The arguments are those of `deconvolve`.
    """
    return bound_of(deconvolve(array, psf, roi, background=background, noise=noise, seed=seed))
