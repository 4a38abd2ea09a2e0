"""What is known about the microscope that took one channel."""

from __future__ import annotations

from dataclasses import dataclass

from napari_suppose import checks
from napari_suppose.errors import SupposeError
from napari_suppose.psf.diffraction import Diffraction
from napari_suppose.psf.limits import MAX_FWHM

MODALITIES = ("widefield", "confocal")
DEPTH_NM = 5000.0
"""The depth that is assumed in a sample of another index: the middle of a cultured cell."""
_MAX_DEPTH_NM = 50_000
_FINEST_SPOT = 0.1  # in pixels: a narrower one is taken for a mistake in the pixel size
_INDICES = "Air has an index of 1, water 1.33, glycerol 1.47 and oil 1.52."


@dataclass(frozen=True)
class Optics:
    """The objective and the light of one channel. Each field is None where the file is silent."""

    na: float | None = None
    """The objective's numerical aperture."""
    wavelength_nm: float | None = None
    """That of the emitted light; of a detection band, its middle."""
    immersion_index: float | None = None
    """The refractive index of the immersion medium."""
    modality: str | None = None
    """Either "widefield", "confocal", or the name of another kind, such as "brightfield"."""
    pinhole_au: float | None = None
    """The diameter of a confocal pinhole, in Airy units."""


def diffraction_of(
    optics: Optics, voxel_nm: tuple[float, ...], sample_index: float | None, depth_nm: float
) -> Diffraction:
    """The pattern of these optics, once each number is found to be one that a microscope has."""
    na = checks.between("na", optics.na, 0.01, 1.7, "Give the numerical aperture on the objective.")
    wavelength = checks.between(
        "wavelength_nm", optics.wavelength_nm, 200, 2000, "Give it in nanometres, such as 520."
    )
    if optics.modality not in MODALITIES:
        raise SupposeError(
            f'modality is {checks.shown(optics.modality)}. Give "widefield" or "confocal".'
        )
    pinhole = None
    if optics.modality == "confocal":
        advice = "Give its diameter in Airy units, such as 1."
        pinhole = checks.between("pinhole_au", optics.pinhole_au, 0, 1000, advice)
    immersion = usual_immersion(na) if optics.immersion_index is None else optics.immersion_index
    immersion = checks.between("immersion_index", immersion, 1, 2, _INDICES)
    if na >= immersion:
        raise SupposeError(
            f"na is {na:g}, but it must be under the immersion_index, {immersion:g}. {_INDICES}"
        )
    sample = immersion if sample_index is None else sample_index
    sample = checks.between("sample_index", sample, 1, 2, _INDICES)
    advice = "Give the distance from the coverslip in nanometres, such as 5000."
    depth = checks.between("depth_nm", depth_nm, 0, _MAX_DEPTH_NM, advice)
    profile = Diffraction(
        na, wavelength, voxel_nm, immersion, sample, depth * (sample != immersion), pinhole
    )
    _check_sampling(profile)
    return profile


def checked(profile: Diffraction) -> Diffraction:
    """A profile that was read from a file, once it has passed the same checks."""
    if len(profile.voxel_nm) not in (2, 3) or min(profile.voxel_nm) <= 0:
        raise SupposeError(f"voxel_nm is {profile.voxel_nm}. Give two or three sizes above 0.")
    modality = "widefield" if profile.pinhole_au is None else "confocal"
    optics = Optics(
        profile.na, profile.wavelength_nm, profile.immersion_index, modality, profile.pinhole_au
    )
    return diffraction_of(optics, profile.voxel_nm, profile.sample_index, profile.depth_nm)


def usual_immersion(na: float) -> float:
    """The index of what objectives of this aperture are mostly used in: air, water or oil."""
    return 1.0 if na <= 0.95 else 1.333 if na < 1.25 else 1.518 if na < 1.51 else 1.78


def describe(profile: Diffraction) -> str:
    """Words that follow "calculated for"."""
    text = f"NA {profile.na:g} and light of {profile.wavelength_nm:g} nm"
    if profile.pinhole_au is not None:
        text += f", confocal with a pinhole of {profile.pinhole_au:.2g} AU"
    if len(profile.voxel_nm) == 3 or profile.depth_nm:
        text += f", with immersion of index {profile.immersion_index:.4g}"
    if profile.sample_index != profile.immersion_index:
        text += f", {profile.depth_nm / 1000:g} µm deep in an index of {profile.sample_index:.4g}"
    return text


def _check_sampling(profile: Diffraction) -> None:
    width_nm, size = profile.airy_fwhm_nm, max(profile.voxel_nm[-2:])
    if not _FINEST_SPOT <= width_nm / size <= MAX_FWHM:
        raise SupposeError(
            f"These optics blur by {width_nm:.0f} nm, which is {width_nm / size:.3g} pixels of "
            f"{size:g} nm, but it must be between {_FINEST_SPOT:g} and {MAX_FWHM:g}. Give the "
            "pixel size in nanometres: the camera's pixel over the magnification."
        )
    length_nm, step = profile.axial_fwhm_nm, profile.voxel_nm[0]
    if len(profile.voxel_nm) == 3 and length_nm / step > MAX_FWHM:
        raise SupposeError(
            f"These optics blur by {length_nm:.0f} nm along z, which is {length_nm / step:.3g} "
            f"steps of {step:g} nm, but the limit is {MAX_FWHM:g}. Give the z step in nanometres."
        )
