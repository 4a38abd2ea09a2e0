"""Where the specimen is thin: how much the thin fit counts against the soft one, place by place.

The soft fit shows where the light is narrow enough for a thin specimen to be possible, and only
there is the thin fit made. It then counts only where it explains the pixels better.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.forward import passband
from napari_suppose.fit.grid import coarser, low_pass, pixel_grid, smoothing
from napari_suppose.fit.specimens import FAR
from napari_suppose.geometry.region import Region

# Each lies between the values of thin shapes and those of real specimens, soft spots and tubules.
_NARROW = 2.0  # in FWHM⁻²: all that is thin is narrower than this, and some of it
_NARROWEST = 3.0  # narrower than this
_TOO_SHARP = 1.5  # the residual that the PSF does not pass, in variances
_EVIDENCE = 0.5  # the gain in χ² for each spot at which the thin fit counts in full


class Thinness:
    """Of the soft fit of one patch. Maps are on `coarse`, which has a node for each FWHM."""

    def __init__(self, soft: Descent) -> None:
        self._patch, density, grid = soft.patch, soft.density, soft.grid
        patch, shape = soft.patch, soft.light.shape
        width, pixels = np.array(patch.widths), pixel_grid(shape)
        self.coarse = coarse = coarser(pixels, width)
        self._of_pixels, of_nodes = (smoothing(coarse, of, width / 2) for of in (pixels, grid))
        self._around = smoothing(coarse, coarse, FAR * width)
        self._variance = soft.variance

        # The mean of |∇√x|² over that of x is 1 / 4σ² for a line of that width.
        roots, slopes = np.sqrt(density), np.zeros_like(density)
        for axis, (ticks, fwhm) in enumerate(zip(grid, patch.widths, strict=True)):
            slopes += np.square(np.gradient(roots, ticks.spacing / fwhm, axis=axis))
        self._detail = of_nodes(slopes) + 1e-12
        noise = np.sqrt(self._of_pixels(self._variance) * patch.dilution)
        narrow = self._around(self._detail) / self._around(of_nodes(density) + noise)
        self.possible = np.zeros_like(narrow)
        if narrow.max() <= _NARROWEST:
            return
        # A seam or too wide a PSF is fitted better as thin too, but some of its misfit no specimen
        # could explain.
        scores = self._scores_of(soft.light + soft.background)
        beyond = scores - low_pass(pixels, passband(patch.psf))(scores)
        sound = _ramp(self._around(self._of_pixels(np.square(beyond))), _TOO_SHARP, 1)
        narrow *= ndimage.minimum_filter(sound, 2 * FAR + 1)
        labels, count = ndimage.label(narrow > _NARROW)
        promising = np.bincount(labels[narrow > _NARROWEST], minlength=count + 1) > 0
        self.possible = _ramp(narrow, _NARROW, _NARROWEST) * promising[labels]

    def boxes(self) -> list[Region]:
        """Around all that could be thin, and apart from each other. In the patch's pixels."""
        covered, before = ndimage.maximum_filter(self.possible > 0, 3), None
        while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
            for box in (before := found):
                covered[box] = True
        return [Region.of(self._in_pixels(box), self._variance.shape) for box in found]

    def borne_out(self, thin: Floats, soft: Floats) -> Floats:
        """How much the thin fit counts, given the two fits' models of the pixels.

        It is the stiffer of the two, so on a soft specimen it leaves the greater χ².
        """
        gain = self._of_pixels(np.square(self._scores_of(soft)) - np.square(self._scores_of(thin)))
        evidence = self._patch.spot * self._around(gain * self._detail) / self._around(self._detail)
        return np.asarray(self.possible * _ramp(evidence, 0, _EVIDENCE))

    def _scores_of(self, model: Floats) -> Floats:
        excess, binding = self._patch.excess(model)
        return np.asarray(excess * binding / np.sqrt(self._variance))

    def _in_pixels(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(
                max(0, round(t.spacing * (at.start - 0.5))), round(t.spacing * (at.stop - 0.5)) + 1
            )
            for at, t in zip(box, self.coarse, strict=True)
        )


def _ramp(values: Floats, zero: float, one: float) -> Floats:
    return np.asarray(np.clip((values - zero) / (one - zero), 0, 1))
