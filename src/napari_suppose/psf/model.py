"""The PSF: a profile, how far it can be trusted, and where it came from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.psf.profiles import FWHM_PER_SIGMA, Gaussian, Profile

TYPED_ERROR = 0.07
MIN_FWHM = 1.0
MAX_FWHM = 64.0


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
        if not 0 <= self.error < 1:
            raise SupposeError(
                f"error is {self.error}, but a PSF's relative error is at least 0 and under 1. "
                f"Use {TYPED_ERROR} for a typed-in width."
            )
        for width in self.fwhm:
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

    @classmethod
    def gaussian(
        cls, fwhm: float | Sequence[float], ndim: int = 2, error: float = TYPED_ERROR
    ) -> PSF:
        """A Gaussian of this full width at half maximum, in pixels: one number or one per axis."""
        widths = np.atleast_1d(np.asarray(fwhm, dtype=float))
        if len(widths) == 1:
            widths = np.repeat(widths, ndim)
        return cls(Gaussian(tuple(float(width) / FWHM_PER_SIGMA for width in widths)), error)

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
            wider = self.profile.stretched(1.01)(*np.ix_(*(np.arange(-r, r + 1.0) for r in self.radius)))
            g = wider / wider.sum() - self.kernel
            g *= self.error * np.linalg.norm(self.kernel) / np.linalg.norm(g)
        return np.asarray(signal.correlate(g, g))

    @cached_property
    def _integral(self) -> float:
        halves = np.ix_(*(np.arange(-r, r + 0.5, 0.5) for r in self.radius))
        return float(self.profile(*halves).sum()) / 2**self.ndim
