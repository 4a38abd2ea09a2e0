"""Where the specimen is thin: how much the thin fit counts against the soft one, place by place.

The soft fit shows where the light is narrow enough for a thin specimen to be possible, and only
there is the thin fit made. It then counts only where the pixels bear it out. Where the two fit
equally well the soft one stands, because it claims less.

The limits were tuned on thin shapes, real specimens and soft spots; see `docs/method.md`.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, coarser, interpolation, pixel_grid, smoothing
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.geometry.region import Region

K = dict(
    g0=1.7, g1=2.1, e0=0.3, e1=0.7, amb=0.65, o0=0.62, o1=0.5, sm=0.08, gw=1.3, gw2=2.0, gm=0.5
)


class Thinness:
    """Of the soft fit of one patch. Maps are on `coarse`, which has a node for each FWHM."""

    def __init__(
        self, patch: Patch, grid: Grid, density: Floats, light: Floats, background: Floats
    ) -> None:
        likelihood = Likelihood(patch, light, background)
        self._model, self._residual = light + background, -likelihood.gradient(light)
        variance = likelihood.variance
        self._patch, self._grid, self._density = patch, grid, density
        width, pixels = np.array(patch.psf.fwhm), pixel_grid(patch.values.shape)
        self.coarse = coarser(pixels, width)
        self._of_nodes = smoothing(self.coarse, grid, width / 2)
        self._of_pixels = smoothing(self.coarse, pixels, width / 2)
        roots = np.sqrt(density)
        slopes = sum(
            np.square(np.gradient(roots, ticks.spacing / fwhm, axis=axis))
            for axis, (ticks, fwhm) in enumerate(zip(grid, width, strict=True))
        )
        light = self._of_nodes(density) + np.sqrt(self._of_pixels(variance) * patch.dilution) / 2
        # The mean of |∇√x|² over that of x is 1 / 4σ² for a line of that width.
        narrow = _around(self._of_nodes(slopes), K["gw"]) / _around(light, K["gw"])
        self._filled = (
            _around(self._of_nodes(roots), 2.5) ** 2 + _around(light - self._of_nodes(density), 2.5)
        ) / _around(light, 2.5)
        possible = _ramp(narrow, (K["g0"], K["g1"]))
        labels, count = ndimage.label(possible > 0)
        self._possible = (
            possible * (np.bincount(labels[possible > K["gm"]], None, count + 1) > 0)[labels]
        )

    def boxes(self) -> list[Region]:
        """Around all that could be thin, and apart from each other. In the patch's pixels."""
        covered, before = ndimage.maximum_filter(self._possible > 0, 3), None
        while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
            for box in (before := found):
                covered[box] = True
        return [
            Region.of(
                tuple(
                    slice(
                        max(0, round(ticks.spacing * (at.start - 0.5))),
                        round(ticks.spacing * (at.stop - 0.5)) + 1,
                    )
                    for at, ticks in zip(box, self.coarse, strict=True)
                ),
                self._patch.values.shape,
            )
            for box in found
        ]

    def weigh(self, model: Floats) -> None:
        """Keep of what was possible what the thin fit's `model` of the pixels bears out.

        The evidence is the soft fit's weighted residual times the change of the model, for each
        spot that holds detail. It is about 0 if the thin fit only fits the noise differently.
        """
        patch, density = self._patch, self._density
        evidence = self._of_pixels(self._residual * (model - self._model)) * patch.spot
        broad = smoothing(self._grid, self._grid, [0.6 * width for width in patch.psf.fwhm])
        detail = self._of_nodes(np.square(density - broad(density))) + 1e-12
        evidence = _around(evidence * detail, K["gw2"]) / _around(detail, K["gw2"])
        alone = _ramp(self._filled, (K["o0"], K["o1"]))
        self.edged = self._possible * alone * K["amb"]
        self._possible *= _ramp(evidence, (K["e0"], K["e1"]))

    def share_on(self, grid: Grid) -> Floats:
        """From 0 to 1."""
        return interpolation(grid, self.coarse)(self._possible)


def _ramp(values: Floats, limits: tuple[float, float]) -> Floats:
    return np.clip((values - limits[0]) / (limits[1] - limits[0]), 0, 1)


def _around(values: Floats, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(values, sigma, mode="nearest", truncate=3))
