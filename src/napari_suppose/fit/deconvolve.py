"""The library's two main functions, for a region of any size."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from napari_suppose.arrays import Sliceable
from napari_suppose.camera.noise import Noise
from napari_suppose.checks import check_number
from napari_suppose.fit.default import search_by_default
from napari_suppose.fit.limits import MAX_WORKERS
from napari_suppose.fit.measurement import measure
from napari_suppose.fit.outcome import result_of
from napari_suppose.fit.published.optimal_n import Estimate, bound_of
from napari_suppose.fit.published.search import search_genetically
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.settings import Background, Method, Search, Settings
from napari_suppose.fit.tiles.executor import open_executor
from napari_suppose.fit.validation import check_settings, checked_region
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
    """Explain an image, a z-stack or a spectrum as a cloud of equally bright point sources.

    The same input and seed give the same result with any number of workers. A large region is
    fitted in tiles. Bad input raises `SupposeError`.

    Parameters
    ----------
    array : array_like
        A plane, a stack or a spectrum. Of a lazy array, only the region and its surroundings are
        read. NaN, masked and hot pixels are left out, and saturated ones are lower bounds.
    psf : PSF
        The instrument's response, in this array's pixels.
    roi : tuple of slice or ndarray of bool, optional
        The region to fit. A mask has the array's shape. By default, the whole array.
    n_sources : int, optional
        How many sources lie in the region, the paper's N. By default, it is estimated.
    method : {"hybrid", "genetic"}
        The gradient fit, or the published genetic algorithm.
    background : {"auto", "none", "constant", "smooth"}
        "none" if it has been subtracted. "auto" takes smooth haze for background, and leaves
        bodies with an edge to the sources.
    seed : int
        The seed of the search's random numbers.
    workers : int, optional
        The number of threads. By default, one for each core.
    noise : float or Noise, optional
        The noise, or its standard deviation in counts. By default, it is estimated.
    saturation : float, optional
        The count at which a pixel is saturated. By default, it is found from the pixels.
    search : Search, optional
        The optimiser's parameters.
    explore : bool
        Whether to keep smoother and sharper states too, for `Result.at_detail`.
    progress : callable, optional
        Called with a `Progress` as the search goes on, from the thread that runs it.
    cancel : threading.Event, optional
        Set it to stop the search and get the best cloud so far.
    scheduler : distributed.Client or str, optional
        A cluster to fit the tiles on, or its scheduler's address.

    Returns
    -------
    Result
        The sources, the background, the model of the pixels, and the verdict on the fit.
    """
    search = Search() if search is None else search
    settings = Settings(n_sources, method, background, seed, noise, saturation, search)
    array, region = checked_region(array, psf, roi)
    check_settings(settings)
    if workers is not None:
        check_number("workers", workers, 1, MAX_WORKERS, "for all cores")
    began = time.perf_counter()
    with open_executor(workers, scheduler, cancel) as executor:
        measurement = measure(array, region, psf, settings, executor.each)
        fit = search_genetically if method == "genetic" else search_by_default
        outcome = fit(measurement, settings, explore, progress, executor)
        result = result_of(measurement, outcome, settings, executor.each)
    depth = array.shape[0] if psf.ndim == 3 else None
    return replace(result, seconds=time.perf_counter() - began, stack_depth=depth)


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

    Parameters
    ----------
    array, psf, roi, background, noise, seed
        As in `deconvolve`.

    Returns
    -------
    Estimate
        The paper's optimal N, its bound on the error of the positions, and the N to run with.
    """
    return bound_of(deconvolve(array, psf, roi, background=background, noise=noise, seed=seed))
