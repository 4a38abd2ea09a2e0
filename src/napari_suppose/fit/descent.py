"""Minimises the objective on one patch, in rounds.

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
from napari_suppose.fit.forward import Blur, blur_for
from napari_suppose.fit.grid import Grid, cell_of, pixel_grid, shape_of, smoothing
from napari_suppose.fit.kernels.descent import descend
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.part import Part
from napari_suppose.fit.prior import prior_for
from napari_suppose.fit.separable import flat
from napari_suppose.fit.specimens import NEAR, ROUNDS, Specimen
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.fit.whitening import whitening_for
from napari_suppose.geometry.region import Region

_PEAK = 1.5  # how many times its local mean the density may come to, which bounds the steps
# In FWHM: light from further off is under a thousandth of its peak, or a hundredth; or it is glow.
_WRAP, _ROUGH_WRAP = 5, 2
_BUILDING = threading.Lock()  # tiles that start together would each build the maps that they share


class Descent:
    """The parts of a specimen and a background, as they improve.

    What is smooth is kept on `samples`, a grid that is no finer than Nyquist's.
    """

    def __init__(
        self, patch: Patch, grid: Grid, starts: dict[Specimen, Floats], level: Floats
    ) -> None:
        """It starts from each part's density on the grid, and this `level` of the background."""
        self.patch, self.grid, self.specimen, self._level = patch, grid, next(iter(starts)), level
        pixels, width = pixel_grid(patch.values.shape), np.array(patch.widths)
        with _BUILDING:
            self._whitening = whitening_for(patch.psf, patch.values.shape)
            self.samples = samples = self._whitening.samples
            priors = [prior_for(specimen, grid, samples, patch.widths) for specimen in starts]
            self.prior, spread = priors[0], priors[0].spread
            self._blur = blur_for(patch.psf, grid, patch.box, spread, _WRAP)
            # The steps can be rough, since each round starts from the true residual.
            self._sampled = Blur(patch.middle_psf, samples, grid, spread, _ROUGH_WRAP, rough=True)
            self.of_pixels = smoothing(samples, pixels, NEAR * width)
            self.to_pixels = smoothing(pixels, samples, 2 * NEAR * width)
            self._emptiest = BackgroundFloor(samples, width, (grid, pixels, samples))
        dark = math.sqrt(patch.dilution)
        self.parts = [Part(*each, dark) for each in zip(priors, starts.values(), strict=True)]
        self._carried, self._steps = np.zeros(shape_of(samples), np.float32), 0
        self._renew()

    def _renew(self) -> None:
        patch = self.patch
        self.density: Floats = reduce(np.add, (part.density for part in self.parts))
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
        """The residual of a fit of the same pixels, in this one's noise."""
        return np.asarray(of._excess * of._binding / np.sqrt(self._variance))

    def beyond(self) -> Floats:
        """The power of the residual that the PSF does not pass, in variances, on the samples."""
        scores, whitening = self.scores(self), self._whitening
        passed = whitening.to_samples(whitening.of_pixels(scores)) / cell_of(self.samples)
        return np.asarray(whitening.means(scores * scores) - passed * passed)

    def copy(self) -> Descent:
        """One that can go on by itself from rest, though not at the same time."""
        other = copy.copy(self)
        other.parts = [part.copy() for part in self.parts]
        return other

    def within(self, box: Region) -> Descent:
        """One that goes on in a box of the patch. Light from further off joins its background."""
        grid, nodes = nodes_of(self.grid, box, self.patch.widths)
        model = self.background[box.slices] + self.light[box.slices]
        other = Descent(self.patch.cut(box), grid, {self.specimen: self.density[nodes]}, model)
        other._level = model - other.light
        other._renew()
        return other

    def advance(self, steps: int, strength: float | None) -> None:
        """One round. With no `strength` it follows the pixels alone, as a first one has to."""
        patch, whitening = self.patch, self._whitening
        scale: Floats = self._binding / np.sqrt(self._variance)
        scores: Floats = scale * self._excess
        # The steps feel the residual filtered, and made up with the pull that the last round left.
        series, kept = whitening.weight * whitening.of_pixels(scores), whitening.kept
        if self._steps:
            self._carried = self._carried + kept * (series - self._carried)
        pull = self._carried + kept * (series - self._carried)

        scale, scores, variance = map(whitening.means, (scale, scores, self._variance))
        own, light = self.prior.of_nodes(self.density), self._sampled(self.density)
        weights, short = scale * scale, -scores / (scale + 1e-12)
        if strength is not None and patch.zero is None:
            light -= self._lift(own, short, weights / patch.dilution)
        pull -= whitening.filter.gains.reshape(pull.shape) * whitening.of_samples(scale * light)

        dark, noise = math.sqrt(patch.dilution), np.sqrt(patch.dilution * variance)
        if not self._binding.all():  # the filter carries the light on a gap's rim into it
            weights += self.of_pixels(np.logical_not(self._binding)) / variance
        # Richardson and Lucy's bound for the likelihood, with room for dark places to brighten.
        bound = weights * (own + np.maximum(short, 0) + noise) + 1e-3 * dark
        bound = self.prior.to_nodes(2 * _PEAK * whitening.most * cell_of(self.grid) * bound)

        parts = [part.for_steps(bound, noise, strength) for part in self.parts]
        steps = round(steps * self.specimen.effort)
        done = np.minimum(self._steps + np.arange(steps + 1), ROUNDS * steps)
        descend(
            (self._sampled.forward, whitening.filter, self._sampled.adjoint),
            flat(scale),
            flat(whitening.to_samples(pull)),
            flat(done / (done + 3))[:-1],
            (parts[0], parts[-1]),
            len(parts),
        )
        self._steps = int(done[-1])
        for part in self.parts:
            part.renew()
        self._renew()

    def _lift(self, *on_samples: Floats) -> Floats:
        """Light that both could explain passes from the density to the background.

        It gives the background's rise on the samples.
        """
        floor, residual = self._emptiest.means(*on_samples)
        to_nodes, to_pixels, to_samples = self._emptiest.to
        self._level = self._level + to_pixels(floor + residual)
        left = np.maximum(1 - to_nodes(floor) / self.density, 1 / 2)
        for part in self.parts:
            part.dim(left)
        return to_samples(floor + residual)
