"""The published start: sources are taken off the image one after another, at its maximum."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels import genetic as kernels
from napari_suppose.fit.kernels.sources import as_volume
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.tiles.tiling import NODE_MARGIN
from napari_suppose.geometry.axes import FWHM_PER_SIGMA

_CELL = 2.0  # in FWHM
_REACH = 1.5  # in FWHM: of the PSF that is subtracted
_PASSES = 64
_SMOOTHING = 0.5  # in the PSF's sigmas, so that the maximum is the light's and not the noise's


def peel(patch: Patch, background: Floats, guess: Floats, intensity: float) -> Ints:
    """Place sources by peeling, as many in each cell of two FWHM as a rough guess has there.

    Peeling by itself gives a point and an extended object different shares of their light, and no
    short move could carry a source across the dark gap between them.

    Parameters
    ----------
    patch, background
        The image, and the light that is not the sources'.
    guess
        (n, ndim) positions in the patch's pixels. Only the cell of each counts.
    intensity
        The light of one source.

    Returns
    -------
    (n, ndim) pixels of the patch. Those of sources just outside it are past its edges.
    """
    psf, widths, ndim = patch.middle_psf, np.array(patch.widths), patch.psf.ndim
    margin, reach, side = (np.ceil(n * widths).astype(int) for n in (NODE_MARGIN, _REACH, _CELL))
    image = np.asarray(patch.values - background, np.float32)
    image = ndimage.gaussian_filter(image, _SMOOTHING * np.array(psf.fwhm) / FWHM_PER_SIGMA)
    residual = np.pad(image, np.column_stack([margin + reach] * 2), "edge")
    extent = image.shape + 2 * margin
    counts = -(-extent // side)
    index = ((guess + (margin + 0.5)) / side).astype(np.intp)
    sizes = np.bincount(np.ravel_multi_index(tuple(index.T), counts, "clip"))
    starts = np.column_stack(np.unravel_index(np.flatnonzero(sizes), counts)) * side
    cells = np.zeros((len(starts), 7), np.int64)
    cells[:, 3:6], cells[:, 6] = 1, sizes[sizes > 0]
    cells[:, 3 - ndim : 3] = starts + reach
    cells[:, 6 - ndim : 6] = np.minimum(starts + side, extent) + reach
    spot = intensity * psf.sample(*(np.arange(-r, r + 1.0) for r in reach))
    taken = np.empty((len(guess), 3), np.int64)
    kernels.peel(as_volume(residual), as_volume(spot.astype(np.float32)), cells, _PASSES, taken)
    return np.asarray(taken[:, 3 - ndim :] - (margin + reach))


def rough_guess(patch: Patch, n_sources: int) -> tuple[Floats, Floats, float]:
    """Guess what `peel` needs from the image alone, taking its darkest parts for the background.

    Returns
    -------
    background, guess, intensity
        The arguments of `peel`. The guess is empty if no light stands out from the noise.
    """
    smooth = ndimage.uniform_filter(patch.values, np.rint(patch.widths).astype(int))
    level = float(np.quantile(smooth, 0.1)) if patch.zero is None else patch.zero
    light = np.where(patch.fitted & (smooth > level + 1), smooth - level, 0)
    before = light.cumsum(dtype=float)
    intensity = float(before[-1]) / n_sources
    pixels = np.searchsorted(before, (np.arange(n_sources if intensity else 0) + 0.5) * intensity)
    guess = np.column_stack(np.unravel_index(pixels, light.shape)).astype(float)
    return np.full_like(patch.values, level), guess, intensity
