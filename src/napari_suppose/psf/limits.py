"""How wide a PSF may be, and what to say when the camera samples it too coarsely."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError

MIN_FWHM = 1.0
MAX_FWHM = 64.0
MAX_REACH = 8 * MAX_FWHM
MAX_KERNEL = 3 * 10**7
"""In voxels. The fit holds several arrays of this size."""
COARSE_FWHM = 2.0
"""Below this many pixels, the image misses detail that the optics pass."""
COARSE_PLANES = 1.5
"""Likewise along z, where a widefield stack holds all that there is at 1.8 planes to the FWHM."""
PIXEL_FWHM = math.sqrt(8 * math.log(2) / 12)
"""What a pixel's own width adds to a PSF's, in quadrature."""
NO_GAIN_FWHM = 1.3
"""Below this, the pixel blurs about as much as the optics do."""


class TooFewPlanes(SupposeError):
    """The planes lie further apart than the PSF is long."""


def check_widths(widths: Sequence[float] | Floats) -> None:
    """Refuse widths past the limits. Of three, the first is along z."""
    if len(widths) == 3 and 0 < widths[0] < MIN_FWHM:
        raise TooFewPlanes(
            f"The z step is too coarse for 3-D: the PSF is only {widths[0]:.2g} planes long, so "
            "the planes share little light. Deconvolve plane by plane, or check the z step."
        )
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


def check_kernel(radius: Sequence[int], fwhm: Sequence[float]) -> None:
    """Refuse a PSF that spreads over more voxels than memory can be expected to hold."""
    if (voxels := math.prod(2 * r + 1 for r in radius)) > MAX_KERNEL:
        widths = " × ".join(f"{width:.3g}" for width in fwhm)
        raise SupposeError(
            f"A PSF with a fwhm of {widths} voxels spreads over {voxels:,} of them, but the limit "
            f"is {MAX_KERNEL:,}. Check the pixel size and the z step, or bin the stack."
        )


def check_ndim(ndim: object) -> int:
    """Check the number of axes that is asked of a measured PSF, and return it. None means 2."""
    if ndim is not None and not (isinstance(ndim, Integral) and ndim in (2, 3)):
        raise SupposeError(f"ndim is {checks.shown(ndim)}. Give 2 for a plane or 3 for a volume.")
    return 3 if ndim == 3 else 2


def check_z_step(value: object, ndim: int) -> float:
    """Check a z step in nanometres for a PSF of `ndim` axes, and return it."""
    advice = "Give the distance between the planes in nanometres, such as 200."
    if (step := checks.number("z_step_nm", value, advice)) <= 0:
        raise SupposeError(f"z_step_nm is {step:g}, but it must be above 0. {advice}")
    if ndim != 3:
        raise SupposeError(f"z_step_nm is given, but the PSF is {ndim}-D. Give ndim=3 as well.")
    return step


def coarse_pixels(fwhm: float, optical_fwhm_nm: float | None) -> str | None:
    """Return a warning if a PSF of `fwhm` pixels is undersampled, with the pixel that would do."""
    if fwhm >= COARSE_FWHM:
        return None
    gain = "no detail" if fwhm < NO_GAIN_FWHM else "little detail"
    advice = "Use more magnification or less binning"
    if optical_fwhm_nm:
        advice += f": pixels of {math.floor(optical_fwhm_nm / COARSE_FWHM)} nm or less would do"
    return (
        f"The sampling is too coarse: the PSF is only {fwhm:.2f} pixels wide, so {gain} can be "
        f"won back. {advice}."
    )


def coarse_planes(fwhm: float, z_step_nm: float | None) -> str | None:
    """Return a warning if a PSF that is `fwhm` planes long is undersampled along z."""
    if fwhm >= COARSE_PLANES:
        return None
    step = f"steps of {math.floor(fwhm * z_step_nm / 2)} nm or less" if z_step_nm else "finer steps"
    return (
        f"The z step is too coarse: the PSF is only {fwhm:.2f} planes long, so little is gained "
        f"along z. Deconvolve plane by plane, or take the stack with {step}."
    )
