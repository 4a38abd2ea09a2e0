"""Where the spectrometer's response for a range comes from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.psf.measured import Bead, Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.spectra.line_shape import fit_lines, sampling_warnings
from napari_suppose.spectra.reading.spectrum import Spectrum

_NEAREST = 3
_SAME_STEP = 0.25
_SAME_FOCUS = 100  # samples from a measured line
_DRIFT, _MOST_DRIFT = 2e-4, 0.15  # the error that each further sample adds, and its limit


@dataclass(frozen=True, eq=False)
class RangeResponse:
    """The response that one range is fitted with, and the lines that it was measured on."""

    psf: PSF
    calibration: Calibration | None = None
    """None if the width was typed in."""
    lines_nm: tuple[float, ...] = ()
    """Where each of the calibration's lines lies."""
    warnings: tuple[str, ...] = ()


def typed_response(fwhm_nm: float, step_nm: float) -> RangeResponse:
    """Make a Gaussian response of this width, for users who have no isolated line."""
    try:
        psf = PSF.gaussian(fwhm_nm / step_nm, ndim=1)
    except SupposeError:
        raise SupposeError(
            f"The width of a single line is {fwhm_nm:g} nm, but samples are {step_nm:.3g} nm "
            "apart. Give a FWHM of 1 to 64 samples, in nanometres."
        ) from None
    return RangeResponse(psf, warnings=sampling_warnings(psf.fwhm[0]))


def measure_response(
    spectrum: Spectrum,
    roi: tuple[slice],
    references: Sequence[Spectrum] = (),
    lines_nm: Sequence[float] = (),
) -> RangeResponse:
    """The response on the lines at `lines_nm`, or else on the isolated ones nearest to the range.

    The lines are those of `references`, or without any, of the spectrum itself.
    """
    for reference in references:
        _require_same_step(spectrum, reference)
    sources = references or [spectrum]
    ends = spectrum.wavelength_nm[roi][[0, -1]]
    if lines_nm:
        calibration = _on_given_lines(sources, lines_nm)
    else:
        calibration = _on_nearest_lines(sources, ends, own=not references)
    where = tuple(_wavelength(sources, bead) for bead in calibration.beads)
    used = [nm for nm, bead in zip(where, calibration.beads, strict=True) if bead.used]
    warnings = calibration.warnings
    if not references and not lines_nm and len(used) == 1 and ends[0] <= used[0] <= ends[1]:
        warnings += (
            f"The response was measured on the line at {used[0]:.2f} nm, in the range itself, so "
            "that line cannot come out as a blend. Give a lamp with single lines as the reference.",
        )
    psf = calibration.psf
    apart = abs(np.arange(len(spectrum.counts))[roi][:, None] - spectrum.sample_at(np.array(used)))
    drift = min(_DRIFT * max(apart.min(axis=1).max() - _SAME_FOCUS, 0), _MOST_DRIFT)
    if drift > _MOST_DRIFT / 3:
        warnings += (
            "Parts of the range lie far from the lines that the response was measured on, and "
            "focus changes along a detector. Resolve a short range, near to a single line.",
        )
    error = min(math.hypot(psf.error, drift), 0.9)
    return RangeResponse(replace(psf, error=error), calibration, where, warnings)


def _wavelength(sources: Sequence[Spectrum], bead: Bead) -> float:
    return float(sources[bead.image].wavelength_at(bead.position[0]))


def _on_given_lines(sources: Sequence[Spectrum], lines_nm: Sequence[float]) -> Calibration:
    lines = np.array(lines_nm, dtype=float)
    within = [(lines >= s.wavelength_nm[0]) & (lines <= s.wavelength_nm[-1]) for s in sources]
    if len(outside := lines[~np.any(within, axis=0)]):
        axis = sources[0].wavelength_nm
        raise SupposeError(
            f"The line at {outside[0]:g} nm is outside {sources[0].name}, which runs from "
            f"{axis[0]:g} to {axis[-1]:g} nm. Give lines within that."
        )
    positions = [s.sample_at(lines[held]) for s, held in zip(sources, within, strict=True)]
    return fit_lines([source.counts for source in sources], positions)


def _on_nearest_lines(sources: Sequence[Spectrum], ends: Floats, own: bool) -> Calibration:
    """Measure on the lines nearest to a range, since focus changes along a detector."""
    spectra = [source.counts for source in sources]
    everywhere = fit_lines(spectra)
    beads = everywhere.beads

    def within(bead: Bead) -> bool:
        return bool(ends[0] <= _wavelength(sources, bead) <= ends[1])

    def refit(eligible: list[Bead]) -> tuple[list[Bead], Calibration]:
        near = [bead for bead in eligible if bead.used and within(bead)]
        if len(near) < _NEAREST:
            # The lines that are to be resolved are the likeliest blends.
            if own and any(bead.used and not within(bead) for bead in eligible):
                eligible = [bead for bead in eligible if not within(bead)]
            near = sorted(eligible, key=lambda bead: abs(_wavelength(sources, bead) - ends.mean()))
            near = sorted(near[:_NEAREST], key=lambda bead: (bead.image, bead.position))
        positions = [
            np.array([b.position for b in near if b.image == i]) for i in range(len(spectra))
        ]
        return near, fit_lines(spectra, positions)

    # Lines that are wide for the detector as a whole count where their neighbours bear them out.
    near, local = refit([bead for bead in beads if bead.used or bead.reason == "wide"])
    kept = [old.used for old, new in zip(near, local.beads, strict=True) if new.used]
    if not any(kept) and len(kept) < _NEAREST:
        near, local = refit([bead for bead in beads if bead.used])
    refitted = {id(old): new for old, new in zip(near, local.beads, strict=True)}
    aside = [
        replace(b, used=False, reason="aside", detail="others suit the range better")
        if b.used
        else b
        for b in beads
    ]
    return replace(
        local,
        beads=tuple(refitted.get(id(old), new) for old, new in zip(beads, aside, strict=True)),
        warnings=everywhere.warnings if everywhere.n_used == 1 else local.warnings,
    )


def _require_same_step(spectrum: Spectrum, reference: Spectrum) -> None:
    ours, theirs = (float(np.median(np.diff(s.wavelength_nm))) for s in (spectrum, reference))
    if abs(theirs / ours - 1) > _SAME_STEP:
        raise SupposeError(
            f"The reference, {reference.name}, has {theirs:.3g} nm a sample, but {spectrum.name} "
            f"has {ours:.3g}. Take both with the same spectrometer, grating and slit."
        )
