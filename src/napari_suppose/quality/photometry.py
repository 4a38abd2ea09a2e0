"""The light of point-like objects, fitted to the image itself."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from napari_suppose.arrays import Floats, Mask
from napari_suppose.fit.result import Result

# These two were tuned on simulated puncta, with PSFs from 12% too narrow to 6% too wide.
_REACH = 1.5  # in FWHM
_WIDER = 1.08  # one standard deviation of a spot's width over the PSF's
_LEAST_USED = 0.9


def light_of_points(result: Result, positions: Floats, light: Floats, points: Mask) -> Floats:
    """Fit the PSF at each of the `points`, with its neighbours, over a local slope.

    `light` is kept for the other objects, beside them, and where pixels are missing.
    """
    fwhm, region = np.array(result.psf.fwhm), result.region
    scaled, fitted = positions / fwhm, light.copy()
    neighbours = spatial.KDTree(scaled).query_ball_point(scaled, _REACH + 1, p=np.inf)
    for i, (place, near) in enumerate(zip(positions, neighbours, strict=True)):
        if not points[near].all():
            continue
        low = np.maximum(np.ceil(place - _REACH * fwhm).astype(int), region.start)
        high = np.minimum(np.floor(place + _REACH * fwhm).astype(int) + 1, region.stop)
        box = tuple(map(slice, low - region.start, high - region.start))
        used, axes, psf = result.used[box], list(map(np.arange, low, high)), result.psf.at(place)
        spots = [psf.sample(*map(np.subtract, axes, positions[j])) for j in near]
        if used.mean() < _LEAST_USED:
            continue
        # A spot may be wider than the PSF, by the PSF's error or by a size that cannot be told.
        own = spots[near.index(i)]
        wider = psf.sample(
            *(np.subtract(x, at) / _WIDER for x, at in zip(axes, place, strict=True))
        )
        widening = (wider / _WIDER**own.ndim - own) * light[i]
        design = np.array([*spots, np.ones(used.shape), *np.indices(used.shape), widening])
        values = result.image[box][used].astype(float)
        prior = np.eye(len(design))[-1:] * np.sqrt(result.noise.variance(values.mean()))
        solved = np.linalg.lstsq(np.vstack([design[:, used].T, prior]), np.append(values, 0), None)
        if solved[2] == len(design) and solved[0][near.index(i)] > 0:
            fitted[i] = solved[0][near.index(i)]
    return fitted
