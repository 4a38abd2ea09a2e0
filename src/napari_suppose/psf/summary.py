"""A PSF and its beads in words and curves, for the dock and the command to show alike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.psf.field import root
from napari_suppose.psf.measured import Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.psf.profiles import GaussianHalo, Ringed, directions_of

GAMMA = 0.5
"""What sections are shown with, so that rings and cones can be seen."""
_MOST_DOTS = 4000
_SHOWN = 3.5  # in FWHM


@dataclass(frozen=True, eq=False)
class RadialProfile:
    """The co-centred beads and the fit, with the fit's peak at 1. Distances are in `unit`."""

    distances: Floats
    values: Floats
    fit_distances: Floats
    fit_values: Floats
    unit: str


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """A picture and its true proportions."""

    name: str
    values: Floats
    height: float
    width: float


def unit_of(psf: PSF) -> tuple[float, str]:
    """Return the length of a pixel and its unit: nanometres if they are known."""
    return (psf.pixel_size_nm, "nm") if psf.pixel_size_nm else (1.0, "px")


def describe_width(psf: PSF) -> str:
    """Describe the PSF's width, as in "FWHM 399 nm (3.68 px)". An ellipse gets both of its own."""
    across = psf.fwhm[-2:]
    widths = list(across[::-1]) if np.ptp(across) > 0.03 * min(across) else [np.mean(across)]
    text = " × ".join(f"{width:.2f}" for width in widths) + " px"
    if psf.pixel_size_nm:
        text = " × ".join(f"{width * psf.pixel_size_nm:.0f}" for width in widths) + f" nm ({text})"
    text += ", x by y" * (len(widths) > 1)
    if psf.ndim == 3:
        along = f"{psf.fwhm[0]:.2f} planes"
        along = f"{psf.fwhm[0] * psf.z_step_nm:.0f} nm ({along})" if psf.z_step_nm else along
        return f"Lateral FWHM {text}; axial {along}"
    return f"FWHM {text}" + " in the middle of the field" * psf.varies


def describe_parameters(psf: PSF) -> str:
    """Return the fitted Gaussian and halo in a line or two; empty for a PSF of another shape."""
    profile = psf.profile
    if not isinstance(profile, GaussianHalo):
        return ""
    size, unit = unit_of(psf)

    def length(pixels: float) -> str:
        return f"{pixels * size:.{0 if psf.pixel_size_nm else 2}f}"

    (tall, wide), sigma = profile.sigma, math.sqrt(math.prod(profile.sigma))
    text = f"Gaussian: σ {length(sigma)} {unit}."
    if abs(tall - wide) > 0.03 * sigma:
        turn = math.degrees(profile.angle)
        text = f"Gaussian: σ {length(wide)} × {length(tall)} {unit}, turned by {turn:.0f}°."
    if profile.halo_height:
        text += (
            f" Halo: b2/b1 {profile.halo_height:.2g}, ρ0 {length(profile.halo_radius * sigma)} "
            f"{unit}, width {length(profile.halo_width * sigma)} {unit}."
        )
    else:
        text += " The beads show no halo."
    return text + " Faint rings are added." * isinstance(profile, Ringed)


def width_map(psf: PSF, calibration: Calibration | None = None) -> Thumbnail | None:
    """Return a map of the FWHM over the field, in `unit_of`'s unit; None if it does not vary."""
    variation = psf.variation or (calibration and calibration.variation)
    if not variation:
        return None
    middle = float(np.sqrt(np.prod(psf.fwhm))) * unit_of(psf)[0]
    if calibration and not psf.varies:  # then it is as wide as the beads that were kept
        places = np.array([bead.position for bead in calibration.beads if bead.used])
        middle /= float(np.sqrt(np.linalg.det(variation.stretch(places))).mean())
    return Thumbnail("field", middle * variation.widths(), *variation.shape)


def cuts_unit(psf: PSF) -> str:
    """Return the unit of `cuts` and `sections`: nanometres if those are known along every axis."""
    return unit_of(psf)[1] if psf.ndim < 3 or psf.z_step_nm else "px"


def _voxel(psf: PSF) -> list[float]:
    if cuts_unit(psf) == "px":
        return [1.0] * psf.ndim
    return [psf.z_step_nm or 1.0, *[unit_of(psf)[0]] * 2][-psf.ndim :]


def cuts(psf: PSF) -> list[tuple[str, Floats, Floats]]:
    """Return a cut through the centre along each axis: its name, distances and heights."""
    found: list[tuple[str, Floats, Floats]] = []
    axes = zip("zyx"[-psf.ndim :], _voxel(psf), psf.fwhm, directions_of(psf.profile), strict=True)
    for name, size, fwhm, direction in axes:
        x = np.linspace(-2.5, 2.5, 201) * fwhm
        cut = np.maximum(psf.profile(*np.outer(direction, x)), 0)
        found.append((name, size * x, cut / cut.max()))
    return found


def sections(psf: PSF) -> list[Thumbnail]:
    """Return pictures through the PSF's centre, without its far parts: xy, and in 3-D also xz."""
    sizes = _voxel(psf)
    half = np.minimum(psf.radius, np.ceil(_SHOWN * np.array(psf.fwhm)))
    half[-2:] = half[-2:].max()
    if psf.ndim == 3:  # wide enough for the cone
        half[1:] = np.minimum(2 * half[1:], max(psf.radius[1:]))
    *z, y, x = (np.arange(-r, r + 1) for r in half)
    zero, across = np.zeros(1), len(x) * sizes[-1]
    if not z:
        return [Thumbnail("xy", psf.sample(y, x), len(y) * sizes[-2], across)]
    return [
        Thumbnail("xy", psf.sample(zero, y, x)[0], len(y) * sizes[1], across),
        Thumbnail("xz", psf.sample(z[0], zero, x)[:, 0], len(z[0]) * sizes[0], across),
    ]


def describe_span(widths: Thumbnail, psf: PSF) -> str:
    """Describe the range of a map of widths, as in "195 to 290 nm"."""
    unit = unit_of(psf)[1]
    least, most = (
        f"{x:.{0 if unit == 'nm' else 2}f}" for x in (widths.values.min(), widths.values.max())
    )
    return f"{least} to {most} {unit}"


def describe_beads(calibration: Calibration) -> str:
    """Describe the verdicts, as in "Kept 35 of 41 beads. Dropped: 5 clump, 1 border."."""
    total, text = len(calibration.beads), f"Kept {calibration.n_used} of"
    text += f" {total} bead{'s' * (total != 1)}."
    if dropped := calibration.dropped:
        text += f" Dropped: {', '.join(f'{count} {why}' for why, count in dropped.items())}."
    if planes := [str(plane + 1) for plane in calibration.planes if plane is not None]:
        text += f" Sharpest plane: {', '.join(planes)}."
    return text


def radial_profile(calibration: Calibration) -> RadialProfile:
    """Return the beads and the fit by radius. An ellipse is made round, so the fit is one curve."""
    psf = calibration.uncorrected or calibration.psf
    profile = psf.profile
    assert isinstance(profile, GaussianHalo)
    size, unit = unit_of(psf)
    sigma = float(np.sqrt(np.prod(profile.sigma)))
    rho = profile.rho(*calibration.offsets.T)
    shown = np.flatnonzero(rho <= 6)
    shown = np.random.default_rng(0).permutation(shown)[:_MOST_DOTS]
    along = np.linspace(0, 6, 200)
    turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)[:, None]
    circles = np.array([along * np.cos(turns), along * np.sin(turns)])
    fit = profile(*np.tensordot(root(profile.covariance), circles, 1)).mean(axis=0)
    fit /= fit[0]
    peak = psf.sample(np.zeros(1), np.zeros(1))[0, 0]
    return RadialProfile(
        size * sigma * rho[shown], calibration.values[shown] / peak, size * sigma * along, fit, unit
    )


def residual_in_percent(calibration: Calibration) -> Floats:
    """Return the paper's g as a percentage of the beads' peak, over the pixels of `sections`."""
    g = calibration.psf.residual
    assert g is not None
    (section,) = sections(calibration.psf)
    margins = np.maximum(np.subtract(g.shape, section.values.shape) // 2, 0)
    g = g[*(slice(margin, size - margin) for margin, size in zip(margins, g.shape, strict=True))]
    return np.asarray(100 * g / (calibration.uncorrected or calibration.psf).kernel.max())
