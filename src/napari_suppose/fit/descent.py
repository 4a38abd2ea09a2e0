"""The solver, which minimises the objective on one patch in rounds.

Each round renews the variance, the background and the prior from the fit so far, and then takes
accelerated gradient steps. A step's length is set node by node, with no search over the whole
patch, so nothing that is far away bears on a place.
"""

from __future__ import annotations

import copy
import math
import threading
from functools import reduce

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.background import GLOW, BackgroundFloor, smooth_part
from napari_suppose.fit.component import Component
from napari_suppose.fit.evidence import evidence_in
from napari_suppose.fit.forward import Blur, blur_for, kernel_of
from napari_suppose.fit.grid import Grid, cell_of, pixel_grid, shape_of, smoothing
from napari_suppose.fit.hollows import find_hollows, find_rims
from napari_suppose.fit.kernels.descent import descend
from napari_suppose.fit.likelihood import Patch, width_doubt
from napari_suppose.fit.parameters import NEAR, PriorParameters, Round
from napari_suppose.fit.prior import prior_for
from napari_suppose.fit.separable import flat
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.fit.whitening import whitening_for
from napari_suppose.geometry.region import Region

_FILLING, _CALMING = 20, 3  # how much more a hollow or a rim is smoothed, and a blank place
_PEAK = 1.5  # how many times its local mean the density may come to, which bounds the steps
# In FWHM: light from further off is under a thousandth of its peak, or a hundredth; or it is glow.
_WRAP, _ROUGH_WRAP = 5, 2
_BUILDING = threading.Lock()  # tiles that start together would each build the maps that they share


class Descent:
    """The components of a specimen and a background, as they improve.

    What is smooth is kept on `samples`, a grid that is no finer than Nyquist's.
    """

    def __init__(
        self, patch: Patch, grid: Grid, starts: dict[PriorParameters, Floats], level: Floats
    ) -> None:
        """Start from each component's density on the grid, and this `level` of the background."""
        self.patch, self.grid, self._level = patch, grid, level
        self.parameters = next(iter(starts))
        pixels, width = pixel_grid(patch.values.shape), np.array(patch.widths)
        with _BUILDING:
            middle = patch.middle_psf
            self._whitening = whitening_for(middle, patch.values.shape)
            self.samples = samples = self._whitening.samples
            priors = [prior_for(kind, grid, samples, patch.widths) for kind in starts]
            self.prior, spread = priors[0], priors[0].spread
            self._blur = blur_for(patch.psf, grid, patch.box, spread, _WRAP)
            # The steps can be rough, since each round starts from the true residual.
            self._sampled = Blur(kernel_of(middle), samples, grid, spread, _ROUGH_WRAP, rough=True)
            self.of_pixels = smoothing(samples, pixels, NEAR * width)
            self.to_pixels = smoothing(pixels, samples, 2 * NEAR * width)
            self._floor = BackgroundFloor(samples, width, (grid, pixels, samples))
        dark = math.sqrt(patch.dilution)
        self.components = [
            Component(*each, dark) for each in zip(priors, starts.values(), strict=True)
        ]
        self.evidence: Floats = np.zeros(shape_of(samples), np.float32)
        """On the samples: the standard deviations by which a spot stands out more than chance."""
        self._blank = self.evidence
        if self.parameters.yields:
            self.evidence, self._blank = evidence_in(patch, self._whitening)
        self._carried: Floats = np.zeros(shape_of(samples), np.float32)
        self._kept, self._steps = np.zeros_like(self._carried), 0
        self.hollows: Floats = np.zeros_like(self._carried)
        """On the samples: 1 where the fit has been hollow, and is now smoothed the more."""
        self._rims: Floats | None = None
        self.doubt = width_doubt(patch.psf) if self.parameters.solid and len(grid) > 1 else 0.0
        """How readily hollows and rims are put down to the PSF, from 0 to 1."""
        self._renew()

    def _renew(self) -> None:
        patch = self.patch
        self.density: Floats = reduce(np.add, (each.density for each in self.components))
        self.light = self._blur(self.density)
        self._excess = self.light + self._level - patch.values
        self._binding = patch.fitted & ~(patch.clipped & (self._excess > 0))  # a lower bound only
        self.background = self._level
        if self.light.ndim == 3 and patch.zero is None:
            smooth = smooth_part(self._excess, self._binding.astype("f4"), patch.widths)
            self.background = self._level - GLOW * smooth
        # An error of the PSF shows beside a bright spot as well as on it.
        broad = self.to_pixels(self.of_pixels(self.light)) if patch.psf.error else self.light
        self._variance = patch.variance(broad, self.background + self.light)

    def scores(self, of: Descent) -> Floats:
        """Return the residual of a fit of the same pixels, in units of this one's noise."""
        return np.asarray(of._excess * of._binding / np.sqrt(self._variance))

    def beyond(self) -> Floats:
        """Return the residual's power that the PSF does not pass, in variances, on the samples."""
        scores, whitening = self.scores(self), self._whitening
        passed = whitening.to_samples(whitening.of_pixels(scores)) / cell_of(self.samples)
        return np.asarray(whitening.means(scores * scores) - passed * passed)

    def copy(self) -> Descent:
        """Copy the solver, with its momentum reset. The copy shares its buffers."""
        other = copy.copy(self)
        other.components = [each.copy() for each in self.components]
        return other

    def within(self, box: Region) -> Descent:
        """Return a solver for a box of the patch. Light from further off joins its background."""
        grid, nodes = nodes_of(self.grid, box, self.patch.widths)
        model = self.background[box.slices] + self.light[box.slices]
        other = Descent(self.patch.cut(box), grid, {self.parameters: self.density[nodes]}, model)
        other._level = model - other.light
        other._renew()
        return other

    def advance(self, plan: Round, steps: int, strength: float | None) -> None:
        """Run one round. With no `strength` it follows the pixels alone, as a first one must."""
        patch, whitening = self.patch, self._whitening
        scale: Floats = self._binding / np.sqrt(self._variance)
        scores: Floats = scale * self._excess
        # The steps feel the residual filtered, and made up with the pull that the last round left.
        series = whitening.weight * whitening.of_pixels(scores)
        self._carried = self._carried + self._kept * (series - self._carried)
        self._kept, most, evening = whitening.filter_for(plan.knee)
        pull = self._carried + self._kept * (series - self._carried)

        scale, scores, variance = map(whitening.means, (scale, scores, self._variance))
        own, light = self.prior.of_nodes(self.density), self._sampled(self.density)
        weights, short = scale * scale, -scores / (scale + 1e-12)
        if strength is not None and patch.zero is None:
            light -= self._lift(own, short, weights / patch.dilution)
        pull -= evening.gains.reshape(pull.shape) * whitening.of_samples(scale * light)

        dark, noise = math.sqrt(patch.dilution), np.sqrt(patch.dilution * variance)
        if not self._binding.all():  # the filter carries the light on a gap's rim into it
            weights += self.of_pixels(np.logical_not(self._binding)) / variance
        # Richardson and Lucy's bound for the likelihood, with room for dark places to brighten.
        bound = weights * (own + np.maximum(short, 0) + noise) + 1e-3 * dark
        bound = self.prior.to_nodes(2 * _PEAK * most * cell_of(self.grid) * bound)

        smoothed = None if strength is None else strength * self._stiffening(light, noise)
        unknowns = [
            each.for_steps(bound, noise, self.evidence, smoothed) for each in self.components
        ]
        steps = max(round(steps * plan.effort), 1)
        done = np.minimum(self._steps + np.arange(steps), len(self.parameters.rounds) * steps)
        descend(
            (self._sampled.forward, evening, self._sampled.adjoint),
            flat(scale),
            flat(whitening.to_samples(pull)),
            flat(done / (done + 3) if plan.momentum is None else np.full(steps, plan.momentum)),
            (unknowns[0], unknowns[-1]),
            len(unknowns),
        )
        self._steps += steps
        for each in self.components:
            each.renew()
        self._renew()

    def _stiffening(self, light: Floats, noise: Floats) -> Floats:
        """Return how many times more than usual each sample is smoothed."""
        factor = 1 + _CALMING * self._blank
        if self.doubt:
            fit = self.density, self.grid, light, noise, self.samples, self.patch.widths
            self.hollows = np.maximum(self.hollows, self.doubt * find_hollows(*fit))
            if self._rims is None:  # they are plainest while the fit has followed the pixels alone
                self._rims = self.doubt * find_rims(*fit)
            factor *= 1 + _FILLING * (self.hollows + self._rims)
        return factor

    def _lift(self, *on_samples: Floats) -> Floats:
        """Pass light that both could explain from the density to the background.

        It returns the background's rise on the samples.
        """
        floor, residual = self._floor.means(*on_samples)
        to_nodes, to_pixels, to_samples = self._floor.to
        self._level = self._level + to_pixels(floor + residual)
        left = np.maximum(1 - to_nodes(floor) / self.density, 1 / 2)
        for each in self.components:
            each.dim(left)
        return to_samples(floor + residual)
