"""The evidence on a result, in the words that the report and the dock share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Result
from napari_suppose.fit.sources import DensitySources
from napari_suppose.io.saved.documents import program
from napari_suppose.quality.objects import Objects
from napari_suppose.quality.profile import Peak, Trace
from napari_suppose.quality.resolution import Resolution
from napari_suppose.render.cloud import slice_depth_nm
from napari_suppose.render.sharpness import central_psf, finest_width, smoothing_width

CITATION = "S. Martínez and O. E. Martínez, arXiv:1805.03170"
SOUND = "Nothing about this fit looks doubtful."
MEANINGS = {
    "N": "N is the number of equally bright points that the light is shared among. They are not "
    "molecules or spots: one spot takes hundreds.",
    "σ_op": "σ_op is the published, loose upper bound on how far those points lie from where the "
    "light really is.",
    "M_s": "M_s is how many times sharper than the microscope that bound alone would guarantee.",
    "g": "g is what the PSF's model misses of the true blur; its size is the PSF's relative error.",
}
"""The published symbols, each in a plain sentence."""
_STOPS = {
    "noise floor": "when χ² was down to what the noise and the PSF's error explain",
    "no gain": "when further steps gained no more than fitting noise would",
    "generation limit": "at its limit of steps",
    "stopped": "when the user stopped it",
    "no signal": "at once, as there was no signal above the noise",
}
_BACKGROUNDS = {"none": "no", "constant": "a constant", "smooth": "a smooth"}
_FIRST_DENSITY_ENGINE = 2


def length(pixels: float, pixel_size_nm: float | None) -> str:
    """Write a length in nanometres if the pixel size is known, and otherwise in pixels."""
    return amount(pixels * pixel_size_nm, "nm") if pixel_size_nm else amount(pixels, "px")


def amount(value: float, unit: str) -> str:
    return f"{value:.0f} {unit}" if value >= 20 else f"{value:#.{3 if value >= 10 else 2}g} {unit}"


def depth(planes: float, z_step_nm: float | None) -> str:
    """Write a depth in nanometres if that of a slice is known, and otherwise in planes."""
    return amount(planes * z_step_nm, "nm") if z_step_nm else amount(planes, "planes")


def widths(
    per_axis: Sequence[float] | Floats, pixel_size_nm: float | None, z_step_nm: float | None
) -> str:
    """Write widths as "230 nm", "230 nm × 260 nm", or "230 nm across and 600 nm along z"."""
    across = " × ".join(dict.fromkeys(length(width, pixel_size_nm) for width in per_axis[-2:]))
    if len(per_axis) < 3:
        return across
    return f"{across} across and {depth(per_axis[0], z_step_nm)} along z"


def size(value: float, unresolved: bool, unit: str) -> str:
    """Write a width, as "under 120 nm" if the data cannot tell it from a point's."""
    return f"under {amount(value, unit)}" if unresolved else amount(value, unit)


def peak_width(peak: Peak, unit: str) -> str:
    return "blended" if peak.fwhm is None else size(peak.fwhm, peak.unresolved, unit)


def resolution_sentence(
    resolution: Resolution, pixel_size_nm: float | None, z_step_nm: float | None = None
) -> str:
    """Write such as "230 nm as taken, 120 nm here"; of a volume, across and along z."""

    def compared(gap: float, as_taken: float, said: Callable[[float], str]) -> str:
        if math.isinf(gap):
            return f"{said(as_taken)} as taken; too little signal here to tell two lines apart"
        here = f"{said(as_taken)} as taken, {said(gap)} here"
        return here if gap < as_taken else f"{here}: no gain in this region"

    across = compared(resolution.gap, resolution.as_taken, lambda px: length(px, pixel_size_nm))
    if resolution.axial_gap is None or resolution.axial_as_taken is None:
        return across
    along = compared(resolution.axial_gap, resolution.axial_as_taken, lambda n: depth(n, z_step_nm))
    return f"Across: {across}. Along z: {along}"


def sharpness_sentence(result: Result, pixel_size_nm: float | None) -> str:
    finest = widths(finest_width(result), pixel_size_nm, slice_depth_nm(result.psf))
    return f"Widths under {finest} cannot be told from a point."


def bound_sentence(bound: Estimate, pixel_size_nm: float | None) -> str:
    """State the published bound, with what its symbols mean."""
    sigma = length(bound.sigma_optimal, pixel_size_nm)
    return f"σ_op {sigma}, M_s {bound.gain:.2g}. {MEANINGS['σ_op']} {MEANINGS['M_s']}"


def peak_rows(trace: Trace, unit: str) -> list[tuple[str, str, str]]:
    """List each peak's position, its FWHM, and the distance to the next."""
    gaps = [amount(gap, unit) for gap in trace.gaps] + [""]
    return [
        (amount(peak.position, unit), peak_width(peak, unit), gap)
        for peak, gap in zip(trace.peaks, gaps, strict=False)
    ]


def objects_sentence(objects: Objects) -> str:
    """Count objects in a sentence, such as "8 objects, 6 of them too small to size"."""
    if not (count := len(objects)):
        return "No object stands out from the noise."
    small = int(objects.unresolved[:, 0].sum())
    found = f"{count:,} object{'s' * (count > 1)}"
    return f"{found}, {small:,} of them too small to size." if small else f"{found}."


def ending(result: Result) -> str:
    """Say why a fit ended, after "The fit ended". Old files hold reasons no longer given."""
    return _STOPS.get(result.stop_reason, f"with the reason “{result.stop_reason}”")


def method(result: Result) -> str:
    """Name the method that ran, in words that follow "deconvolved by"."""
    sources = "point sources of equal intensity"
    if result.settings.method == "genetic":
        return f"the genetic algorithm of SUPPOSe ({CITATION}), which placed {sources}"
    if result.engine < _FIRST_DENSITY_ENGINE:
        return (
            f"a variant of SUPPOSe ({CITATION}) in which a genetic algorithm with gradient steps "
            f"placed {sources}"
        )
    return (
        "a penalised Poisson likelihood fit of the density of fluorescence, a variant of SUPPOSe "
        f"({CITATION}) in which the {sources} are drawn from that density"
    )


def psf_width(result: Result, pixel_size_nm: float | None) -> str:
    width = widths(central_psf(result).fwhm, pixel_size_nm, slice_depth_nm(result.psf))
    return f"{width} in the middle of the region" if result.psf.varies else width


def methods_sentences(result: Result, pixel_size_nm: float | None, haze: bool = True) -> list[str]:
    """Write the least that a methods section needs: the method, the PSF and the smoothing."""
    psf = result.psf
    sampling = [f"{pixel_size_nm:.4g} nm pixels"] if pixel_size_nm else []
    sampling += [f"{psf.z_step_nm:.4g} nm steps"] if psf.z_step_nm else []
    subject = ("The spectrum", "The image", "The stack")[psf.ndim - 1]
    subject += f" ({', '.join(sampling)})" if sampling else ""
    smoothing = widths(smoothing_width(result), pixel_size_nm, slice_depth_nm(psf))
    shown = f"The {result.n_sources:,} sources are shown"
    if isinstance(result.state.sources, DensitySources):
        shown = "The fitted density is shown"
    background = "added" if haze else "left out"
    sentences = [
        f"{subject} was deconvolved{' in 3-D' * (psf.ndim == 3)} in {program()} "
        f"by {method(result)}.",
        f"The point spread function (FWHM {psf_width(result, pixel_size_nm)}) was {psf.origin}.",
        f"{shown} smoothed by a Gaussian of FWHM {smoothing}"
        + (
            "."
            if result.background_kind == "none"
            else f", with the fitted background {background}."
        ),
    ]
    if psf.ndim == 3 and psf.focal_shift != 1:
        sentences.append(
            f"Lengths along z are the stage's travel divided by {psf.focal_shift:.2f}, to allow "
            "for the focal shift between the immersion medium and the sample."
        )
    if result.detail_step:
        way = "sharper" if result.detail_step > 0 else "smoother"
        sentences.insert(1, f"A {way} state of the fit than the automatic one was chosen by eye.")
    return sentences


def methods_paragraph(
    result: Result, pixel_size_nm: float | None, resolution: Resolution | None, haze: bool = True
) -> str:
    """Describe all that was done, for the methods section of a manuscript."""
    sentences = [
        *methods_sentences(result, pixel_size_nm, haze),
        f"The fit had {_BACKGROUNDS.get(result.background_kind, 'a')} background and the random "
        f"seed {result.settings.seed}, took the PSF's relative error as {result.psf.error:.1%}, "
        f"and ended {ending(result)}.",
    ]
    if left_out := int(np.count_nonzero(result.region.pixels & ~result.used)):
        sentences.append(
            f"Saturated, hot or missing pixels ({left_out:,}) were not taken as measured."
        )
    if resolution is not None and math.isfinite(resolution.gap):
        apart = f"{length(resolution.gap, pixel_size_nm)} apart"
        if resolution.axial_gap is not None and math.isfinite(resolution.axial_gap):
            along = depth(resolution.axial_gap, slice_depth_nm(result.psf))
            apart += f" laterally, or {along} axially,"
        sentences.append(
            "In simulations with the same brightness, background, noise and PSF, reconstructed "
            f"with the default settings, two parallel lines {apart} were resolved in at least 8 "
            "of 10 trials, while a single line was not split."
        )
    return " ".join(sentences)
