"""The diffraction pattern of a microscope, as its camera's or scanner's pixels record it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import scipy  # its interpolate module is slow to load, and so loads when first used
from scipy import fft

from napari_suppose.arrays import Floats
from napari_suppose.psf.limits import MAX_REACH
from napari_suppose.psf.pupil import Aberration, Pupil, Theory
from napari_suppose.psf.table import PerAxis, Sampled, fade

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
    aberration: Aberration = Aberration()  # noqa: RUF009 (it is frozen)
    """What the wavefront has beyond the effect of the depth. Only widefield's need not be round."""
    upside_down: bool = False
    """Whether the planes run towards the coverslip."""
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
        """Return the same optics, with pixels that are `factor` times smaller."""
        return replace(self, voxel_nm=tuple(map(float, np.divide(self.voxel_nm, factor))))

    @cached_property
    def table(self) -> Sampled:
        """The pattern at twice the sampling that it needs, so that a spline follows it."""
        per_fwhm = 4 if self.excitation_nm is None else 6
        widths = (self.axial_fwhm_nm, self.airy_fwhm_nm, self.airy_fwhm_nm)[-len(self.voxel_nm) :]
        steps = np.divide(widths, self.voxel_nm) / per_fwhm
        *along, y, x = (
            step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
            for step, reach in zip(steps, self.reach, strict=True)
        )
        planes = self.points(along[0] if along else np.zeros(1), y, x)
        # The planes have faded to nothing at their edges, so they may be taken to repeat.
        frequencies = fft.fftfreq(len(y), steps[-2]), fft.rfftfreq(len(x), steps[-1])
        pixel = np.outer(*map(np.sinc, frequencies))
        planes = fft.irfft2(fft.rfft2(planes) * pixel, planes.shape[1:])
        planes /= planes.max()
        return Sampled(planes if along else planes[0], tuple(map(float, steps)))

    def points(self, z: Floats, y: Floats, x: Floats) -> Floats:
        """Return the pattern before any pixel, on the grid of these offsets in voxels.

        z counts from its brightest plane. The pattern fades to nothing at `reach`.
        """
        height, width = self.voxel_nm[-2:]
        z_nm = self._focus_nm + z * self.voxel_nm[0] * (-1 if self.upside_down else 1)
        reach_nm = min((self.reach[-2] - 0.5) * height, (self.reach[-1] - 0.5) * width)
        distance = np.minimum(np.hypot(y[:, None] * height, x * width), reach_nm)
        if self.aberration.is_round:
            r_nm = np.arange(0, distance.max() + self.airy_fwhm_nm, self.airy_fwhm_nm / 24)
            rings = scipy.interpolate.make_interp_spline(r_nm, self._rings(z_nm, r_nm), axis=1)
            radii, where = np.unique(distance, return_inverse=True)
            planes = rings(radii)[:, where]
        else:
            planes = self._pupil(self.wavelength_nm).planes(z_nm, y * height, x * width)
        planes *= fade(distance / reach_nm, _FADE_FROM)
        return np.asarray(planes * fade(abs(z) / self.reach[0], _FADE_FROM)[:, None, None])

    @property
    def focal_shift(self) -> float:
        """How far the stage moves for each unit that the focus moves within the sample."""
        if self.sample_index == self.immersion_index:
            return 1.0
        depth = max(self.depth_nm, 4 * self.axial_fwhm_nm)
        return replace(self, depth_nm=depth, aberration=Aberration())._focus_nm / depth

    def _rings(self, z_nm: Floats, r_nm: Floats) -> Floats:
        """Return the (z, r) intensity of a round pattern. `r_nm` runs from 0 in even steps."""
        emission = self._pupil(self.wavelength_nm)
        if self.excitation_nm is None:
            return emission.rings(z_nm, r_nm)
        excited = self._pupil(self.excitation_nm).rings(z_nm, r_nm)
        if self.pinhole_au is None:
            return excited**2
        step = r_nm[1] / 8
        diameter = min(self.pinhole_au, _OPEN_PINHOLE) * _AIRY_UNIT * self.wavelength_nm / self.na
        radius = max(diameter / 2, 24 * step)
        # Of each ring of the emitted light, the pinhole passes an arc.
        ring = np.arange(step / 2, r_nm[-1] + radius, step)[:, None]
        cosine = (ring**2 + r_nm**2 - radius**2) / (2 * ring * np.maximum(r_nm, 1e-6))
        passed = ring * np.arccos(np.clip(cosine, -1, 1))
        return np.asarray(emission.rings(z_nm, ring[:, 0]) @ passed * excited)

    def _pupil(self, wavelength_nm: float) -> Pupil:
        media = self.immersion_index, self.sample_index, self.depth_nm
        return Pupil(self._aperture, wavelength_nm, *media, self.model, self.aberration)

    @property
    def _aperture(self) -> float:
        return min(self.na, self.sample_index)

    @property
    def _focused_nm(self) -> float:
        """The wavelength of the light whose focus is the pattern's."""
        scanned = self.excitation_nm if self.pinhole_au is None else None
        return scanned or self.wavelength_nm

    @property
    def _effective_nm(self) -> float:
        """The wavelength of an Airy pattern of about the same size."""
        return self._focused_nm / (math.sqrt(2) if self.modality == "two-photon" else 1)

    @cached_property
    def _focus_nm(self) -> float:
        """Where the focus must be for the point to be brightest."""
        if self.sample_index == self.immersion_index and not self.aberration.spherical:
            return self.depth_nm
        # The rays cross the axis between the paraxial focus and that of the steepest.
        paraxial = self.depth_nm * self.immersion_index / self.sample_index
        margin = 4 * self.axial_fwhm_nm
        z_nm = np.arange(-margin, max(2 * paraxial, margin), self.axial_fwhm_nm / 50)
        return float(z_nm[self._pupil(self._focused_nm).rings(z_nm, np.zeros(1)).argmax()])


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
