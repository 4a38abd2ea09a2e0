"""The image of a point at one wavelength, from the light in the objective's pupil.

The field at a distance r from the axis, with the focus moved by z, is

    ∫ a_m(q) · J_m(2π r q) · exp(2πi [z·k_i(q) − depth·k_s(q)]) · q dq,    k(q) = √((n/λ)² − q²),

over the lateral frequencies q that the pupil passes, where i is the immersion medium and s the
sample. This is the model of Gibson and Lanni (1992) with the coverslip that the lens expects.
Scalar theory has the one term a_0 = 1. Vector theory (Richards and Wolf, 1959) adds up the
intensities of three terms, for a dye that turns freely and for circularly polarised excitation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from napari_suppose.arrays import Floats

Theory: TypeAlias = Literal["vectorial", "scalar"]

_SAMPLES = (32, 160)  # the fewest and the most across a pupil that is not round


@dataclass(frozen=True)
class Aberration:
    """Zernike terms of the wavefront, each in nanometres RMS."""

    spherical: float = 0.0
    astigmatism: float = 0.0
    oblique_astigmatism: float = 0.0
    coma_x: float = 0.0
    coma_y: float = 0.0

    @property
    def is_round(self) -> bool:
        return self == Aberration(self.spherical)

    def wavefront(self, y: Floats, x: Floats) -> Floats:
        """Return the optical path in nanometres, at these places in a pupil of radius 1."""
        square = y * y + x * x
        return np.asarray(
            math.sqrt(5) * self.spherical * (6 * square * (square - 1) + 1)
            + math.sqrt(6) * (self.astigmatism * (x * x - y * y))
            + math.sqrt(6) * (self.oblique_astigmatism * 2 * x * y)
            + math.sqrt(8) * (3 * square - 2) * (self.coma_x * x + self.coma_y * y)
        )


@dataclass(frozen=True)
class Pupil:
    """An objective's pupil, lit by a point that lies `depth_nm` in the sample."""

    aperture: float
    wavelength_nm: float
    immersion_index: float
    sample_index: float
    depth_nm: float
    model: Theory
    aberration: Aberration

    def rings(self, z_nm: Floats, r_nm: Floats) -> Floats:
        """Return the (z, r) intensity, leaving out the aberrations that are not round."""
        radius, weights = _nodes()
        path = Aberration(self.aberration.spherical).wavefront(radius, np.zeros(1))
        field = weights * np.exp(1j * self._phase(z_nm, radius, path))
        angle = 2 * np.pi * self.aperture / self.wavelength_nm * radius[:, None] * r_nm
        bessel = [special.j0(angle)]
        if self.model == "vectorial":
            bessel.append(special.j1(angle))
            bessel.append((2 * bessel[1] / np.maximum(angle, 1e-30) - bessel[0]) * (angle > 0))
        terms = (a[:, None] * j for a, j in zip(self._amplitudes(radius), bessel, strict=True))
        return np.asarray(sum((field.real @ t) ** 2 + (field.imag @ t) ** 2 for t in terms))

    def planes(self, z_nm: Floats, y_nm: Floats, x_nm: Floats) -> Floats:
        """Return the (z, y, x) intensity under any aberration. It is slower than `rings`."""
        # A sampled pupil repeats its image, and the cones of the repeats must not reach the grid.
        sine = min(self.aperture / self.immersion_index, 0.93)
        cone = (
            np.ptp(z_nm) / 2 + self.depth_nm * abs(self.immersion_index - self.sample_index)
        ) * math.tan(math.asin(sine))
        period = 1.2 * (cone + max(abs(y_nm).max(), abs(x_nm).max()))
        cutoff = self.aperture / self.wavelength_nm
        count = int(np.clip(2 * cutoff * period, *_SAMPLES))
        across = (2 * np.arange(count) + 1) / count - 1
        y, x = np.meshgrid(across, across, indexing="ij")
        covered = np.clip((1 - np.hypot(y, x)) * count / 2 + 0.5, 0, 1)  # of each sample's square
        radius = np.minimum(np.hypot(y, x), 1 - (covered < 1) * covered / count - 1e-9)
        phase = self._phase(z_nm, radius, self.aberration.wavefront(y, x))
        phase = (phase % (2 * np.pi)).astype(np.float32)
        field = np.cos(phase) + 1j * np.sin(phase)
        down, along = (
            np.exp(2j * np.pi * cutoff * np.outer(nm, across)).astype(np.complex64)
            for nm in (y_nm, x_nm)
        )
        total = np.zeros((len(z_nm), len(y_nm), len(x_nm)), np.float32)
        for order, amplitude in enumerate(self._amplitudes(radius)):
            for turns in (windings := {order, -order}):
                wound = covered * amplitude * np.exp(1j * turns * np.arctan2(y, x))
                image = down @ (field * wound.astype(np.complex64)) @ along.T
                total += (image.real**2 + image.imag**2) / len(windings)
        return total.astype(float)

    def _phase(self, z_nm: Floats, radius: Floats, path_nm: Floats) -> Floats:
        """Return the phase in radians for each focus, at these radii of the pupil."""
        immersion, sample = (
            np.sqrt(index**2 - (radius * self.aperture) ** 2)
            for index in (self.immersion_index, self.sample_index)
        )
        path_nm = np.multiply.outer(z_nm, immersion) - self.depth_nm * sample + path_nm
        return np.asarray(2 * np.pi / self.wavelength_nm * path_nm)

    def _amplitudes(self, radius: Floats) -> list[Floats]:
        """Return each a_m at these radii. In vector theory they hold Fresnel's transmission."""
        if self.model == "scalar":
            return [np.ones_like(radius)]
        n_i, n_s = self.immersion_index, self.sample_index
        sin_s = radius * self.aperture / n_s
        cos_i, cos_s = np.sqrt(1 - (sin_s * n_s / n_i) ** 2), np.sqrt(1 - sin_s**2)
        t_s, t_p = 1 / (n_i * cos_i + n_s * cos_s), 1 / (n_s * cos_i + n_i * cos_s)
        terms = [t_s + t_p * cos_s, math.sqrt(2) * t_p * sin_s, t_s - t_p * cos_s]
        return [np.sqrt(cos_i) * term for term in terms]


@cache
def _nodes() -> tuple[Floats, Floats]:
    """Return radii in a pupil of radius 1 and their weights. They crowd at the rim."""
    nodes, weights = special.roots_legendre(256)
    angle = np.pi / 4 * (nodes + 1)
    return np.sin(angle), weights * np.sin(2 * angle)
