"""What the image itself says of a peak in the picture: its light, and whether it is a spot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import spatial

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.result import Result
from napari_suppose.psf.model import PSF

# These were tuned on simulated puncta, with PSFs from 12% too narrow to 6% too wide.
_REACH = 1.5  # in FWHM
_WIDER = 1.08  # one standard deviation of a spot's width over the PSF's
_SHIFT = 0.15  # one standard deviation of its place, in FWHM
_LEAST_USED = 0.5
_MOST_MISFIT = 0.1  # what is left unexplained beyond the noise, as a share of the spot's power
_MOST_WIDENING = 2.25  # in standard deviations
LEAST_LIGHT = 5.0
"""In standard deviations of a spot's light."""


@dataclass(frozen=True)
class SpotFit:
    """The PSF fitted at one place. The defaults are those of a place where it cannot be."""

    light: float = 0.0
    fits: bool = False
    """It stands out from the noise, and explains the image around it. An edge does not."""
    is_point: bool = False
    """It fits, and is no wider than the noise and the PSF's error allow a point to be."""
    gain: float = -math.inf
    """By how much the spots' χ² around it is under that of the result's own model."""


def weigh_spots(result: Result, positions: Floats, first: int | None = None) -> list[SpotFit]:
    """Fit the PSF at each place, or at the `first` few, with those near it, over a local slope."""
    scaled = positions / result.psf.fwhm
    neighbours = spatial.KDTree(scaled).query_ball_point(scaled[:first], _REACH + 1, p=np.inf)
    return [
        _fit_first(result, positions[[i, *(j for j in near if j != i)]])
        for i, near in enumerate(neighbours)
    ]


def _fit_first(result: Result, places: Floats) -> SpotFit:
    region, psf, count = result.region, result.psf.at(places[0]), len(places)
    reach = _REACH * np.array(psf.fwhm)
    low = np.maximum(np.ceil(places[0] - reach).astype(int), region.start)
    high = np.minimum(np.floor(places[0] + reach).astype(int) + 1, region.stop)
    box = tuple(map(slice, low - region.start, high - region.start))
    used, axes = result.used[box], list(map(np.arange, low, high))
    if min(used.shape) < 2 or used.mean() < _LEAST_USED:
        return SpotFit()
    values = result.image[box][used].astype(float)
    noise = math.sqrt(float(np.mean(result.noise.variance(values))))
    shapes = np.array([_shapes(psf, axes, place) for place in places])[..., used]
    fixed = np.vstack([shapes[:, 0], np.ones(len(values)), np.indices(used.shape)[:, used]])
    lights = np.linalg.lstsq(fixed.T, values, None)[0][:count]
    if lights[0] <= 0:
        return SpotFit()

    # Each change of shape is one standard deviation of what is likely, so its prior is 1.
    changes = (shapes[:, 1:] * lights[:, None, None]).reshape(-1, len(values))
    design = np.vstack([fixed, changes]) / noise
    prior = np.r_[np.full(len(fixed), 1e-9 / noise**2), np.ones(len(changes))]
    covariance = np.linalg.inv(design @ design.T + np.diag(prior))
    solved = covariance @ design @ values / noise
    chi2 = float(np.sum((values / noise - solved @ design) ** 2))
    gain = float(np.sum((values - result.model[box][used]) ** 2)) / noise**2 - chi2
    misfit = (chi2 - len(values)) / float(np.sum((lights[0] * design[0]) ** 2))
    fits = solved[0] >= LEAST_LIGHT * math.sqrt(covariance[0, 0]) and misfit < _MOST_MISFIT
    wider = len(fixed)
    narrow = solved[wider] <= _MOST_WIDENING * math.sqrt(abs(1 - covariance[wider, wider]))
    return SpotFit(float(solved[0]), bool(fits), bool(fits and narrow), gain)


def _shapes(psf: PSF, axes: Sequence[Ints], place: Floats) -> list[Floats]:
    """A spot; and its change as it widens, and as it moves along each axis."""
    offsets = list(map(np.subtract, axes, place))
    spot = psf.sample(*offsets)
    wider = psf.sample(*(along / _WIDER for along in offsets)) / _WIDER**spot.ndim
    moved = [np.gradient(spot, axis=axis) * _SHIFT * fwhm for axis, fwhm in enumerate(psf.fwhm)]
    return [spot, wider - spot, *moved]
