"""A spectrometer's response to one line (its PSF), fitted to the isolated lines of a spectrum."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, optimize

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.psf.limits import COARSE_FWHM
from napari_suppose.psf.measured import Bead, Calibration
from napari_suppose.psf.model import PSF, Basis
from napari_suppose.psf.profiles import SpectralLine
from napari_suppose.spectra.peaks import Peak, find_lines

_RATE_TIMES_FWHM = 2.634  # of a symmetric response: 2 · arccosh(2)
_MOST_LOPSIDED = 0.9  # half the log of rise / fall, so that one flank is at most 6 times the other
_SHAPE_FLOOR = 0.01  # no real line follows the formula better, however bright
MAX_SAMPLES = 100_000
_MIN_SAMPLES = 9
_MOST_USED = 20
_COARSE_ERROR, _POOR_FIT = 0.05, 0.15  # relative errors of the response
_WIDER, _NARROWER = 1.12, 0.75


@dataclass(frozen=True, eq=False)
class _FittedLine:
    """One line under the fitted response. Lengths are in samples."""

    centre: float
    offsets: Floats
    values: Floats
    """The samples without background, on the scale of the profile."""
    misfit: float
    """The residual's norm beyond what noise explains, relative to the line's."""
    weight: float


def _fit_shape(peaks: Sequence[Peak]) -> tuple[SpectralLine, list[_FittedLine]]:
    """One response for all these lines, each with its own centre, height and sloping background."""
    width = float(np.median([peak.fwhm for peak in peaks]))
    weights = [1 / np.hypot(peak.noise / peak.height, _SHAPE_FLOOR) for peak in peaks]

    def profile_of(parameters: Floats) -> SpectralLine:
        rate, skew = np.exp(parameters[:2])
        rate *= _RATE_TIMES_FWHM / width
        return SpectralLine(float(rate * skew), float(rate / skew))

    def residuals(parameters: Floats) -> Floats:
        profile = profile_of(parameters)
        return np.concatenate(
            [
                weight * _solve(peak, profile, peak.centre + shift * width)[1]
                for peak, shift, weight in zip(peaks, parameters[2:], weights, strict=True)
            ]
        )

    limits = np.array([1.2, _MOST_LOPSIDED, *[1.0] * len(peaks)])
    best = optimize.least_squares(
        residuals, np.zeros(len(limits)), bounds=(-limits, limits), ftol=1e-6, max_nfev=40
    ).x
    profile, lines = profile_of(best), []
    for peak, shift, weight in zip(peaks, best[2:], weights, strict=True):
        centre = float(peak.centre + shift * width)
        height, residual = _solve(peak, profile, centre)
        shape = profile(peak.samples - centre)
        height = max(height, 1e-6)
        excess = float(residual @ residual) - len(residual) * (peak.noise / peak.height) ** 2
        misfit = float(np.sqrt(max(excess, 0)) / (height * np.linalg.norm(shape)))
        values = shape + residual / height
        lines.append(_FittedLine(centre, peak.samples - centre, values, misfit, weight**2))
    return profile, lines


def _fwhm_of(profile: SpectralLine) -> float:
    offsets = np.linspace(-1, 1, 2001) * profile.reach[0]
    values = profile(offsets)
    return float(np.ptp(offsets[values >= values.max() / 2]) + offsets[1] - offsets[0])


def _solve(peak: Peak, profile: SpectralLine, centre: float) -> tuple[float, Floats]:
    """The line's height and the residual, both in units of the first guess at its height."""
    offsets = peak.samples - centre
    design = np.column_stack([profile(offsets), np.ones_like(offsets), offsets])
    counts = (peak.counts - peak.counts.min()) / peak.height
    amounts = np.linalg.lstsq(design, counts)[0]
    return float(amounts[0]), counts - design @ amounts


def fit_lines(
    spectra: Sequence[Floats],
    positions: Sequence[Floats | None] | None = None,
    *,
    saturation: float | None = None,
) -> Calibration:
    """Fit the published asymmetric response to the isolated lines of one spectrum or several.

    Parameters
    ----------
    spectra
        1-D arrays of counts.
    positions
        For each spectrum, the samples near which its lines lie, or None to find them.
    saturation
        The count at which the detector saturates. None has it found.

    Returns
    -------
    The response, and each line as a `Bead` at its centroid, with the reason if it was dropped.
    """
    positions = [None] * len(spectra) if positions is None else positions
    if len(positions) != len(spectra):
        raise SupposeError(
            f"positions has {len(positions)} entries for {len(spectra)} spectra. Give one list of "
            "positions for each spectrum."
        )
    peaks, beads = [], []
    for image, (array, given) in enumerate(zip(spectra, positions, strict=True)):
        counts = _checked_counts(array)
        found = find_lines(counts, _checked_positions(given, len(counts)), saturation)
        peaks += found
        beads += [
            Bead((p.centre,), not p.reason, p.reason, p.detail, image, p.fwhm, p.height)
            for p in found
        ]
    _drop_odd_lines(peaks, beads)
    used = [index for index, bead in enumerate(beads) if bead.used]
    if not used:
        raise SupposeError(_why_none(beads))
    profile, lines = _fit_shape([peaks[index] for index in used])
    for index, line in zip(used, lines, strict=True):
        beads[index] = replace(beads[index], position=(line.centre,))
    origin = f"measured on {len(used)} isolated line{'s' * (len(used) > 1)}"
    psf = PSF(profile, 0.0, origin=origin, basis=Basis.BEADS)
    scale = float(psf.sample(np.zeros(1))[0] / profile(np.zeros(1))[0])
    residual = scale * _mean_residual(psf, lines)
    # A response that changes along the detector averages out of g, but is an error all the same.
    scatter = np.sqrt(np.average([n.misfit**2 for n in lines], weights=[n.weight for n in lines]))
    # With two samples to a line, the formula fits whatever the true shape is.
    least = _COARSE_ERROR if psf.fwhm[0] < COARSE_FWHM else 0
    measured = np.linalg.norm(residual) / np.linalg.norm(psf.kernel)
    error = float(min(max(measured, scatter, least), 0.9))
    return Calibration(
        replace(psf, error=error, residual=residual),
        tuple(beads),
        np.concatenate([line.offsets for line in lines])[:, None],
        scale * np.concatenate([line.values for line in lines]),
        _warnings(psf.fwhm[0], error, len(used) == 1 and all(p is None for p in positions)),
        (None,) * len(spectra),
    )


def _checked_counts(array: Floats) -> Floats:
    counts = np.asarray(array)
    if counts.ndim != 1 or counts.dtype.kind not in "iuf":
        raise SupposeError(
            f"array is {counts.dtype} of shape {counts.shape}. Give each spectrum as a 1-D array "
            "of counts."
        )
    known = int(np.isfinite(counts).sum())
    if known < _MIN_SAMPLES or len(counts) > MAX_SAMPLES:
        raise SupposeError(
            f"array has {len(counts):,} samples, {known:,} of them with a value. Give a spectrum "
            f"of {_MIN_SAMPLES} to {MAX_SAMPLES:,}, with a line and its flanks."
        )
    return np.where(np.isfinite(counts), counts.astype(float), np.nan)


def _checked_positions(given: Floats | None, length: int) -> Floats | None:
    if given is None:
        return None
    advice = f"Give each line's sample, from 0 to {length - 1}, and not its wavelength."
    try:
        positions = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise SupposeError(f"positions is not a list of numbers. {advice}") from None
    outside = positions[~((positions >= -0.5) & (positions <= length - 0.5))]
    if len(outside):
        raise SupposeError(f"positions holds {outside[0]:g}, outside the spectrum. {advice}")
    return positions


def _drop_odd_lines(peaks: list[Peak], beads: list[Bead]) -> None:
    """Fit each usable line alone, and drop those that differ from the rest in width or shape."""
    misfits, widths, blur = {}, {}, {}
    for index, peak in enumerate(peaks):
        if beads[index].used:
            profile, (line,) = _fit_shape([peak])
            misfits[index], widths[index] = line.misfit, _fwhm_of(profile)
            blur[index] = 3 * peak.noise / peak.height
            beads[index] = replace(beads[index], position=(line.centre,), fwhm=widths[index])
    if not widths:
        return
    # Blends and bands are only ever wider, so the narrower lines set the standard.
    width = np.quantile(
        list(widths.values()),
        0.3,
        method="inverted_cdf",
        weights=[1 / np.hypot(b, 0.05) ** 2 for b in blur.values()],
    )
    alike = [i for i, own in widths.items() if _NARROWER <= own / width <= _WIDER + blur[i]]
    misfit = np.quantile([misfits[index] for index in alike], 0.5, method="lower")
    brightest = sorted(alike, key=lambda index: blur[index])[:_MOST_USED]
    for index, own in widths.items():
        if index not in alike:
            reason, cause = ("wide", "a blend") if own > width else ("narrow", "a spike")
            detail = f"{own:.1f} samples against {width:.1f}, so probably {cause}"
        elif misfits[index] > max(3 * misfit, 0.03) + blur[index]:
            reason, detail = "blend", f"{misfits[index]:.0%} off the shape of a single line"
        elif index not in brightest:
            reason, detail = "faint", f"the {_MOST_USED} brightest lines are enough"
        else:
            continue
        beads[index] = replace(beads[index], used=False, reason=reason, detail=detail)


def _mean_residual(psf: PSF, lines: list[_FittedLine]) -> Floats:
    """The paper's g, at whole-sample offsets, on the scale of the profile."""
    grid = np.arange(-psf.radius[0], psf.radius[0] + 1.0)
    each = [
        interpolate.CubicSpline(n.offsets, n.values - psf.profile(n.offsets), extrapolate=False)(
            grid
        )
        for n in lines
    ]
    return np.asarray(np.average(np.nan_to_num(each), axis=0, weights=[n.weight for n in lines]))


def _why_none(beads: list[Bead]) -> str:
    if not beads:
        return (
            "No line stands out of the noise in array. Measure the response on the spectrum of a "
            "lamp with bright, narrow lines, such as mercury or neon."
        )
    reasons = Counter(bead.reason for bead in beads).most_common()
    return (
        f"No isolated line is left to measure the response on (dropped: "
        f"{', '.join(f'{count} {reason}' for reason, count in reasons)}). Use a lamp with bright, "
        "unsaturated lines that stand alone, and keep three widths on each side of them."
    )


def _warnings(fwhm: float, error: float, lone_find: bool) -> tuple[str, ...]:
    warnings = []
    if lone_find:
        warnings.append(
            "The response rests on one line, so nothing shows whether that line is itself a blend. "
            "Check that it is a single one."
        )
    if error > _POOR_FIT:
        warnings.append(
            f"The lines differ from the fitted response by {error:.0%}. Measure it on lines close "
            "to the range of interest."
        )
    return (*warnings, *sampling_warnings(fwhm))


def sampling_warnings(fwhm: float) -> tuple[str, ...]:
    """Warn of a response whose FWHM is too few samples."""
    if fwhm >= COARSE_FWHM:
        return ()
    return (
        f"Lines are only {fwhm:.1f} samples wide, too few to show their shape. Expect little "
        "gain in resolution.",
    )
