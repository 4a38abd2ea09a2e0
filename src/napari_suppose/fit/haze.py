"""The parting of the fitted light into the result's background and its sources.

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
from napari_suppose.fit.grid import (
    Grid,
    added,
    coarser,
    interpolation,
    part_of,
    pixel_grid,
    shape_of,
    smoothing,
    strips,
    trend,
)
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.parameters import AROUND, NEAR
from napari_suppose.fit.settings import Background

# Tuned on microtubules in haze against SIM, and on simulated cells with cytoplasm.
_NARROWEST = 1.5  # in FWHM: half the width of the narrowest haze
_STEEPEST = 5.0  # times the usual slope, which is the lower quartile of the haze's
_EDGE = 50.0  # in usual slopes over 1 FWHM: a step that is steeper and this high bounds a body
_GAP = 5  # in FWHM: half the widest gap in the edge of a body
_LEVEL = 1 / 30  # of the noise for each FWHM: the slope that noise alone leaves in a fit
_EVEN = 0.6  # of the noise: haze that varies less is one level
_REAL = 1.5, 3.5  # in standard deviations over one spot: connected light fades in between these


def split(
    density: Floats,
    grid: Grid,
    fitted: Floats,
    patch: Patch,
    kind: Background,
    each: MapFunction = map,
) -> bool:
    """Turn the `fitted` background into the result's, and say whether that is constant.

    The rest of it goes into `density`, and light that does not stand out from the noise is faded
    out of it. A stack keeps its background, which no density could stand in for.
    """
    pixels, width = pixel_grid(fitted.shape), np.array(patch.widths)
    near = coarser(pixels, width / 2)
    haze = under = added(np.zeros(shape_of(near), "f4"), near, fitted, pixels, NEAR * width, each)
    sharp = added(under.copy(), near, density, grid, NEAR / 2 * width, each)
    seen: Floats | float = 1.0
    if not patch.fitted.all():
        seen = smoothing(near, pixels, NEAR * width)(patch.fitted.astype("f4"))
        if (blind := np.less(seen, 0.1)).any() and not blind.all():  # no pixel holds the fit there
            sharp = sharp[tuple(ndimage.distance_transform_edt(blind, None, False, True))]
    total = trend(near, near, NEAR * width)(sharp)
    noise = np.sqrt(patch.variance(np.zeros_like(total), total) * patch.dilution)
    flat, passed = kind == "none", np.zeros_like(under)
    if kind != "none" and density.ndim < 3:
        haze, flat = _haze(total, float(noise.mean()), near, width, kind)
        if not flat:  # it may not pass the specimen in the narrow gaps that it has smoothed over
            gaps = np.minimum(minmax_filter(np.minimum, sharp - haze, sharp.ndim), 0)
            haze += smoothing(near, near, 2 * NEAR * width)(gaps)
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
    noise /= np.sqrt(seen) + 1e-9
    # Beyond the pixels it goes on as it slopes, or its blur would fall short at their edge.
    np.maximum(added(density, grid, passed, near, NEAR * width, each, trend), 0, out=density)
    kept = _standing_out((total - haze) / noise)
    for strip in strips(density):
        density[strip] *= interpolation(part_of(grid, strip), near)(kept)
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
    """Return the lower envelope of the specimen on the grid `near`, and whether it is level."""
    far, ndim, reach = coarser(near, width), total.ndim, round(2 * _NARROWEST)
    # Going on beyond the edge keeps a slope that rises to it from passing for a ridge.
    eroded = np.pad(
        minmax_filter(np.minimum, total, ndim, reach), reach, "reflect", reflect_type="odd"
    )
    opened = minmax_filter(np.maximum, eroded, ndim, reach)[(slice(reach, -reach),) * ndim]
    opened = np.minimum(opened, total)
    haze = np.maximum(trend(far, near, _NARROWEST * width)(opened), opened.min())
    if kind != "smooth":
        steps = [np.gradient(haze, axis=a) for a in range(ndim) if haze.shape[a] > 1]
        slopes = np.sqrt(sum(np.square(step) for step in steps))
        usual = float(quantile(slopes, 0.25))
        if kind == "constant" or usual <= _LEVEL * noise:
            return np.full_like(total, haze.min()), True
        gentle = _below_slope(haze, _STEEPEST * usual)
        # Even gentle slopes climb far under a wide body, so there the haze is that of its surround.
        bodies = _bodies(haze, gentle, usual)
        nearest = ndimage.distance_transform_edt(bodies, None, False, True)
        across = smoothing(far, far, AROUND * width)(gentle[tuple(nearest)])
        haze = np.where(bodies, np.minimum(gentle, across), gentle)
        if haze.std() < _EVEN * noise:
            return np.full_like(total, haze.min()), True
    return trend(near, far, 2 * NEAR * width)(haze), False


def _empty_level(left: Floats, noise: Floats) -> float:
    """Return how far empty space lies above a lower envelope, from the light that is `left`."""
    empty = left[left < 2 * noise]
    return float(empty.mean()) if empty.size else 0.0


def _bodies(envelope: Floats, gentle: Floats, usual: float) -> Mask:
    """Return where the envelope stands above its `gentle` floor, and the tops behind that."""
    edges = ndimage.label(envelope - gentle > usual)[0]
    steep = np.isin(edges, edges[envelope - gentle > _EDGE * usual])
    # An edge may be gentle for a stretch.
    joined = minmax_filter(np.maximum, steep, steep.ndim, _GAP)
    steep |= minmax_filter(np.minimum, joined, steep.ndim, _GAP)
    labels, count = ndimage.label(~steep)
    # A top is higher than the slope that leads up to it: all over, or mostly if it is enclosed.
    beside = minmax_filter(np.minimum, np.where(steep, gentle, np.inf), gentle.ndim)
    every = np.arange(1, count + 1)
    lowest, foot = (np.r_[0, ndimage.minimum(each, labels, every)] for each in (gentle, beside))
    raised = np.r_[0, ndimage.mean(gentle, labels, every)] > foot
    enclosed = ndimage.binary_fill_holes(steep)
    return np.asarray(steep | (lowest > foot)[labels] | (raised[labels] & enclosed))


def _below_slope(values: Floats, slope: float) -> Floats:
    """Return the highest surface under the values that nowhere steps by more than `slope`."""
    for axis, size in enumerate(values.shape):
        ramp = slope * np.arange(size, dtype=np.float32)
        ramp = ramp.reshape(-1, *[1] * (values.ndim - 1 - axis))
        for _ in range(2):
            values = np.flip(np.minimum.accumulate(values - ramp, axis) + ramp, axis)
    return np.ascontiguousarray(values)


def _standing_out(scores: Floats) -> Floats:
    """Return the share to keep of each place: 1 in and beside light that is clear of the noise."""
    labels, _ = ndimage.label(scores > 0.5, output=np.intp)
    sums = np.sqrt(np.bincount(labels.ravel(), np.square(scores).ravel()) / 2**scores.ndim)
    real = np.interp(sums, _REAL, (0, 1)).astype(np.float32)
    real[0] = 0
    return minmax_filter(np.maximum, real.take(labels), scores.ndim)
