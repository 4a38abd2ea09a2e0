"""The published sodium and krypton cases, simulated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_suppose.psf.profiles import SpectralLine
from napari_suppose.spectra.reading.spectrum import Spectrum

STEP_NM = 0.22
RESPONSE = SpectralLine(rise=0.70, fall=0.48)
"""Lopsided, and twice its standard deviation is the published 5.6 samples."""
_PEAK = 30_000.0
_OFFSET = 600.0
_READ_NOISE = 20.0
_AXIS_NM = 535 + STEP_NM * np.arange(400)
# Mercury's green line and two of neon's.
_REFERENCE_LINES = {546.07: 1.0, 585.25: 0.8, 614.31: 0.6}


@dataclass(frozen=True, eq=False)
class SpectrumSample:
    spectrum: Spectrum
    dark: Spectrum
    reference: Spectrum
    """A lamp with isolated lines, through the same spectrometer."""
    range_nm: tuple[float, float]
    truth: dict[float, float]
    """Each line's wavelength in nm, and its share of the light."""


def sodium(seed: int = 0) -> SpectrumSample:
    """The D lines, 0.59 nm apart under a response 1 nm wide, at 2:1."""
    return _sample("Sodium", {589.00: 2, 589.59: 1}, (584.0, 595.0), seed)


def krypton(seed: int = 0) -> SpectrumSample:
    """Three lines at 80:300:13, of which the paper lost the faintest."""
    return _sample("Krypton", {556.22: 80, 557.03: 300, 558.04: 13}, (551.0, 563.0), seed)


SPECTRUM_SAMPLES: dict[str, Callable[[], SpectrumSample]] = {"sodium": sodium, "krypton": krypton}


def expose(
    lines: dict[float, float], rng: np.random.Generator, name: str = "simulated"
) -> Spectrum:
    """One exposure of these lines, {wavelength in nm: height}; a height of 1 is 30,000 counts."""
    top = RESPONSE(np.linspace(-5, 5, 201)).max()
    light = np.zeros_like(_AXIS_NM)
    for wavelength, height in lines.items():
        light += _PEAK * height / top * RESPONSE((_AXIS_NM - wavelength) / STEP_NM)
    counts = _OFFSET + rng.poisson(light) + rng.normal(0, _READ_NOISE, len(light))
    return Spectrum(_AXIS_NM.round(2), counts.round(1), name)


def _sample(
    element: str, lines: dict[float, float], range_nm: tuple[float, float], seed: int
) -> SpectrumSample:
    rng = np.random.default_rng(seed)
    heights = {nm: value / max(lines.values()) for nm, value in lines.items()}
    return SpectrumSample(
        expose(heights, rng, f"{element} (simulated)"),
        expose({}, rng, "Dark (simulated)"),
        expose(_REFERENCE_LINES, rng, "Hg and Ne (simulated)"),
        range_nm,
        {nm: value / sum(lines.values()) for nm, value in lines.items()},
    )
