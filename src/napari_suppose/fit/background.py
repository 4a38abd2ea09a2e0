"""The background: the dark level, and light too smooth to be worth placing.

During the fit it rises to the lower envelope of the specimen. The density above it can then touch
zero, and that light cannot be negative is what sharpens a filament in haze as it does one on black.
Afterwards, `split` decides how much of that envelope the result calls background.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, coarser, interpolation, pixel_grid, smoothing
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.fit.settings import Background

K = dict(sb=3.0, se=0.35, ex=0.3, gb=0.5, tail=0.7, sl=3.0, th=1.0, rho=0.05, lifts=99)


class Envelope:
    """Moves the background of one patch. It holds no work arrays."""

    def __init__(self, grid: Grid, shape: tuple[int, ...], fwhm: tuple[float, ...]) -> None:
        pixels, width = pixel_grid(shape), np.array(fwhm)
        near, far = coarser(pixels, width / 2), coarser(pixels, 1.5 * width)
        self._window = [
            2 * round(K["sb"] * w / t.spacing) + 1 for w, t in zip(fwhm, near, strict=True)
        ]
        self._of_nodes = smoothing(near, grid, K["se"] * width)
        self._of_near = smoothing(far, near, K["sb"] / 2.7 * width)
        self._of_pixels = smoothing(far, pixels, K["sb"] * width)
        self._to_nodes, self._to_pixels = (smoothing(to, far, width) for to in (grid, pixels))

    def lift(self, density: Floats) -> tuple[Floats, Floats]:
        """A share of the density's lower envelope, on its nodes and on the pixels."""
        light = self._of_nodes(density)
        lowest = ndimage.minimum_filter(light, self._window) - K["rho"] * light
        share = K["ex"] * self._of_near(lowest)
        return self._to_nodes(share), self._to_pixels(share)

    def correction(self, likelihood: Likelihood, light: Floats) -> Floats:
        """A smooth change of the background that raises the likelihood."""
        excess, weight = self._of_pixels(np.stack([likelihood.gradient(light), likelihood.weights]))
        return self._to_pixels(-K["gb"] * excess / (weight + 1e-20))


envelope_for = lru_cache(maxsize=32)(Envelope)


def first_level(patch: Patch, smooth: Floats) -> float:
    """Safely below the background: the PSF's tails fill in the specimen's darkest places."""
    if patch.zero is not None:
        return patch.zero
    lowest = float(smooth.min()) + 1.5 / math.sqrt(patch.spot)
    return lowest - K["tail"] * max(float(smooth.mean()) - lowest, 0)


def split(
    density: Floats, grid: Grid, envelope: Floats, patch: Patch, kind: Background
) -> tuple[Floats, bool]:
    """The result's background, and whether it is constant. The rest goes into `density`.

    Haze is the light that can be reached from the dark by gentle slopes. The edge of a nucleus is
    steep, so the nucleus stays with the sources. Light that does not stand out from the noise
    is cleared.
    """
    pixels, width = pixel_grid(envelope.shape), np.array(patch.psf.fwhm)
    near, far = coarser(pixels, width / 2), coarser(pixels, width)
    to_pixels, of_far = smoothing(pixels, far, width), interpolation(near, far)
    coarse = smoothing(far, pixels, width / 2)(envelope)
    noise = np.sqrt(patch.variance(np.zeros_like(coarse), coarse) / patch.spot)
    background, flat = envelope, kind == "none"
    if kind in ("auto", "constant"):
        slope = 0.0 if kind == "constant" else _gentle_slope(coarse, noise)
        haze, flat = _below_slope(coarse, slope), slope == 0
        background = np.full_like(envelope, haze.min()) if flat else to_pixels(haze)
        density += interpolation(grid, pixels)(envelope - background)
    light, noise = smoothing(near, grid, 0.4 * width)(density), of_far(noise)
    if kind != "none":
        # A lower envelope runs below the level of empty space, by as much as is left in it.
        empty = light < light.min() + 2 * noise
        level = np.float32(np.median(light[empty]))
        background, light = background + level, light - level
        density -= level
    np.maximum(density, 0, out=density)
    density *= interpolation(grid, near)(_standing_out(light / noise))
    return background, flat


def _gentle_slope(coarse: Floats, noise: Floats) -> float:
    """A little more than most of the envelope's steps, or 0 if noise could make those."""
    steps = [np.gradient(coarse, axis=a) for a in range(coarse.ndim) if coarse.shape[a] > 1]
    steepness = np.sqrt(sum(np.square(step) for step in steps))
    return max(0.0, K["sl"] * float(np.quantile(steepness - 0.1 * noise, 0.25)))


def _below_slope(values: Floats, slope: float) -> Floats:
    """The highest surface under the values that nowhere steps by more than `slope`."""
    for axis, size in enumerate(values.shape):
        ramp = (slope * np.arange(size, dtype=np.float32)).reshape(
            -1, *[1] * (values.ndim - 1 - axis)
        )
        for _ in range(2):
            values = np.flip(np.minimum.accumulate(values - ramp, axis) + ramp, axis)
    return np.ascontiguousarray(values)


def _standing_out(scores: Floats) -> Floats:
    """1 in and beside light that is clear of the noise, and 0 in empty space."""
    labels, count = ndimage.label(scores > K["th"] / 2)
    if not count:
        return np.zeros_like(scores)
    real = (
        np.bincount(labels.ravel(), np.square(scores).ravel()) > 2**scores.ndim * (4 * K["th"]) ** 2
    )
    real[0] = False
    return np.asarray(ndimage.maximum_filter(real[labels], 3), np.float32)
