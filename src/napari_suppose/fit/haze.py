"""Which of the fitted light the result calls background, and which goes to the sources.

Haze is the light that can be reached from the dark by gentle slopes. The edge of a nucleus is
steep, so the nucleus stays with the sources. Their sum is the same however the two are parted.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, MapFunction, Mask
from napari_suppose.camera.defects import minmax_filter
from napari_suppose.camera.noise import quantile
from napari_suppose.fit.background import smooth_part
from napari_suppose.fit.grid import Grid, added, coarser, pixel_grid, shape_of, smoothing, strips
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.settings import Background
from napari_suppose.fit.specimens import NEAR

# Tuned on microtubules in haze against SIM, and on simulated cells with cytoplasm.
_NARROWEST = 1.5  # in FWHM: half the width of the narrowest haze
_STEEPEST = 5.0  # times the lower quartile of the haze's slopes
_REAL = 5.0  # standard deviations by which connected light must stand out, over one spot


def split(
    density: Floats,
    grid: Grid,
    fitted: Floats,
    patch: Patch,
    kind: Background,
    each: MapFunction = map,
) -> bool:
    """Turn the `fitted` background into the result's, and say whether that is constant.

    The rest of it goes into `density`, and light that does not stand out from the noise is cleared
    from it. A stack keeps its background, which no density could stand in for.
    """
    pixels, width = pixel_grid(fitted.shape), np.array(patch.widths)
    near = coarser(pixels, width / 2)
    haze = under = added(np.zeros(shape_of(near), "f4"), near, fitted, pixels, NEAR * width, each)
    sharp = added(under.copy(), near, density, grid, NEAR / 2 * width, each)
    total = smoothing(near, near, NEAR * width)(sharp)
    noise = np.sqrt(patch.variance(np.zeros_like(total), total) * patch.dilution)
    flat, passed = kind == "none", np.zeros_like(under)
    if kind != "none" and density.ndim < 3:
        haze, flat = _haze(total, float(noise.mean()), near, width, kind)
        if not flat:  # it may not pass the specimen in the narrow gaps that it has smoothed over
            gaps = minmax_filter(np.minimum, sharp, sharp.ndim)
            haze = smoothing(near, near, 2 * NEAR * width)(np.minimum(haze, gaps))
        haze += _empty_level(sharp - haze, noise)
        passed, fitted[...] = under - haze, flat * haze.min()
        if not flat:
            added(fitted, pixels, haze, near, 0 * width, each)
    elif kind != "none":
        level = _empty_level(sharp - under, noise)
        # Faint light over a dip in the glow is no light at all.
        haze = np.maximum(under, smoothing(near, near, _NARROWEST * width)(under)) + level
        fitted += level
        passed -= level
    if not patch.fitted.all():
        noise /= np.sqrt(smoothing(near, pixels, NEAR * width)(patch.fitted.astype("f4"))) + 1e-9
    passed[~_standing_out((total - haze) / noise)] = -1e30
    np.maximum(added(density, grid, passed, near, 0 * width, each), 0, out=density)
    return flat


def settle(background: Floats, light: Floats, patch: Patch, each: MapFunction = map) -> None:
    """Have a smooth background also make up for what is smooth in the misfit of this light.

    Light that `split` has passed to the density is blurred, which it was not in the fit. And each
    tile took the far light of the others' sources for background, which counts it twice.
    """
    valid, widths = patch.valid, [2 * NEAR * width for width in patch.widths]

    def make_up(planes: tuple[slice, ...]) -> None:
        weights = patch.variance(light[planes], model := light[planes] + background[planes])
        np.divide(valid[planes], weights, out=weights)
        model -= patch.values[planes]
        background[planes] -= smooth_part(model, weights, widths)

    list(each(make_up, strips(light) if light.ndim == 3 else [()]))


def _haze(
    total: Floats, noise: float, near: Grid, width: Floats, kind: Background
) -> tuple[Floats, bool]:
    """The lower envelope of the specimen on the grid `near`, and whether it is level."""
    far, ndim, reach = coarser(near, width), total.ndim, round(2 * _NARROWEST)
    opened = minmax_filter(np.maximum, minmax_filter(np.minimum, total, ndim, reach), ndim, reach)
    haze = smoothing(far, near, _NARROWEST * width)(opened)
    if kind != "smooth":
        steps = [np.gradient(haze, axis=a) for a in range(ndim) if haze.shape[a] > 1]
        # Less what noise could make.
        usual = float(quantile(np.sqrt(sum(np.square(step) for step in steps)), 0.25)) - noise / 4
        if kind == "constant" or usual <= 0:
            return np.full_like(total, haze.min()), True
        haze = _below_slope(haze, _STEEPEST * usual)
    return smoothing(near, far, 2 * NEAR * width)(haze), False


def _empty_level(left: Floats, noise: Floats) -> float:
    """A lower envelope runs below the level of empty space, by as much as is `left` in it."""
    empty = left[left < 2 * noise]
    return float(empty.mean()) if empty.size else 0.0


def _below_slope(values: Floats, slope: float) -> Floats:
    """The highest surface under the values that nowhere steps by more than `slope`."""
    for axis, size in enumerate(values.shape):
        ramp = slope * np.arange(size, dtype=np.float32)
        ramp = ramp.reshape(-1, *[1] * (values.ndim - 1 - axis))
        for _ in range(2):
            values = np.flip(np.minimum.accumulate(values - ramp, axis) + ramp, axis)
    return np.ascontiguousarray(values)


def _standing_out(scores: Floats) -> Mask:
    """In and beside light that is clear of the noise."""
    labels, _ = ndimage.label(scores > 0.5, output=np.intp)
    real = np.bincount(labels.ravel(), np.square(scores).ravel()) > 2**scores.ndim * _REAL**2
    real[0] = False
    return minmax_filter(np.maximum, real.take(labels), scores.ndim)
