"""A guess at the light in a wide saturated area.

With nothing to fit there, the search would light its edge alone and draw a ring. The guess has the
least structure that suits that edge: an even area, as bright as the edge's steepness implies.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from napari_suppose.arrays import Floats, Mask
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.model import PSF

_DEEP = 1.2  # in the PSF's sigmas: nearer the edge, the pixels outside say enough
_CLIPPED_AT = np.linspace(-2, 2, 41)  # how far inside the true edge saturation begins, likewise


def restore_clipped(image: Floats, saturated: Mask, sound: Mask, psf: PSF) -> Mask:
    """Write the guess into the image's wide saturated areas. Returns the pixels deep in them."""
    if image.ndim == 1 or not saturated.any():
        return np.zeros_like(saturated)
    sampling = [FWHM_PER_SIGMA / fwhm for fwhm in psf.fwhm]
    half_pixel = min(sampling) / 2
    depth = ndimage.distance_transform_edt(saturated, sampling) - half_pixel
    deep = np.asarray(depth > _DEEP)
    if not deep.any():
        return deep
    distance, nearest = ndimage.distance_transform_edt(~saturated, sampling, return_indices=True)
    areas, _ = ndimage.label(saturated)
    flanks = np.where(sound & (distance <= max(1.5, 1.01 * max(sampling))), areas[*nearest], 0)
    dark = np.quantile(image[sound], 0.1)
    for label in np.intersect1d(areas[deep], flanks):
        area, flank = areas == label, flanks == label
        ceiling = image[area].min() - dark
        steps = special.ndtr(_CLIPPED_AT[:, None] - distance[flank] + half_pixel)
        falls = ceiling * steps.mean(axis=1) / special.ndtr(_CLIPPED_AT)
        at = np.interp(image[flank].mean() - dark, falls, _CLIPPED_AT)
        image[area] = dark + ceiling * special.ndtr(at + depth[area]) / special.ndtr(at)
    return deep
