"""A PSF as readable JSON."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath, write_text
from napari_suppose.io.saved.documents import Document, parse, reading
from napari_suppose.psf.diffraction import Airy, Diffraction
from napari_suppose.psf.limits import MAX_FWHM
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import checked
from napari_suppose.psf.profiles import Gaussian, GaussianHalo, Sampled, SpectralLine

FORMAT = "napari-suppose PSF"
VERSION = 2
MAX_BYTES = 64 * 2**20
_MAX_AXES = 3


class Table(Document):
    """An array, row after row."""

    shape: tuple[PositiveInt, ...] = Field(min_length=1, max_length=_MAX_AXES)
    values: list[float]

    @classmethod
    def of(cls, array: Floats) -> Table:
        return cls(shape=array.shape, values=array.ravel().tolist())

    def array(self) -> Floats:
        return np.array(self.values).reshape(self.shape)


class SampledDocument(Document):
    kind: Literal["sampled"] = "sampled"
    spacing: PositiveFloat | tuple[PositiveFloat, ...]
    table: Table


class PSFDocument(Document):
    """A PSF, in a file of its own or in an analysis."""

    origin: str = "typed in"
    pixel_size_nm: PositiveFloat | None = None
    error: float
    profile: Annotated[
        Gaussian | GaussianHalo | SpectralLine | SampledDocument | Diffraction | Airy,
        Field(discriminator="kind"),
    ]
    residual: Table | None = None
    z_step_nm: PositiveFloat | None = None
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, psf: PSF) -> PSFDocument:
        profile = psf.profile
        return cls(
            origin=psf.origin,
            pixel_size_nm=psf.pixel_size_nm,
            error=psf.error,
            profile=SampledDocument(spacing=profile.spacing, table=Table.of(profile.values))
            if isinstance(profile, Sampled)
            else profile,
            residual=None if psf.residual is None else Table.of(psf.residual),
            z_step_nm=psf.z_step_nm,
            doubts=psf.doubts,
        )

    def psf(self) -> PSF:
        saved = self.profile
        profile = (
            Sampled(saved.table.array(), saved.spacing)
            if isinstance(saved, SampledDocument)
            else saved
        )
        if isinstance(profile, Diffraction):
            profile = checked(profile)
        if (
            isinstance(profile, Airy)
            and not 0.1 <= min(profile.fwhm) <= max(profile.fwhm) <= MAX_FWHM
        ):
            raise SupposeError(f"its profile has a fwhm of {list(profile.fwhm)} pixels")
        residual = None if self.residual is None else self.residual.array()
        reach = profile.reach
        if not 1 <= len(reach) <= _MAX_AXES:
            raise SupposeError(f"its profile has {len(reach)} axes")
        if residual is not None and residual.ndim != len(reach):
            raise SupposeError("its residual and its profile differ in their number of axes")
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            centre = profile(*np.zeros((len(reach), 1)))[0]
            if not 0 < centre < math.inf:
                raise SupposeError("its profile has no light at the centre")
            return PSF(
                profile,
                self.error,
                residual,
                self.pixel_size_nm,
                self.origin,
                self.z_step_nm,
                self.doubts,
            )


class _File(Document):
    format: str
    version: PositiveInt
    fwhm_px: tuple[float, ...] = ()
    """For whoever reads the file. It follows from the profile."""
    psf: PSFDocument


def save_psf(psf: PSF, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a PSF as JSON. `load_psf` gives back exactly the same one."""
    widths = tuple(round(width, 3) for width in psf.fwhm)
    file = _File(format=FORMAT, version=VERSION, fwhm_px=widths, psf=PSFDocument.of(psf))
    # One line for each list of numbers, so that a table does not bury the rest.
    text = re.sub(
        r"\[\n[-+.,e\d\s]+\]",
        lambda numbers: f"[{' '.join(numbers[0][1:-1].split())}]",
        file.model_dump_json(indent=2),
    )
    write_text(path, text + "\n", overwrite=overwrite)


def load_psf(path: AnyPath) -> PSF:
    """Read a PSF that `save_psf` wrote."""
    with reading(path):
        with Path(path).open("rb") as file:
            text = file.read(MAX_BYTES)
        if not text:
            raise SupposeError("it is empty")
        saved = parse(text, _File, FORMAT, VERSION, path)
        psf = saved.psf.psf()
    stated = saved.fwhm_px or psf.fwhm
    if len(stated) != psf.ndim or not np.allclose(stated, psf.fwhm, rtol=0.02):
        widths = ", ".join(f"{width:.3f}" for width in psf.fwhm)
        raise SupposeError(
            f"{path} gives fwhm_px as {list(stated)}, but its profile has [{widths}]. Only the "
            "profile sets the width: edit that, and delete the line with fwhm_px."
        )
    return psf


def is_psf_file(path: AnyPath) -> bool:
    """Whether a file says that it is a saved PSF. It may still be damaged."""
    try:
        with Path(path).open("rb") as file:
            return FORMAT.encode() in file.read(2**20).replace(b"\0", b"")  # UTF-16 too
    except OSError:
        return False
