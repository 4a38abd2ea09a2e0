"""A PSF as readable JSON."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import tifffile
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath, atomic_write, write_text
from napari_suppose.io.saved.documents import Document, parse, reading
from napari_suppose.psf.diffraction import Airy, Diffraction
from napari_suppose.psf.field import Variation
from napari_suppose.psf.limits import MAX_FWHM
from napari_suppose.psf.model import PSF, Basis
from napari_suppose.psf.optics import checked
from napari_suppose.psf.profiles import (
    Gaussian,
    GaussianHalo,
    Profile,
    Ringed,
    Sampled,
    SpectralLine,
)

FORMAT = "napari-suppose PSF"
VERSION = 3
MAX_BYTES = 64 * 2**20
_MAX_AXES = 3


class TableDocument(Document):
    """An array, row after row."""

    shape: tuple[PositiveInt, ...] = Field(min_length=1, max_length=_MAX_AXES)
    values: list[float]

    @classmethod
    def of(cls, array: Floats) -> TableDocument:
        return cls(shape=array.shape, values=array.ravel().tolist())

    def array(self) -> Floats:
        return np.array(self.values).reshape(self.shape)


class SampledDocument(Document):
    kind: Literal["sampled"] = "sampled"
    spacing: PositiveFloat | tuple[PositiveFloat, ...]
    lean: tuple[float, float] = (0.0, 0.0)
    table: TableDocument

    @classmethod
    def of(cls, profile: Sampled) -> SampledDocument:
        return cls(
            spacing=profile.spacing, lean=profile.lean, table=TableDocument.of(profile.values)
        )

    def sampled(self) -> Sampled:
        if any(self.lean) and len(self.table.shape) != _MAX_AXES:
            raise SupposeError("its profile leans, but is not 3-D")
        return Sampled(self.table.array(), self.spacing, self.lean)


class RingedDocument(Document):
    kind: Literal["ringed"] = "ringed"
    published: GaussianHalo
    rings: SampledDocument


_Plain = Gaussian | GaussianHalo | SpectralLine | Diffraction | Airy
_Saved = _Plain | SampledDocument | RingedDocument


class PSFDocument(Document):
    """A PSF, in a file of its own or in an analysis."""

    basis: Basis
    origin: str = "typed in"
    pixel_size_nm: PositiveFloat | None = None
    z_step_nm: PositiveFloat | None = None
    focal_shift: float = Field(1.0, ge=0.2, le=5)
    error: float
    doubts: tuple[str, ...] = ()
    unsure: bool = False
    refinement: str = ""
    profile: Annotated[_Saved, Field(discriminator="kind")]
    variation: Variation | None = None
    residual: TableDocument | None = None

    @model_validator(mode="before")
    @classmethod
    def _migrated(cls, content: Any) -> Any:
        """Migrate here, as PSFs lie in files of their own, in analyses and in the dock's state."""
        is_old = isinstance(content, dict) and "basis" not in content
        return _from_2_to_3(content) if is_old else content

    @classmethod
    def of(cls, psf: PSF) -> PSFDocument:
        return cls(
            basis=psf.basis,
            focal_shift=psf.focal_shift,
            origin=psf.origin,
            pixel_size_nm=psf.pixel_size_nm,
            z_step_nm=psf.z_step_nm,
            error=psf.error,
            doubts=psf.doubts,
            unsure=psf.unsure,
            refinement=psf.refinement,
            profile=_saved(psf.profile),
            variation=psf.variation,
            residual=None if psf.residual is None else TableDocument.of(psf.residual),
        )

    def psf(self) -> PSF:
        profile = _profile(self.profile)
        residual = None if self.residual is None else self.residual.array()
        reach = profile.reach
        if not 1 <= len(reach) <= _MAX_AXES:
            raise SupposeError(f"its profile has {len(reach)} axes")
        if residual is not None and residual.ndim != len(reach):
            raise SupposeError("its residual and its profile differ in their number of axes")
        if self.variation is not None and not self.variation.is_valid:
            raise SupposeError("its variation over the field is impossible")
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            centre = profile(*np.zeros((len(reach), 1)))[0]
            if not 0 < centre < math.inf:
                raise SupposeError("its profile has no light at the centre")
            plain: dict[str, Any] = dict(self) | {"profile": profile, "residual": residual}
            return PSF(**plain)


def _from_2_to_3(old: dict[str, Any]) -> dict[str, Any]:
    """Add what versions 1 and 2 said only in words, and the fixed laser that they assumed.

    They knew only scalar theory, which is what a profile without a `model` follows.
    """
    openings = {
        "measured on": "beads",
        "calculated": "optics",
        "estimated from the image itself": "specimen",
        "taken from an image": "image",
    }
    origin, profile = str(old.get("origin")), old.get("profile", {})
    basis = next((name for words, name in openings.items() if origin.startswith(words)), "typed")
    match profile:
        case {"pinhole_au": float() | int(), "wavelength_nm": float() | int() as emission}:
            profile = profile | {"excitation_nm": 0.94 * emission}
    unsure = "The image cannot tell how wide the PSF is" in str(old.get("doubts"))
    return old | {"basis": basis, "profile": profile, "unsure": unsure}


def _saved(profile: Profile) -> _Saved:
    if isinstance(profile, Ringed):
        return RingedDocument(published=profile.published, rings=SampledDocument.of(profile.rings))
    return SampledDocument.of(profile) if isinstance(profile, Sampled) else profile


def _profile(saved: _Saved) -> Profile:
    if isinstance(saved, RingedDocument):
        return Ringed.of(saved.published, saved.rings.sampled())
    if isinstance(saved, SampledDocument):
        return saved.sampled()
    if isinstance(saved, Diffraction):
        return checked(saved)
    if isinstance(saved, Airy) and not 0.1 <= min(saved.fwhm) <= max(saved.fwhm) <= MAX_FWHM:
        raise SupposeError(f"its profile has a fwhm of {list(saved.fwhm)} pixels")
    return saved


class _File(Document):
    format: str
    version: PositiveInt
    fwhm_px: tuple[float, ...] = ()
    """For whoever reads the file. It follows from the profile."""
    psf: PSFDocument


def save_psf(psf: PSF, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a PSF as JSON, of which `load_psf` gives back exactly the same one.

    Parameters
    ----------
    psf : PSF
    path : str or Path
        A name that ends in .tif or .tiff gets an image of the PSF instead, for other programs.
    overwrite : bool
        Whether a file that is there already may be replaced.

    Examples
    --------
    >>> save_psf(PSF.gaussian(3.5), "psf.json")
    """
    if Path(path).suffix.lower() in (".tif", ".tiff"):
        _save_image(psf, path, overwrite)
        return
    widths = tuple(round(width, 3) for width in psf.fwhm)
    file = _File(format=FORMAT, version=VERSION, fwhm_px=widths, psf=PSFDocument.of(psf))
    # One line for each list of numbers, so that a table does not bury the rest.
    text = re.sub(
        r"\[\n[-+.,e\d\s]+\]",
        lambda numbers: f"[{' '.join(numbers[0][1:-1].split())}]",
        file.model_dump_json(indent=2),
    )
    write_text(path, text + "\n", overwrite=overwrite)


def _save_image(psf: PSF, path: AnyPath, overwrite: bool) -> None:
    """Write the kernel as a TIFF, centred. A PSF that varies gives that of the field's middle."""
    if psf.ndim == 1:
        raise SupposeError(
            "A spectrum's response is no image. Save it with a name that ends in .json."
        )
    metadata: dict[str, object] = {"axes": "ZYX"[-psf.ndim :]}
    resolution = None
    if psf.pixel_size_nm:
        metadata["unit"], resolution = "micron", (1000 / psf.pixel_size_nm,) * 2
        if psf.z_step_nm:
            metadata["spacing"] = psf.z_step_nm / 1000
    kernel = psf.kernel.astype(np.float32)
    with atomic_write(path, overwrite=overwrite) as file:
        tifffile.imwrite(file, kernel, imagej=True, resolution=resolution, metadata=metadata)


def load_psf(path: AnyPath) -> PSF:
    """Read a PSF that `save_psf` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        A JSON file.

    Returns
    -------
    PSF

    Examples
    --------
    >>> psf = load_psf("psf.json")
    """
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
    """Return whether a file says that it is a saved PSF. It may still be damaged."""
    try:
        with Path(path).open("rb") as file:
            return FORMAT.encode() in file.read(2**20).replace(b"\0", b"")  # UTF-16 too
    except OSError:
        return False
