"""Fitting the published spectrometer response to lines cut out of a spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from napari_suppose.arrays import Floats
from napari_suppose.psf.profiles import SpectralLine

_RATE_TIMES_FWHM = 2.634  # of a symmetric response: 2 · arccosh(2)
_MOST_LOPSIDED = 0.9  # half the log of rise / fall, so that one flank is at most 6 times the other
_SHAPE_FLOOR = 0.01  # no real line follows the formula better, however bright


@dataclass(frozen=True, eq=False)
class LineSamples:
    """The samples around one line, with first guesses at its place and size."""

    samples: Floats
    counts: Floats
    centre: float
    fwhm: float
    height: float
    noise: float


@dataclass(frozen=True, eq=False)
class FittedLine:
    centre: float
    offsets: Floats
    values: Floats
    """The samples without background, on the scale of the profile."""
    misfit: float
    """The residual's norm beyond what noise explains, relative to the line's."""
    weight: float


def fit_shape(cutouts: Sequence[LineSamples]) -> tuple[SpectralLine, list[FittedLine]]:
    """One response for all these lines, each with its own centre, height and sloping background."""
    width = float(np.median([cutout.fwhm for cutout in cutouts]))
    weights = [1 / np.hypot(c.noise / c.height, _SHAPE_FLOOR) for c in cutouts]

    def profile_of(parameters: Floats) -> SpectralLine:
        rate, skew = np.exp(parameters[:2])
        rate *= _RATE_TIMES_FWHM / width
        return SpectralLine(float(rate * skew), float(rate / skew))

    def residuals(parameters: Floats) -> Floats:
        profile = profile_of(parameters)
        return np.concatenate(
            [
                weight * _solve(cutout, profile, cutout.centre + shift * width)[1]
                for cutout, shift, weight in zip(cutouts, parameters[2:], weights, strict=True)
            ]
        )

    limits = np.array([1.2, _MOST_LOPSIDED, *[1.0] * len(cutouts)])
    best = optimize.least_squares(
        residuals, np.zeros(len(limits)), bounds=(-limits, limits), ftol=1e-6, max_nfev=40
    ).x
    profile, lines = profile_of(best), []
    for cutout, shift, weight in zip(cutouts, best[2:], weights, strict=True):
        centre = float(cutout.centre + shift * width)
        height, residual = _solve(cutout, profile, centre)
        shape = profile(cutout.samples - centre)
        height = max(height, 1e-6)
        excess = float(residual @ residual) - len(residual) * (cutout.noise / cutout.height) ** 2
        misfit = float(np.sqrt(max(excess, 0)) / (height * np.linalg.norm(shape)))
        values = shape + residual / height
        lines.append(FittedLine(centre, cutout.samples - centre, values, misfit, weight**2))
    return profile, lines


def fwhm_of(profile: SpectralLine) -> float:
    offsets = np.linspace(-1, 1, 2001) * profile.reach[0]
    values = profile(offsets)
    return float(np.ptp(offsets[values >= values.max() / 2]) + offsets[1] - offsets[0])


def _solve(cutout: LineSamples, profile: SpectralLine, centre: float) -> tuple[float, Floats]:
    """The line's height and the residual, both in units of the first guess at its height."""
    offsets = cutout.samples - centre
    design = np.column_stack([profile(offsets), np.ones_like(offsets), offsets])
    counts = (cutout.counts - cutout.counts.min()) / cutout.height
    amounts = np.linalg.lstsq(design, counts)[0]
    return float(amounts[0]), counts - design @ amounts
