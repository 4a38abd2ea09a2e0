"""Where the specimen is thin: how much the thin fit counts against the soft one, place by place.

The soft fit shows where the light is narrow enough for a thin specimen to be possible, and only
there is the thin fit made. Its finest detail then counts only where the pixels bear it out.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.forward import passband
from napari_suppose.fit.grid import coarser, low_pass, pixel_grid, smoothing
from napari_suppose.fit.likelihood import Likelihood
from napari_suppose.geometry.region import Region

# Each pair is where a sign starts to count, and where it counts in full. They lie between the
# values that thin shapes gave and those of real specimens and of soft spots and tubules.
_NARROW, _NARROWEST = (2.0, 2.5), 3.0  # in FWHM⁻²; the last is the least for a body's edge
_TOO_SHARP = (1.5, 1.2)  # the residual that the PSF does not pass, in variances
_EVIDENCE = (0.3, 0.7)  # in χ² for each spot
_ALONE = (0.5, 0.35)  # the share of the surroundings that is lit
_BODY = (5.2, 4.2)  # as `_NARROW`: what is narrower than a body owes its shape to the noise
_EDGED = 0.8  # the chance that a body that stands alone in the dark has an edge
_SIGMA = 1.3, 2.2  # in FWHM: over which narrowness is taken, and over which the other two are


class Thinness:
    """Of the soft fit of one patch. Maps are on `coarse`, which has a node for each FWHM."""

    def __init__(self, soft: Descent) -> None:
        patch, density, grid = soft.patch, soft.density, soft.grid
        width, pixels = np.array(patch.widths), pixel_grid(patch.values.shape)
        likelihood = Likelihood(patch, soft.light, soft.background)
        self.coarse, self._shape = coarser(pixels, width), patch.values.shape
        self._model = soft.light + soft.background
        self._residual = -likelihood.gradient(soft.light) * patch.spot
        self._of_pixels = smoothing(self.coarse, pixels, width / 2)
        of_nodes = smoothing(self.coarse, grid, width / 2)
        nearby, self._around = (smoothing(self.coarse, self.coarse, s * width) for s in _SIGMA)

        roots = np.sqrt(density)
        slopes = np.zeros_like(roots)
        for axis, (ticks, fwhm) in enumerate(zip(grid, patch.widths, strict=True)):
            slopes += np.square(np.gradient(roots, ticks.spacing / fwhm, axis=axis))
        noise = np.sqrt(self._of_pixels(likelihood.variance) * patch.dilution) / 2
        light = of_nodes(density) + noise
        # The mean of |∇√x|² over that of x is 1 / 4σ² for a line of that width.
        narrow = nearby(of_nodes(slopes)) / nearby(light)
        # A seam or too wide a PSF also leaves misfit, but some of that no specimen could explain.
        scores = likelihood.gradient(soft.light) * np.sqrt(likelihood.variance)
        beyond = scores - low_pass(patch.values.shape, passband(patch.psf))(scores)
        sound = _ramp(nearby(self._of_pixels(np.square(beyond))), _TOO_SHARP)
        narrow *= ndimage.minimum_filter(sound, 5)
        lit = (np.square(self._around(of_nodes(roots))) + self._around(noise)) / self._around(light)
        possible, body = _ramp(narrow, _NARROW), _ramp(lit, _ALONE) * _ramp(narrow, _BODY)
        labels, count = ndimage.label(possible > 0)
        promising = labels[(narrow > _BODY[1]) | (possible * body == 1) & (narrow > _NARROWEST)]
        self._possible: Floats = possible * (np.bincount(promising, None, count + 1) > 0)[labels]
        self.edged = _EDGED * self._possible * body
        """How much the thin fit's outline counts without evidence. The pixels seldom tell a soft
        edge from a sharp one, but bodies in a cell are bounded."""
        broad = smoothing(grid, grid, 0.6 * width)(density)
        self._detail = of_nodes(np.square(density - broad)) + 1e-12

    def boxes(self) -> list[Region]:
        """Around all that could be thin, and apart from each other. In the patch's pixels."""
        covered, before = ndimage.maximum_filter(self._possible > 0, 3), None
        while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
            for box in (before := found):
                covered[box] = True
        return [Region.of(self._in_pixels(box), self._shape) for box in found]

    def borne_out(self, model: Floats) -> Floats:
        """How much the thin fit counts, given its `model` of the pixels.

        The evidence is the soft fit's weighted residual times the change of the model, where there
        is detail. It is about 0 if the thin fit only fits the noise differently.
        """
        evidence = self._of_pixels(self._residual * (model - self._model)) * self._detail
        return self._possible * _ramp(
            self._around(evidence) / self._around(self._detail), _EVIDENCE
        )

    def _in_pixels(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(
                max(0, round(t.spacing * (at.start - 0.5))), round(t.spacing * (at.stop - 0.5)) + 1
            )
            for at, t in zip(box, self.coarse, strict=True)
        )


def _ramp(values: Floats, limits: tuple[float, float]) -> Floats:
    return np.clip((values - limits[0]) / (limits[1] - limits[0]), 0, 1)
