"""How fine a detail the data behind a result support, from its PSF and its light."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.fit.sources import DensitySources
from napari_suppose.psf.model import PSF
from napari_suppose.render.grid import BIN_PX

RAYLEIGH_DIP = 0.735
"""The highest valley that parts two lines, relative to the lower of them."""
_SAMPLED_SOURCES = 4096
# These were set on simulated points and filaments, so that a point comes out under the limit.
_NOISE_WEIGHT = 10.0
_PSF_WEIGHT = 3.0
_FINEST, _COARSEST = 0.4, 2.0
# A fit draws what is thin far thinner than that limit, and the picture must not claim as much.
# This share of it left the finest detail of real specimens real, for 2% more error.
_SMOOTHING = 0.45
_SPACINGS, _CELLS = 2.2, 0.85  # of sources, and of nodes: what hides them


@dataclass(frozen=True)
class Light:
    """Where most of a result's light is, in counts per pixel of the image."""

    brightness: float
    """Above the background."""
    background: float


def central_psf(result: Result) -> PSF:
    """The PSF in the middle of the region, for one that varies over the field."""
    return result.psf.at((np.add(result.region.start, result.region.stop) - 1) / 2)


def typical_light(result: Result) -> Light:
    """The median, over the sources, of the image and the background under them."""
    some = result.sample_positions(_SAMPLED_SOURCES)
    pixels = np.floor(some + 0.5).astype(np.intp) - result.region.start
    under = tuple(np.clip(pixels, 0, np.subtract(result.region.shape, 1)).T)
    background = result.background[under]
    above = result.image[under] - background
    if not (known := np.isfinite(above)).any():
        return Light(0.0, 0.0)
    return Light(max(float(np.median(above[known])), 0.0), float(np.median(background[known])))


def finest_width(result: Result, light: Light | None = None, psf: PSF | None = None) -> Floats:
    """Per axis, the FWHM in pixels under which the data cannot tell a width from a point's.

    An object w wide widens the PSF by the share (w / FWHM)² / 2, which shows only if it exceeds
    both the noise and the PSF's own error. `light` and `psf` are those of one place, if it is not
    a typical one.
    """
    psf, light = psf or central_psf(result), light or typical_light(result)
    # The signal-to-noise ratio of a spot as bright, summed over the pixels that it covers.
    pixels = math.prod(0.75 * width for width in psf.fwhm)
    variance = float(result.noise.variance(light.background + light.brightness))
    noise = math.sqrt(variance / pixels) / light.brightness if light.brightness > 0 else math.inf
    return np.asarray(_finest_share(psf, noise) * np.array(psf.fwhm))


def smoothing_width(result: Result) -> Floats:
    """Per axis, the FWHM in pixels of the Gaussian that the light is drawn with; at least a bin.

    A gradient fit is already no sharper at each place than the light there supports. So its width
    follows from the PSF alone, and is the same for any region. That of a genetic search is a share
    of the `finest_width` or of the PSF's, whichever is less. Either is more where the cells of the
    density, or the sources, would show one by one.
    """
    psf, sources = central_psf(result), result.state.sources
    fwhm = np.array(psf.fwhm)
    if isinstance(sources, DensitySources):
        finest = _finest_share(psf, noise=0) * fwhm
        grain = _CELLS * np.array([along.spacing for along in sources.density.grid])
    else:
        light = typical_light(result)
        finest = finest_width(result, light, psf)
        per_source = result.intensity / light.brightness if light.brightness > 0 else 0
        grain = min(_SPACINGS * (per_source / fwhm.prod()) ** (1 / len(fwhm)), 1.0) * fwhm
    return np.asarray(np.maximum(_SMOOTHING * np.minimum(finest, fwhm), grain).clip(BIN_PX))


def _finest_share(psf: PSF, noise: float) -> float:
    """Return the `finest_width` in FWHM. `noise` is that of a spot, as a share of its light."""
    squared = math.hypot(_FINEST**2, _NOISE_WEIGHT * noise, _PSF_WEIGHT * psf.error)
    return min(math.sqrt(squared), _COARSEST)
