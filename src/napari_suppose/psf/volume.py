"""From the voxels around a point's image to a 3-D profile: centred, clean and normalised."""

from __future__ import annotations

import numpy as np
import scipy  # its interpolate module is slow to load, and so loads when first used
from scipy import fft, ndimage
from skimage import measure

from napari_suppose.arrays import Floats, Mask
from napari_suppose.psf.frame import spread
from napari_suppose.psf.table import Sampled, fade

REACH = 10.0
"""How far a measured 3-D PSF is followed from its centre along each axis, in FWHM."""
_NEGLIGIBLE = 1e-5  # of the peak: a widefield cone is about this bright at the end of its reach
_LEAST_LEAN = 0.3  # in pixels a plane: a table follows a smaller one well enough
_SPLINE_REACH = 5  # in voxels: further ones hardly move a cubic spline
_CELLS_PER_FWHM = 4  # a table that is finer than this only takes room


def lean_of(blocks: Floats) -> tuple[float, float]:
    """Return the pixels that spots move along y and x for each plane, or 0 if it hardly matters.

    `blocks` is (spots, z, y, x). The lean is where each plane correlates best with the next.
    """
    light = np.nan_to_num(blocks - np.nanmedian(blocks), posinf=0, neginf=0)
    light = ndimage.gaussian_filter(ndimage.grey_opening(light, (1, 1, 2, 2)), (0, 0, 1, 1))
    spectra = fft.rfft2(light - light.mean(axis=(2, 3), keepdims=True))
    cross = (spectra[:, 1:] * spectra[:, :-1].conj()).sum(axis=(0, 1))
    overlap = fft.fftshift(fft.irfft2(cross, light.shape[2:]))
    if not overlap.max() > 0:
        return 0.0, 0.0
    y, x = core_of(overlap)[0] - np.array(overlap.shape) // 2
    return (round(float(y), 3), round(float(x), 3)) if np.hypot(y, x) > _LEAST_LEAN else (0.0, 0.0)


def fill_missing_planes(values: Floats) -> Floats:
    """Return the voxels with each plane that is all NaN interpolated from its neighbours."""
    present = np.flatnonzero(np.isfinite(values).any(axis=(1, 2)))
    if len(present) in (0, len(values)):
        return values
    at = np.interp(np.arange(len(values)), present, np.arange(len(present)))
    before, after = (values[present[side(at).astype(int)]] for side in (np.floor, np.ceil))
    return np.asarray(before + (after - before) * (at % 1)[:, None, None], values.dtype)


def upright(values: Floats, plane: int, lean: tuple[float, float]) -> Floats:
    """Return the voxels with a lean taken out, about one plane. What is moved in is NaN."""
    if not any(lean):
        return values
    finite = np.isfinite(values)
    filled = np.where(finite, values, np.median(values[finite]))
    moved = np.empty_like(values)
    for z in range(len(values)):
        shift = np.multiply(lean, plane - z)
        known = ndimage.shift(finite[z], shift, order=0)
        moved[z] = np.where(known, ndimage.shift(filled[z], shift, mode="nearest"), np.nan)
    return moved


def core_of(light: Floats, near: tuple[slice, ...] | None = None) -> tuple[Floats, Mask]:
    """Return the centre of the brightest spot (within `near`), and its part over half height."""
    smooth = ndimage.gaussian_filter(light, 0.6, mode="nearest")
    sought = np.full(light.shape, -np.inf)
    sought[near or ...] = smooth[near or ...]
    peak = np.unravel_index(sought.argmax(), light.shape)
    excess = smooth - smooth[peak] / 2
    parts = measure.label(excess >= 0)
    core = parts == parts[peak]
    return np.asarray(measure.centroid(np.where(core, excess, 0))), core


def widths_through(light: Floats, centre: Floats) -> Floats:
    """Return the FWHM along each axis through a point; NaN if the array ends too soon."""
    widths = []
    for axis, size in enumerate(light.shape):
        along = np.arange(0, size - 0.99, 0.1)
        places = np.repeat(centre[:, None], len(along), axis=1)
        places[axis] = along
        first = np.maximum(places.min(axis=1).astype(int) - _SPLINE_REACH, 0)
        rod = light[*map(slice, first, places.max(axis=1).astype(int) + _SPLINE_REACH + 1)]
        cut = ndimage.map_coordinates(rod, places - first[:, None], mode="nearest")
        at = min(round(centre[axis] / 0.1), len(cut) - 1)
        low = np.flatnonzero(cut < cut[at] / 2)
        before, after = low[low < at], low[low > at]
        widths.append(0.1 * (after[0] - before[-1] - 1) if len(before) and len(after) else np.nan)
    return np.array(widths)


def background_of(values: Floats, valid: Mask, centre: Floats, fwhm: float) -> tuple[float, float]:
    """Return the dark level and its noise, far out in the plane of focus, which has no cone."""
    z = round(centre[0])
    distance = np.hypot(*(np.indices(values.shape[1:]) - centre[1:, None, None]))
    far = valid[z] & (distance >= min(6 * fwhm, np.quantile(distance[valid[z]], 0.8)))
    dark = values[z][far]
    # The mean, as grey levels are too coarse for a median; but not of other spots.
    noise = max(spread(np.diff(dark)) / np.sqrt(2), 1e-12) if np.ptp(dark) else 0.0
    dark = dark[np.abs(dark - np.median(dark)) <= 4 * noise + 1e-12] if noise else dark
    return (
        (float(dark.mean()), float(dark.std()))
        if len(dark)
        else (float(np.median(values[z][far])), 0.0)
    )


def recentred(values: Floats, centre: Floats, radius: tuple[int, ...], order: int = 3) -> Floats:
    """Return the values at whole offsets within `radius` of `centre`, and 0 past the array."""
    for at, r in zip(centre, radius, strict=True):  # each step turns the first axis into the last
        size, places = len(values), at + np.arange(-r, r + 1)
        spline = scipy.interpolate.make_interp_spline(np.arange(size), np.eye(size), order)
        weights = spline(places) * ((places > -0.01) & (places < size - 0.99))[:, None]
        values = np.tensordot(values, weights, (0, 1))
    return values


def without_glow(mean: Floats, seen: Mask, fwhm: Floats) -> Floats:
    """Subtract the medium's glow from a confocal PSF: the level far out in each plane.

    A widefield PSF is left as it is: its cone is as bright out there, and as even.
    """
    y, x = np.ix_(*(np.linspace(-1, 1, n) for n in mean.shape[1:]))
    distance = np.hypot(y, x)
    far = seen & (distance >= np.quantile(distance[seen.any(axis=0)], 0.6))
    level = (mean * far).sum(axis=(1, 2)) / np.maximum(far.sum(axis=(1, 2)), 1)
    less = mean - level[:, None, None]
    light, middle = (less * seen * (distance < 0.7)).sum(axis=(1, 2)), len(mean) // 2
    away = round(1.5 * fwhm[0])
    sections = light[middle - away] + light[middle + away] < light[middle]
    return less if sections else mean


def profile_of(mean: Floats, variance: Floats, fwhm: Floats) -> tuple[Sampled, float]:
    """Return the profile of a centred, noisy mean, and the relative error that noise leaves.

    `variance` is that of each voxel, and infinite where nothing was seen. Far from the focus a
    voxel is mostly noise, but a ring of them is not. So each plane is taken as round, and its
    departures from that are kept where they stand clear of the noise.
    """
    seen = np.isfinite(variance)
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in mean.shape))
    stretch = np.sqrt(fwhm[1] / fwhm[2])
    ring = np.hypot(offsets[1] / stretch, offsets[2] * stretch)[0]
    rounded = np.array([_ring_means(*each, ring) for each in zip(mean, seen, strict=True)])
    rest, noise = np.where(seen, mean - rounded, 0), np.where(seen, variance, 0)
    around = [1, *(2 * np.ceil(fwhm[1:] / 2).astype(int) + 1)]
    power, noise_power = (ndimage.uniform_filter(each, around) for each in (rest**2, noise))
    kept = np.clip(1 - 2 * noise_power / np.maximum(power, 1e-30), 0, 1)
    table = np.maximum(rounded + kept * rest, 0)
    error = float(np.sqrt(np.sum(kept**2 * noise) / np.sum(table**2)))

    # What was seen ends abruptly, and the PSF does not.
    depth = np.flatnonzero(seen.any(axis=(1, 2))) - len(mean) // 2
    ends = np.where(offsets[0] < 0, 1 - depth[0], 1 + depth[-1])
    table *= fade(abs(offsets[0]) / ends, 0.75) * fade(ring / (min(mean.shape[1:]) / 2), 0.75)
    lit = np.argwhere(table > _NEGLIGIBLE * table.max()) - np.array(mean.shape) // 2
    steps = np.maximum(fwhm // _CELLS_PER_FWHM, 1).astype(int)
    half = np.minimum(abs(lit).max(axis=0) + 1, np.array(mean.shape) // 2) // steps
    cells = np.ix_(
        *(
            n // 2 + s * np.arange(-h, h + 1)
            for n, s, h in zip(mean.shape, steps, half, strict=True)
        )
    )
    return Sampled(np.round(table[cells] / table.max(), 7), tuple(map(float, steps))), error


def _ring_means(plane: Floats, seen: Mask, ring: Floats) -> Floats:
    if not seen.any():
        return np.zeros_like(plane)
    bins = np.round(2 * ring[seen]).astype(int)
    count, radius, total = (np.bincount(bins, of) for of in (None, ring[seen], plane[seen]))
    full = count > 0
    return np.interp(ring, radius[full] / count[full], total[full] / count[full], right=0)
