"""The PSF: a profile, how far it can be trusted, and where it came from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import scipy  # its signal module takes a second to load, and so loads when first used

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf import from_image, from_specimen, limits
from napari_suppose.psf.diffraction import Airy, Diffraction
from napari_suppose.psf.field import Variation
from napari_suppose.psf.limits import MAX_REACH, check_ndim, check_widths, check_z_step
from napari_suppose.psf.optics import Optics, describe, diffraction_of
from napari_suppose.psf.profiles import Gaussian, GaussianHalo, Profile, fwhm_of, plane_of_focus
from napari_suppose.psf.pupil import Theory
from napari_suppose.psf.table import Sampled

TYPED_ERROR = 0.07
OPTICS_ERROR = 0.03
"""About what an aberration of 0.05 waves does to the shape of a perfect spot."""
_UNKNOWN_MODALITY = (
    "The file does not say whether the stack is widefield or confocal, so the safer one, "
    "confocal, was assumed. If it is widefield, make that PSF to take away out-of-focus light."
)
_SAMPLES_PER_FWHM = 4  # are enough to add up a wide PSF's light
_SAME_PIXEL = 2e-3  # files and users round the same pixel size differently


class Basis(StrEnum):
    """What a PSF was made from."""

    BEADS = "beads"
    """Beads, or the isolated lines of a spectrum."""
    OPTICS = "optics"
    SPECIMEN = "specimen"
    IMAGE = "image"
    """An image of the PSF itself."""
    TYPED = "typed"


@dataclass(frozen=True, eq=False)
class PSF:
    """The point spread function: the instrument's response to one point. The paper's I.

    Make one with `gaussian`, `from_optics`, `from_image`, `from_specimen`, `fit_psf` or `load_psf`.
    Lengths are in pixels, in the order z, y, x, unless their name says nm. It never changes.

    Examples
    --------
    >>> psf = PSF.gaussian(3.5, pixel_size_nm=65)
    >>> psf.fwhm
    (3.5, 3.5)
    >>> psf.rescaled(32.5).fwhm
    (7.0, 7.0)
    """

    profile: Profile
    """Its shape, as a function of the offset from the point."""
    error: float = TYPED_ERROR
    """How far the true response is from this one, relative to its norm: ‖g‖/‖I‖."""
    residual: Floats | None = None
    """The paper's g: the beads' mean residual at whole-pixel offsets, on the scale of `kernel`."""
    pixel_size_nm: float | None = None
    """The size of the pixels that it is expressed in, if known."""
    origin: str = "typed in"
    """Where it came from, in words that follow "The PSF was"."""
    z_step_nm: float | None = None
    """The distance between the planes that a 3-D PSF is expressed in, if known."""
    doubts: tuple[str, ...] = ()
    """What was doubtful when it was made, in plain sentences. See `warnings`."""
    variation: Variation | None = None
    """How it changes over the field. All else then describes the field's middle; see `at`."""
    basis: Basis = Basis.TYPED
    """What it was made from. Code branches on this, and `origin` is for people to read."""
    focal_shift: float = 1.0
    """The stage's travel for each unit of depth in the sample. Divide lengths along z by it.

    It is 1 unless the sample's index is known to differ from the immersion's.
    """
    refinement: str = ""
    """A sentence on what `refine_psf` found; empty if it changed nothing."""
    unsure: bool = False
    """Whether it came from a specimen that could not tell its width."""

    def __post_init__(self) -> None:
        advice = f"Use {TYPED_ERROR} for a typed-in width."
        if not 0 <= checks.number("error", self.error, advice) < 1:
            raise SupposeError(
                f"error is {self.error}, but a PSF's relative error is at least 0 and under 1. "
                + advice
            )
        if self.pixel_size_nm is not None:
            checks.pixel_size(self.pixel_size_nm)
        if self.variation is not None and not isinstance(self.profile, GaussianHalo):
            raise SupposeError("Only a PSF that was measured on beads in a plane can vary.")
        if self.z_step_nm is not None:
            check_z_step(self.z_step_nm, self.ndim)
        if not all(0 < reach <= MAX_REACH for reach in self.profile.reach):
            # The width is the likelier mistake, and its message says more.
            if isinstance(self.profile, Gaussian):
                check_widths(self.fwhm)
            raise SupposeError(
                f"The PSF reaches {max(self.profile.reach):.3g} pixels from its centre, but that "
                f"must be above 0 and at most {MAX_REACH:g}. Check the pixel size."
            )
        check_widths(self.fwhm)

    @classmethod
    def gaussian(
        cls,
        fwhm: float | Sequence[float] | Floats,
        ndim: int = 2,
        error: float = TYPED_ERROR,
        *,
        pixel_size_nm: float | None = None,
        z_step_nm: float | None = None,
    ) -> PSF:
        """Make a Gaussian PSF of a known width.

        Parameters
        ----------
        fwhm : float or sequence of float
            The full width at half maximum in pixels: one number, or one for each axis.
        ndim : int
            1 for a spectrum, 2 for an image, 3 for a stack.
        error : float
            How far the true PSF may be from this one, relative to its norm.
        pixel_size_nm, z_step_nm : float, optional
            The voxel that `fwhm` is counted in. With it, the PSF can be `rescaled`.

        Returns
        -------
        PSF

        Examples
        --------
        >>> psf = PSF.gaussian((3, 4.5, 4.5), ndim=3)
        """
        if isinstance(ndim, bool) or not isinstance(ndim, Integral) or not 1 <= ndim <= 3:
            raise SupposeError(
                f"ndim is {checks.shown(ndim)}. "
                "Give 2 for an image, 3 for a stack or 1 for a spectrum."
            )
        given = fwhm.tolist() if isinstance(fwhm, np.ndarray) else fwhm
        values = given if isinstance(given, list | tuple) else [given]
        if len(values) not in (1, ndim):
            raise SupposeError(
                f"fwhm is {checks.shown(given)}, but ndim is {ndim}. "
                "Give one width, or one for each axis."
            )
        widths = [checks.number("fwhm", value, "Give the width in pixels.") for value in values]
        check_widths(widths)
        sigma = tuple(width / FWHM_PER_SIGMA for width in widths) * (int(ndim) // len(widths))
        return cls(Gaussian(sigma), error, pixel_size_nm=pixel_size_nm, z_step_nm=z_step_nm)

    @classmethod
    def from_optics(
        cls,
        na: float,
        wavelength_nm: float,
        pixel_size_nm: float,
        *,
        z_step_nm: float | None = None,
        immersion_index: float | None = None,
        sample_index: float | None = None,
        modality: str = "widefield",
        pinhole_au: float | None = None,
        depth_nm: float | None = None,
        excitation_nm: float | None = None,
        model: Theory = "vectorial",
    ) -> PSF:
        """Calculate the diffraction pattern of a perfect objective, integrated over the pixel.

        Real microscopes are somewhat wider, so this PSF sharpens less than a measured one does.
        `refine_psf` adds the aberration that a stack shows.

        Parameters
        ----------
        na : float
            The objective's numerical aperture.
        wavelength_nm : float
            The wavelength of the emitted light.
        pixel_size_nm : float
            The size of a pixel in the specimen.
        z_step_nm : float, optional
            The distance between the planes. If it is given, the PSF is 3-D.
        immersion_index : float, optional
            By default that of air, water or oil, whichever is usual at this `na`.
        sample_index : float, optional
            By default the immersion's. Another index aberrates the PSF and sets its `focal_shift`.
        modality : {"widefield", "confocal", "two-photon"}
            The kind of microscope.
        pinhole_au : float, optional
            The diameter of a confocal pinhole in Airy units; 1 by default.
        depth_nm : float, optional
            How far the specimen lies from the coverslip in `sample_index`; 5000 by default. The
            planes are taken to run away from the coverslip.
        excitation_nm : float, optional
            The laser's wavelength. By default it is 0.94 times `wavelength_nm` for confocal, and
            1.77 times for two-photon.
        model : {"vectorial", "scalar"}
            The theory of diffraction. Scalar theory is 9% too narrow at NA 1.4.

        Returns
        -------
        PSF
            Its `origin` names each default that was assumed.

        Examples
        --------
        >>> psf = PSF.from_optics(1.4, 520, 65, z_step_nm=200, sample_index=1.33)
        """
        light = modality, pinhole_au, excitation_nm
        optics = Optics(na, wavelength_nm, immersion_index, *light, sample_index, depth_nm)
        return calculate_psf(optics, pixel_size_nm, z_step_nm, model=model)

    @classmethod
    def from_image(
        cls,
        image: Any,
        *,
        pixel_size_nm: float | None = None,
        ndim: int | None = None,
        z_step_nm: float | None = None,
    ) -> PSF:
        """Take the PSF from an image of it: centred, freed of background and normalised.

        Parameters
        ----------
        image : array of shape (y, x) or (z, y, x)
            One whole spot on a dark background.
        pixel_size_nm, z_step_nm : float, optional
            The voxel of this image. With it, the PSF can be `rescaled` to that of another.
        ndim : {2, 3}, optional
            Of a z-stack, only the plane of focus is used unless this is 3.

        Returns
        -------
        PSF

        Examples
        --------
        >>> psf = PSF.from_image(PSF.gaussian(4).kernel)
        """
        extract = from_image.in_volume if check_ndim(ndim) == 3 else from_image.in_plane
        profile, from_noise, origin = extract(image)
        error = min(math.hypot(TYPED_ERROR, from_noise), 0.5)
        return cls(profile, error, None, pixel_size_nm, origin, z_step_nm, basis=Basis.IMAGE)

    @classmethod
    def from_specimen(cls, image: Any, *, pixel_size_nm: float | None = None) -> PSF:
        """Estimate the PSF as the Airy pattern that best explains where an image's detail ends.

        Parameters
        ----------
        image : array of shape (y, x) or (z, y, x), or a list of them
            The specimen, which need not hold anything thin. Of a z-stack, the best-focused plane
            is used. A list of images from one microscope gives one PSF, from up to eight of them.
        pixel_size_nm : float, optional
            Kept with the PSF.

        Returns
        -------
        PSF
            A 2-D one. Where the image cannot tell, it is narrow, and its `warnings` say so.

        Examples
        --------
        >>> psf = PSF.from_specimen([first_image, second_image])
        """
        size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
        found = from_specimen.estimate_width(image)
        profile = Airy((found.fwhm,) * 2)
        origin, doubts = "estimated from the image itself", found.doubts(size)
        psf = cls(profile, TYPED_ERROR, None, size, origin, None, doubts, basis=Basis.SPECIMEN)
        return replace(psf, unsure=not found.sure)

    @property
    def estimated(self) -> bool:
        """Whether it came from the specimen, and not from beads, optics or the user."""
        return self.basis is Basis.SPECIMEN

    @cached_property
    def in_focus(self) -> PSF:
        """The plane of focus of a 3-D PSF, for deconvolving plane by plane; or the PSF itself."""
        if self.ndim != 3:
            return self
        profile = plane_of_focus(self.profile, self.fwhm)
        origin = f"{self.origin}, and cut at its plane of focus"
        return replace(
            self, profile=profile, residual=None, origin=origin, z_step_nm=None, focal_shift=1.0
        )

    def rescaled(self, pixel_size_nm: float | None, z_step_nm: float | None = None) -> PSF:
        """Express the same PSF in other voxels.

        Parameters
        ----------
        pixel_size_nm, z_step_nm : float or None
            The new voxel. An axis whose size is None stays as it is.

        Returns
        -------
        PSF
        """
        size = self.pixel_size_nm if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
        step = self.z_step_nm if z_step_nm is None else check_z_step(z_step_nm, self.ndim)
        across = _scale("pixel_size_nm", self.pixel_size_nm, size)
        along = _scale("z_step_nm", self.z_step_nm, step)
        if across == along == 1:
            return self
        factors = (along, across, across)[-self.ndim :]
        # A diffraction pattern is integrated over the new pixel, so it does not simply stretch.
        if not isinstance(self.profile, Diffraction | Airy):
            check_widths(np.multiply(factors, self.fwhm))
        was = [f"{self.pixel_size_nm:.4g} nm pixels"] if across != 1 else []
        was += [f"{self.z_step_nm:.4g} nm steps"] if along != 1 else []
        psf = replace(
            self,
            profile=self.profile.stretched(factors),
            pixel_size_nm=size,
            z_step_nm=step,
            variation=self.variation and self.variation.rescaled(across),
            origin=f"{self.origin}, and rescaled from {' and '.join(was)}",
        )
        if self.residual is None:
            return psf
        g = Sampled(self.residual, factors)(*_whole_offsets(psf.radius))
        return replace(psf, residual=g / math.prod(factors))

    @property
    def varies(self) -> bool:
        """Whether it differs from place to place in the image. See `at`."""
        return self.variation is not None

    def at(self, position: Sequence[float] | Floats) -> PSF:
        """Return the PSF at a row and column of the image. One that does not vary gives itself."""
        if self.variation is None:
            return self
        assert isinstance(self.profile, GaussianHalo)
        if np.shape(position) != (2,) or not np.isfinite(position).all():
            raise SupposeError(f"position is {checks.shown(position)}. Give a row and a column.")
        stretch = self.variation.stretch(np.asarray(position))
        profile = self.profile.with_covariance(stretch @ self.profile.covariance @ stretch)
        return replace(self, profile=profile, variation=None)

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the PSF or its sampling, in plain sentences."""
        if self.unsure:
            return list(self.doubts)  # an unsure width says nothing of the sampling
        found = [*self.doubts, limits.coarse_pixels(min(self.fwhm[-2:]), self._optical_fwhm_nm)]
        if self.ndim == 3 and not self.estimated:  # nor does a length that is only a guess
            found.append(limits.coarse_planes(self.fwhm[0], self.z_step_nm))
        return [warning for warning in found if warning]

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.profile.reach)

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """Full width at half maximum along each axis, in pixels. In z it follows any lean."""
        return fwhm_of(self.profile)

    @cached_property
    def radius(self) -> tuple[int, ...]:
        """How many whole pixels the PSF reaches from its centre, along each axis."""
        return tuple(math.ceil(reach) for reach in self.profile.reach)

    def sample(self, *axes: Floats) -> Floats:
        """Return the share of a point's light in each pixel, on the grid of these 1-D offsets."""
        shares = self.profile(*np.ix_(*axes)) / self._integral
        return np.maximum(shares, 0) if self.ndim > 1 else shares  # a spline overshoots

    @cached_property
    def kernel(self) -> Floats:
        """The PSF at whole-pixel offsets within `radius`, summing to 1."""
        limits.check_kernel(self.radius, self.fwhm)
        values = self.sample(*(np.arange(-r, r + 1.0) for r in self.radius))
        return np.asarray(values / values.sum())

    @property
    def focus_share(self) -> float:
        """The share of `kernel` that lies in its plane of focus; 1 unless it is 3-D."""
        return self.share_within(1)

    def share_within(self, planes: int) -> float:
        """Return the share of `kernel` in so many planes around its focus; 1 unless it is 3-D."""
        if self.ndim != 3:
            return 1.0
        away = abs(np.arange(-self.radius[0], self.radius[0] + 1))
        return float(self._plane_shares @ np.clip((planes + 1) / 2 - away, 0, 1))

    @cached_property
    def _plane_shares(self) -> Floats:
        steps = np.maximum(np.floor_divide((0, *self.fwhm[1:]), _SAMPLES_PER_FWHM), 1)
        light = self.sample(*self._axes(steps)).sum(axis=(1, 2))
        return np.asarray(light / light.sum())

    @cached_property
    def residual_autocorrelation(self) -> Floats:
        """The paper's G, with zero offset in the middle.

        Without beads, g is taken to be the change that a slightly wrong width makes.
        """
        g = self.residual
        if g is None:
            wider = self.profile(*(offsets / 1.01 for offsets in _whole_offsets(self.radius)))
            g = wider / wider.sum() - self.kernel
            g *= self.error * np.linalg.norm(self.kernel) / np.linalg.norm(g)
        return np.asarray(scipy.signal.correlate(g, g))

    @cached_property
    def _optical_fwhm_nm(self) -> float | None:
        """The lateral width without what the pixel adds."""
        if not self.pixel_size_nm or self.ndim == 1:
            return None
        if self.estimated and min(self.fwhm[-2:]) < limits.NO_GAIN_FWHM:
            return None  # the image shows only that they are finer than its pixels
        width = self.pixel_size_nm * math.sqrt(min(self.fwhm[-2:]) ** 2 - limits.PIXEL_FWHM**2)
        if isinstance(self.profile, Diffraction):
            return min(width, self.profile.airy_fwhm_nm)
        return width

    @cached_property
    def _integral(self) -> float:
        table = self.profile.table if isinstance(self.profile, Diffraction | Airy) else self.profile
        if isinstance(table, Sampled):
            return float(table.values.sum()) * math.prod(table.steps)
        steps = np.maximum(np.floor_divide(self.fwhm, _SAMPLES_PER_FWHM), 0.5)
        return float(self.profile(*np.ix_(*self._axes(steps))).sum() * steps.prod())

    def _axes(self, steps: Floats) -> list[Floats]:
        """Return offsets that are these steps apart, from 0 to the radius either way."""
        counts = np.ceil(self.radius / steps)
        return [step * np.arange(-n, n + 1) for step, n in zip(steps, counts, strict=True)]


def calculate_psf(
    optics: Optics,
    pixel_size_nm: float,
    z_step_nm: float | None = None,
    *,
    model: Theory = "vectorial",
    from_file: bool = False,
) -> PSF:
    """Calculate the PSF of these optics, in 3-D if there is a z step.

    Its `origin` tells what was stated, by the file if `from_file`, from what was assumed.
    """
    size = checks.pixel_size(pixel_size_nm)
    step = None if z_step_nm is None else check_z_step(z_step_nm, 3)
    voxel = (size, size) if step is None else (step, size, size)
    profile, assumed = diffraction_of(optics, voxel, model)
    origin = "calculated from the file's optics: " if from_file else "calculated for "
    origin += describe(optics, profile) + f" (assumed: {', '.join(assumed)})" * bool(assumed)
    doubts = (_UNKNOWN_MODALITY,) if step and optics.modality is None else ()
    shift = profile.focal_shift if step else 1.0
    return PSF(profile, OPTICS_ERROR, None, size, origin, step, doubts, None, Basis.OPTICS, shift)


def _whole_offsets(radius: Sequence[int]) -> tuple[Floats, ...]:
    return np.ix_(*(np.arange(-r, r + 1.0) for r in radius))


def _scale(name: str, own: float | None, wanted: float | None) -> float:
    """Return how many pixels of the size `wanted` make one of the PSF's `own`."""
    if wanted is None:
        return 1.0
    if own is None:
        raise SupposeError(
            f"The PSF's own {name} is not known, so it cannot be rescaled to {wanted:g} nm. "
            "Give it when you make the PSF."
        )
    return 1.0 if math.isclose(own, wanted, rel_tol=_SAME_PIXEL) else own / wanted
