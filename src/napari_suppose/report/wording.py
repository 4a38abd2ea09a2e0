"""The evidence on a result, in the words that the report and the dock share."""

from __future__ import annotations

import math
from importlib.metadata import version

import numpy as np

from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Result, StopReason
from napari_suppose.fit.settings import Background
from napari_suppose.quality.profile import Trace
from napari_suppose.quality.resolution import Resolution

CITATION = "S. Martínez and O. E. Martínez, arXiv:1805.03170"
SOUND = "Nothing about this fit looks doubtful."
STOPS: dict[StopReason, str] = {
    "noise floor": "when χ² was down to what the noise and the PSF's error explain",
    "no gain": "when further steps gained no more than fitting noise would",
    "generation limit": "at its limit of generations",
    "stopped": "when the user stopped it",
    "no signal": "at once, as there was no signal above the noise",
}
_BACKGROUNDS: dict[Background, str] = {
    "none": "no background",
    "constant": "a constant background",
    "smooth": "a smooth background (a cubic B-spline)",
}


def length(pixels: float, pixel_size_nm: float | None) -> str:
    """In nanometres if the pixel size is known, otherwise in pixels."""
    return amount(pixels * pixel_size_nm, "nm") if pixel_size_nm else amount(pixels, "px")


def amount(value: float, unit: str) -> str:
    return f"{value:.0f} {unit}" if value >= 20 else f"{value:#.{3 if value >= 10 else 2}g} {unit}"


def resolution_sentence(resolution: Resolution, pixel_size_nm: float | None) -> str:
    """For instance "230 nm as taken, 120 nm here"."""
    taken = f"{length(resolution.as_taken, pixel_size_nm)} as taken"
    if math.isinf(resolution.gap):
        return f"{taken}; too little signal here to tell two lines apart"
    here = f"{taken}, {length(resolution.gap, pixel_size_nm)} here"
    return here if resolution.gap < resolution.as_taken else f"{here}: no gain in this region"


def bound_sentence(bound: Estimate, pixel_size_nm: float | None) -> str:
    return (
        f"Published bound: σ_op {length(bound.sigma_optimal, pixel_size_nm)}, M_s {bound.gain:.2g}"
    )


def peak_rows(trace: Trace, unit: str) -> list[tuple[str, str, str]]:
    """For each peak: where it is, its FWHM, and the distance to the next."""
    gaps = [amount(gap, unit) for gap in trace.gaps] + [""]
    return [
        (amount(peak.position, unit), amount(peak.fwhm, unit) if peak.fwhm else "blended", gap)
        for peak, gap in zip(trace.peaks, gaps, strict=False)
    ]


def psf_width(result: Result, pixel_size_nm: float | None) -> str:
    """One width, or one for each axis if they differ."""
    return " × ".join(dict.fromkeys(length(width, pixel_size_nm) for width in result.psf.fwhm))


def methods_paragraph(
    result: Result, pixel_size_nm: float | None, diameter_px: float, resolution: Resolution | None
) -> str:
    """What was done, for the methods section of a manuscript."""
    settings = result.settings
    search = "the published genetic algorithm"
    if settings.method == "hybrid":
        search = "a genetic algorithm with gradient steps"
    pixels = f" ({pixel_size_nm:.4g} nm pixels)" if pixel_size_nm else ""
    sentences = [
        f"The image{pixels} was deconvolved by SUPPOSe ({CITATION}), as implemented in "
        f"napari-suppose {version('napari-suppose')}.",
        f"The point spread function (PSF) was {result.psf.origin}; its full width at half maximum "
        f"was {psf_width(result, pixel_size_nm)} and its relative error was taken as "
        f"{result.psf.error:.1%}.",
        f"The specimen was modelled as {result.n_sources:,} point sources of equal intensity over "
        f"{_BACKGROUNDS[result.background_kind]}, and their positions were fitted by {search} "
        f"(random seed {settings.seed}) to minimise the noise-weighted χ².",
        f"The search ended {STOPS[result.stop_reason]}.",
    ]
    if result.detail != result.automatic_detail:
        way = "sharper" if result.detail > result.automatic_detail else "smoother"
        sentences.append(f"A {way} state of the search than that one was chosen by eye.")
    if left_out := int(np.count_nonzero(result.region.pixels & ~result.used)):
        sentences.append(f"Saturated, hot or missing pixels ({left_out:,}) were left out.")
    sentences.append(
        f"For display, each source was drawn as a sphere {length(diameter_px, pixel_size_nm)} "
        "in diameter."
    )
    if resolution is not None and math.isfinite(resolution.gap):
        sentences.append(
            "In simulations with the same brightness, background, noise and PSF, reconstructed "
            "with the default settings, two parallel lines "
            f"{length(resolution.gap, pixel_size_nm)} apart were resolved in at least 8 of 10 "
            "trials, while a single line was not split."
        )
    return " ".join(sentences)
