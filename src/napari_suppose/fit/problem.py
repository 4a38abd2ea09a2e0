"""A patch made ready for the kernels: weights, background, and the first sharpening."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import (
    Ground,
    first_background,
    ground_of,
    lower_envelope,
    surface_for,
)
from napari_suppose.fit.kernels.objective import Scratch, Target, remove_background
from napari_suppose.fit.kernels.penalty import Penalty
from napari_suppose.fit.kernels.seeding import sharpen
from napari_suppose.fit.kernels.simd import padded
from napari_suppose.fit.patch import Patch
from napari_suppose.fit.settings import Settings

_MISFIT_WEIGHT = 0.01  # more merges close pairs; less draws a wrong PSF's rings as ghosts
_GUESS_ERROR = 0.05  # of a spot's light, deep in a saturated area
_PEDESTAL = 0.4  # in standard deviations of the noise
_ROUNDS = 25  # of Richardson-Lucy, for the first guess


class Problem:
    """Everything about a patch that does not depend on the cloud, in the kernels' layout."""

    def __init__(self, patch: Patch, settings: Settings) -> None:
        self.patch, self.mesh = patch, patch.mesh
        mesh, psf, hybrid = patch.mesh, patch.psf, settings.method == "hybrid"
        self.envelope = envelope = lower_envelope(patch)
        self.background = settings.background
        if self.background == "auto":
            self.background = "smooth" if self.ground == "haze" else "constant"
        self.first_background = first_background(patch, self.background, envelope)
        self.signal = np.maximum(patch.smooth - self.first_background, 0)
        self.energy = float(np.square(psf.kernel).sum())
        """‖I‖². Its inverse is the number of pixels that one source's light is spread over."""

        variance = patch.variance
        if hybrid:
            # The PSF's error is a misfit in proportion to the signal. Unlike noise, it does not
            # average out over the pixels of a spot.
            variance = variance + _MISFIT_WEIGHT * (psf.error * self.signal) ** 2 / self.energy
        held = patch.fitted | patch.guessed
        if patch.guessed.any():
            variance = variance + patch.guessed * (_GUESS_ERROR * self.signal) ** 2 / self.energy
        weights = mesh.pack(held / variance)
        self.seen = mesh.gather(mesh.pack(held))
        """On the mesh, the share of a source's light that falls on fitted pixels."""
        self.single = np.maximum(self.energy * mesh.gather(weights), 0)
        """On the mesh, the χ² of one source of unit light."""
        self.uncertainty = (np.maximum(self.seen, 0) + 1e-3) / (self.single + 1e-3 * self.energy)
        """On the mesh, the variance with which the light of a lone source can be measured."""

        surface = surface_for(patch, self.background, weights)
        self._knots = (len(surface.to_knots.across.first), padded(len(surface.to_knots.down.first)))
        self._n_functions = len(surface.cholesky)
        self.scratch = self.new_scratch()
        self.zero = self.first_background if self.background == "none" else 0.0
        data = mesh.pack(patch.image - self.zero)
        remove_background(surface, weights, data, self.scratch)
        conserved = self.background == "none" and not hybrid
        self.target = Target(
            to_pixels=mesh.to_pixels,
            to_mesh=mesh.to_mesh,
            surface=surface,
            weights=weights,
            data=data,
            flux=float(data[weights > 0].sum(dtype=float)) if conserved else 0.0,
            penalty=Penalty(
                active=hybrid,
                toll=np.zeros(mesh.shape, np.float32),
                tensor=np.zeros((4, *mesh.shape), np.float32),
                down=mesh.shape[1] if mesh.ndim == 2 else 0,
            ),
            limits=mesh.limits,
        )

    def new_scratch(self) -> Scratch:
        mesh = self.mesh
        return Scratch(
            light=np.zeros(mesh.pixel_shape, np.float32),
            misfit=np.zeros(mesh.pixel_shape, np.float32),
            potential=np.zeros(mesh.shape, np.float32),
            flux=np.zeros((3, *mesh.shape), np.float32),
            knots=np.zeros(self._knots, np.float32),
            solution=np.zeros(self._n_functions),
            work=mesh.new_work(),
        )

    @cached_property
    def ground(self) -> Ground:
        return ground_of(self.patch, self.envelope)

    @cached_property
    def has_signal(self) -> bool:
        """Whether anything shaped like the PSF stands out from the background and the noise."""
        mesh, variance = self.mesh, self.patch.variance
        weights = mesh.pack(self.patch.fitted / variance)
        spread = np.sqrt(np.maximum(self.energy * mesh.gather(weights), 1e-12))
        scores = (mesh.gather(weights * self.target.data) / spread)[self.seen > 0.5]
        if not scores.size:
            return False
        spots = max(2.0, np.count_nonzero(self.patch.fitted) * self.energy)
        one_stands_out = scores.max() > math.sqrt(2 * math.log(scores.size)) + 1.3
        many_do = np.square(np.maximum(scores, 0)).mean() > 1 + 5 / math.sqrt(spots)
        return bool(one_stands_out or many_do)

    @cached_property
    def density(self) -> Floats:
        """The lightly sharpened image, as light on each node of the mesh."""
        mesh, patch = self.mesh, self.patch
        # A pedestal of the noise's size keeps negative pixels from counting as light.
        pedestal = _PEDESTAL * np.sqrt(patch.variance)
        signal = np.maximum(patch.image - self.first_background + pedestal, 0)
        lit = patch.fitted | patch.saturated
        seen = mesh.gather(mesh.pack(lit)) if patch.saturated.any() else self.seen
        gain = np.zeros(mesh.shape, np.float32)
        gain.flat[mesh.path] = 1 / (np.maximum(seen.flat[mesh.path], 0) + 0.02)
        density = (gain > 0).astype(np.float32)
        pedestals = np.maximum(mesh.pack(pedestal), 1e-3)
        sharpen(
            self.target, self.scratch, density, mesh.pack(signal * lit), pedestals, gain, _ROUNDS
        )
        return density

    @cached_property
    def first_flux(self) -> float:
        """The light of the sharpened image."""
        return float(self.density.sum(dtype=float))

    @cached_property
    def lit_spots(self) -> float:
        """The lit area, in squares of one FWHM."""
        lit = self.patch.fitted & (self.signal > np.sqrt(self.patch.variance))
        return max(1.0, np.count_nonzero(lit) / math.prod(self.patch.psf.fwhm))

    def background_for(self, light: Floats) -> Floats:
        """The background that fits best under this light of the sources (kernel layout)."""
        rest = self.mesh.pack(self.patch.image - self.zero) - light
        residual = rest.copy()
        remove_background(self.target.surface, self.target.weights, residual, self.scratch)
        return self.mesh.unpack(rest - residual) + self.zero
