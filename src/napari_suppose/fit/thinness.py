"""Where the specimen is thin: how much the thin fit counts against the soft one, place by place.

The soft fit shows where the light is narrow enough for a thin specimen to be possible. Only there
is the thin fit made. It then counts as far as the pixels bear it out.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, coarser, pixel_grid, smoothing
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.geometry.region import Region

K = dict(
    gw=1.3, g0=1.5, g1=2.3, gp=0.0, ga=1.5, ge=0.3, gb=2.0, go=0.5, gw2=2.0, gw3=2.5, gm=0.3, gn=0.5
)
_MARGIN = 1.5  # in FWHM: the pixels around a narrow place that are fitted with it


class Thinness:
    """Maps are on `coarse`, which has a node for each FWHM."""

    def __init__(self, patch: Patch, grid: Grid, density: Floats, variance: Floats) -> None:
        self._patch, width = patch, np.array(patch.psf.fwhm)
        self._pixels = pixel_grid(patch.values.shape)
        self.coarse = coarser(self._pixels, width)
        of_nodes = smoothing(self.coarse, grid, width / 2)
        self._of_pixels = smoothing(self.coarse, self._pixels, width / 2)
        noise = K["gn"] * np.sqrt(self._of_pixels(variance) / patch.spot)
        roots = np.sqrt(density)
        slopes = sum(
            np.square(np.gradient(roots, ticks.spacing / fwhm, axis=axis))
            for axis, (ticks, fwhm) in enumerate(zip(grid, width, strict=True))
        )
        light = of_nodes(density) + noise
        # The mean of |∇√x|² over that of x is 1 / 4σ² for a line of that width.
        narrow = _around(of_nodes(slopes), K["gw"]) / _around(light, K["gw"])
        self.possible = np.clip((narrow - K["g0"]) / (K["g1"] - K["g0"]), 0, 1)
        """From 0 to 1."""
        filled = np.square(_around(of_nodes(roots), K["gw3"])) + _around(noise, K["gw3"])
        self._filled = filled / _around(light, K["gw3"])

    def boxes(self) -> list[Region]:
        """Apart from each other, and around all that could be thin. In the patch's pixels."""
        labels, _ = ndimage.label(self.possible > 0)
        peaks = np.bincount(labels[self.possible > K["gm"]], minlength=labels.max() + 1)
        self.possible *= (peaks > 0)[labels]
        covered, before = ndimage.maximum_filter(self.possible > 0, 3), None
        while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
            for box in (before := found):
                covered[box] = True
        shape, fwhm = self._patch.values.shape, self._patch.psf.fwhm
        return [
            Region.of(
                tuple(
                    slice(
                        max(0, round(t.places[at.start] - reach)),
                        round(t.places[at.stop - 1] + reach) + 1,
                    )
                    for at, t, reach in zip(
                        box, self.coarse, np.multiply(fwhm, _MARGIN - 1), strict=True
                    )
                ),
                shape,
            )
            for box in found
        ]

    def share(self, likelihood: Likelihood, soft: Floats, change: Floats) -> Floats:
        """`soft` is the soft fit's light, and `change` what the thin fit adds to its model.

        The residual of the soft fit is regressed on that change. The slope is 0 if the thin fit
        only fits noise differently, and 1 if it explains what the soft one could not. Where the two
        fit equally well, what stands alone in the dark is more likely thin than what fills space.
        """
        pull = self._of_pixels(-likelihood.gradient(soft) * change)
        size = self._of_pixels(likelihood.weights * change * change)
        slope = _around(pull, K["gw2"]) / (
            _around(size, K["gw2"]) + K["ge"] / self._patch.spot / 10
        )
        borne_out = K["ga"] * slope + K["gb"] * np.maximum(K["go"] - self._filled, 0) + K["gp"]
        return np.asarray(self.possible * np.clip(borne_out, 0, 1), np.float32)


def _around(values: Floats, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(values, sigma, mode="nearest", truncate=3))
