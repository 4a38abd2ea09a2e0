"""The shapes that a PSF can take, as functions of the offset from a source in pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.diffraction import Airy, Diffraction
from napari_suppose.psf.field import root
from napari_suppose.psf.limits import MAX_REACH
from napari_suppose.psf.table import PerAxis, fade, per_axis
from napari_suppose.psf.table import Sampled as Sampled

_PLANE_REACH = 5.0  # in FWHM: further out, a measured plane of focus holds only noise
_GAUSSIAN_REACH = 4.0  # in sigmas: a Gaussian is down to 0.03% of its peak there


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian with one standard deviation per axis."""

    sigma: tuple[float, ...]
    kind: Literal["gaussian"] = "gaussian"

    @property
    def reach(self) -> tuple[float, ...]:
        """Per axis, the offset beyond which the profile is negligible."""
        return tuple(_GAUSSIAN_REACH * sigma for sigma in self.sigma)

    def __call__(self, *offsets: Floats) -> Floats:
        """Return the profile's height, on any scale, at offsets that broadcast together."""
        squares = sum((x / sigma) ** 2 for x, sigma in zip(offsets, self.sigma, strict=True))
        return np.asarray(np.exp(-0.5 * squares))

    def stretched(self, factor: PerAxis) -> Self:
        """Return the same shape, `factor` times as wide."""
        return replace(self, sigma=tuple(map(float, np.multiply(self.sigma, factor))))


@dataclass(frozen=True)
class GaussianHalo:
    """The published microscope response, allowed to be elliptical.

    ``exp(−ρ²/2) + halo_height · ρ² · exp(−(ρ − halo_radius)² / (2 halo_width²))``, where ρ is the
    distance in units of the core's `sigma`, along axes turned by `angle` radians from the image's.
    `halo_height` is the paper's b2/b1 and `halo_radius` its ρ0, both in those units.
    """

    sigma: tuple[float, float]
    angle: float = 0.0
    halo_height: float = 0.0
    halo_radius: float = 2.0
    halo_width: float = 1.0
    kind: Literal["gaussian-halo"] = "gaussian-halo"

    @property
    def reach(self) -> tuple[float, ...]:
        halo = self.halo_radius + 3.5 * self.halo_width if self.halo_height else 0.0
        return (max(_GAUSSIAN_REACH, halo) * max(self.sigma),) * 2

    def __call__(self, *offsets: Floats) -> Floats:
        rho = self.rho(*offsets)
        halo = rho**2 * np.exp(-0.5 * ((rho - self.halo_radius) / self.halo_width) ** 2)
        return np.asarray(np.exp(-0.5 * rho**2) + self.halo_height * halo)

    def rho(self, y: Floats, x: Floats) -> Floats:
        """Return the distance of these offsets from the centre, in units of the core's width."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        u, v = (cos * y + sin * x) / self.sigma[0], (cos * x - sin * y) / self.sigma[1]
        return np.asarray(np.sqrt(u * u + v * v))

    def rounded(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Map offsets to the frame in which the core is round with a sigma of 1, unturned."""
        (yy, yx), (_, xx) = np.linalg.inv(root(self.covariance))
        return yy * y + yx * x, yx * y + xx * x

    def stretched(self, factor: PerAxis) -> Self:
        tall, wide = per_axis(factor, 2)
        if tall == wide:
            return replace(self, sigma=(tall * self.sigma[0], tall * self.sigma[1]))
        return self.with_covariance(self.covariance * np.outer((tall, wide), (tall, wide)))

    @property
    def covariance(self) -> Floats:
        """The covariance matrix of the Gaussian core."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        axes = np.array([[cos, -sin], [sin, cos]]) * self.sigma
        return np.asarray(axes @ axes.T)

    def with_covariance(self, covariance: Floats) -> Self:
        """Return the same halo around another core."""
        variances, axes = np.linalg.eigh(covariance)
        first = int(np.abs(axes[0]).argmax())  # the axis nearer to the image's first
        sigma = (math.sqrt(variances[first]), math.sqrt(variances[1 - first]))
        return replace(self, sigma=sigma, angle=math.atan(axes[1, first] / axes[0, first]))


@dataclass(frozen=True)
class Ringed(GaussianHalo):
    """The published response plus the rings and the tail that it lacks. They stretch with it."""

    rings: Sampled = field(kw_only=True)
    """What is added, at `rounded` offsets."""
    kind: Literal["ringed"] = "ringed"  # type: ignore[assignment]

    @classmethod
    def of(cls, core: GaussianHalo, rings: Sampled) -> Ringed:
        halo = core.halo_height, core.halo_radius, core.halo_width
        return cls(core.sigma, core.angle, *halo, rings=rings)

    @property
    def published(self) -> GaussianHalo:
        halo = self.halo_height, self.halo_radius, self.halo_width
        return GaussianHalo(self.sigma, self.angle, *halo)

    @property
    def reach(self) -> tuple[float, ...]:
        rings = min(self.rings.reach[0] * max(self.sigma), MAX_REACH)
        return (max(super().reach[0], rings),) * 2

    def __call__(self, *offsets: Floats) -> Floats:
        return np.maximum(super().__call__(*offsets) + self.rings(*self.rounded(*offsets)), 0)


@dataclass(frozen=True)
class SpectralLine:
    """The published spectrometer response, ``1 / (exp(fall·x) + exp(−rise·x))``.

    Its origin is at its centroid. `fall` and `rise` are the paper's b1 and b2, per sample.
    """

    rise: float
    fall: float
    kind: Literal["spectral-line"] = "spectral-line"

    @property
    def reach(self) -> tuple[float, ...]:
        return (9 / min(self.rise, self.fall),)

    def __call__(self, *offsets: Floats) -> Floats:
        total = self.rise + self.fall
        centroid = -math.pi / total / math.tan(math.pi * self.rise / total)
        x = offsets[0] + centroid
        return np.asarray(np.exp(-np.logaddexp(self.fall * x, -self.rise * x)))

    def stretched(self, factor: PerAxis) -> Self:
        (times,) = per_axis(factor, 1)
        return replace(self, rise=self.rise / times, fall=self.fall / times)


Profile: TypeAlias = Gaussian | GaussianHalo | Ringed | SpectralLine | Sampled | Diffraction | Airy


def directions_of(profile: Profile) -> Floats:
    """Return, row by row, the direction in which each axis's width is measured.

    They are the axes themselves, except that z follows the lean of a measured 3-D profile.
    """
    directions = np.eye(len(profile.reach))
    if isinstance(profile, Sampled) and any(profile.lean):
        directions[0, 1:] = profile.lean
    return directions


def fwhm_of(profile: Profile) -> tuple[float, ...]:
    """Return the full width at half maximum along each of `directions_of`, through the origin."""
    if isinstance(profile, Gaussian):
        return tuple(round(FWHM_PER_SIGMA * sigma, 12) for sigma in profile.sigma)
    widths = []
    for direction, reach in zip(directions_of(profile), profile.reach, strict=True):
        x = np.linspace(-reach, reach, 4001)
        cut = profile(*np.outer(direction, x))
        widths.append(_width_at_half(x, cut))
    return tuple(widths)


def plane_of_focus(profile: Profile, fwhm: tuple[float, ...]) -> Profile:
    """Return the 2-D profile at z = 0 of a 3-D one that has these widths."""
    if isinstance(profile, Diffraction):
        return replace(profile, voxel_nm=profile.voxel_nm[1:])
    if isinstance(profile, Gaussian):
        return Gaussian(profile.sigma[1:])
    reach = np.minimum(profile.reach[1:], _PLANE_REACH * np.array(fwhm[1:]))
    z, y, x = np.ix_(np.zeros(1), *(np.arange(-math.ceil(r), math.ceil(r) + 1.0) for r in reach))
    plane = np.maximum(profile(z, y, x), 0) * fade(np.hypot(y / reach[0], x / reach[1]), 0.7)
    return Sampled(plane[0])


def _width_at_half(x: Floats, cut: Floats) -> float:
    excess = np.pad(cut / cut.max() - 0.5, 1, constant_values=-0.5)
    first, last = np.flatnonzero(excess >= 0)[[0, -1]]
    beyond = sum(
        excess[i] / (excess[i] - excess[j]) for i, j in ((first, first - 1), (last, last + 1))
    )
    return round(float((last - first + beyond) * (x[1] - x[0])), 3)
