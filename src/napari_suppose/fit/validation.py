"""Checks of what `deconvolve` and `estimate_n` are given, made before any real work."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any, get_args

import numpy as np

from napari_suppose.arrays import Sliceable
from napari_suppose.camera.noise import Noise
from napari_suppose.checks import check_number
from napari_suppose.errors import SupposeError
from napari_suppose.fit.limits import MAX_PIXELS, MAX_SOURCES
from napari_suppose.fit.settings import Background, Method, Search, Settings
from napari_suppose.geometry.region import Region, Roi
from napari_suppose.psf.model import PSF

SEARCH_RANGES = {
    "population": (2, 1000),
    "elite": (0, 999),
    "crossover_rate": (0.0, 1.0),
    "mutation_rate": (0.0, 1.0),
    "mutation_fraction": (0.0, 1.0),
    "mutation_step": (0.0, 10.0),
    "max_generations": (1, 10**9),
    "gradient_steps": (0, 1000),
    "repulsion": (0.0, 100.0),
}


def checked_region(array: Any, psf: PSF, roi: Roi) -> tuple[Sliceable, Region]:
    """Check the image, the PSF and the region against each other, without reading a pixel."""
    if not isinstance(psf, PSF):
        raise SupposeError(
            f"psf is a {type(psf).__name__}. Give a PSF, such as PSF.gaussian(fwhm) or "
            "fit_psf(beads).psf."
        )
    if not (hasattr(array, "shape") and hasattr(array, "dtype") and hasattr(array, "__getitem__")):
        try:
            array = np.asarray(array, dtype=float)
        except (TypeError, ValueError):
            raise SupposeError(
                f"array is a {type(array).__name__}. Give an array of numbers, such as "
                "read_image(path).data."
            ) from None
    if np.dtype(array.dtype).kind not in "buif":
        raise SupposeError(f"array holds {array.dtype} values. Give integers or real numbers.")
    shape = tuple(array.shape)
    if len(shape) != psf.ndim:
        raise SupposeError(
            f"array has shape {shape} and the PSF has {psf.ndim} axes. Give one plane of one "
            "channel with a 2-D PSF, a z-stack with a 3-D PSF, or a spectrum with a 1-D PSF."
        )
    if 0 in shape:
        raise SupposeError(f"array is empty: its shape is {shape}. Give an image with pixels.")
    region = Region.of(roi, shape)
    least = [1] * (psf.ndim - 2) + [max(fwhm, 3) for fwhm in psf.fwhm[-2:]]  # any depth will do
    if any(np.less(region.shape, least)):
        raise SupposeError(
            f"The {'image' if roi is None else 'region (roi)'} is {_times(region.shape)} pixels, "
            f"smaller than the PSF, whose FWHM is {_times(psf.fwhm)}. Choose a larger region."
        )
    if math.prod(region.shape) > MAX_PIXELS:
        raise SupposeError(
            f"The region (roi) is {_times(region.shape)} pixels, past the limit of {MAX_PIXELS:,} "
            "pixels. Choose a smaller region, or fit the image in parts."
        )
    return array, region


def check_settings(settings: Settings) -> None:
    for name, choices in (("method", get_args(Method)), ("background", get_args(Background))):
        value = getattr(settings, name)
        if not isinstance(value, str) or value not in choices:
            raise SupposeError(f"{name} is {value!r}. Choose one of: {', '.join(choices)}.")
    check_number("seed", settings.seed, 0, 2**63 - 1)
    if settings.n_sources is not None:
        check_number("n_sources", settings.n_sources, 1, MAX_SOURCES, "to have it estimated")
    if settings.saturation is not None:
        check_number("saturation", settings.saturation, -math.inf, math.inf, "to have it found")
    noise = settings.noise
    if isinstance(noise, Noise):
        check_number("noise.floor", noise.floor, 1e-300, 1e300)
        check_number("noise.gain", noise.gain, 0.0, 1e300)
        check_number("noise.level", noise.level, -1e300, 1e300)
    elif noise is not None:
        check_number("noise", noise, 1e-150, 1e150, "to have it estimated")
    search = settings.search
    if not isinstance(search, Search):
        raise SupposeError(f"search is {search!r}. Give a Search, such as Search(population=4).")
    for field in fields(search):
        value = getattr(search, field.name)
        if value is not None and field.name in SEARCH_RANGES:
            low, high = SEARCH_RANGES[field.name]
            check_number(f"search.{field.name}", value, low, high, "for the default")
    if search.elite is not None and search.elite >= (search.population or math.inf):
        raise SupposeError(
            f"search.elite is {search.elite}, which leaves no offspring in a population of "
            f"{search.population}. Make it smaller than the population."
        )


def _times(sizes: tuple[float, ...]) -> str:
    return " x ".join(f"{round(size, 1):g}" for size in sizes)
