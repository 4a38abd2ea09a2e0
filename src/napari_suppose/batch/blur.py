"""From what a user says of the microscope's blur, or leaves unsaid, to a PSF for one channel."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeAlias

from napari_suppose.errors import SupposeError
from napari_suppose.io.lazy import Subarray
from napari_suppose.psf.automatic import adapted, choose_psf
from napari_suppose.psf.limits import TooFewPlanes
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import MODALITIES, Optics

PLANE_BY_PLANE = "Leave out --3d to deconvolve plane by plane."


@dataclass(frozen=True)
class Width:
    fwhm_nm: float


Blur: TypeAlias = PSF | Optics | Width | None
"""None leaves it to the file's optics, or else to the specimen."""


@dataclass(frozen=True)
class Sampling:
    shape: tuple[int, ...]
    """Of a plane."""
    pixel_size_nm: float | None
    z_step_nm: float | None = None
    """Given only for a fit in 3-D."""


class AutomaticPSF:
    """Chosen when it is first needed: that reads pixels, which a finished image can do without."""

    def __init__(self, candidates: Sequence[Subarray], optics: Optics, sampling: Sampling) -> None:
        self._candidates, self._optics, self._sampling = candidates, optics, sampling
        self._lock = threading.Lock()
        self._chosen: PSF | SupposeError | None = None

    def __repr__(self) -> str:
        """All that decides the choice, beside the pixels."""
        return f"automatic {self._optics} {self._sampling}"

    def get(self) -> PSF:
        with self._lock:
            chosen = self._chosen = self._chosen or self._choose()
        if isinstance(chosen, SupposeError):
            raise chosen
        return chosen

    def forget(self) -> None:
        self._chosen = None

    def _choose(self) -> PSF | SupposeError:
        """On the first of the candidates that shows anything."""
        refusals = []
        for pixels in self._candidates:
            size, step = self._sampling.pixel_size_nm, self._sampling.z_step_nm
            try:
                return choose_psf(pixels, self._optics, size, step)
            except TooFewPlanes as error:
                return _too_coarse(error)
            except SupposeError as error:
                refusals.append(error)
        return refusals[0]


def overridden(optics: Optics, given: Optics) -> Optics:
    """With each field of `given` that is not None."""
    values = {field.name: getattr(given, field.name) for field in fields(given)}
    return replace(optics, **{name: value for name, value in values.items() if value is not None})


def given_psf(blur: PSF | Optics | Width, sampling: Sampling, notes: list[str]) -> PSF:
    """In the image's pixels. What the user should know of it is added to `notes`."""
    try:
        if isinstance(blur, PSF):
            return _adapted(blur, sampling, notes)
        if sampling.pixel_size_nm is None:
            raise SupposeError(
                "The file does not give its pixel size, which a PSF in nanometres needs. Give it "
                "with --pixel-size, or give the PSF's width with --fwhm-px."
            )
        if isinstance(blur, Optics):
            return _calculated(blur, sampling.pixel_size_nm, sampling.z_step_nm)
        width = blur.fwhm_nm / sampling.pixel_size_nm
        return _adapted(PSF.gaussian(width, pixel_size_nm=sampling.pixel_size_nm), sampling, notes)
    except TooFewPlanes as error:
        raise _too_coarse(error) from None


def _calculated(optics: Optics, pixel_size_nm: float, z_step_nm: float | None) -> PSF:
    assert optics.na is not None
    assert optics.wavelength_nm is not None
    if z_step_nm and optics.modality not in MODALITIES:
        raise SupposeError(
            "In 3-D, widefield and confocal microscopes blur very differently, and the file does "
            "not say which this is. Add --modality widefield or --modality confocal."
        )
    return PSF.from_optics(
        optics.na,
        optics.wavelength_nm,
        pixel_size_nm,
        z_step_nm=z_step_nm,
        immersion_index=optics.immersion_index,
        modality=optics.modality or "widefield",
        pinhole_au=optics.pinhole_au or 1.0,
    )


def _adapted(given: PSF, sampling: Sampling, notes: list[str]) -> PSF:
    size, step = sampling.pixel_size_nm, sampling.z_step_nm
    if step and given.ndim != 3:
        raise SupposeError(
            "The PSF is 2-D, but --3d needs its length along z too. Give a 3-D one with --psf, or "
            f"the optics with --na and --wavelength. {PLANE_BY_PLANE}"
        )
    psf = adapted(given, sampling.shape, size, step)
    was, now = (
        " × ".join(f"{nm:.4g}" for nm in (each.pixel_size_nm, step and each.z_step_nm) if nm)
        for each in (given, psf)
    )
    if was != now:
        notes.append(f"The PSF was rescaled from pixels of {was} nm to the image's {now} nm.")
    if given.pixel_size_nm and not size:
        notes.append(
            "The image's pixel size is unknown, so the PSF is used as it is and results are in "
            f"pixels. If its pixels are {given.pixel_size_nm:.4g} nm too, add --pixel-size."
        )
    return psf


def _too_coarse(error: TooFewPlanes) -> SupposeError:
    return SupposeError(f"{error} {PLANE_BY_PLANE}")
