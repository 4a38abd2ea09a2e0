"""What is doubtful about a fit, in plain words, with what to do about it.

The limits lie between the sound and the faulty fits of ``python -m benchmarks trust``.
"""

from __future__ import annotations

from napari_suppose.arrays import Floats
from napari_suppose.fit.misfit import Misfit
from napari_suppose.fit.result import Doubt, Result
from napari_suppose.psf.limits import COARSE_FWHM

_SHARPEST = 1.06  # the PSF's error is added to this and to the next
_WORST_PATCH = 0.12
_WEIGHT_OF_LEAN = 0.2
_MOST_LEAN = 3.0  # an even area has so little detail that its lean can be anything
_LEAST_LEAN = -0.3  # a model much sharper than the image has too few sources, not too wide a PSF
_PLAIN_TO_SEE = 0.43  # `worst` of an empty fit, for light 7 standard deviations above the noise
_FAINT = 11.5  # in standard deviations
_BANDED_SHARE = 0.22
_BANDS_LEAN = 1.5  # beyond it, they are the flanks of a filament that lies along a row
_LOWEST_BANDS = 0.003  # every camera has bands, and fainter ones leave no mark on the result

_NO_SIGNAL = (
    "There is no signal above the noise here, so no sources were placed. "
    "Choose a brighter region, or expose for longer."
)
_ONLY_BROAD = (
    "There is no signal above the noise and the smooth background here, so no sources were placed. "
    'Choose a brighter region, or set the background to "constant" to keep broad light.'
)
_FAINT_SIGNAL = (
    "The signal is barely above the noise, so dim parts may be missing, filaments broken and even "
    "areas mottled. Choose a brighter region, or expose for longer."
)
_STOPPED = {
    "stopped": "The search was stopped early, so the result is less sharp than the data allow. "
    "Run it again to the end.",
    "generation limit": "The search was stopped early, by its limit of generations, so the result "
    "may be less sharp than the data allow. Raise that limit.",
}
_TOO_WIDE = (
    "The PSF is too wide for this image, so structures may come out merged, beaded or hollow. "
    "Check the pixel size, or measure the PSF again."
)
_FAR_TOO_WIDE = (
    "No sources were placed: either the specks here are single photons, or the PSF is too wide for "
    "this image. Check the pixel size and the PSF, or choose a brighter region."
)
_BANDS = (
    "The residual still holds structure: bands along the rows or columns, which may come out as "
    "filaments. Correct the image for the camera's pattern, or choose another region."
)
HOLLOW_BODY = (
    "A wide body, such as a nucleus, was taken for background, so it may come out hollow, with a "
    'rim like a filament. Set the background to "constant", or leave it out of the region.'
)
_STRUCTURE = "The residual still holds structure that the sources do not explain."


def judge(result: Result, model: Floats, unreached: bool = False) -> dict[Doubt, str]:
    """The doubts about a result at its automatic detail. `model` spares computing its own."""
    doubts = judge_circumstances(result)
    if result.stop_reason == "stopped":
        return doubts
    if result.psf.ndim == 3:
        return doubts
    misfit = Misfit(result, model)
    if result.n_sources:
        return doubts | _judge_residual(result, misfit)
    if misfit.worst > _PLAIN_TO_SEE and _too_wide(result, misfit):
        doubts.pop("no signal", None)
        doubts["psf too wide"] = _FAR_TOO_WIDE
    return doubts


def judge_circumstances(result: Result) -> dict[Doubt, str]:
    """Only the doubts that need no residual."""
    doubts: dict[Doubt, str] = {}
    if result.stop_reason == "no signal":
        doubts["no signal"] = _ONLY_BROAD if result.background_kind == "smooth" else _NO_SIGNAL
    if count := result.n_saturated:
        some = (
            "1 pixel is saturated and was"
            if count == 1
            else f"{count:,} pixels are saturated and were"
        )
        doubts["saturated"] = (
            f"{some} left out, so the brightest parts are guessed from their edges. "
            "Image again with less light."
        )
    for sentence in result.psf.warnings:
        coarse = min(result.psf.fwhm) < COARSE_FWHM
        doubts["coarse sampling" if coarse else "psf too wide"] = sentence
    if result.stop_reason in _STOPPED:
        doubts["stopped early"] = _STOPPED[result.stop_reason]
    return doubts


def _judge_residual(result: Result, misfit: Misfit) -> dict[Doubt, str]:
    """The likeliest cause only: bands are sharp too, and a wide PSF leaves structure."""
    share, height = misfit.bands
    if share > _BANDED_SHARE and height > _LOWEST_BANDS and misfit.lean < _BANDS_LEAN:
        return {"structured residual": _BANDS}
    structured = misfit.worst > _WORST_PATCH + result.psf.error
    # In so little light, noise and what the search dropped as doubtful would pass for a wide PSF.
    if result.psf.ndim == 2 and misfit.standing < _FAINT and not structured:
        return {"faint signal": _FAINT_SIGNAL}
    if _too_wide(result, misfit):
        return {"psf too wide": _TOO_WIDE}
    if structured:
        first = "" if result.settings.n_sources is None else "the number of sources, "
        return {"structured residual": f"{_STRUCTURE} Check {first}the PSF and the background."}
    return {}


def _too_wide(result: Result, misfit: Misfit) -> bool:
    excess = misfit.sharpness + _WEIGHT_OF_LEAN * min(max(misfit.lean, 0), _MOST_LEAN) - _SHARPEST
    return misfit.lean > _LEAST_LEAN and excess > result.psf.error
