"""Which of the fitted light the result calls background, and which goes to the sources.

Haze is the light that can be reached from the dark by gentle slopes. The edge of a nucleus is
steep, so the nucleus stays with the sources. Their sum is the same however the two are parted.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.camera.defects import extreme
from napari_suppose.camera.noise import quantile
from napari_suppose.fit.glow import glow_in
from napari_suppose.fit.grid import (
    Grid,
    coarser,
    cubic_interpolation,
    interpolation,
    pixel_grid,
    smoothing,
)
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.settings import Background

# Tuned on microtubules in haze against SIM, and on simulated cells with cytoplasm.
_NARROWEST = 1.5  # in FWHM: half the width of the narrowest haze
_STEEPEST = 5.0  # times the lower quartile of the haze's slopes
_REAL = 5.0  # standard deviations by which connected light must stand out, over one spot
_BETWEEN = 0.7  # in FWHM: the least blur that hides steps, and nodes that are one FWHM apart


def split(
    density: Floats, grid: Grid, fitted: Floats, patch: Patch, kind: Background
) -> tuple[Floats, bool]:
    """The result's background, and whether it is constant.

    The rest of the `fitted` background goes into `density`, and light that does not stand out from
    the noise is cleared from it. A stack keeps its background, which no density could stand in for.
    """
    pixels, width = pixel_grid(fitted.shape), np.array(patch.widths)
    near = coarser(pixels, width / 2)
    of_pixels = smoothing(near, pixels, 0.4 * width)
    under = of_pixels(fitted)
    lowest = under + smoothing(near, grid, 0.15 * width)(density)
    total = smoothing(near, near, 0.37 * width)(lowest)
    noise = np.sqrt(patch.variance(np.zeros_like(total), total) * patch.dilution)
    background, flat = fitted, kind == "none"
    if kind != "none" and density.ndim < 3:
        under, flat = _haze(total, lowest, noise, near, width, kind)
        background = cubic_interpolation(pixels, near)(under)
        if flat:
            background[...] = under.min()
    elif kind != "none":
        level = _empty_level(lowest - under, noise)
        # Faint light over a dip in the glow is no light at all.
        under = np.maximum(under, smoothing(near, near, 3 * width)(under)) + level
        background = fitted + level
    if not patch.fitted.all():
        noise /= np.sqrt(of_pixels(patch.fitted.astype(np.float32))) + 1e-9
    empty = interpolation(pixels, near)(_standing_out((total - under) / noise)) < 0.5
    density += interpolation(grid, pixels)(fitted - background - np.float32(1e30) * empty)
    np.maximum(density, 0, out=density)
    return background, flat


def settled(background: Floats, light: Floats, patch: Patch) -> Floats:
    """A smooth background that also makes up for what is smooth in the misfit of this light.

    Light that `split` has passed to the density is blurred, which it was not in the fit. And each
    tile took the far light of the others' sources for background, which counts it twice.
    """
    excess, used = light + background - patch.values, patch.fitted & ~patch.clipped
    if light.ndim == 3:
        return background - glow_in(excess, used, patch.psf)
    pixels, width = pixel_grid(light.shape), np.array(patch.widths)
    far, weights = coarser(pixels, width), used / patch.variance(light, background)
    gather, spread = smoothing(far, pixels, width), smoothing(pixels, far, _BETWEEN * width)
    return background - spread(gather(weights * excess) / (gather(weights) + 1e-20))


def _haze(
    total: Floats, lowest: Floats, noise: Floats, near: Grid, width: Floats, kind: Background
) -> tuple[Floats, bool]:
    """`total` is the specimen on the grid `near`, and `lowest` a less smoothed copy."""
    far, ndim, reach = coarser(near, width), total.ndim, round(2 * _NARROWEST)
    opened = extreme(np.maximum, extreme(np.minimum, total, ndim, reach), ndim, reach)
    haze = smoothing(far, near, _NARROWEST * width)(opened)
    if kind != "smooth":
        slope = 0.0 if kind == "constant" else _gentle_slope(haze, float(noise.mean()))
        if not slope:
            level = haze.min() + _empty_level(lowest - haze.min(), noise)
            return np.full_like(
                total, min(level, float(quantile(lowest + 1.5 * noise, 0.01)))
            ), True
        haze = _below_slope(haze, slope)
    haze = smoothing(near, far, _BETWEEN * width)(haze)
    # It may not pass the specimen in the narrow gaps that it has smoothed over.
    haze = smoothing(near, near, _BETWEEN * width)(
        np.minimum(haze, extreme(np.minimum, lowest, ndim))
    )
    return haze + _empty_level(lowest - haze, noise), False


def _empty_level(left: Floats, noise: Floats) -> float:
    """A lower envelope runs below the level of empty space, by as much as is `left` in it."""
    empty = left[left < 2 * noise]
    return float(empty.mean()) if empty.size else 0.0


def _gentle_slope(haze: Floats, noise: float) -> float:
    """More than most of the haze's steps, or 0 if noise could make those."""
    steps = [np.gradient(haze, axis=a) for a in range(haze.ndim) if haze.shape[a] > 1]
    steepness = np.sqrt(sum(np.square(step) for step in steps))
    return max(0.0, _STEEPEST * (float(quantile(steepness, 0.25)) - 0.25 * noise))


def _below_slope(values: Floats, slope: float) -> Floats:
    """The highest surface under the values that nowhere steps by more than `slope`."""
    for axis, size in enumerate(values.shape):
        ramp = slope * np.arange(size, dtype=np.float32)
        ramp = ramp.reshape(-1, *[1] * (values.ndim - 1 - axis))
        for _ in range(2):
            values = np.flip(np.minimum.accumulate(values - ramp, axis) + ramp, axis)
    return np.ascontiguousarray(values)


def _standing_out(scores: Floats) -> Floats:
    """1 in and beside light that is clear of the noise, and 0 in empty space."""
    labels, _ = ndimage.label(scores > 0.5)
    real = np.bincount(labels.ravel(), np.square(scores).ravel()) > 2**scores.ndim * _REAL**2
    real[0] = False
    return np.asarray(extreme(np.maximum, real.take(labels), scores.ndim), np.float32)
