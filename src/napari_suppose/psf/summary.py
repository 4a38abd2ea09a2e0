"""A PSF and its beads in words and curves, for the dock and the command to show alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.psf.measured import Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.psf.profiles import GaussianHalo

_MOST_DOTS = 4000


@dataclass(frozen=True, eq=False)
class RadialProfile:
    """The co-centred beads and the fit, with the fit's peak at 1. Distances are in `unit`."""

    distances: Floats
    values: Floats
    fit_distances: Floats
    fit_values: Floats
    unit: str


def unit_of(psf: PSF) -> tuple[float, str]:
    """The length of a pixel and its unit: nanometres if they are known."""
    return (psf.pixel_size_nm, "nm") if psf.pixel_size_nm else (1.0, "px")


def describe_width(psf: PSF) -> str:
    """Such as "FWHM 399 nm (3.68 px)"; an elliptical PSF gets its width and its height."""
    widths = (
        list(psf.fwhm[::-1]) if np.ptp(psf.fwhm) > 0.02 * min(psf.fwhm) else [np.mean(psf.fwhm)]
    )
    text = " × ".join(f"{width:.2f}" for width in widths) + " px"
    if psf.pixel_size_nm:
        text = " × ".join(f"{width * psf.pixel_size_nm:.0f}" for width in widths) + f" nm ({text})"
    return f"FWHM {text}" + (", x by y" if len(widths) > 1 else "")


def describe_beads(calibration: Calibration) -> str:
    """Such as "Kept 35 of 41 beads. Dropped: 5 clump, 1 border."."""
    total, text = len(calibration.beads), f"Kept {calibration.n_used} of"
    text += f" {total} bead{'s' * (total != 1)}."
    if dropped := calibration.dropped:
        text += f" Dropped: {', '.join(f'{count} {why}' for why, count in dropped.items())}."
    if planes := [str(plane) for plane in calibration.planes if plane is not None]:
        text += f" Sharpest plane: {', '.join(planes)}."
    return text


def radial_profile(calibration: Calibration) -> RadialProfile:
    """An elliptical PSF is squeezed round first, so that a good fit is a single curve."""
    psf = calibration.uncorrected or calibration.psf
    profile = psf.profile
    assert isinstance(profile, GaussianHalo)
    size, unit = unit_of(psf)
    sigma = float(np.sqrt(np.prod(profile.sigma)))
    rho = profile.rho(*calibration.offsets.T)
    shown = np.flatnonzero(rho <= 6)
    shown = np.random.default_rng(0).permutation(shown)[:_MOST_DOTS]
    along = np.linspace(0, 6, 200)
    steps = along * profile.sigma[0]
    fit = profile(steps * np.cos(profile.angle), steps * np.sin(profile.angle))
    peak = psf.sample(np.zeros(1), np.zeros(1))[0, 0]
    return RadialProfile(
        size * sigma * rho[shown], calibration.values[shown] / peak, size * sigma * along, fit, unit
    )


def residual_in_percent(calibration: Calibration) -> Floats:
    """The paper's g, as a percentage of the beads' peak."""
    g = calibration.psf.residual
    assert g is not None
    return np.asarray(100 * g / (calibration.uncorrected or calibration.psf).kernel.max())
