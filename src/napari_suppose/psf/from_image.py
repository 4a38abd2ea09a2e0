"""A PSF from an image of one, as other software makes them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import measure

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf import volume
from napari_suppose.psf.frame import (
    BlankImage,
    Frame,
    as_array,
    check_stack,
    planes_of,
    prepare,
    without_specks,
    without_spikes,
)
from napari_suppose.psf.limits import MAX_REACH, check_widths
from napari_suppose.psf.spots import Spot, fit_spots
from napari_suppose.psf.table import Sampled

_MAX_REACH = 4.0  # in FWHM: further light is so smooth that it counts as background
_NEGLIGIBLE = 3e-4  # of the peak
_LEAN_REACH = 64  # in pixels: how far around the peak its lean is measured
_MAX_VOXELS = 10**8
_NOT_ONE_SPOT = (
    "The image does not show one whole spot on a dark background, as an image of a PSF does. If "
    "it shows several beads, measure the PSF on them as beads."
)
_NO_SPOT = (
    "The image has no spot that is wider than a pixel and clear of the noise. Choose an image of "
    "a PSF."
)


def in_plane(image: Any) -> tuple[Sampled, float, str]:
    """Return the 2-D profile that an image shows, its relative error from noise, and its origin."""
    frame = _unwrapped(prepare(image, "image"))
    spot = _only_spot(frame, frame.values - np.quantile(frame.values, 0.1))
    check_widths(FWHM_PER_SIGMA * np.sqrt(np.diag(spot.covariance)))
    widest = FWHM_PER_SIGMA * math.sqrt(np.linalg.eigvalsh(spot.covariance)[-1])
    values = without_spikes(frame, spot.fwhm).values.astype(float)

    offsets = np.indices(values.shape) - spot.position[:, None, None]
    distance = np.hypot(*offsets)
    far = values[distance >= min(np.quantile(distance, 0.9), _MAX_REACH * widest)]
    values -= np.median(far)
    noise = 1.48 * float(np.median(np.abs(np.diff(far)))) / math.sqrt(2)

    # It ends at the last ring whose mean is clear of both the noise and nothing.
    rings = np.arange(math.ceil(_MAX_REACH * widest) + 1)
    ring_of = np.round(distance).astype(int).ravel()
    sizes = np.maximum(np.bincount(ring_of, minlength=len(rings))[rings], 1)
    means = np.bincount(ring_of, values.ravel(), minlength=len(rings))[rings] / sizes
    lit = means > np.maximum(_NEGLIGIBLE * spot.height, 3.5 * noise / np.sqrt(sizes))
    radius = max(int(rings[lit].max(initial=0)) + 1, math.ceil(1.5 * widest))

    grid = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    places = grid + spot.position[:, None, None]
    table = ndimage.map_coordinates(values, places, order=5, mode="grid-constant")
    table = _without_negatives(table * (np.hypot(*grid) <= radius + 0.5), noise)
    from_noise = noise * math.sqrt(math.pi) * radius / float(np.linalg.norm(table))
    origin = "taken from an image of it"
    if frame.index is not None:
        origin += f", in plane {frame.index + 1}"
    return Sampled(table / table.sum()), from_noise, origin


def in_volume(image: Any) -> tuple[Sampled, float, str]:
    """Return the 3-D profile that a stack shows, its relative error from noise, and its origin."""
    stack = as_array(image, "image")
    check_stack(stack.shape, "image")
    if math.prod(stack.shape) > _MAX_VOXELS:
        raise SupposeError(
            f"image has shape {stack.shape}, but an image of a 3-D PSF has at most "
            f"{_MAX_VOXELS:,} voxels. Crop it around the spot."
        )
    values = np.array([plane.astype(np.float32) for plane in planes_of(stack)])
    if not (valid := np.isfinite(values)).any() or not np.ptp(values[valid]):
        raise BlankImage("The image is constant, or all NaN. Choose an image of a PSF.")
    values = np.where(valid, values - np.median(values[valid]), 0) / np.ptp(values[valid])
    # Programs that convolve by FFT keep the centre in the first voxel, or the first of each plane.
    first = np.array(np.unravel_index(values.argmax(), values.shape)) == 0
    if first[1:].all():
        values, valid = (np.fft.fftshift(each, np.flatnonzero(first)) for each in (values, valid))

    plane, *peak = map(int, np.unravel_index(values.argmax(), values.shape))
    around = (slice(max(at - _LEAN_REACH, 0), at + _LEAN_REACH) for at in peak)
    lean = volume.lean_of(values[None, :, *around])
    values = volume.fill_missing_planes(
        volume.upright(np.where(valid, values, np.nan), plane, lean)
    )
    values, valid = np.nan_to_num(values), np.isfinite(values)
    clean = np.array(list(without_specks(values)))
    centre, core = volume.core_of(clean)
    widths = volume.widths_through(values, centre)
    bright = ndimage.gaussian_filter(clean, 0.6, mode="nearest")
    if np.isnan(widths).any() or core.sum() < 0.6 * np.sum(bright > bright.max() / 2):
        raise SupposeError(_NOT_ONE_SPOT)
    level, noise = volume.background_of(values, valid, centre, float(widths[1:].max()))
    values = values - level
    if values[core].mean() < 5 * noise:
        raise SupposeError(_NO_SPOT)
    widths = volume.widths_through(values, centre)
    check_widths(widths)
    room = np.maximum(centre, np.subtract(values.shape, 1) - centre)
    reach = np.minimum(volume.REACH * np.r_[widths[0], [1.6 * widths[1:].max()] * 2], room)
    radius = tuple(math.ceil(each) for each in np.minimum(reach, MAX_REACH - 1))
    seen = volume.recentred(valid.astype(np.float32), centre, radius, order=1) > 0.99
    variance = np.where(seen, noise**2, np.inf)
    table, error = volume.profile_of(volume.recentred(values, centre, radius), variance, widths)
    return replace(table, lean=lean), error, "taken from a z-stack of it"


def _unwrapped(frame: Frame) -> Frame:
    """Centre a PSF whose peak is in the first pixel, as programs that convolve by FFT keep it."""
    if frame.values.argmax() != 0:
        return frame
    return replace(frame, values=np.fft.fftshift(frame.values), valid=np.fft.fftshift(frame.valid))


def _only_spot(frame: Frame, light: Floats) -> Spot:
    light = ndimage.gaussian_filter(light, 0.7)
    peak = np.unravel_index(light.argmax(), light.shape)
    parts = measure.label(light > 0.5 * light[peak])
    core = parts == parts[peak]
    if (
        core[[0, -1]].any()
        or core[:, [0, -1]].any()
        or np.mean(parts[parts > 0] == parts[peak]) < 0.7
    ):
        raise SupposeError(_NOT_ONE_SPOT)
    sigma = 2 * math.sqrt(core.sum() / math.pi) / FWHM_PER_SIGMA
    check_widths([max(FWHM_PER_SIGMA * sigma, 1)])  # refuses a huge spot before it is fitted
    (spot,) = fit_spots(frame, np.array([ndimage.center_of_mass(core)]), sigma)
    if spot.snr < 10:
        raise SupposeError(_NO_SPOT)
    return spot


def _without_negatives(table: Floats, noise: float) -> Floats:
    """Clip the table at 0, after smoothing its faint parts so that clipping noise adds no light."""
    smooth = ndimage.gaussian_filter(table, 1.0)
    return np.asarray(np.maximum(np.where(smooth < 3 * noise, smooth, table), 0))
