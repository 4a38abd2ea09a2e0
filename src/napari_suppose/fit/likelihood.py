"""The likelihood of the pixels: shot noise and read noise, as a shifted Poisson distribution.

With a variance of ``1 + gain · model``, the negative log-likelihood of a pixel has the gradient
``(model − pixel) / variance``. Without gain that is least squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_suppose.arrays import Floats, Mask, dot
from napari_suppose.fit.forward import psf_near
from napari_suppose.fit.kernels import likelihood as kernels
from napari_suppose.fit.separable import flat
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF, TYPED_ERROR, Basis

_MISFIT = 3.2
"""Times the square of the PSF's error: the share of the light that no density can make up for."""
_MOST_ERROR = 0.12  # with more allowance, the pixels of a bright body would not hold the fit at all
_LEAST_WIDTH = 2.3  # in pixels: at Nyquist's sampling


def widths_of(psf: PSF) -> tuple[float, ...]:
    """Return the fit's unit of length on each axis: the FWHM, unless coarse pixels blur more."""
    return tuple(max(fwhm, _LEAST_WIDTH) for fwhm in psf.fwhm)


def misfit_share(psf: PSF) -> float:
    """Return the share of a pixel's light that counts as noise, because of the PSF's error.

    Unlike noise, that error does not average out over a spot.
    """
    return _MISFIT * min(psf.error, _MOST_ERROR) ** 2 * math.sqrt(math.prod(widths_of(psf)))


def width_doubt(psf: PSF) -> float:
    """Return how far the PSF's width is in doubt: 0 if it is exact, and 1 if it is a fair guess.

    Real microscopes are often a tenth wider than their optics say. Beads show the width better
    than they show the rest of the shape.
    """
    error = {Basis.BEADS: psf.error / 2, Basis.OPTICS: TYPED_ERROR}.get(psf.basis, psf.error)
    return min(error / TYPED_ERROR, 1) ** 2


@dataclass(frozen=True, eq=False)
class Patch:
    """Pixels in units of their noise: the variance is 1 at the value 0, and below."""

    values: Floats
    """The pixels, with a plausible value in every pixel that is not fitted."""
    fitted: Mask
    clipped: Mask
    """The fitted pixels that say only that the light is at least as bright."""
    gain: float
    psf: PSF
    box: Region
    """Where it lies in the image."""
    zero: float | None
    """The background, if it is known."""

    @property
    def widths(self) -> tuple[float, ...]:
        return widths_of(self.psf)

    @property
    def middle_psf(self) -> PSF:
        return psf_near(self.psf, np.add(self.box.start, self.box.stop) / 2)

    @property
    def spot(self) -> float:
        """The pixels in a box of those widths."""
        return math.prod(self.widths)

    @cached_property
    def dilution(self) -> float:
        """The variance of the density over a spot, for a variance of 1 in the pixels.

        It is 1 / spot for a Gaussian PSF, and more if the PSF spreads much of the light far.
        """
        compact = (math.pi / math.log(4)) ** (self.psf.ndim / 2)
        power = dot(self.psf.kernel, self.psf.kernel) * math.prod(self.psf.fwhm)
        return 1 / float(compact * power * self.spot)

    @cached_property
    def valid(self) -> Mask:
        """The fitted pixels that are not clipped."""
        return self.fitted & ~self.clipped

    def stabilised(self) -> Floats:
        """Return the pixels on a scale on which their noise is 1 at any brightness (Anscombe)."""
        root = np.sqrt(1 + np.float32(self.gain) * np.maximum(self.values, 0))
        return np.asarray(2 * self.values / (1 + root))

    def cut(self, part: Region) -> Patch:
        """Return a part of the patch. `part` counts from its first pixel."""
        values = np.ascontiguousarray(self.values[part.slices])
        fitted, clipped = self.fitted[part.slices].copy(), self.clipped[part.slices].copy()
        return Patch(values, fitted, clipped, self.gain, self.psf, self.box.part(part), self.zero)

    def chi2(self, light: Floats, background: Floats) -> tuple[float, float]:
        """Return χ² for each pixel, and how much of it noise and the PSF's error explain."""
        arrays = flat(self.values), self.valid.ravel(), flat(light), flat(background)
        chi2, signal = kernels.mean_squares(*arrays, float(self.gain))
        return chi2, 1 + self.psf.error**2 * signal

    def variance(self, light: Floats, model: Floats) -> Floats:
        """Return the variance of a model's pixels, with the PSF's error on the sources' `light`."""
        factors = np.array([self.gain, misfit_share(self.psf)], np.float32)
        return kernels.variance(flat(light), flat(model), *factors).reshape(light.shape)
