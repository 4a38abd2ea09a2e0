"""Minimises the objective on one patch, in rounds.

Each round renews the variance, the background and the prior from the fit so far, and then takes
accelerated gradient steps. A step's length is set node by node, with no search over the whole
patch, so nothing that is far away bears on a place.
"""

from __future__ import annotations

import math

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import envelope_for, first_level
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.grid import Grid, cell_of, cubic_interpolation, pixel_grid, smoothing
from napari_suppose.fit.kernels import descent as kernels
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.fit.prior import prior_for

K = dict(rate=1.0, keep=10)


class Descent:
    """The density on a grid and the background on the pixels, as they improve."""

    def __init__(self, patch: Patch, grid: Grid) -> None:
        self.patch = patch
        pixels, blurring = pixel_grid(patch.values.shape), [0.3 * w for w in patch.psf.fwhm]
        smooth = smoothing(pixels, pixels, blurring)(patch.values)
        self.background = np.full_like(smooth, first_level(patch, smooth))
        self.light = np.maximum(smooth - self.background, 0.3 / math.sqrt(patch.spot))
        """The density blurred onto the pixels."""
        self.thin_spots = 0.0
        self.chi2 = math.inf
        self._rounds = self._steps = 0
        self._settle(grid, np.sqrt(cubic_interpolation(grid, pixels)(self.light).clip(1e-3)))

    @property
    def density(self) -> Floats:
        return np.square(self.amplitude)

    def amplitude_on(self, grid: Grid) -> Floats:
        if grid == self.grid:
            return self.amplitude
        return np.maximum(cubic_interpolation(grid, self.grid)(self.amplitude), kernels.FAINTEST)

    def move_to(self, grid: Grid) -> None:
        """Go on on another grid."""
        self._settle(grid, self.amplitude_on(grid))
        self._steps = min(self._steps, K["keep"])

    def copy(self) -> Descent:
        """One that can go on by itself, from rest."""
        other = object.__new__(Descent)
        other.__dict__.update(self.__dict__)
        other._settle(self.grid, self.amplitude.copy())
        return other

    def advance(self, steps: int, strength: float, sparse: bool) -> None:
        """One round."""
        patch, blur, prior = self.patch, self._blur, self._prior
        if self._rounds and patch.zero is None:
            self._follow_background()
        likelihood = Likelihood(patch, self.light, self.background)
        weights = prior.weights(
            self.amplitude, likelihood.variance, strength, sparse, not self._rounds
        )
        self.thin_spots = weights.thin_spots
        # Richardson and Lucy's bound on the likelihood's curvature, with room for dark places.
        room = np.maximum(self.light, 0) + np.sqrt(likelihood.variance / patch.spot)
        curvature = np.maximum(blur.adjoint(4 * likelihood.weights * room), 0).ravel()
        curvature += 1e-3 * cell_of(self.grid) / math.sqrt(patch.spot)
        kernels.add_stiffness(prior.strides, weights.smoothness, curvature)
        rate = K["rate"] / curvature
        density = np.square(self._inside(self._ahead))
        for _ in range(steps):
            self.light = blur(density)
            kernels.step(
                self._ahead,
                self.amplitude.ravel(),
                blur.adjoint(likelihood.gradient(self.light)).ravel(),
                prior.strides,
                weights.smoothness,
                weights.sparsity,
                rate,
                self._steps / (self._steps + 3),
                self._spare,
                density.ravel(),
            )
            self._ahead, self._spare = self._spare, self._ahead
            self._steps += 1
        self._rounds += 1
        squares = likelihood.gradient(self.light) * likelihood.excess(self.light)
        self.chi2 = float(squares.sum(dtype=float)) / max(1, np.count_nonzero(patch.fitted))

    def _settle(self, grid: Grid, amplitude: Floats) -> None:
        shape, psf = self.patch.values.shape, self.patch.psf
        self.grid, self.amplitude = grid, np.ascontiguousarray(amplitude)
        self._blur, self._prior = (
            blur_for(psf, grid, self.patch.box),
            prior_for(grid, shape, psf.fwhm),
        )
        self._envelope = envelope_for(grid, shape, psf.fwhm)
        self._ahead, self._spare = np.zeros((2, amplitude.size + 2 * self._prior.rim), np.float32)
        self._inside(self._ahead)[...] = amplitude

    def _inside(self, padded: Floats) -> Floats:
        return padded[self._prior.rim : -self._prior.rim].reshape(self.amplitude.shape)

    def _follow_background(self) -> None:
        """Light that both could explain passes from the density to the background."""
        likelihood = Likelihood(self.patch, self.light, self.background)
        correction = self._envelope.correction(likelihood, self.light)
        density = self.density
        of_density, of_light = self._envelope.lift(density)
        left = np.sqrt(np.maximum(1 - of_density / density, 0.3))
        self.amplitude *= left
        self._inside(self._ahead)[...] *= left
        self.light = self.light - of_light
        self.background = self.background + correction + of_light
