"""Minimises the objective on one patch, in rounds.

Each round renews the variance, the background and the prior from the fit so far, and then takes
accelerated gradient steps. The unknowns are amplitudes, the roots of the density, so no light is
ever negative. A step's length is set node by node, with no search over the whole patch, so nothing
that is far away bears on a place.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import glow
from napari_suppose.fit.background import Emptiest
from napari_suppose.fit.forward import Blur, blur_for
from napari_suppose.fit.grid import Grid, cell_of, pixel_grid, pyramid, shape_of, smoothing
from napari_suppose.fit.kernels import descent as kernels
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.prior import prior_for
from napari_suppose.fit.separable import Separable, flat
from napari_suppose.fit.specimens import FAR, NEAR, Specimen
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.fit.whitening import whitening_for
from napari_suppose.geometry.region import Region

_RATE = 1.2  # times the inverse of the curvature's bound; Nesterov's steps are stable up to 4/3
_PEAK = 1.8  # how many times its local mean the density may come to, which bounds the steps
_LIFT = 0.7  # the share of its change that the background makes in a round
_WRAP = 5  # in FWHM: light from further off is under a thousandth of its peak, or is glow


class Descent:
    """A density and a background, as they improve.

    The prior acts on `grid`. A specimen with a grain has its unknowns on the `finer` one.
    """

    density: Floats
    """On `grid`, as the prior sees it."""
    light: Floats
    """The density blurred onto the pixels."""

    def __init__(
        self, patch: Patch, grid: Grid, specimen: Specimen, density: Floats, level: Floats
    ) -> None:
        """It starts from this `density` on the grid, and this `level` of the background."""
        self.patch, self.grid, self.specimen, self._level = patch, grid, specimen, level
        pixels, width = pixel_grid(patch.values.shape), np.array(patch.widths)
        spread = tuple(ticks.spacing**2 / 12 for ticks in grid)  # a node's light fills its cell
        self._on_grid = self._on_unknowns = Separable([])
        if specimen.grain:  # the grid holds a blurred copy of the light
            self._on_grid, self._on_unknowns = pyramid(grid, specimen.grain * width)
            spread = tuple(-np.square(specimen.grain * width))
        self._whitening = whitening_for(patch.psf, patch.values.shape)
        samples = self._whitening.samples
        self.blur = blur_for(patch.psf, grid, patch.box, spread, _WRAP)
        # The steps can be rough, since each round starts from the true residual.
        self._sampled = Blur(patch.middle_psf, samples, grid, spread, FAR, rough=True)
        self._prior = prior_for(specimen, grid, samples, patch.widths)
        self._weights = self._prior.blank(math.sqrt(patch.dilution))
        self._of_pixels = smoothing(samples, pixels, NEAR * width)
        self._to_pixels = smoothing(pixels, samples, 2 * NEAR * width)
        self._emptiest = Emptiest(samples, width, (grid, pixels, samples))
        self._amplitude = np.sqrt(self._on_unknowns(density)).clip(kernels.FAINTEST)
        self._ahead = self._amplitude.copy()
        self._carried: Floats = np.zeros(shape_of(samples), np.float32)
        self._kept: Floats = self._carried
        self._steps = 0
        self._renew()

    @property
    def unknowns(self) -> Floats:
        """The density, as finely as it is known."""
        return np.asarray(np.square(self._amplitude))

    @property
    def background(self) -> Floats:
        return self._level if self._glow is None else self._level + self._glow

    @property
    def variance(self) -> Floats:
        """Of the pixels. An error of the PSF shows beside a bright spot as well as on it."""
        broad = self._to_pixels(self._of_pixels(self.light)) if self.patch.psf.error else self.light
        return self.patch.variance(broad, self.background + self.light - broad)

    def copy(self) -> Descent:
        """One that can go on by itself from rest, though not at the same time."""
        other = copy.copy(self)
        other._amplitude, other._ahead = self._amplitude.copy(), self._amplitude.copy()
        return other

    def within(self, box: Region) -> Descent:
        """One that goes on in a box of the patch. Light from further off joins its background."""
        grid, nodes = nodes_of(self.grid, box, self.patch.widths)
        level = self.background[box.slices]
        part = Descent(self.patch.cut(box), grid, self.specimen, self.density[nodes], level)
        part._level = level + self.light[box.slices] - part.light
        return part

    def rounds(self, steps: int, strength: float, blurred: bool = False) -> Iterator[None]:
        """Those of a soft fit, each as it is asked for. The last one is plain."""
        for left in reversed(range(self.specimen.rounds)):
            self.advance(steps, strength, blurred, plain=not left)
            blurred = False
            yield

    def advance(
        self, steps: int, strength: float, blurred: bool = False, plain: bool = False
    ) -> None:
        """One round. `blurred` says that the density is still no sharper than the image.

        A `plain` one takes the residual unfiltered, which settles the brightness of dim places.
        """
        patch, whitening, density = self.patch, self._whitening, self.density
        (excess, binding), variance = patch.excess(self.light + self._level), self.variance
        scale: Floats = binding / np.sqrt(variance)
        scores: Floats = scale * excess
        knee, kept = (1, whitening.plain) if plain else (whitening.knee, whitening.kept)
        pull, passed = self._pull(scores, kept), kept * whitening.weight
        # From here on, all is on the samples.
        scale, scores, variance = map(whitening.means, (scale, scores, variance))
        own = lit = self._prior.of_nodes(density)
        weights, short, light = scale * scale, -scores / (scale + 1e-12), self._sampled(density)
        if not blurred and patch.zero is None:
            density, rise = self._lift(own, light, short, weights / patch.dilution)
            light, lit = light - rise, self._prior.of_nodes(density)
        pull -= passed * whitening.of_samples(scale * light)

        dark, noise = math.sqrt(patch.dilution), np.sqrt(patch.dilution * variance)
        stiffness = self._prior.renew(self._weights, density, lit, noise, strength, blurred)
        if not binding.all():  # the filter carries the light on a gap's rim into it
            weights += self._of_pixels(np.logical_not(binding).astype(np.float32)) / variance
        # Richardson and Lucy's bound for the likelihood, with room for dark places to brighten.
        bound = self._prior.to_nodes(weights * (own + np.maximum(short, 0) + noise) + 1e-3 * dark)
        bound *= 4 * _PEAK * knee * whitening.most * cell_of(self.grid)

        steps *= self.specimen.effort
        done = np.minimum(self._steps + np.arange(steps + 1), self.specimen.rounds * steps)
        kernels.descend(
            (self._sampled.forward, whitening.filter(passed), self._sampled.adjoint),
            flat(scale),
            flat(whitening.to_samples(pull)),
            self._weights,
            (self._on_grid.table, self._on_unknowns.table),
            flat(2 * _RATE / self._on_unknowns(bound + stiffness)),
            flat(done / (done + 3))[:-1],
            self._amplitude.ravel(),
            self._ahead.ravel(),
        )
        self._steps = int(done[-1])
        self._renew()

    def _pull(self, scores: Floats, kept: Floats) -> Floats:
        """The series of these scores as the steps feel them: filtered, and made up with the pull
        that the last round ended on."""
        whitening = self._whitening
        series = whitening.weight * whitening.of_pixels(scores)
        carried = self._carried + self._kept * (series - self._carried)
        self._carried, self._kept = carried, kept
        return np.asarray(carried + kept * (series - carried))

    def _lift(self, *on_samples: Floats) -> tuple[Floats, Floats]:
        """Light that both could explain passes from the density to the background.

        It gives the density that is left, and the background's rise on the samples.
        """
        floor, residual = _LIFT * self._emptiest.means(*on_samples)
        to_nodes, to_pixels, to_samples = self._emptiest.to
        self._level = self._level + to_pixels(floor + residual)
        left = np.maximum(1 - to_nodes(floor) / self.density, 1 - _LIFT)
        roots = np.sqrt(self._on_unknowns(left))
        self._amplitude *= roots
        self._ahead *= roots
        return self.density * left, to_samples(floor + residual)

    def _renew(self) -> None:
        self.density = self._on_grid(self.unknowns)
        self.light, self._glow = self.blur(self.density), None
        if self.light.ndim == 3 and self.patch.zero is None:
            excess, binding = self.patch.excess(self.light + self._level)
            self._glow = -glow.SHARE * glow.smooth_part(
                excess, binding.astype("f4"), self.patch.widths
            )
