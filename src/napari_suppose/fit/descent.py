"""Minimises the objective on one patch, in rounds.

Each round renews the variance, the background and the prior from the fit so far, and then takes
accelerated gradient steps. A step's length is set node by node, with no search over the whole
patch, so nothing that is far away bears on a place.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import Envelope, envelope_for
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.grid import Grid, cell_of, shape_of
from napari_suppose.fit.kernels import descent as kernels
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.fit.prior import Belief, prior_for
from napari_suppose.fit.pyramid import Pyramid
from napari_suppose.geometry.region import Region


@dataclass(frozen=True)
class Model:
    """What a specimen is taken to be."""

    belief: Belief
    thin: bool
    """If so, the prior sees the specimen only through a blur, so that finer detail costs nothing.
    If not, the specimen is that blur of what the prior sees, and has no finer detail."""
    grain: float
    """The sigma of that blur, in FWHM."""
    haze: float
    """The sigma over which the background is even, in FWHM."""
    lift: float = 1.0
    empty: float = 2.0
    eps: float = 0.05
    rate: float = 1.0
    rounds: int = 4
    steps: float = 1.0


class Descent:
    """The density on a grid and the background on the pixels, as they improve."""

    def __init__(
        self, patch: Patch, grid: Grid, model: Model, density: Floats, background: Floats
    ) -> None:
        """The `density` to start from is on `grid`."""
        self.patch, self.grid, self.model, self.background = patch, grid, model, background
        shape, fwhm = patch.values.shape, patch.psf.fwhm
        self._pyramid = Pyramid(grid, tuple(model.grain * width for width in fwhm))
        self._spread = tuple(-each if model.thin else each for each in self._pyramid.variance)
        self._blur = blur_for(patch.psf, grid, patch.box, self._spread)
        self._prior = prior_for(model.belief, grid, shape, fwhm)
        self._envelope: Envelope = envelope_for(grid, shape, fwhm, model.haze)
        self._amplitude = np.sqrt(self._on_unknowns(density)).clip(kernels.FAINTEST)
        self._ahead = self._amplitude.copy()
        self.light = self._blur(density)
        """The density blurred onto the pixels."""
        self._steps = 10 * model.thin

    @property
    def density(self) -> Floats:
        """On `grid`, as the prior sees it."""
        return self._on_grid(np.square(self._amplitude))

    @property
    def specimen(self) -> Floats:
        """The density on the grid that is twice as fine."""
        squares = np.square(self._amplitude)
        return squares if self.model.thin else self._pyramid.expand(squares)

    def light_of(self, density: Floats, grid: Grid, box: Region) -> Floats:
        """What a part of the density puts on a part of the pixels."""
        return blur_for(self.patch.psf, grid, box, self._spread)(density)

    def copy(self) -> Descent:
        """One that can go on by itself, from rest."""
        other = copy.copy(self)
        other._amplitude, other._ahead = self._amplitude.copy(), self._amplitude.copy()
        return other

    def advance(self, steps: int, strength: float, blurred: bool = False) -> None:
        """One round."""
        patch, blur, prior = self.patch, self._blur, self._prior
        if not blurred and patch.zero is None:
            self._follow_background()
        likelihood = Likelihood(patch, self.light, self.background)
        weights = prior.weights(self.density, likelihood.variance, strength, blurred)
        # Richardson and Lucy's bound on the likelihood's curvature, with room for dark places.
        room = np.maximum(self.light, 0) + np.sqrt(likelihood.variance / patch.spot)
        curvature = np.maximum(blur.adjoint(4 * likelihood.weights * room), 0) + weights.stiffness
        curvature += 1e-3 * cell_of(self.grid) / math.sqrt(patch.spot)
        rate = (2 * self.model.rate / self._on_unknowns(curvature)).ravel()
        roots = np.zeros(weights.smoothness.shape[1], np.float32)
        squares = np.square(self._ahead)
        unknowns = (self._amplitude.ravel(), self._ahead.ravel(), squares.ravel())
        terms = (weights.dark, prior.strides, weights.smoothness, weights.sparsity, roots)
        for _ in range(round(steps * self.model.steps)):
            density = self._on_grid(squares)
            self.light = blur(density)
            gradient = blur.adjoint(likelihood.gradient(self.light))
            kernels.add_prior(density.ravel(), *terms, gradient.ravel())
            momentum = self._steps / (self._steps + 3)
            kernels.move(self._on_unknowns(gradient).ravel(), rate, momentum, *unknowns)
            self._steps += 1

    def _on_grid(self, values: Floats) -> Floats:
        return self._pyramid.reduce(values) if self.model.thin else values

    def _on_unknowns(self, values: Floats) -> Floats:
        return self._pyramid.expand(values) if self.model.thin else values

    def _follow_background(self) -> None:
        """Light that both could explain passes from the density to the background."""
        likelihood = Likelihood(self.patch, self.light, self.background)
        density, model = self.density, self.model
        level, correction = self._envelope.level(
            density, self.light, likelihood, model.empty, model.eps
        )
        left = np.clip(1 - model.lift * level / density, 0.1, 1)
        lifted = self._blur(model.lift * level)
        self.light = self.light - self._blur((1 - left) * density)
        self.background = self.background + lifted + model.lift * correction
        left = np.sqrt(self._on_unknowns(left))
        self._amplitude *= left
        self._ahead *= left
