"""Hollows and rims that a fit gives solid bodies, above all under a PSF that is a little too wide.

Where the image of a body has no dip, a shell and a solid body explain it equally well unless the
PSF's width is known. The soft fit then smooths away the hollow of a small body, and the rim of a
wide one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_suppose.arrays import Floats, ramp
from napari_suppose.camera.defects import minmax_filter
from napari_suppose.fit.grid import Grid, interpolation

_TOP = 0.93, 0.98  # of the highest light within 1 FWHM: under this, the image itself has a dip
_SMALL = 0.85, 0.65  # of the light in the middle: the highest light on a circle around the body
_CIRCLE = 1.5  # in FWHM: that circle's radius
_RIM = 0.3, 0.55, 0.8, 1.05  # in FWHM: where a hollow's rim is looked for
_DEEP = 0.05, 0.35  # of the rim's lowest point
_SIGNIFICANT = 3  # in standard deviations
_WIDE = 0.6, 0.45  # of the step in the image: how far its top lies above a plateau 2 FWHM wide
_STEEP = 0.15, 0.3  # of the rim's height: how far the density falls inwards over 1 FWHM
_HIGH = 0, 100  # in standard deviations: the higher the step, the more the pixels pull for a rim
_DIPPED = 0.07, 0  # of that step: the deepest dip in the image nearby
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)[:, None]


def find_hollows(
    density: Floats, grid: Grid, light: Floats, noise: Floats, samples: Grid, fwhm: Sequence[float]
) -> Floats:
    """Return a map on the samples that is 1 on and around a hollow, and 0 elsewhere.

    The density lies on `grid`, and its blurred light and its noise on `samples`. A hollow has a rim
    all round it in its plane, so the valley between two lines or two points is none.
    """
    reach = max(round(w / along.spacing) for w, along in zip(fwhm, samples, strict=True))
    pits = np.flatnonzero(density == minmax_filter(np.minimum, density, 2))
    nodes = zip(grid, np.unravel_index(pits, density.shape), strict=True)
    places = np.array([along.places[index] for along, index in nodes])
    top = light / (minmax_filter(np.maximum, light, light.ndim, reach).clip(0) + noise)
    on_top = top[_nearest(samples, places)] > _TOP[0]
    places, floor, hollows = places[:, on_top], density.flat[pits[on_top]], np.zeros_like(light)
    at = _nearest(samples, places)

    def circle(of: Grid, radius: float) -> tuple[np.ndarray, ...]:
        waves = zip(places[-2:], fwhm[-2:], (np.sin(_ANGLES), np.cos(_ANGLES)), strict=True)
        return _nearest(of, [*places[:-2], *(p + radius * w * wave for p, w, wave in waves)])

    small = ramp(light[circle(samples, _CIRCLE)].max(axis=0) / light[at], _SMALL)
    if not small.any():
        return hollows
    rim = np.max([density[circle(grid, radius)] for radius in _RIM], axis=0).min(axis=0)
    depth = (rim - floor - _SIGNIFICANT * noise[at]) / rim
    np.maximum.at(hollows, at, small * ramp(depth, _DEEP) * ramp(top[at], _TOP))
    return minmax_filter(np.maximum, hollows, light.ndim, reach)


def find_rims(
    density: Floats, grid: Grid, light: Floats, noise: Floats, samples: Grid, fwhm: Sequence[float]
) -> Floats:
    """Return a map on the samples that is 1 behind the rim of a wide body, and 0 elsewhere.

    There the density falls, within its plane, while the image still rises. It does so between close
    lines and in a mesh too, but their image is no even plateau. `find_hollows` has the arguments.
    """
    steps = [along.spacing / width for along, width in zip(samples, fwhm, strict=True)][-2:]
    if min(light.shape[-2:]) < 2:
        return np.zeros_like(light)

    def within(pick: np.ufunc, values: Floats, reach: float) -> Floats:
        return minmax_filter(pick, values, 2, round(reach / min(steps)))

    ceiling, floor = within(np.maximum, light, 1), within(np.minimum, light, 1)
    highest = within(np.maximum, ceiling, 1)
    step = highest - within(np.minimum, floor, 1) + 1e-9
    wide = ramp((highest - within(np.maximum, floor, 2)) / step, _WIDE)
    own, margin = interpolation(samples, grid)(density), _SIGNIFICANT * noise
    dips = within(np.minimum, ceiling, 1) - light - margin
    solid = wide * ramp(within(np.maximum, dips, 2) / step, _DIPPED)
    (y, x), (own_y, own_x) = (np.gradient(each, *steps, axis=(-2, -1)) for each in (light, own))
    fall = -(y * own_y + x * own_x) / (np.sqrt(y * y + x * x) + step / 50 + noise)
    behind = solid * ramp((fall - margin) / (within(np.maximum, own, 1) + margin), _STEEP)
    return np.asarray(minmax_filter(np.maximum, behind, 2) * ramp(step / noise, _HIGH))


def _nearest(grid: Grid, places: Floats | Sequence[Floats]) -> tuple[np.ndarray, ...]:
    """Return the index of the nodes that are nearest to these places, given axis by axis."""
    return tuple(
        np.rint((at - along.origin) / along.spacing).clip(0, along.count - 1).astype(np.intp)
        for along, at in zip(grid, places, strict=True)
    )
