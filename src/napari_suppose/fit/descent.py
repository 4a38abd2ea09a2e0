"""Minimises the objective on one patch, in rounds.

Each round renews the variance, the background and the prior from the fit so far, and then takes
accelerated gradient steps. The unknowns are amplitudes, the roots of the density, so no light is
ever negative. A step's length is set node by node, with no search over the whole patch, so nothing
that is far away bears on a place.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import envelope_for
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.glow import Glow
from napari_suppose.fit.grid import Grid, cell_of, pixel_grid, smoothing
from napari_suppose.fit.kernels import descent as kernels
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.fit.prior import Specimen, prior_for
from napari_suppose.fit.pyramid import Pyramid
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.geometry.region import Region

_RATE = 1.2  # times the inverse of the curvature's bound; Nesterov's steps are stable up to 4/3
_UNDER_WAY = 15  # a thin fit starts near its goal, with the momentum of this many steps
_LIFT = 0.6  # the share of its change that the background makes in a round


class Descent:
    """A density and a background, as they improve.

    The prior acts on `grid`. A specimen with a grain has its unknowns on the `finer` one.
    """

    def __init__(
        self, patch: Patch, grid: Grid, specimen: Specimen, density: Floats, level: Floats
    ) -> None:
        """It starts from this `density` on the grid, and this `level` of the background."""
        self.patch, self.grid, self.level = patch, grid, level
        shape, fwhm = patch.values.shape, patch.widths
        grain = tuple(specimen.grain * width for width in fwhm)
        self._pyramid = Pyramid(grid, grain) if specimen.grain else None
        if self._pyramid:  # the grid holds a blurred copy of the light
            self._spread = tuple(-variance for variance in self._pyramid.variance)
        else:  # the light of a node fills its cell
            self._spread = tuple(ticks.spacing**2 / 12 for ticks in grid)
        self._blur = blur_for(patch.psf, grid, patch.box, self._spread, rough=True)
        self._prior = prior_for(specimen, grid, shape, fwhm)
        self._envelope = envelope_for(grid, shape, fwhm, specimen.haze)
        self._amplitude = np.sqrt(self._on_unknowns(density)).clip(kernels.FAINTEST)
        self._ahead = self._amplitude.copy()
        self._glow: Floats | float = 0.0
        self._steps = _UNDER_WAY if self._pyramid else 0
        self.light = self._blur(density)
        """The density blurred onto the pixels."""

    @property
    def background(self) -> Floats:
        return np.asarray(self.level + self._glow)

    @property
    def unknowns(self) -> Floats:
        """The density, as finely as it is known."""
        return np.asarray(np.square(self._amplitude))

    @property
    def density(self) -> Floats:
        """On `grid`, as the prior sees it."""
        return self._on_grid(self.unknowns)

    def light_from(self, box: Region) -> Floats:
        """On a box of the patch: the light of the nodes in and around it."""
        psf = self.patch.psf
        grid, nodes = nodes_of(self.grid, box, self.patch.widths)
        blur = blur_for(psf, grid, self.patch.cut(box).box, self._spread, rough=True)
        return blur(self.density[nodes])

    def copy(self) -> Descent:
        """One that can go on by itself, from rest."""
        other = copy.copy(self)
        other._amplitude, other._ahead = self._amplitude.copy(), self._amplitude.copy()
        return other

    def advance(self, steps: int, strength: float, blurred: bool = False) -> None:
        """One round. `blurred` says that the density is still no sharper than the image."""
        patch, blur, prior = self.patch, self._blur, self._prior
        if not blurred and patch.zero is None:
            self._follow_background()
        likelihood = Likelihood(patch, self.light, self.background)
        glow = Glow(patch.psf, likelihood.weights) if self.light.ndim == 3 else None
        density, dark = self.density, math.sqrt(patch.dilution)
        weights = prior.weights(density, likelihood.variance, dark, strength, blurred)
        curvature = self._curvature(density, likelihood, glow) + weights.stiffness
        rate = (2 * _RATE / self._on_unknowns(curvature)).ravel()
        roots, squares = np.zeros_like(weights.smoothness[0]), np.square(self._ahead)
        unknowns = (self._amplitude.ravel(), self._ahead.ravel(), squares.ravel())
        terms = (dark, prior.strides, weights.smoothness, weights.sparsity, roots)
        for _ in range(steps):
            density = self._on_grid(squares)
            self.light = blur(density)
            excess = likelihood.excess(self.light)
            if glow:
                excess -= self._glow
                excess -= (offset := glow.level(excess))
                excess -= (smooth := glow.within(excess))
            excess *= likelihood.weights
            gradient = blur.adjoint(excess)
            kernels.add_prior(density.ravel(), *terms, gradient.ravel())
            momentum = self._steps / (self._steps + 3)
            kernels.move(self._on_unknowns(gradient).ravel(), rate, momentum, *unknowns)
            self._steps += 1
        if glow and steps and patch.zero is None:
            self.level, self._glow = self.level - offset, -smooth

    def _on_grid(self, values: Floats) -> Floats:
        return self._pyramid.reduce(values) if self._pyramid else values

    def _on_unknowns(self, values: Floats) -> Floats:
        return self._pyramid.expand(values) if self._pyramid else values

    def _curvature(self, density: Floats, likelihood: Likelihood, glow: Glow | None) -> Floats:
        """Richardson and Lucy's bound for the likelihood, with room for dark places to brighten."""
        patch, cell = self.patch, cell_of(self.grid)
        room = np.sqrt(likelihood.variance * patch.dilution)
        wanted = np.maximum(patch.values - self.level, 0)
        if glow:  # without the glow, the PSF acts as its core alone would
            pixels, core = pixel_grid(room.shape), [0.4 * fwhm for fwhm in patch.psf.fwhm]
            room += np.maximum(smoothing(pixels, self.grid, core)(density), wanted)
            bound = smoothing(self.grid, pixels, core)(likelihood.weights * room) * (
                glow.gain * cell
            )
        else:
            room += np.maximum(self.light, wanted)
            bound = np.maximum(self._blur.adjoint(likelihood.weights * room), 0)
        return 4 * bound + 1e-3 * cell * math.sqrt(patch.dilution)

    def _follow_background(self) -> None:
        """Light that both could explain passes from the density to the background."""
        likelihood, density = Likelihood(self.patch, self.light, self.background), self.density
        floor, its_light, residual = self._envelope.measure(density, self.light, likelihood)
        left = np.maximum(1 - _LIFT * floor / density, 0.1)
        self.level = self.level + _LIFT * (its_light + residual)
        self.light = self.light - _LIFT * its_light
        left = np.sqrt(self._on_unknowns(left))
        self._amplitude *= left
        self._ahead *= left
