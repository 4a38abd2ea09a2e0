"""Which of the fitted light the result calls background, and which goes to the sources.

Haze is the light that can be reached from the dark by gentle slopes. The edge of a nucleus is
steep, so the nucleus stays with the sources. Their sum is the same however the two are parted.
"""

from __future__ import annotations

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
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.settings import Background

# Tuned on microtubules in haze against SIM, and on simulated cells with cytoplasm.
_NARROWEST = 1.5  # in FWHM: half the width of the narrowest haze
_STEEPEST = 5.0  # times the lower quartile of the haze's slopes
_REAL = 5.0  # standard deviations by which connected light must stand out, over one spot


def split(
    density: Floats, grid: Grid, fitted: Floats, patch: Patch, kind: Background
) -> tuple[Floats, bool]:
    """The result's background, and whether it is constant.

    The rest of the `fitted` background goes into `density`, and light that does not stand out from
    the noise is cleared from it. A stack keeps its background, which no density could stand in for.
    """
    pixels, width = pixel_grid(fitted.shape), np.array(patch.widths)
    near = coarser(pixels, width / 2)
    under = smoothing(near, pixels, 0.4 * width)(fitted)
    lowest = under + smoothing(near, grid, 0.15 * width)(density)
    total = smoothing(near, near, 0.37 * width)(lowest)
    noise = np.sqrt(patch.variance(np.zeros_like(total), total) * patch.dilution)
    background, flat = fitted, kind == "none"
    if kind != "none" and density.ndim < 3:
        under, flat = _haze(total, lowest, noise, near, width, kind)
        background = cubic_interpolation(pixels, near)(under)
        if flat:
            background[...] = under.min()
        density += interpolation(grid, pixels)(fitted - background)
    elif kind != "none":
        level = _empty_level(lowest - under, noise)
        density -= level
        # Faint light over a dip in the glow is no light at all.
        under = np.maximum(under, smoothing(near, near, 3 * width)(under)) + level
        background = fitted + level
    np.maximum(density, 0, out=density)
    seen = smoothing(near, pixels, 0.4 * width)(patch.fitted.astype(np.float32))
    if not (real := _standing_out((total - under) * np.sqrt(seen) / noise)).all():
        density *= interpolation(grid, near)(real)
    return background, flat


def _haze(
    total: Floats, lowest: Floats, noise: Floats, near: Grid, width: Floats, kind: Background
) -> tuple[Floats, bool]:
    """`total` is the specimen on the grid `near`, and `lowest` a less smoothed copy."""
    far, flat = coarser(near, width), False
    window = [2 * round(_NARROWEST * w / t.spacing) + 1 for w, t in zip(width, near, strict=True)]
    haze = smoothing(far, near, _NARROWEST * width)(ndimage.grey_opening(total, window))
    if kind != "smooth":
        slope = 0.0 if kind == "constant" else _gentle_slope(haze, float(noise.mean()))
        haze, flat = _below_slope(haze, slope), slope == 0
    # The haze may not pass the specimen in the narrow gaps that it has smoothed over.
    ceiling = lowest + 1.5 * noise
    if flat:
        level = haze.min() + _empty_level(lowest - haze.min(), noise)
        return np.full_like(total, min(level, np.quantile(ceiling, 0.01))), True
    gap = np.square(np.indices((5,) * total.ndim) - 2).sum(axis=0) <= 4
    ceiling = smoothing(near, near, 0.7 * width)(ndimage.grey_erosion(ceiling, footprint=gap))
    haze = np.minimum(smoothing(near, far, 0.7 * width)(haze), ceiling)
    haze = np.minimum(haze + _empty_level(lowest - haze, noise), ceiling)
    return smoothing(near, near, 0.5 * width)(haze), False


def _empty_level(left: Floats, noise: Floats) -> float:
    """A lower envelope runs below the level of empty space, by as much as is `left` in it."""
    empty = left[left < 2 * noise]
    return float(np.median(empty)) if empty.size else 0.0


def _gentle_slope(haze: Floats, noise: float) -> float:
    """More than most of the haze's steps, or 0 if noise could make those."""
    steps = [np.gradient(haze, axis=a) for a in range(haze.ndim) if haze.shape[a] > 1]
    steepness = np.sqrt(sum(np.square(step) for step in steps))
    return max(0.0, _STEEPEST * (float(np.quantile(steepness, 0.25)) - 0.25 * noise))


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
    return np.asarray(ndimage.maximum_filter(real[labels], 3), np.float32)
