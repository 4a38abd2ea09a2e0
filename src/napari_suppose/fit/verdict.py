"""What is doubtful about a fit, in plain words, with what to do about it."""

from __future__ import annotations

from napari_suppose.arrays import Floats, MapFunction
from napari_suppose.fit.misfit import Misfit, misfit_of
from napari_suppose.fit.result import Doubt, Result

# These lie between sound and flawed fits of benchmarks/trust_trials.py, on other seeds and real
# specimens than those that ``python -m benchmarks trust`` reports.
_FAINT = 8.0
_UNEXPLAINED = 0.45
_TOO_SHARP = 0.045  # and more for a PSF that is known to be off, and where there are bands
_SHIFTED = 0.05
_BANDED = 0.25
_GRAINY = 4.0
_WORST_CHI2 = 8.0

_NO_SIGNAL = (
    "There is no signal above the noise here, so no sources were placed. "
    "Choose a brighter region, or expose for longer."
)
_ONLY_BROAD = (
    "There is no signal above the noise and the smooth background here, so no sources were placed. "
    'Choose a brighter region, or set the background to "constant" to keep broad light.'
)
_FAINT_SIGNAL = (
    "The signal is barely above the noise, so dim parts may be missing, and little is sharpened. "
    "Choose a brighter region, or expose for longer."
)
_PROCESSED = (
    "Little here stands out from what was taken for noise, but this is not a camera's noise: the "
    "image seems to have been filtered or sharpened. Use the raw image, and check the PSF's width."
)
_STOPPED = {
    "stopped": "The search was stopped early, so the result is less sharp than the data allow. "
    "Run it again to the end.",
    "generation limit": "The search was stopped early, by its limit of generations, so the result "
    "may be less sharp than the data allow. Raise that limit.",
}
_UNREACHED = (
    "The search was stopped before it reached every tile, and those parts of the result are "
    "blank. Run it again to the end."
)
_TOO_WIDE = (
    "The PSF is too wide for this image, so structures may come out merged, beaded or hollow. "
    "Check the pixel size, or measure the PSF again. If the image has been sharpened already, use "
    "the raw one."
)
_TOO_WIDE_FOR_A_STACK = (
    "The PSF is too wide for this stack, so structures may come out merged, beaded or hollow. "
    "Check the pixel size and the z step, or measure the PSF on beads."
)
_ABERRATED = (
    "The PSF does not have the shape of this stack's spots, so they may come out with arms or "
    "rings. Spherical aberration does that, and so does a wrong z step. Check the z step, and "
    "refine the PSF on the stack or measure it on beads."
)
_SHARPER_THAN_ESTIMATED = (
    "Some detail here is sharper than one blur for the whole image explains, and may come out "
    "beaded or hollow. Use the raw image if this one has been sharpened, or measure the PSF on "
    "beads."
)
_BANDS = (
    "The residual still holds structure: bands or a seam along the rows or columns, which may come "
    "out as filaments. Correct the image for the camera's pattern, or choose another region."
)
_SEAM = (
    "The image has a seam along a row or a column, as where tiles are misplaced or differ in "
    "brightness. What lies on it may come out as false detail. Choose a region beside it, or "
    "stitch the tiles again."
)
_SHIFTED_ROWS = (
    "Every other line of the image is shifted, as when a scanner that runs both ways is out of "
    "phase, so structures come out too wide or double. Correct the phase, or scan one way only."
)
_NOISIER = (
    "The residual is far noisier than the fit allowed for, so fine structure may be noise. Choose "
    "a smoother Detail, or give a larger noise."
)
_STRUCTURE = "The residual still holds structure that the sources do not explain."


def judge(
    result: Result, model: Floats, unreached: bool = False, each: MapFunction = map
) -> dict[Doubt, str]:
    """Return the doubts about a result at its automatic detail.

    `model` spares computing its own, and `unreached` says that a stopped search left tiles out.
    """
    doubts: dict[Doubt, str] = {}
    if result.stop_reason in _STOPPED:  # what is left in the residual is then no one's fault
        doubts["stopped early"] = _UNREACHED if unreached else _STOPPED[result.stop_reason]
    elif result.used.any():
        doubts |= _likeliest_cause(result, misfit_of(result, model, each))
    if count := result.n_saturated:
        some = "1 pixel is" if count == 1 else f"{count:,} pixels are"
        doubts["saturated"] = (
            f"{some} saturated, so the brightest parts are guessed from their edges. "
            "Image again with less light."
        )
    for sentence in result.psf.warnings:
        kind: Doubt = "doubtful psf" if sentence in result.psf.doubts else "coarse sampling"
        doubts[kind] = f"{doubts[kind]} {sentence}" if kind in doubts else sentence
    return doubts


def _likeliest_cause(result: Result, misfit: Misfit) -> dict[Doubt, str]:
    """Return at most one doubt, since each flaw also raises the measures of some others."""
    psf, placed = result.psf, result.n_sources > 0
    faint = not placed or misfit.signal_to_noise < _FAINT
    first = "" if result.settings.n_sources is None else "the number of sources, "
    structure = f"{_STRUCTURE} Check {first}the PSF and the background."
    if misfit.shifted_rows > _SHIFTED:
        return {"structured residual": _SHIFTED_ROWS}
    if not faint and misfit.unexplained > max(_UNEXPLAINED, 2 * misfit.too_sharp):
        return {"structured residual": structure}
    if misfit.too_sharp > _TOO_SHARP + psf.error / 3 + misfit.banded / 8:
        if psf.estimated:
            return {"structured residual": _SHARPER_THAN_ESTIMATED}
        if psf.ndim < 3:
            return {"psf too wide": _TOO_WIDE}
        if misfit.too_sharp_across > _TOO_SHARP:
            return {"psf too wide": _TOO_WIDE_FOR_A_STACK}
        return {"structured residual": _ABERRATED}
    if misfit.has_seam:
        return {"structured residual": _SEAM}
    if misfit.banded > _BANDED * (1 + misfit.filtered):  # filtered noise runs on along a row
        return {"structured residual": _BANDS}
    if misfit.grain > _GRAINY:
        return {"structured residual": _NOISIER}
    if not faint:
        return {"structured residual": structure} if misfit.chi2 > _WORST_CHI2 else {}
    sentence = _ONLY_BROAD if result.background_kind == "smooth" else _NO_SIGNAL
    sentence = _PROCESSED if misfit.filtered else _FAINT_SIGNAL if placed else sentence
    if result.n_hot > 1:
        sentence += (
            f" {result.n_hot:,} pixels were left out as hot; if those specks are the "
            "specimen, the PSF should be narrower."
        )
    return {"faint signal" if placed else "no signal": sentence}
