"""From exposures to a table of lines: the steps that the command and the dock share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_suppose.camera.line_noise import noise_of
from napari_suppose.camera.noise import Noise
from napari_suppose.errors import SupposeError
from napari_suppose.fit.deconvolve import deconvolve, estimate_n
from napari_suppose.fit.published.optimal_n import Estimate, bound_of
from napari_suppose.fit.result import Doubt, Progress, Result
from napari_suppose.fit.settings import Background, Method
from napari_suppose.spectra.correction import require_same_axis
from napari_suppose.spectra.exposures import Exposures
from napari_suppose.spectra.line_shape import fit_lines
from napari_suppose.spectra.lines import Line, line_table
from napari_suppose.spectra.range_response import (
    RangeResponse,
    measure_response,
    typed_response,
)
from napari_suppose.spectra.reading.spectrum import Spectrum
from napari_suppose.spectra.wavelength import KnownLine, WavelengthCorrection, calibrate_axis

_UNEVEN = 0.6  # of a step: more than rounding of the wavelengths does
# The verdict speaks of images. Saturation and coarse sampling are told by the set-up instead.
_DOUBTS: dict[Doubt, str] = {
    "no signal": "Nothing stands out of the noise here. Move the range, or expose for longer.",
    "psf too wide": "The lines here are narrower than the response. Measure it on lines nearer "
    "to the range, taken with the same slit.",
    "structured residual": "The fit leaves more than noise. Check that the response suits this "
    "range, or raise N.",
    "stopped early": "The search was stopped early, so lines may be missing. Run it to the end.",
}


@dataclass(frozen=True, eq=False)
class Setup:
    """A corrected and calibrated spectrum, with all that a fit of one range needs."""

    spectrum: Spectrum
    roi: tuple[slice]
    response: RangeResponse
    noise: Noise
    noise_from_repeats: bool
    axis: WavelengthCorrection | None
    warnings: tuple[str, ...]

    @property
    def step_nm(self) -> float:
        """The mean distance between samples in the range."""
        return _step(self.spectrum, self.roi)

    @property
    def range_nm(self) -> tuple[float, float]:
        wavelength = self.spectrum.wavelength_nm[self.roi]
        return float(wavelength[0]), float(wavelength[-1])

    @property
    def fwhm_nm(self) -> float:
        return self.response.psf.fwhm[0] * self.step_nm

    @property
    def summary(self) -> str:
        psf, calibration = self.response.psf, self.response.calibration
        text = f"A single line is {self.fwhm_nm:.3g} nm wide (FWHM)"
        if calibration is not None:
            lines = zip(self.response.lines_nm, calibration.beads, strict=True)
            used = ", ".join(f"{nm:.1f}" for nm, bead in lines if bead.used)
            text += f", measured at {used} nm with an error of {psf.error:.1%}"
        return text + "." + (f" {self.axis.summary}" if self.axis else "")

    def estimate(self, background: Background = "auto", seed: int = 0) -> Estimate:
        counts, psf = self.spectrum.counts, self.response.psf
        return estimate_n(counts, psf, self.roi, background=background, noise=self.noise, seed=seed)

    def cost(self, estimate: Estimate, n_sources: int) -> str:
        """Say which lines this N can show, and what it costs by the published trade-off."""
        bound, best = estimate.sigma_at(n_sources), estimate.sigma_optimal
        return (
            f"With N = {n_sources:,}, a source holds {100 / n_sources:.2g}% of the light, and "
            "fainter lines may be lost. The bound on a source's error is "
            f"{bound * self.step_nm:.2g} nm, {bound / best:.2f} times that at the optimal "
            f"N = {estimate.n_optimal:,}."
        )


@dataclass(frozen=True, eq=False)
class Resolved:
    """The lines of one range, and the fit that they come from."""

    HEADINGS = ("Line, nm", "Share", "Spread, nm", "Sources", "Note")

    setup: Setup
    result: Result
    lines: tuple[Line, ...]
    estimate: Estimate | None
    """None if there was no signal."""
    stopped: bool
    """Whether the user stopped the run. The cloud is the best so far, and no line is proven."""

    @property
    def unassigned(self) -> float:
        """The share of the light in sources that make no line."""
        return max(1 - sum(line.share for line in self.lines), 0) if self.result.n_sources else 0

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The lines as text, under `HEADINGS`."""
        return [
            (
                f"{line.wavelength_nm:.3f}",
                f"{line.share:.1%}" if line.share >= 0.001 else f"{line.share:.2%}",
                f"{line.spread_nm:.3f}",
                f"{line.n_sources:,}",
                "broad" * line.broad,
            )
            for line in self.lines
        ]

    @property
    def summary(self) -> str:
        if self.stopped and not self.lines:
            return "Stopped. The plot shows the best fit so far; run to the end for its lines."
        count, (low, high) = len(self.lines), self.setup.range_nm
        text = f"{count or 'No'} line{'s' * (count > 1)} from {low:.1f} to {high:.1f} nm."
        if self.unassigned >= 0.001:
            text += f" Sources that make no line hold {self.unassigned:.1%} of the light."
        broad = [line for line in self.lines if line.broad]
        if len(broad) == 1:
            parts = ", ".join(f"{nm:.2f}" for nm in broad[0].parts_nm)
            text += f" The broad one may be a blend of {parts} nm, but the data cannot tell."
        elif broad:
            text += " The broad ones may be blends, but the data cannot tell."
        return text

    @property
    def warnings(self) -> list[str]:
        doubts = (_DOUBTS[doubt] for doubt in self.result.doubts if doubt in _DOUBTS)
        return [*self.setup.warnings, *doubts]


def prepare(
    exposures: Exposures,
    range_nm: tuple[float, float] | None = None,
    *,
    references: Sequence[Spectrum] = (),
    lines_nm: Sequence[float] = (),
    known_nm: Sequence[KnownLine] = (),
    fwhm_nm: float | None = None,
) -> Setup:
    """Correct the spectrum, calibrate its axis and measure the response for a range.

    The response is measured on `references` (the spectrum itself without any), at `lines_nm` or
    wherever lines stand alone, unless `fwhm_nm` gives its width. `known_nm` calibrates the axis
    on the same spectra; `range_nm` and `lines_nm` are on the calibrated axis.
    """
    spectrum, references, axis = calibrated(exposures.spectrum, references, known_nm)
    roi = (slice(0, len(spectrum.counts)),) if range_nm is None else spectrum.between(*range_nm)
    wavelength, usable = spectrum.wavelength_nm[roi], int(np.isfinite(spectrum.counts[roi]).sum())
    if usable < 5:
        raise SupposeError(
            f"The range {wavelength[0]:g} to {wavelength[-1]:g} nm holds only {usable} usable "
            "samples. Widen it to take in the lines and their flanks, where the lamp gives light."
        )
    if fwhm_nm is None:
        response = measure_response(spectrum, roi, references, lines_nm)
    else:
        response = typed_response(fwhm_nm, _step(spectrum, roi))
    warnings = list(response.warnings)
    if saturated := exposures.n_saturated(roi):
        warnings.append(
            f"Saturated samples in the range are left out: {saturated}. The shares of their lines "
            "are unsure; take a shorter exposure."
        )
    steps = np.diff(wavelength)
    if (jumps := abs(np.diff(steps)) > _UNEVEN * np.median(steps)).any():
        warnings.append(
            f"The samples are unevenly spaced near {wavelength[1 + jumps.argmax()]:g} nm, which "
            "distorts the lines there. Check the file for missing rows or rounded wavelengths."
        )
    repeated = exposures.noise(roi)
    noise = repeated or noise_of(spectrum.counts, response.psf, roi)
    return Setup(spectrum, roi, response, noise, repeated is not None, axis, tuple(warnings))


def calibrated(
    spectrum: Spectrum, references: Sequence[Spectrum], known_nm: Sequence[KnownLine]
) -> tuple[Spectrum, Sequence[Spectrum], WavelengthCorrection | None]:
    """The spectrum and its references on the axis that the known lines give, if there are any."""
    if not known_nm:
        return spectrum, references, None
    for reference in references:
        require_same_axis(spectrum, reference, "reference")
    found = fit_lines([source.counts for source in references or [spectrum]])
    axis = calibrate_axis(spectrum, found, known_nm)
    return axis.apply(spectrum), [axis.apply(reference) for reference in references], axis


def resolve(
    setup: Setup,
    n_sources: int | None = None,
    *,
    method: Method = "hybrid",
    background: Background = "auto",
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> Resolved:
    """Deconvolve the range, and list its lines."""
    result = deconvolve(
        setup.spectrum.counts,
        setup.response.psf,
        setup.roi,
        n_sources,
        method,
        background,
        seed,
        noise=setup.noise,
        progress=progress,
        cancel=cancel,
    )
    estimate = bound_of(result) if result.n_sources else None
    lines = line_table(result, setup.spectrum, cancel=cancel)
    return Resolved(setup, result, lines, estimate, cancel is not None and cancel.is_set())


def _step(spectrum: Spectrum, roi: tuple[slice]) -> float:
    return float(np.diff(spectrum.wavelength_nm[roi]).mean())
