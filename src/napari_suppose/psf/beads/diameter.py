"""Taking the blur of the beads' own size out of what they show."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, special

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.psf.beads.joint import fit_profile
from napari_suppose.psf.field import root
from napari_suppose.psf.profiles import GaussianHalo, Ringed
from napari_suppose.psf.table import Sampled

_FLOOR = 0.003  # limits the gain to 9 where a sphere passes next to nothing


def check_diameter(diameter_px: float, fwhm_px: float, pixel_size_nm: float) -> None:
    # At this size the bead makes a third of the image's variance, and errors in it take over.
    if diameter_px > 1.1 * fwhm_px:
        raise SupposeError(
            f"bead_diameter_nm is {diameter_px * pixel_size_nm:g}, but the beads' images are only "
            f"{fwhm_px * pixel_size_nm:.0f} nm wide, so they say little of the PSF. Check "
            "the diameter and the pixel size, or use smaller beads."
        )


def table_without_bead(values: Floats, diameters: Sequence[float] | Floats) -> Floats:
    """Deconvolve a table by a solid sphere that is so many cells wide along each axis."""
    sphere = _sphere(values.shape, diameters)
    return _filtered(values, sphere * (1 + _FLOOR) / (sphere**2 + _FLOOR))


def without_bead(profile: GaussianHalo, diameter_px: float) -> GaussianHalo:
    """Return the profile which, blurred by a solid sphere of this diameter, is the one given."""
    step = min(profile.sigma) / 3
    radius = math.ceil(profile.reach[0] / step)
    grid = np.ix_(*[step * np.arange(-radius, radius + 1)] * 2)
    seen, diameters = profile(*grid), [diameter_px / step] * 2
    sphere = _sphere(seen.shape, diameters)

    def misfit(trial: GaussianHalo) -> Floats:
        blurred = _filtered(trial(*grid), sphere)
        return np.asarray(blurred * np.vdot(blurred, seen) / np.vdot(blurred, blurred) - seen)

    core = fit_profile(misfit, profile)
    if not isinstance(profile, Ringed):
        return core
    sharp, smooth = table_without_bead(seen, diameters), core(*grid)
    rest = Sampled(sharp * np.vdot(smooth, smooth) / np.vdot(sharp, smooth) - smooth, step)
    cells = np.indices(profile.rings.values.shape) - len(profile.rings.values) // 2
    offsets = np.tensordot(root(core.covariance), cells * profile.rings.steps[0], 1)
    return Ringed.of(core, Sampled(np.round(rest(*offsets), 7), profile.rings.spacing))


def _sphere(shape: tuple[int, ...], diameters: Sequence[float] | Floats) -> Floats:
    """Return a solid sphere's Fourier transform, which is also that of its projection."""
    frequencies = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    x = np.pi * np.sqrt(
        sum((k * d) ** 2 for k, d in zip(np.ix_(*frequencies), diameters, strict=True))
    )
    x = np.maximum(x, 1e-6)
    return np.asarray(3 * special.spherical_jn(1, x) / x)


def _filtered(values: Floats, transfer: Floats) -> Floats:
    return np.asarray(fft.irfftn(fft.rfftn(values) * transfer, values.shape))
