"""Taking the detector out of a spectrum: dark subtraction and lamp correction."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.spectra.peaks import clipped
from napari_suppose.spectra.reading.spectrum import Spectrum

_SAME_SAMPLE = 0.25  # of a step: allows for axes that were saved with fewer decimals
_LEAST_SNR = 5
_LEAST_SHARE = 0.002


def correct_spectrum(
    spectrum: Spectrum, dark: Spectrum | None = None, lamp: Spectrum | None = None
) -> Spectrum:
    """Work out ``(spectrum − dark) / (lamp − dark)``, or as much of that as is given.

    Parameters
    ----------
    spectrum
        An exposure of the source.
    dark
        An exposure with no light, on the same wavelengths.
    lamp
        A lamp with a smooth spectrum, taken with the same exposure as `dark`.

    Returns
    -------
    Spectrum
        Its counts are NaN where the lamp gives no light, and where the detector saturated.

    Examples
    --------
    >>> spectrum = correct_spectrum(read_spectrum("flame.txt"), dark=read_spectrum("dark.txt"))
    """
    counts, notes = unclipped(spectrum), list(spectrum.notes)
    if saturated := int(clipped(spectrum.counts).sum()):
        notes.append(f"Saturated samples are left out: {saturated}.")
    if dark is not None:
        require_same_axis(spectrum, dark, "dark")
        counts = counts - dark.counts
    if lamp is not None:
        require_same_axis(spectrum, lamp, "lamp")
        light = lamp_light(lamp, dark)
        counts = counts / light
        if unlit := int(np.isnan(light).sum()):
            notes.append(
                f"Samples where the lamp gives no light, or saturates, are left out: {unlit}."
            )
    return Spectrum(spectrum.wavelength_nm, counts, spectrum.name, tuple(notes))


def average(exposures: Sequence[Spectrum]) -> Spectrum:
    """The mean of repeated exposures; NaN where any of them is blank or saturated."""
    first = exposures[0]
    if len(exposures) == 1:
        return first
    for other in exposures[1:]:
        require_same_axis(first, other, "repeated exposure")
    counts = np.mean([unclipped(exposure) for exposure in exposures], axis=0)
    return Spectrum(first.wavelength_nm, counts, first.name, first.notes)


def unclipped(spectrum: Spectrum) -> Floats:
    """The counts, with NaN for the saturated ones."""
    return np.where(clipped(spectrum.counts), np.nan, spectrum.counts)


def lamp_light(lamp: Spectrum, dark: Spectrum | None) -> Floats:
    """``lamp − dark``, with NaN where dividing by it would only magnify noise."""
    light = unclipped(lamp) - (0 if dark is None else dark.counts)
    known = light[np.isfinite(light)]
    if len(known) > 4:
        noise = stats.median_abs_deviation(np.diff(known, 2), scale="normal") / np.sqrt(6)
        lit = light > max(_LEAST_SNR * noise, _LEAST_SHARE * np.quantile(known, 0.99), 0)
        if lit.sum() > 4:
            return np.where(lit, light, np.nan)
    raise SupposeError(
        f"The lamp, {lamp.name}, gives no light above the {'noise' if dark is None else 'dark'}. "
        "Check that the files are not swapped, or leave the lamp out."
    )


def require_same_axis(spectrum: Spectrum, other: Spectrum, role: str) -> None:
    """Refuse another spectrum on other wavelengths. `role` names it in the message."""
    ours, theirs = spectrum.wavelength_nm, other.wavelength_nm
    if len(ours) == len(theirs):
        apart = abs(ours - theirs) > _SAME_SAMPLE * np.gradient(ours)
        if not apart.any():
            return
        at = int(apart.argmax())
        found = f"has {theirs[at]:g} nm where {spectrum.name} has {ours[at]:g} nm"
    else:
        found = f"has {_extent(theirs)}, but {spectrum.name} has {_extent(ours)}"
    raise SupposeError(
        f"The wavelength axes do not match: the {role}, {other.name}, {found}. Export both from "
        "the same spectrometer, with the same range and calibration."
    )


def _extent(axis: Floats) -> str:
    return f"{len(axis)} samples from {axis[0]:g} to {axis[-1]:g} nm"
