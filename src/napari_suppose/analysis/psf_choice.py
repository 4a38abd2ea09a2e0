"""Choosing the PSF of one channel, from what the user says of it or leaves unsaid."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from napari_suppose.arrays import Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.io.image import Image
from napari_suppose.psf.automatic import adapted, choose_psf
from napari_suppose.psf.model import PSF, calculate_psf
from napari_suppose.psf.optics import MODALITIES, Optics
from napari_suppose.psf.refine import refine_psf


class NeedsPixelSize(SupposeError):
    """A PSF is given in nanometres, for an image that is not calibrated."""


class NeedsModality(SupposeError):
    """A 3-D PSF is to be calculated for an unknown kind of microscope."""


class Cancelled(SupposeError):
    """The user stopped the work while a PSF was being refined."""


@dataclass(frozen=True)
class Width:
    """A Gaussian PSF, given by its width."""

    fwhm_nm: float


GivenPSF: TypeAlias = PSF | Optics | Width | None
"""What a user says of the PSF. None leaves it to the file's optics, or else to the specimen."""


@dataclass(frozen=True)
class PSFChoice:
    """Everything that decides a channel's PSF, apart from its pixels."""

    given: GivenPSF = None
    optics: Optics = field(default_factory=Optics)
    """The channel's own. With none known, the PSF is estimated from the specimen."""
    plane_shape: tuple[int, ...] = ()
    pixel_size_nm: float | None = None
    z_step_nm: float | None = None
    """Given only for a fit in 3-D."""
    refine: bool = True
    """Whether a 3-D PSF is refined on the stack itself."""


class ChannelPSF:
    """The one PSF that all the regions and frames of a channel share.

    It is worked out when it is first needed, because that reads pixels. Any thread may ask.
    """

    def __init__(
        self, choice: PSFChoice, samples: Sequence[Sliceable], known: PSF | None = None
    ) -> None:
        """`samples` are planes or stacks to measure on. A `known` PSF is taken as the answer."""
        self.choice, self.psf = choice, known
        self.error: SupposeError | None = None
        self.notes: list[str] = []
        """What the user should know about how a given PSF was adapted."""
        self._samples, self._lock = samples, threading.Lock()

    @property
    def is_ready(self) -> bool:
        """Whether `get` answers at once."""
        return self.psf is not None or self.error is not None

    def get(self, cancel: threading.Event | None = None) -> PSF:
        """Return the PSF, or raise the reason why there is none.

        If `cancel` stops its refinement, `Cancelled` is raised, and the next call starts again.
        """
        with self._lock:
            if not self.is_ready:
                try:
                    self.psf = self._refined(self._choose(), cancel)
                except Cancelled:
                    raise
                except SupposeError as error:
                    self.error = error
        if self.psf is None:
            assert self.error is not None
            raise self.error
        return self.psf

    def _refined(self, psf: PSF, cancel: threading.Event | None) -> PSF:
        for stack in self._samples if psf.ndim == 3 and self.choice.refine else ():
            with suppress(SupposeError):  # one damaged file must not fail those that share its PSF
                psf = refine_psf(stack, psf, cancel=cancel)
                break
        if cancel is not None and cancel.is_set():
            raise Cancelled("Stopped while the PSF was being refined.")
        return psf

    def _choose(self) -> PSF:
        choice = self.choice
        if choice.given is not None:
            return _given_psf(choice.given, choice, self.notes)
        return choose_psf(
            list(self._samples), choice.optics, choice.pixel_size_nm, choice.z_step_nm
        )


def samples_of(image: Image, channel: int) -> list[Sliceable]:
    """Return the middle, first and last frame that a channel has, each with all its slices."""
    sizes = [
        n for n, axis in zip(image.stack_shape, image.stack_letters, strict=True) if axis != "Z"
    ]
    taken = frames = list(np.ndindex(*sizes))
    if image.missing.any():
        taken = [frame for frame in frames if not image.is_missing(frame, channel)] or frames
    part = image.volume if "Z" in image.axes else image.plane
    spread = dict.fromkeys(taken[at] for at in (len(taken) // 2, 0, -1))
    return [part(frame, channel) for frame in spread]


def _given_psf(given: PSF | Optics | Width, choice: PSFChoice, notes: list[str]) -> PSF:
    if isinstance(given, PSF):
        return _adapted(given, choice, notes)
    if (size := choice.pixel_size_nm) is None:
        raise NeedsPixelSize("The pixel size is unknown, and a PSF in nanometres needs it.")
    if isinstance(given, Width):
        return _adapted(PSF.gaussian(given.fwhm_nm / size, pixel_size_nm=size), choice, notes)
    if choice.z_step_nm and given.modality not in MODALITIES:
        raise NeedsModality(
            "In 3-D, widefield and confocal microscopes blur very differently, and the file does "
            "not say which this is."
        )
    return calculate_psf(given, size, choice.z_step_nm)


def _adapted(given: PSF, choice: PSFChoice, notes: list[str]) -> PSF:
    size, step = choice.pixel_size_nm, choice.z_step_nm
    psf = adapted(given, choice.plane_shape, size, step)
    was, now = (
        " × ".join(f"{nm:.4g}" for nm in (each.pixel_size_nm, step and each.z_step_nm) if nm)
        for each in (given, psf)
    )
    if was != now:
        notes.append(f"The PSF was rescaled from pixels of {was} nm to the image's {now} nm.")
    if given.pixel_size_nm and not size:
        notes.append(
            f"The PSF is for pixels of {given.pixel_size_nm:.4g} nm, and the image's pixel size is "
            "unknown. So the PSF is used as it is, and results are in pixels."
        )
    if step:  # lengths along z are read from the PSF, so one given in voxels takes the stack's
        return replace(
            psf, pixel_size_nm=psf.pixel_size_nm or size, z_step_nm=psf.z_step_nm or step
        )
    return psf
