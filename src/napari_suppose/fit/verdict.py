"""What is doubtful about a fit, in plain words, with what to do about it."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Doubt, Result

_FEWEST_PIXELS_PER_FWHM = 2.0


def judge(result: Result, model: Floats) -> dict[Doubt, str]:
    """The doubts about a result at its automatic detail. `model` spares computing its own."""
    doubts = judge_circumstances(result)
    if result.n_sources and "stopped early" not in doubts:
        doubts |= _judge_residual(result, model)
    return doubts


def judge_circumstances(result: Result) -> dict[Doubt, str]:
    """Only the doubts that need no residual."""
    doubts: dict[Doubt, str] = {}
    if result.stop_reason == "no signal":
        doubts["no signal"] = (
            "There is no signal above the noise here, so no sources were placed. "
            "Choose a brighter region, or expose for longer."
        )
    if result.n_saturated:
        doubts["saturated"] = (
            f"{result.n_saturated} pixels are saturated and were left out, so the brightest parts "
            "are guessed from their edges. Image again with less light."
        )
    if min(result.psf.fwhm) < _FEWEST_PIXELS_PER_FWHM:
        doubts["coarse sampling"] = (
            f"The image is sampled too coarsely: the PSF is only {min(result.psf.fwhm):.1f} pixels "
            "wide. Use more magnification or less binning."
        )
    if result.stop_reason in ("stopped", "generation limit"):
        doubts["stopped early"] = (
            "The search was stopped early, so the result is less sharp than the data allow. "
            "Run it again to the end."
        )
    return doubts


def _judge_residual(result: Result, model: Floats) -> dict[Doubt, str]:
    weights = result.used / result.noise.variance(model)
    residual = np.where(result.used, result.image - model, 0)
    signal = model - result.background
    sigma = [0.25 * fwhm for fwhm in result.psf.fwhm]
    kept = min(1.0, 1 / math.prod(2 * math.sqrt(math.pi) * s for s in sigma))
    power = float(np.square(ndimage.gaussian_filter(residual * np.sqrt(weights), sigma)).sum())
    noise = kept * np.count_nonzero(result.used)
    misfit = result.psf.error**2 * float((weights * signal**2).sum())
    if power < 1.5 * noise + 5 * math.sqrt(2 * noise) + 2 * misfit:
        return {}
    peaks = signal - ndimage.gaussian_filter(signal, sigma)
    lean = (weights * peaks * residual).sum()
    if lean > 0.3 * math.sqrt((weights * peaks**2).sum() * (weights * residual**2).sum()):
        return {
            "psf too wide": "The PSF is too wide for this image, which holds sharper detail than "
            "it can explain. Check the pixel size, or measure the PSF again."
        }
    return {
        "structured residual": "The residual still holds structure that the sources do not "
        "explain. Check the PSF and the background."
    }
