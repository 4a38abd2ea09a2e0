"""The PSF: a profile, how far it can be trusted, and where it came from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy import signal

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.profiles import Gaussian, Profile, Sampled

TYPED_ERROR = 0.07
MIN_FWHM = 1.0
MAX_FWHM = 64.0
MAX_REACH = 8 * MAX_FWHM
COARSE_FWHM = 2.0
"""Below this many pixels, the image misses detail that the optics pass."""
FROM_SPECIMEN = "estimated from the thinnest spots and filaments in the image"
# A microscope's PSF is seldom wider than both: in pixels, and in nanometres.
_LIKELY_FWHM, _LIKELY_FWHM_NM = 4.5, 800
_AIRY_FWHM = 0.51  # in wavelengths over NA
_SAME_PIXEL = 2e-3  # files and users round the same pixel size differently


@dataclass(frozen=True, eq=False)
class PSF:
    """The instrument's response to one point, in pixels. The paper's I."""

    profile: Profile
    error: float = TYPED_ERROR
    """How far the true response is from this one, relative to its norm: ‖g‖/‖I‖."""
    residual: Floats | None = None
    """The paper's g: the beads' mean residual at whole-pixel offsets, on the scale of `kernel`."""
    pixel_size_nm: float | None = None
    """The size of the pixels that it is expressed in, if known."""
    origin: str = "typed in"
    """Where it came from, in words that follow "The PSF was"."""

    def __post_init__(self) -> None:
        advice = f"Use {TYPED_ERROR} for a typed-in width."
        if not 0 <= checks.number("error", self.error, advice) < 1:
            raise SupposeError(
                f"error is {self.error}, but a PSF's relative error is at least 0 and under 1. "
                + advice
            )
        if self.pixel_size_nm is not None:
            checks.pixel_size(self.pixel_size_nm)
        if not all(0 < reach <= MAX_REACH for reach in self.profile.reach):
            # The width is the likelier mistake, and its message says more.
            if isinstance(self.profile, Gaussian):
                _check_widths(self.fwhm)
            raise SupposeError(
                f"The PSF reaches {max(self.profile.reach):.3g} pixels from its centre, but that "
                f"must be above 0 and at most {MAX_REACH:g}. Check the pixel size."
            )
        _check_widths(self.fwhm)

    @classmethod
    def gaussian(
        cls,
        fwhm: float | Sequence[float] | Floats,
        ndim: int = 2,
        error: float = TYPED_ERROR,
        *,
        pixel_size_nm: float | None = None,
    ) -> PSF:
        """A Gaussian of this full width at half maximum, in pixels: one number or one per axis."""
        if isinstance(ndim, bool) or not isinstance(ndim, Integral) or not 1 <= ndim <= 3:
            raise SupposeError(
                f"ndim is {checks.shown(ndim)}. Give 2 for an image or 1 for a spectrum."
            )
        given = fwhm.tolist() if isinstance(fwhm, np.ndarray) else fwhm
        values = given if isinstance(given, list | tuple) else [given]
        if len(values) not in (1, ndim):
            raise SupposeError(
                f"fwhm is {checks.shown(given)}, but ndim is {ndim}. "
                "Give one width, or one for each axis."
            )
        widths = [checks.number("fwhm", value, "Give the width in pixels.") for value in values]
        _check_widths(widths)
        sigma = tuple(width / FWHM_PER_SIGMA for width in widths) * (int(ndim) // len(widths))
        return cls(Gaussian(sigma), error, pixel_size_nm=pixel_size_nm)

    @classmethod
    def from_optics(cls, na: float, wavelength_nm: float, pixel_size_nm: float) -> PSF:
        """A Gaussian as wide as the Airy spot of a perfect objective: 0.51 · wavelength / NA.

        `wavelength_nm` is that of the emitted light. Real microscopes are somewhat wider, so this
        PSF sharpens less than a measured one does.
        """
        na = checks.between("na", na, 0.01, 1.7, "Give the numerical aperture on the objective.")
        wavelength = checks.between(
            "wavelength_nm", wavelength_nm, 200, 2000, "Give it in nanometres, such as 520."
        )
        size = checks.pixel_size(pixel_size_nm)
        width_nm = _AIRY_FWHM * wavelength / na
        if not MIN_FWHM <= width_nm / size <= MAX_FWHM:
            raise SupposeError(
                f"These optics blur by {width_nm:.0f} nm, which is {width_nm / size:.3g} pixels of "
                f"{size:g} nm, but it must be between {MIN_FWHM:g} and {MAX_FWHM:g}. Give the "
                "pixel size in nanometres: the camera's pixel over the magnification."
            )
        psf = cls.gaussian(width_nm / size, pixel_size_nm=size)
        return replace(psf, origin=f"calculated for NA {na:g} and light of {wavelength:g} nm")

    @classmethod
    def from_image(cls, image: Any, *, pixel_size_nm: float | None = None) -> PSF:
        """The PSF that an image shows, centred, freed of background and normalised.

        Of a 3-D PSF, the plane of focus is used. `pixel_size_nm` is that of this image.
        """
        from napari_suppose.psf.from_image import psf_from_image  # it builds on this module

        return psf_from_image(image, pixel_size_nm)

    @classmethod
    def from_specimen(cls, image: Any, *, pixel_size_nm: float | None = None) -> PSF:
        """A round Gaussian as wide as the thinnest spots and filaments in an image.

        It is too wide if the specimen has nothing finer than the PSF. Of a z-stack, the
        best-focused plane is used.
        """
        from napari_suppose.psf.from_specimen import estimate_psf  # it builds on this module

        return estimate_psf(image, pixel_size_nm=pixel_size_nm)

    def rescaled(self, pixel_size_nm: float) -> PSF:
        """The same PSF, for an image whose pixels are of this size."""
        size = checks.pixel_size(pixel_size_nm)
        if self.pixel_size_nm is None:
            raise SupposeError(
                "The PSF's own pixel_size_nm is not known, so it cannot be rescaled to "
                f"{size:g} nm. Give the pixel size when you make the PSF."
            )
        factor = self.pixel_size_nm / size
        if math.isclose(factor, 1, rel_tol=_SAME_PIXEL):
            return self
        _check_widths([factor * width for width in self.fwhm])
        psf = replace(
            self,
            profile=self.profile.stretched(factor),
            pixel_size_nm=size,
            origin=f"{self.origin}, and rescaled from {self.pixel_size_nm:.4g} nm pixels",
        )
        if self.residual is None:
            return psf
        g = Sampled(self.residual, factor)(*_whole_offsets(psf.radius))
        return replace(psf, residual=g / factor**self.ndim)

    @property
    def warnings(self) -> list[str]:
        """Plain sentences; empty when nothing about the PSF is doubtful."""
        width_nm = min(self.fwhm) * (self.pixel_size_nm or 0)
        unlikely = min(self.fwhm) > _LIKELY_FWHM and width_nm > _LIKELY_FWHM_NM
        if unlikely and self.origin == FROM_SPECIMEN:
            return [
                "The PSF is probably too wide: this specimen may have nothing thin to measure it "
                "on. Get it from beads, or from the NA and the wavelength."
            ]
        if min(self.fwhm) >= COARSE_FWHM:
            return []
        return [
            f"The sampling is too coarse: the PSF is only {min(self.fwhm):.2f} pixels wide, and "
            f"under {COARSE_FWHM:g} little detail can be won back. Use more magnification or less "
            "binning."
        ]

    @property
    def ndim(self) -> int:
        return len(self.profile.reach)

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """Full width at half maximum along each axis, in pixels."""
        if isinstance(self.profile, Gaussian):
            return tuple(round(FWHM_PER_SIGMA * sigma, 12) for sigma in self.profile.sigma)
        widths = []
        for axis, reach in enumerate(self.profile.reach):
            x = np.linspace(-reach, reach, 4001)
            cut = self.profile(*(x * (other == axis) for other in range(self.ndim)))
            widths.append(float(np.ptp(x[cut >= cut.max() / 2]) + x[1] - x[0]))
        return tuple(widths)

    @cached_property
    def radius(self) -> tuple[int, ...]:
        """Per axis, how many whole pixels it reaches from its centre."""
        return tuple(math.ceil(reach) for reach in self.profile.reach)

    def sample(self, *axes: Floats) -> Floats:
        """The share of a source's light in a pixel, on the grid of these offsets in pixels."""
        return self.profile(*np.ix_(*axes)) / self._integral

    @cached_property
    def kernel(self) -> Floats:
        """The PSF at whole-pixel offsets within `radius`, summing to 1."""
        values = self.sample(*(np.arange(-r, r + 1.0) for r in self.radius))
        return np.asarray(values / values.sum())

    @cached_property
    def residual_autocorrelation(self) -> Floats:
        """The paper's G, with zero offset in the middle.

        Without beads, g is taken to be the change that a slightly wrong width makes.
        """
        g = self.residual
        if g is None:
            wider = self.profile.stretched(1.01)(*_whole_offsets(self.radius))
            g = wider / wider.sum() - self.kernel
            g *= self.error * np.linalg.norm(self.kernel) / np.linalg.norm(g)
        return np.asarray(signal.correlate(g, g))

    @cached_property
    def _integral(self) -> float:
        halves = np.ix_(*(np.arange(-r, r + 0.5, 0.5) for r in self.radius))
        return float(self.profile(*halves).sum() / 2**self.ndim)


def _whole_offsets(radius: Sequence[int]) -> tuple[Floats, ...]:
    return np.ix_(*(np.arange(-r, r + 1.0) for r in radius))


def _check_widths(widths: Sequence[float]) -> None:
    for width in widths:
        if not MIN_FWHM <= width <= MAX_FWHM:
            advice = (
                "Check that it is in pixels, or bin the image."
                if width > MAX_FWHM
                else "Check the pixel size, or image with more magnification."
            )
            raise SupposeError(
                f"The PSF's fwhm is {width:.3g} pixels, but it must be between "
                f"{MIN_FWHM:g} and {MAX_FWHM:g}. {advice}"
            )
