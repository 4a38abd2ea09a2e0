"""The pixels that one search sees: a region with its margin, cleaned and in units of its noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Mask, Sliceable
from napari_suppose.camera.defects import fill_gaps, find_ceiling, find_padding, mend_spikes
from napari_suppose.camera.noise import Noise
from napari_suppose.errors import SupposeError
from napari_suppose.fit.clipped import restore_clipped
from napari_suppose.fit.limits import MAX_COUNTS
from napari_suppose.fit.line_noise import noise_of
from napari_suppose.fit.mesh import Mesh, mesh_for
from napari_suppose.fit.noise import estimate_noise, has_few_photons, smoothed, steadied
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

PIXEL_MARGIN = 2.5  # in FWHM: the pixels around a region that are fitted along with it
_NARROW_LINE = 4.0  # in samples: narrower lines reach the frequencies where noise is measured


@dataclass(frozen=True, eq=False)
class Cutout:
    """A region and the pixels around it, as they were read."""

    region: Region
    window: Region
    counts: Floats
    """Over the window, in float64; NaN where there is no measurement."""

    @property
    def inner(self) -> tuple[slice, ...]:
        return self.region.within(self.window)

    @property
    def values(self) -> Floats:
        """The region's own pixels."""
        values = self.counts[self.inner]
        return values if self.region.mask is None else values[self.region.mask]

    @property
    def varies(self) -> bool:
        """Whether the region holds at least two different values."""
        values = self.values
        return bool(np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None))


def margin_of(psf: PSF) -> tuple[int, ...]:
    return tuple(math.ceil(PIXEL_MARGIN * fwhm) for fwhm in psf.fwhm)


def cut_out(array: Sliceable, region: Region, psf: PSF) -> Cutout:
    """Read a region and its margin, and nothing else."""
    window = Region.of(region.grown(margin_of(psf)), array.shape)
    pixels = np.asanyarray(array[window.slices])
    counts = np.array(pixels, dtype=np.float64, order="C")
    counts[np.isinf(counts) | np.ma.getmask(pixels)] = np.nan
    return Cutout(region, window, counts)


@dataclass(frozen=True, eq=False)
class Patch:
    """Arrays cover the cutout's window. A value v in them is ``offset + scale · v`` counts."""

    cutout: Cutout
    psf: PSF
    mesh: Mesh
    image: Floats
    """With a plausible value in every pixel that is not fitted."""
    smooth: Floats
    variance: Floats
    fitted: Mask
    hot: Mask
    saturated: Mask
    guessed: Mask
    """The pixels deep in a saturated area, where the search is loosely held to a guess."""
    offset: float
    scale: float
    noise: Noise
    """In counts."""


def prepare(cutout: Cutout, psf: PSF, settings: Settings) -> Patch:
    """Find the defects and the noise of a cutout that `varies`."""
    counts = cutout.counts
    measured = ~np.isnan(counts) & ~find_padding(counts)
    values = np.sort(counts[measured])
    # Everything below sees the same float32 numbers, whatever the image's type, scale and offset.
    offset = float(values[len(values) // 2])
    scale = float(values[-1]) - float(values[0])
    if not 1 / MAX_COUNTS < scale < MAX_COUNTS:
        raise SupposeError(
            f"The values of the image (array) span {scale:.3g}, but that must lie between "
            f"{1 / MAX_COUNTS:g} and {MAX_COUNTS:g}. Rescale it, or set stray values to NaN."
        )
    steps = np.diff(values)
    quantum = float(np.float32(steps[steps > 0].min() / scale))  # one count, in whole counts
    image = ((counts - offset) / scale).astype(np.float32)
    if len(values) < counts.size:
        image = fill_gaps(image, ~measured, psf.fwhm)
    ceiling = find_ceiling(counts) if settings.saturation is None else settings.saturation
    hot = mend_spikes(image, psf.fwhm, quantum) & measured
    saturated = (counts >= ceiling) & ~hot
    fitted = measured & ~hot & ~saturated & _near_region(cutout, psf)
    if not fitted.any():
        raise SupposeError(
            f"saturation is {ceiling:g}, and no pixel of the region is below it. Give the count at "
            "which the camera saturates, or None to have it found."
        )
    guessed = restore_clipped(image, saturated, fitted, psf)
    smooth = smoothed(image, psf)

    narrow_lines = psf.ndim == 1 and psf.fwhm[0] < _NARROW_LINE
    from_smooth = settings.noise is None and not narrow_lines
    if from_smooth:
        sound = _away_from(~measured | saturated)
        noise = estimate_noise(image, smooth, sound, psf)
    elif settings.noise is None:
        noise = noise_of(np.where(fitted, image, np.nan).astype(float), psf, (slice(None),))
    else:
        given = settings.noise if isinstance(settings.noise, Noise) else Noise(settings.noise**2)
        noise = given.in_units(offset, scale)
    least = max(1e-14, quantum**2 / 12 if settings.noise is None else 0)
    expected, noise = smooth, _at_least(noise, least)
    if has_few_photons(noise, psf):
        expected = steadied(smooth, noise, psf)
        if from_smooth:
            noise = _at_least(estimate_noise(image, expected, sound, psf), least)
    sigma = math.sqrt(noise.floor)
    return Patch(
        cutout=cutout,
        psf=psf,
        mesh=mesh_for(psf, counts.shape),
        image=image / sigma,
        smooth=smooth / sigma,
        variance=noise.variance(expected) / noise.floor,
        fitted=fitted,
        hot=hot,
        saturated=saturated,
        guessed=guessed,
        offset=offset,
        scale=scale * sigma,
        noise=noise.in_units(-offset / scale, 1 / scale),
    )


def _at_least(noise: Noise, floor: float) -> Noise:
    return Noise(max(noise.floor, floor), noise.gain, noise.level)


def _near_region(cutout: Cutout, psf: PSF) -> Mask | bool:
    if cutout.region.mask is None:
        return True
    inside = np.zeros(cutout.window.shape, dtype=bool)
    inside[cutout.inner] = cutout.region.mask
    return np.asarray(ndimage.maximum_filter(inside, [2 * more + 1 for more in margin_of(psf)]))


def _away_from(gaps: Mask) -> Mask:
    """Pixels whose noise the gaps' edges do not disturb; failing those, any that are left."""
    if not gaps.any():
        return ~gaps
    choices = (~ndimage.maximum_filter(gaps, 5), ~gaps)
    return next((c for c in choices if c.mean() > 0.1), np.ones_like(gaps))
