"""A PSF from the specimen itself: nothing in an image can be thinner than the PSF."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.plane import Plane, prepare, spread
from napari_suppose.psf.solver import fit_each

_TRIAL_SIGMAS = (1.0, 1.6, 2.6, 4.2, 6.8, 11.0)
_CROP = 768  # pixels a side: more would add time, and no accuracy
_MAX_SECTIONS = 2500
_MIN_SECTIONS = 8
_ACROSS = np.linspace(-4, 4, 23)  # in sigmas
_ALONG = np.linspace(-1, 1, 5)


@dataclass(frozen=True, eq=False)
class _Sections:
    """Cross-sections of spots and filaments that a Gaussian fits well."""

    sigma: Floats
    error: Floats
    support: float
    """How much of the image's detail they stand for, and how surely; 0 if they are too few."""


_NO_SECTIONS = _Sections(np.empty(0), np.empty(0), 0.0)


def estimate_width(image: Any) -> float:
    """See `PSF.from_specimen`."""
    plane = _busiest_part(prepare(image, "image"))
    trials = [_sections(plane, sigma) for sigma in _TRIAL_SIGMAS]
    support = np.array([trial.support for trial in trials] + [0])
    if not support.any():
        raise SupposeError(
            "The image has no thin spots or filaments that stand clear of the noise. Choose "
            "another image, or get the PSF from the optics."
        )
    # The finest size that suits a fair part of the image better than the next size does.
    suits = (support[:-1] >= 0.04 * support.max()) & (support[:-1] >= 0.7 * support[1:])
    sigma = _thinnest(trials[int(suits.argmax())])
    for _ in range(2):
        if (sections := _sections(plane, sigma)).support:
            sigma = _thinnest(sections)
    return FWHM_PER_SIGMA * sigma


def _thinnest(sections: _Sections) -> float:
    """The middle of the thinnest group of widths. The very thinnest are only so by noise."""
    limit = 1.1 * np.quantile(sections.sigma, 0.25) + 3 * np.median(sections.error)
    return float(np.median(sections.sigma[sections.sigma <= limit]))


def _busiest_part(plane: Plane) -> Plane:
    if max(plane.values.shape) <= _CROP:
        return plane
    detail = ndimage.uniform_filter(plane.values, 3) - ndimage.uniform_filter(plane.values, 15)
    busy = ndimage.uniform_filter(np.maximum(detail[::4, ::4], 0) ** 2, _CROP // 8)
    centre = 4 * np.array(np.unravel_index(busy.argmax(), busy.shape))
    start = np.maximum(np.minimum(centre + _CROP // 2, plane.values.shape) - _CROP, 0)
    part = tuple(slice(first, first + _CROP) for first in start)
    return replace(
        plane, values=plane.values[part], valid=plane.valid[part], saturated=plane.saturated[part]
    )


def _ridges(plane: Plane, sigma: float) -> tuple[Floats, Floats]:
    """(n, 2) each: the crests of what is about this wide, and the directions across them."""
    yy, xy, xx = (
        ndimage.gaussian_filter(plane.values, sigma, order, truncate=5)
        for order in ((2, 0), (1, 1), (0, 2))
    )
    sharpness = np.hypot((yy - xx) / 2, xy) - (yy + xx) / 2
    # Where the specimen fills the image, its own detail would pass for noise at this size.
    finest = spread(ndimage.gaussian_filter(plane.values, 1.0, (1, 1)))
    noise = max(min(spread(xy), 2 * finest / sigma**3), 0.04 * plane.step / sigma**3)
    # Single missing pixels do no harm, but a section must not run into a hole or a flat top.
    holes = ndimage.binary_opening(~plane.valid, np.ones((2, 2))) | plane.saturated
    whole = ~ndimage.maximum_filter(holes, 2 * math.ceil(3 * sigma) + 1, mode="constant", cval=1)
    y, x = np.nonzero((sharpness > 7 * noise) & whole)
    angle = 0.5 * np.arctan2(-2 * xy[y, x], xx[y, x] - yy[y, x])
    points, across = np.column_stack([y, x]), np.column_stack([np.cos(angle), np.sin(angle)])
    beside = [ndimage.map_coordinates(sharpness, (points + s * across).T, order=1) for s in (-1, 1)]
    crest = sharpness[y, x] >= np.maximum(*beside)
    if crest.any():
        crest &= sharpness[y, x] >= 0.1 * np.quantile(sharpness[y, x][crest], 0.9)
    return points[crest].astype(float), across[crest]


def _sections(plane: Plane, sigma: float) -> _Sections:
    points, across = _ridges(plane, sigma)
    every = 1 + len(points) // _MAX_SECTIONS
    points, across = points[::every], across[::every]
    if not len(points):
        return _NO_SECTIONS
    along = across[:, ::-1] * [-1, 1]
    places = points.T[..., None, None] + sigma * (
        across.T[..., None, None] * _ACROSS[:, None] + along.T[..., None, None] * _ALONG
    )
    values = ndimage.map_coordinates(plane.values, places, order=5, mode="mirror", output=float)
    values = values.mean(axis=2)

    start = np.tile([0.0, 0, 1, 0, 0], (len(values), 1))
    start[:, 3] = (values[:, 0] + values[:, -1]) / 2
    start[:, 0] = values[:, len(_ACROSS) // 2] - start[:, 3]
    bounds = np.array([[1e-12, -1.5, 0.3, -np.inf, -np.inf], [np.inf, 1.5, 3, np.inf, np.inf]])
    found, errors, misfit = fit_each(_hump, start, values, np.ones_like(values), tuple(bounds))
    height, centre, width = found.T[:3]
    # Samples closer than a pixel are not independent, so the fit overrates its precision.
    error = errors[:, 2] / width / math.sqrt(min(1, sigma * (_ACROSS[1] - _ACROSS[0])))
    good = (misfit < 0.1 * height) & (width > 0.55) & (width < 1.6)
    good &= np.abs(centre) < 0.5 + 0.7 / sigma
    good &= (sigma * width > 0.8) | (error < 0.04)  # single photons are this thin too
    if good.sum() < _MIN_SECTIONS:
        return _NO_SECTIONS
    support = every * np.sum(height[good] / (1 + (error[good] / 0.04) ** 2))
    if good.sum() > 5 * _MIN_SECTIONS:
        # Crossings and close neighbours fit worse than what stands alone.
        good &= misfit <= np.median(misfit[good] / height[good]) * height
    return _Sections(sigma * width[good], (sigma * width * error)[good], float(support))


def _hump(parameters: Floats) -> tuple[Floats, Floats]:
    """A Gaussian on a slope, and its derivatives."""
    height, centre, width, level, slope = parameters.T[..., None]
    u = (_ACROSS - centre) / width
    shape = np.exp(-0.5 * u**2)
    slopes = [shape, height * shape * u / width, height * shape * u**2 / width, 1.0, _ACROSS]
    return height * shape + level + slope * _ACROSS, np.stack(np.broadcast_arrays(*slopes), axis=1)
