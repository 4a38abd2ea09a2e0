"""The diffraction pattern of a round pupil, as a camera's pixels record it.

The field at a distance r from the axis, with the focus moved by z, is

    ∫ a_m(q) · J_m(2π r q) · exp(2πi [z·k_i(q) − depth·k_s(q)]) · q dq,    k(q) = √((n/λ)² − q²),

over the lateral frequencies q that the pupil passes, where i is the immersion medium and s the
sample. This is the model of Gibson and Lanni (1992) with the coverslip that the lens expects.
Scalar theory has the one term a_0 = 1. Vector theory (Richards and Wolf, 1959) adds up the
intensities of three terms, for a dye that turns freely and for circularly polarised excitation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy import fft, interpolate, special

from napari_suppose.arrays import Floats
from napari_suppose.psf.limits import MAX_REACH
from napari_suppose.psf.table import PerAxis, Sampled, fade

Theory: TypeAlias = Literal["vectorial", "scalar"]

AIRY_FWHM = 0.5145
"""In wavelengths over NA."""
_AIRY_UNIT = 1.22  # likewise: the diameter of the first dark ring
_OPEN_PINHOLE = 20.0  # in Airy units: a wider one passes no more of what lies within reach
# In FWHM. An Airy pattern has 2% of its light beyond 10, and a widefield cone never ends; what
# lies further is so smooth that it counts as background.
_REACH_IN_PLANE, _REACH_OF_CONE, _REACH_CONFOCAL, _REACH_AXIAL = 10.0, 16.0, 4.0, 8.0
_FADE_FROM = 0.7  # of the reach


@dataclass(frozen=True)
class Diffraction:
    """A point seen through an objective, integrated over the pixel but not along z."""

    na: float
    wavelength_nm: float
    voxel_nm: tuple[float, ...]
    """A pixel's height and width, after the z step if the profile is 3-D."""
    immersion_index: float
    sample_index: float
    depth_nm: float = 0.0
    """How far the point lies in the sample. It matters only if the two indices differ."""
    pinhole_au: float | None = None
    """The diameter of a confocal pinhole; None for widefield and two-photon."""
    excitation_nm: float | None = None
    """The wavelength of the laser that scans the specimen; None for widefield."""
    model: Theory = "scalar"
    kind: Literal["diffraction"] = "diffraction"

    @property
    def modality(self) -> str:
        if self.pinhole_au is not None:
            return "confocal"
        return "widefield" if self.excitation_nm is None else "two-photon"

    @property
    def airy_fwhm_nm(self) -> float:
        """The width of the perfect spot. Light steeper than the sample allows is not there."""
        return AIRY_FWHM * self._effective_nm / self._aperture

    @property
    def axial_fwhm_nm(self) -> float:
        """The length of the perfect spot."""
        index = self.immersion_index
        return 0.886 * self._effective_nm / (index - math.sqrt(index**2 - self._aperture**2))

    @property
    def reach(self) -> tuple[float, ...]:
        widths = _REACH_OF_CONE if len(self.voxel_nm) == 3 else _REACH_IN_PLANE
        if self.excitation_nm is not None:
            widths = min(widths, _REACH_CONFOCAL + (self.pinhole_au or 0))
        # The pixel's own width is added, so that a coarse one holds all of the pattern.
        reach = [widths * self.airy_fwhm_nm / size + 0.5 for size in self.voxel_nm[-2:]]
        reach[:0] = [_REACH_AXIAL * self.axial_fwhm_nm / step for step in self.voxel_nm[:-2]]
        return tuple(min(each, MAX_REACH) for each in reach)

    def __call__(self, *offsets: Floats) -> Floats:
        return np.maximum(self.table(*offsets), 0)

    def stretched(self, factor: PerAxis) -> Self:
        """The same optics, with pixels that are `factor` times smaller."""
        return replace(self, voxel_nm=tuple(map(float, np.divide(self.voxel_nm, factor))))

    @cached_property
    def table(self) -> Sampled:
        """The pattern at twice the sampling that it needs, so that a spline follows it."""
        per_fwhm = 4 if self.excitation_nm is None else 6
        widths = (self.axial_fwhm_nm, self.airy_fwhm_nm, self.airy_fwhm_nm)[-len(self.voxel_nm) :]
        steps = np.divide(widths, self.voxel_nm) / per_fwhm
        *along, y, x = (
            step * np.arange(math.ceil(reach / step) + 1)
            for step, reach in zip(steps, self.reach, strict=True)
        )
        z = np.r_[-along[0][:0:-1], along[0]] if along else np.zeros(1)
        height, width = self.voxel_nm[-2:]
        reach_nm = min((self.reach[-2] - 0.5) * height, (self.reach[-1] - 0.5) * width)
        r_nm = np.arange(0, reach_nm + self.airy_fwhm_nm, self.airy_fwhm_nm / 24)
        rings = self.intensity(z * self.voxel_nm[0], r_nm) * fade(r_nm / reach_nm, _FADE_FROM)
        if along:
            rings *= fade(abs(z) / self.reach[0], _FADE_FROM)[:, None]
        # One quadrant is enough: the cosine transform mirrors it.
        distance = np.minimum(np.hypot(y[:, None] * height, x * width), reach_nm)
        planes = interpolate.make_interp_spline(r_nm, rings, axis=1)(distance)
        pixel = np.outer(*(np.sinc(np.arange(len(at)) / (2 * at[-1])) for at in (y, x)))
        planes = fft.idctn(fft.dctn(planes, 1, axes=(1, 2)) * pixel, 1, axes=(1, 2))
        mirrored = [(0, 0), (len(y) - 1, 0), (len(x) - 1, 0)]
        planes = np.pad(planes / planes.max(), mirrored, "reflect")
        return Sampled(planes if along else planes[0], tuple(map(float, steps)))

    def intensity(self, z_nm: Floats, r_nm: Floats) -> Floats:
        """(z, r): the pattern before any pixel, with z counted from its brightest point.

        `r_nm` runs from 0 in even steps. z grows as the focus moves away from the coverslip.
        """
        z_nm = z_nm + self._focus_nm
        if self.excitation_nm is None:
            return self._widefield(z_nm, r_nm, self.wavelength_nm)
        excited = self._widefield(z_nm, r_nm, self.excitation_nm)
        if self.pinhole_au is None:
            return excited**2
        step = r_nm[1] / 8
        diameter = min(self.pinhole_au, _OPEN_PINHOLE) * _AIRY_UNIT * self.wavelength_nm / self.na
        radius = max(diameter / 2, 24 * step)
        # Of each ring of the emitted light, the pinhole passes an arc.
        ring = np.arange(step / 2, r_nm[-1] + radius, step)[:, None]
        cosine = (ring**2 + r_nm**2 - radius**2) / (2 * ring * np.maximum(r_nm, 1e-6))
        passed = ring * np.arccos(np.clip(cosine, -1, 1))
        detected = self._widefield(z_nm, ring[:, 0], self.wavelength_nm) @ passed
        return np.asarray(detected * excited)

    @property
    def focal_shift(self) -> float:
        """How far the stage moves for each unit that the focus moves within the sample."""
        if self.sample_index == self.immersion_index:
            return 1.0
        deep = replace(self, depth_nm=max(self.depth_nm, 4 * self.axial_fwhm_nm))
        return deep._focus_nm / deep.depth_nm

    @property
    def _focused_nm(self) -> float:
        """The wavelength of the light whose focus is the pattern's."""
        return (
            self.wavelength_nm
            if self.pinhole_au is not None
            else self.excitation_nm or self.wavelength_nm
        )

    @property
    def _effective_nm(self) -> float:
        """The wavelength of an Airy pattern of about the same size."""
        return self._focused_nm / (math.sqrt(2) if self.modality == "two-photon" else 1)

    @property
    def _aperture(self) -> float:
        return min(self.na, self.sample_index)

    @cached_property
    def _focus_nm(self) -> float:
        """Where the focus must be for the point to be brightest."""
        if self.sample_index == self.immersion_index:
            return self.depth_nm
        # The rays cross the axis between the paraxial focus and that of the steepest.
        paraxial = self.depth_nm * self.immersion_index / self.sample_index
        z_nm = np.arange(-4 * self.axial_fwhm_nm, 2 * paraxial, self.axial_fwhm_nm / 50)
        return float(z_nm[self._widefield(z_nm, np.zeros(1), self._focused_nm).argmax()])

    def _widefield(self, z_nm: Floats, r_nm: Floats, wavelength_nm: float) -> Floats:
        share, weights = _pupil_nodes()
        q = share * self._aperture / wavelength_nm
        immersion, sample = (
            np.sqrt((index / wavelength_nm) ** 2 - q**2)
            for index in (self.immersion_index, self.sample_index)
        )
        pupil = weights * np.exp(2j * np.pi * (z_nm[:, None] * immersion - self.depth_nm * sample))
        phase = 2 * np.pi * q[:, None] * r_nm
        terms = [special.j0(phase)]
        if self.model == "vectorial":
            j1 = special.j1(phase)
            j2 = np.where(phase > 0, 2 * j1 / np.maximum(phase, 1e-30) - terms[0], 0)
            amplitudes = self._amplitudes(share)[:, :, None]
            terms = [a * j for a, j in zip(amplitudes, (terms[0], j1, j2), strict=True)]
        return np.asarray(
            sum((pupil.real @ term) ** 2 + (pupil.imag @ term) ** 2 for term in terms)
        )

    def _amplitudes(self, share: Floats) -> Floats:
        """(3, n): vector theory's a_m at these radii of the pupil, with Fresnel's transmission."""
        n_i, n_s = self.immersion_index, self.sample_index
        sin_s = share * self._aperture / n_s
        cos_i, cos_s = np.sqrt(1 - (sin_s * n_s / n_i) ** 2), np.sqrt(1 - sin_s**2)
        t_s, t_p = 1 / (n_i * cos_i + n_s * cos_s), 1 / (n_s * cos_i + n_i * cos_s)
        terms = [t_s + t_p * cos_s, math.sqrt(2) * t_p * sin_s, t_s - t_p * cos_s]
        return np.asarray(np.sqrt(cos_i) * terms)


@dataclass(frozen=True)
class Airy:
    """A perfect spot in a plane, of which only the width is known."""

    fwhm: tuple[float, float]
    """In pixels, before the pixel's own width is added."""
    kind: Literal["airy"] = "airy"

    @property
    def reach(self) -> tuple[float, ...]:
        return self._pattern.reach

    @property
    def table(self) -> Sampled:
        return self._pattern.table

    def __call__(self, *offsets: Floats) -> Floats:
        return self._pattern(*offsets)

    def stretched(self, factor: PerAxis) -> Self:
        tall, wide = np.multiply(self.fwhm, factor)
        return replace(self, fwhm=(float(tall), float(wide)))

    @cached_property
    def _pattern(self) -> Diffraction:
        """Optics whose spot is one unit wide: in the plane of focus, all have the same shape."""
        return Diffraction(AIRY_FWHM, 1.0, tuple(1 / width for width in self.fwhm), 1.0, 1.0)


@cache
def _pupil_nodes() -> tuple[Floats, Floats]:
    """Radii in a pupil of radius 1, and their weights. They crowd at the rim, as the phase does."""
    nodes, weights = special.roots_legendre(256)
    angle = np.pi / 4 * (nodes + 1)
    return np.sin(angle), weights * np.sin(2 * angle)
