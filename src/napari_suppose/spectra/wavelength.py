"""Calibrating the wavelength axis on lines whose wavelengths are known."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.psf.measured import Calibration
from napari_suppose.spectra.reading.spectrum import Spectrum

KnownLine: TypeAlias = float | tuple[float, float]
"""A true wavelength in nm, or the pair (where the axis shows the line, its true wavelength)."""

_FURTHEST_OFF = 4  # in FWHM: beyond it, the user must say which line is meant
_WORST_RESIDUAL = 0.5  # in FWHM
_UNRELIABLE = ("spike", "edge", "duplicate")


@dataclass(frozen=True, eq=False)
class WavelengthCorrection:
    """A correction to a wavelength axis."""

    correction: Polynomial
    """What to add to a wavelength as it was read."""
    seen_nm: Floats
    known_nm: Floats

    @property
    def residuals_nm(self) -> Floats:
        return np.asarray(self.seen_nm + self.correction(self.seen_nm) - self.known_nm)

    @property
    def summary(self) -> str:
        count, moved = len(self.known_nm), abs(self.known_nm - self.seen_nm).max()
        text = f"The axis was calibrated on {count} line{'s' * (count > 1)}"
        text += f" and moved by up to {moved:.3g} nm"
        if count > self.correction.degree() + 1:
            text += f", leaving {np.sqrt(np.mean(self.residuals_nm**2)):.2g} nm (RMS)"
        return text + "."

    def apply(self, spectrum: Spectrum) -> Spectrum:
        """Put a spectrum on the corrected axis."""
        wavelength = spectrum.wavelength_nm + self.correction(spectrum.wavelength_nm)
        if not (np.diff(wavelength) > 0).all():
            raise SupposeError(
                "With the known lines as given, the wavelength would not rise along the axis. "
                "Check which wavelength belongs to which line."
            )
        return replace(spectrum, wavelength_nm=wavelength)


def calibrate_axis(
    spectrum: Spectrum, calibration: Calibration, known_nm: Sequence[KnownLine]
) -> WavelengthCorrection:
    """Match known wavelengths to the lines that `fit_psf` found on the axis of `spectrum`.

    One line shifts the axis, two to four also stretch it, and five or more also bend it.
    """
    pairs = np.array([np.broadcast_to(line, 2) for line in known_nm], dtype=float).reshape(-1, 2)
    if not len(pairs) or not np.isfinite(pairs).all():
        raise SupposeError(f"known_nm is {list(known_nm)}. Give at least one wavelength, in nm.")
    expected, known = pairs.T
    beads = [b for b in calibration.beads if b.reason not in _UNRELIABLE and b.height > 0]
    samples = np.array([bead.position[0] for bead in beads])
    found = spectrum.wavelength_at(samples)
    width = float(np.median(np.diff(spectrum.wavelength_nm))) * calibration.psf.fwhm[0]
    seen = found[_match(found, expected, _FURTHEST_OFF * width)]
    degree = 0 if len(seen) == 1 else 1 if len(seen) < 5 else 2
    correction = Polynomial.fit(seen, known - seen, degree, domain=spectrum.wavelength_nm[[0, -1]])
    axis = WavelengthCorrection(correction, seen, known)
    worst = int(abs(axis.residuals_nm).argmax())
    stretch = abs(1 + correction.deriv()(seen[worst]))
    if abs(axis.residuals_nm[worst]) > _WORST_RESIDUAL * width * stretch:
        raise SupposeError(
            f"The known lines do not lie on one smooth axis: {known[worst]:g} nm is left "
            f"{abs(axis.residuals_nm[worst]):.2g} nm off. Check the wavelengths, or leave one out."
        )
    return axis


def parse_lines(text: str) -> tuple[KnownLine, ...]:
    """Wavelengths as a user types them: "435.83 546.07", or "312=435.83" for seen=true."""
    text = re.sub(r"\s*=\s*", "=", text.replace("nm", " "))
    lines: list[KnownLine] = []
    for word in re.split(r";|,?\s+|,$", text) if "." not in text else re.split(r"[,;\s]", text):
        try:
            numbers = [float(part.replace(",", ".")) for part in word.split("=") if word]
        except ValueError:
            numbers = [math.nan]
        if len(numbers) > 2 or not all(map(math.isfinite, numbers)):
            raise SupposeError(
                f"{word[:40]!r} is not a wavelength. Write them in nm with spaces between, such "
                "as 435.83 546.07."
            )
        if numbers:
            lines.append(numbers[0] if len(numbers) == 1 else (numbers[0], numbers[1]))
    return tuple(lines)


def parse_wavelengths(text: str) -> tuple[float, ...]:
    """Read wavelengths as `parse_lines` does, and keep the true one of each seen=true."""
    return tuple(line[1] if isinstance(line, tuple) else line for line in parse_lines(text))


def require_scale(unit: str | None, known_nm: Sequence[KnownLine]) -> None:
    """Refuse to let an axis in pixels pass for nanometres."""
    if unit == "pixel" and len(known_nm) < 2:
        raise SupposeError(
            "The axis is in pixels, so it needs at least two known lines. Give each as "
            "pixel=wavelength, such as 312=435.83."
        )


def _match(found: Floats, expected: Floats, reach: float) -> list[int]:
    """Pair each expected line with a found one, allowing the whole pattern to be shifted."""
    offsets = found[None, :] - expected[:, None]
    for line, offset in zip(expected, offsets, strict=True):
        if abs(offset).min() > reach:
            raise SupposeError(
                f"No line was found within {reach:.2g} nm of {line:g} nm; the nearest is at "
                f"{found[abs(offset).argmin()]:.2f}. If the axis is further off, give the line as "
                f"seen=true, such as {found[abs(offset).argmin()]:.1f}={line:g}."
            )
    shift = min(
        offsets[abs(offsets) <= reach],
        key=lambda shift: abs(offsets - shift).min(axis=1).sum() + 0.1 * abs(shift),
    )
    matches: list[int] = abs(offsets - shift).argmin(axis=1).tolist()
    for index, match in enumerate(matches):
        if match in matches[:index]:
            raise SupposeError(
                f"The known lines {expected[matches.index(match)]:g} and {expected[index]:g} nm "
                "fall on the same peak. Calibrate on lines that stand alone."
            )
    return matches
