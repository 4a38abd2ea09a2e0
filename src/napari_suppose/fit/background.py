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
from napari_suppose.fit.grid import (
    Grid,
    coarser,
    cubic_interpolation,
    interpolation,
    pixel_grid,
    smoothing,
)
from napari_suppose.fit.likelihood import Likelihood, Patch
from napari_suppose.fit.settings import Background

K = dict(
    empty=1.0, eps=0.04, tail=0.35, sl=5.0, th=1.0, se=0.35, pw=2.0, op=1.5, os=1.5, dn=0.5, sq=0.25
)


class Envelope:
    """Moves the background of one patch. It holds no work arrays."""

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], fwhm: tuple[float, ...], sigma: float
    ) -> None:
        pixels, width = pixel_grid(shape), np.array(fwhm)
        near, far = coarser(pixels, width / 2), coarser(pixels, sigma * width / 2)
        self._of_nodes = smoothing(near, grid, K["se"] * width)
        self._of_pixels = smoothing(near, pixels, K["se"] * width)
        self._of_near = smoothing(far, near, sigma * width * 0.8)
        self._to_nodes, self._to_pixels = (
            smoothing(to, far, sigma * width * 0.6) for to in (grid, pixels)
        )

    def measure(
        self, density: Floats, light: Floats, likelihood: Likelihood
    ) -> tuple[Floats, Floats]:
        """In the emptiest places nearby: the density, on its nodes, and the residual, on the pixels."""
        own = self._of_nodes(density)
        stack = np.stack([likelihood.gradient(light), likelihood.weights, light])
        excess, weight, light = self._of_pixels(stack)
        weight += 1e-12
        doubt = (
            weight
            / likelihood.dilution
            * (np.square(own / K["empty"]) + np.square(K["eps"] * light))
        )
        share = weight / np.power(1 + doubt, K["pw"], dtype=float)
        share /= share.max()
        sums = self._of_near(np.stack([own * share, -excess / weight * share, share]).astype("f4"))
        own, residual = sums[:2] / (sums[2] + 1e-30)
        return self._to_nodes(own), self._to_pixels(residual)


envelope_for = lru_cache(maxsize=32)(Envelope)


def first_level(patch: Patch, smooth: Floats) -> float:
    """Safely below the background: the PSF's tails fill in the specimen's darkest places."""
    if patch.zero is not None:
        return patch.zero
    lowest = float(smooth.min()) + 1.5 / math.sqrt(patch.spot)
    return lowest - K["tail"] * max(float(np.median(smooth)) - lowest, 0)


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
    under = smoothing(near, pixels, 0.4 * width)(envelope)
    total = under + smoothing(near, grid, 0.4 * width)(density)
    noise = np.sqrt(patch.variance(np.zeros_like(total), total) * patch.dilution)
    background, flat = envelope, kind == "none"
    if kind != "none" and density.ndim < 3:
        window = [2 * round(K["op"] * w / t.spacing) + 1 for w, t in zip(width, near, strict=True)]
        haze = smoothing(far, near, K["os"] * width)(ndimage.grey_opening(total, window))
        if kind != "smooth":
            slope = 0.0 if kind == "constant" else _gentle_slope(haze, float(np.median(noise)))
            haze, flat = _below_slope(haze, slope), slope == 0
        haze = smoothing(near, far, 0.7 * width)(haze)
        # A lower envelope runs below the level of empty space, by as much as is left in it.
        left = under + smoothing(near, grid, 0.15 * width)(density) - haze
        empty = left[left < 2 * noise]
        level = np.median(empty) if empty.size else np.float32(0)
        # Nor may the haze pass the specimen in narrow gaps, which it has smoothed over.
        over = np.maximum(level - left - K["dn"] * noise, 0)
        if flat:
            under = haze + (level - np.quantile(over, 0.99))
            background = np.full_like(envelope, under.min())
        else:
            over = smoothing(far, near, 0.7 * width)(ndimage.maximum_filter(over, 5))
            under = haze + level - cubic_interpolation(near, far)(over)
            background = cubic_interpolation(pixels, near)(under)
        density += interpolation(grid, pixels)(envelope - background)
        np.maximum(density, 0, out=density)
    density *= interpolation(grid, near)(_standing_out((total - under) / noise))
    return background, flat


def _gentle_slope(coarse: Floats, noise: float) -> float:
    """A little more than most of the envelope's steps, or 0 if noise could make those."""
    steps = [np.gradient(coarse, axis=a) for a in range(coarse.ndim) if coarse.shape[a] > 1]
    steepness = np.sqrt(sum(np.square(step) for step in steps))
    return max(0.0, K["sl"] * float(np.quantile(steepness - 0.1 * noise, K["sq"])))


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
