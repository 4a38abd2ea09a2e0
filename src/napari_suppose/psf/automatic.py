"""The best PSF that can be had for a channel without asking: beads, else optics, else specimen."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_suppose.errors import SupposeError
from napari_suppose.psf.diffraction import AIRY_FWHM, Airy
from napari_suppose.psf.frame import as_arrays
from napari_suppose.psf.from_specimen import estimate_width
from napari_suppose.psf.limits import PIXEL_FWHM, TooFewPlanes
from napari_suppose.psf.model import PSF, calculate_psf
from napari_suppose.psf.optics import Optics

_BLURRIER = 1.3  # times the optics' width: good microscopes come within about a fifth of it
_USUAL_WAVELENGTH_NM = 520.0
_APERTURES = (0.1, 1.45)
_WAVELENGTHS_NM = (420.0, 2000.0)  # from DAPI's emission on


def choose_psf(
    pixels: Any,
    optics: Optics | None,
    pixel_size_nm: float | None,
    z_step_nm: float | None = None,
    measured: PSF | None = None,
) -> PSF:
    """Choose the PSF for one channel: the user's own, else the optics', else the specimen's.

    `pixels` is an image or a volume, or a list of those that are to share one PSF. The PSF is 3-D
    for volumes, if `z_step_nm` is given. `measured` is the user's own PSF, which is only brought
    to these voxels.
    """
    shape = as_arrays(pixels, "image")[0].shape
    step = z_step_nm if len(shape) == 3 else None
    if measured is not None:
        return adapted(measured, shape, pixel_size_nm, step)
    optics = optics or Optics()
    doubts: tuple[str, ...] = ()
    if optics.suffices and pixel_size_nm:
        try:
            psf = _calculated(optics, pixel_size_nm, step)
        except TooFewPlanes:
            raise
        except SupposeError as error:
            doubts = (f"The file's optics were not used. {error}",)
        else:
            return replace(psf, doubts=psf.doubts + _blurrier_than(psf, pixels))
    psf = PSF.from_specimen(pixels, pixel_size_nm=pixel_size_nm)
    psf = psf if step is None else _deepened(psf, optics, step)
    return replace(psf, doubts=doubts + psf.doubts)


def _blurrier_than(psf: PSF, pixels: Any) -> tuple[str, ...]:
    """Return a warning if the image is clearly blurrier than a PSF from the optics promises."""
    try:
        seen = estimate_width(pixels)
    except SupposeError:
        return ()
    promised = float(np.mean(psf.fwhm[-2:]))
    if math.hypot(seen.least, PIXEL_FWHM) <= _BLURRIER * promised:
        return ()
    return (
        f"The image is about {math.hypot(seen.fwhm, PIXEL_FWHM) / promised:.1f} times as blurred "
        "as its optics promise, unless the specimen has no fine detail. The result will be soft. "
        "Check the focus, the immersion and the pixel size, or measure the PSF on beads.",
    )


def adapted(
    psf: PSF, shape: tuple[int, ...], pixel_size_nm: float | None, step: float | None
) -> PSF:
    """Bring a user's PSF to an image of this shape and voxel. With a `step`, it stays 3-D."""
    if step is not None and psf.ndim != 3:
        raise SupposeError(
            "The PSF is 2-D, but a stack in 3-D needs a 3-D one. Measure it on a z-stack of beads "
            "in 3-D, or deconvolve plane by plane."
        )
    psf = psf.in_focus if step is None else psf
    psf = psf.rescaled(
        pixel_size_nm if psf.pixel_size_nm else None, step if psf.z_step_nm else None
    )
    if step is not None and psf.z_step_nm is None:
        doubt = "The PSF's own z step is not known, so it was taken to be this stack's."
        return replace(psf, doubts=(*psf.doubts, doubt))
    if psf.variation and not np.allclose(psf.variation.shape, shape[-2:], rtol=0.01):
        doubt = (
            "The PSF varies over a field of another size than this image, so the image cannot be "
            "placed in it, and the PSF of the field's middle was used. Image the beads with the "
            "same part of the camera."
        )
        return replace(psf, variation=None, doubts=(*psf.doubts, doubt))
    return psf


def _calculated(optics: Optics, pixel_size_nm: float, step: float | None) -> PSF:
    # Files often keep the index of air for an objective that is used in oil.
    if (optics.immersion_index or 0) <= (optics.na or 0):
        optics = replace(optics, immersion_index=None)
    return calculate_psf(optics, pixel_size_nm, step, from_file=True)


def _deepened(flat: PSF, optics: Optics, step: float) -> PSF:
    """Return the 3-D PSF of an objective that would give the width that was found in the plane."""
    assert isinstance(flat.profile, Airy)
    if not flat.pixel_size_nm:
        raise SupposeError(
            "A 3-D PSF needs the pixel size as well as the z step. Give it, or deconvolve plane "
            "by plane."
        )
    wavelength_over_na = flat.profile.fwhm[-1] * flat.pixel_size_nm / AIRY_FWHM
    na = optics.na or (optics.wavelength_nm or _USUAL_WAVELENGTH_NM) / wavelength_over_na
    na = float(np.clip(na, *_APERTURES))
    wavelength = float(np.clip(wavelength_over_na * na, *_WAVELENGTHS_NM))
    # A noisy stack can look sharper than light allows. It keeps that width, but not the length.
    narrowing = max(wavelength / (wavelength_over_na * na), 1.0)
    modality = optics.modality if optics.modality in (None, "widefield") else "confocal"
    like = Optics(na, wavelength, optics.immersion_index, modality, optics.pinhole_au)
    psf = _calculated(like, narrowing * flat.pixel_size_nm, step)
    doubt = (
        "The PSF's length along z was inferred from its width, and is only a guess. Give the NA "
        "and the wavelength, or measure it on a z-stack of beads."
    )
    doubts = (*flat.doubts, doubt, *psf.doubts)
    return replace(flat, profile=psf.profile, z_step_nm=step, doubts=doubts)
