"""The light that is not the sources': none, a constant, or a smooth surface."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg, ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.objective import Surface
from napari_suppose.fit.kernels.separable import Separable
from napari_suppose.fit.mesh import Axis, Mesh, everywhere, link
from napari_suppose.fit.noise import left_by_smoothing
from napari_suppose.fit.patch import Patch
from napari_suppose.fit.settings import Background

Ground: TypeAlias = Literal["flat", "haze", "body"]
"""A body is wide and has a sharp edge, like a nucleus. A smooth background would swallow it all but
that edge, which would then pass for a filament."""

_OPENING = 4.0  # in FWHM: anything narrower is an object, not background
_KNOTS = 4.35  # in FWHM; closer ones swallow small objects
_UNEVEN = 0.03  # of the highest peak
_BODY_STEP = 0.06  # likewise; real filaments in haze reach 0.03, and nuclei start at 0.08
_SMALL_OPENING, _SMALL_BODY_STEP = 2.5, 0.14  # for bodies that the envelope mostly passes under
_BODY_EDGE, _BODY_EDGE_SHARE = 8.0, 0.007  # the least area of such steps: in FWHM², and of all
_NOISE_RIDGE, _NOISE_STEP = 5.0, 1.6  # in standard deviations: what noise alone makes of each
_DARK_CORNER = 4.0  # in FWHM²
_LIFT = 1.5  # in standard deviations: the envelope follows the noise's troughs
_RIDGE = 1e-6  # keeps the splines that no fitted pixel touches at zero


def lower_envelope(patch: Patch) -> Floats:
    """The image without the objects on it."""
    return np.asarray(ndimage.grey_opening(patch.smooth, _window(patch, _OPENING)))


def ground_of(patch: Patch, envelope: Floats) -> Ground:
    """What the envelope shows. It is flat unless it rises by more than noise and crowding do."""
    values = np.sort(envelope[patch.fitted])
    rise = values[int(0.95 * len(values))] - values[int(0.05 * len(values))]
    height = patch.smooth[patch.fitted].max() - values[0]
    if rise <= 2 * left_by_smoothing(patch.psf) + _UNEVEN * height:
        return "flat"
    if patch.psf.ndim == 1:
        return "haze"
    explained = _explained_steps(patch)
    closer = ndimage.grey_opening(patch.smooth, _window(patch, _SMALL_OPENING))
    least = max(_BODY_EDGE * math.prod(patch.psf.fwhm), _BODY_EDGE_SHARE * len(values))
    for under, step in (envelope, _BODY_STEP), (closer, _SMALL_BODY_STEP):
        sharp = under - ndimage.gaussian_filter(under, patch.psf.fwhm)
        steps = ndimage.morphological_gradient(sharp, _window(patch, 2)) - explained
        if np.count_nonzero((steps > step * height) & patch.fitted) > least:
            return "body"
    return "haze"


def _explained_steps(patch: Patch) -> Floats:
    """How far an envelope may step, more sharply than haze can, with no body there.

    It steps at the flank of a bundle of filaments too, but by less than they stand out.
    """
    noise = left_by_smoothing(patch.psf) * np.sqrt(patch.variance)
    ridges = ndimage.white_tophat(patch.smooth, _window(patch, 2)) - _NOISE_RIDGE * noise
    nearby = ndimage.maximum_filter(np.maximum(ridges, 0), _window(patch, 3))
    return np.asarray(nearby + _NOISE_STEP * noise)


def _window(patch: Patch, fwhms: float) -> list[int]:
    return [2 * round(fwhms * fwhm / 2) + 1 for fwhm in patch.psf.fwhm]


def lowest_level(patch: Patch, envelope: Floats) -> float:
    """The envelope's lower quartile, unless a corner is clearly darker, as beside a wide body."""
    values, noise = np.sort(envelope[patch.fitted]), left_by_smoothing(patch.psf)
    quartile = len(values) // 4
    corner = min(quartile, round(_DARK_CORNER * math.prod(patch.psf.fwhm)))
    return float(min(values[quartile], values[corner] + 2 * noise)) + _LIFT * noise


def first_background(patch: Patch, kind: Background, envelope: Floats) -> Floats | float:
    """A guess that needs no sources."""
    if kind == "none":
        return -patch.offset / patch.scale
    if kind == "constant":
        return lowest_level(patch, envelope)
    lift = _LIFT * left_by_smoothing(patch.psf)
    return np.asarray(ndimage.gaussian_filter(envelope, patch.psf.fwhm, truncate=2) + lift)


def surface_for(patch: Patch, kind: Background, weights: Floats) -> Surface:
    """The background's basis, and its normal equations for these weights (kernel layout)."""
    to_pixels, to_knots, y, x = _basis(patch.mesh, patch.psf.fwhm, kind == "smooth")
    factor: Floats
    if kind == "none":
        factor = np.zeros((0, 1))
    elif kind == "constant":
        factor = np.sqrt(weights.sum(dtype=float)).reshape(1, 1)
    else:
        factor = _factorise(y, x, weights[:, : len(y)].T)
    return Surface(to_knots, to_pixels, factor)


@lru_cache(maxsize=32)
def _basis(
    mesh: Mesh, fwhm: tuple[float, ...], smooth: bool
) -> tuple[Separable, Separable, Floats, Floats]:
    """The maps to and from the pixels, and each axis's functions as (pixel, function) arrays."""
    widths = fwhm if len(fwhm) == 2 else (0.0, *fwhm)
    y, x = (
        _knots(axis.n_pixels, _KNOTS * width if smooth else 0)
        for axis, width in zip((mesh.y, mesh.x), widths, strict=True)
    )
    dense = [
        axis.response(
            np.arange(axis.n_pixels)[:, None] - axis.origin - axis.spacing * np.arange(axis.n_nodes)
        )[0]
        for axis in (y, x)
    ]
    return (*link(y, x), dense[0], dense[1])


def _knots(n_pixels: int, spacing: float) -> Axis:
    if not spacing or n_pixels == 1:
        return Axis(n_pixels, 1, 0, 1, n_pixels, everywhere)
    spans = max(1, round((n_pixels - 1) / spacing))
    if spans == 1:  # a cubic across so few pixels could take the shape of an object
        length = n_pixels - 1
        return Axis(n_pixels, 2, 0, length, length, lambda x: 1 - np.abs(x[None]) / length)
    spacing = (n_pixels - 1) / spans

    def cubic_spline(offsets: Floats) -> Floats:
        t = np.abs(offsets[None]) / spacing
        return np.asarray((np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6)

    return Axis(n_pixels, spans + 3, -spacing, spacing, 2 * spacing, cubic_spline)


def _factorise(y: Floats, x: Floats, weights: Floats) -> Floats:
    """The banded Cholesky factor of the tensor-product splines' normal equations."""
    rows, columns = y.shape[1], x.shape[1]
    padded_y, padded_x = np.pad(y, ((0, 0), (0, 3))), np.pad(x, ((0, 0), (3, 3)))
    bands = np.zeros((min(3, rows - 1) * columns + 4, rows * columns))
    for down in range(min(4, rows)):
        by_column = np.einsum("ya,yx->ax", y * padded_y[:, down : down + rows], weights)
        for right in range(-min(3, columns - 1) if down else 0, min(4, columns)):
            overlap = x * padded_x[:, 3 + right : 3 + right + columns]
            bands[down * columns + right] += (by_column @ overlap).ravel()
    bands[0] += _RIDGE * bands[0].max()
    factor = linalg.cholesky_banded(bands[: rows * columns], lower=True, check_finite=False)
    return np.ascontiguousarray(factor.T)
