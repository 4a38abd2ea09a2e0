"""What is known about the microscope that took one channel, and what is assumed for the rest."""

from __future__ import annotations

from dataclasses import astuple, dataclass, fields, replace
from typing import TYPE_CHECKING

from napari_suppose import checks
from napari_suppose.errors import SupposeError
from napari_suppose.psf.limits import MAX_FWHM

if TYPE_CHECKING:
    from napari_suppose.psf.diffraction import Diffraction
    from napari_suppose.psf.pupil import Theory

MODALITIES = ("widefield", "confocal", "two-photon")
"""The kinds of microscope whose PSF can be calculated."""
INDICES = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.46, "oil": 1.518}
"""The refractive indices of immersion media. Glycerol immersion is diluted with water."""
DEPTH_NM = 5000.0
"""The depth that is assumed in a sample of another index: the middle of a cultured cell."""
MAX_DEPTH_NM = 50_000
_ONE_PHOTON = 0.94  # a laser's usual wavelength over that of the emission, as 488 is to 520 nm
_TWO_PHOTON = 1.77  # likewise, as 920 is to 520 nm
_FINEST_SPOT = 0.1  # in pixels: a narrower one is taken for a mistake in the pixel size
_INDEX_ADVICE = "Air has an index of 1, water 1.33, glycerol immersion 1.46 and oil 1.52."


@dataclass(frozen=True)
class Optics:
    """The objective, the light and the sample of one channel. An unknown field is None."""

    na: float | None = None
    """The objective's numerical aperture."""
    wavelength_nm: float | None = None
    """The mean wavelength of the emitted light that is detected."""
    immersion_index: float | None = None
    """The refractive index of the immersion medium."""
    modality: str | None = None
    """One of `MODALITIES`, or the name of a kind that has no model, such as "brightfield"."""
    pinhole_au: float | None = None
    """The diameter of a confocal pinhole, in Airy units."""
    excitation_nm: float | None = None
    """The wavelength of the laser or lamp. It shapes a confocal or two-photon PSF."""
    sample_index: float | None = None
    """The refractive index of the medium that the specimen lies in."""
    depth_nm: float | None = None
    """The distance from the coverslip to the middle of the specimen."""

    @property
    def has_model(self) -> bool:
        """Whether the kind of microscope is unknown, or one whose PSF can be calculated."""
        return self.modality is None or self.modality in MODALITIES

    @property
    def suffices(self) -> bool:
        """Whether enough is known to calculate a PSF."""
        laser = self.excitation_nm if self.modality == "two-photon" else None
        return bool(self.has_model and self.na and (self.wavelength_nm or laser))

    def overridden(self, given: Optics) -> Optics:
        """Return these optics with each field of `given` that is not None."""
        values = {field.name: getattr(given, field.name) for field in fields(given)}
        return replace(self, **{name: value for name, value in values.items() if value is not None})


def diffraction_of(
    optics: Optics, voxel_nm: tuple[float, ...], model: Theory
) -> tuple[Diffraction, list[str]]:
    """Check the optics and fill in what they leave out. Return the pattern and the assumptions."""
    # Reading an image needs `Optics`, and should not wait half a second for scipy.
    from napari_suppose.psf.diffraction import Diffraction

    assumed = []
    if model not in ("vectorial", "scalar"):
        raise SupposeError(f'model is {checks.shown(model)}. Give "vectorial" or "scalar".')
    if not optics.has_model:
        raise SupposeError(
            f"modality is {checks.shown(optics.modality)}. "
            'Give "widefield", "confocal" or "two-photon".'
        )
    # In a plane the two hardly differ. In a stack, a cone that is not there would take away light
    # that is, while leaving one out only leaves the haze.
    modality = optics.modality or ("confocal" if len(voxel_nm) == 3 else "widefield")
    if optics.modality is None:
        assumed.append(f"a {modality} microscope")
    na = checks.between("na", optics.na, 0.01, 1.7, "Give the numerical aperture on the objective.")
    two_photon, emission, laser = modality == "two-photon", optics.wavelength_nm, None
    if optics.excitation_nm is not None:
        advice = "Give it in nanometres, such as 488."
        laser = checks.between("excitation_nm", optics.excitation_nm, 180, 3600, advice)
        if two_photon and emission is None:  # it has no part in the pattern
            emission = laser / _TWO_PHOTON
    advice = "Give it in nanometres, such as 520."
    emission = checks.between("wavelength_nm", emission, 200, 2000, advice)
    if modality == "widefield":
        laser = None
    elif laser is None:
        laser = emission * (_TWO_PHOTON if two_photon else _ONE_PHOTON)
        assumed.append(f"a laser of {laser:.0f} nm")
    pinhole = None
    if modality == "confocal":
        if (pinhole := optics.pinhole_au) is None:
            pinhole = 1.0
            assumed.append("a pinhole of 1 AU")
        advice = "Give its diameter in Airy units, such as 1."
        pinhole = checks.between("pinhole_au", pinhole, 0, 1000, advice)
    if (immersion := optics.immersion_index) is None:
        immersion = usual_immersion(na)
        assumed.append(_medium(immersion))
    immersion = checks.between("immersion_index", immersion, 1, 2, _INDEX_ADVICE)
    if na >= immersion:
        raise SupposeError(
            f"na is {na:g}, but it must be under the immersion_index, {immersion:g}. "
            + _INDEX_ADVICE
        )
    sample = immersion if optics.sample_index is None else optics.sample_index
    sample = checks.between("sample_index", sample, 1, 2, _INDEX_ADVICE)
    advice = "Give the distance from the coverslip in nanometres, such as 5000."
    depth = DEPTH_NM if optics.depth_nm is None else optics.depth_nm
    depth = checks.between("depth_nm", depth, 0, MAX_DEPTH_NM, advice) * (sample != immersion)
    if depth and optics.depth_nm is None:
        assumed.append(f"a depth of {depth / 1000:g} µm")
    profile = Diffraction(na, emission, voxel_nm, immersion, sample, depth, pinhole, laser, model)
    _check_sampling(profile)
    return profile, assumed


def checked(profile: Diffraction) -> Diffraction:
    """Return a profile that was read from a file, if it passes the checks of typed optics."""
    if len(profile.voxel_nm) not in (2, 3) or min(profile.voxel_nm) <= 0:
        raise SupposeError(f"voxel_nm is {profile.voxel_nm}. Give two or three sizes above 0.")
    optics = Optics(**{field.name: getattr(profile, field.name) for field in fields(Optics)})
    diffraction_of(optics, profile.voxel_nm, profile.model)
    terms = profile.aberration
    if max(map(abs, astuple(terms))) > 2 * profile.wavelength_nm:
        raise SupposeError("its aberration is over two waves")
    if profile.modality != "widefield" and not (terms.is_round and profile.excitation_nm):
        raise SupposeError("a scanning microscope needs a laser, and a round aberration")
    return profile


def usual_immersion(na: float) -> float:
    """Return the index that objectives of this aperture are mostly used in: air, water or oil."""
    medium = "air" if na <= 0.95 else "water" if na < 1.25 else "oil"
    return INDICES[medium] if na < 1.51 else 1.78


def describe(optics: Optics, profile: Diffraction) -> str:
    """Describe what was stated and shapes the pattern, in words that follow "calculated for"."""
    text = f"NA {profile.na:g}"
    if optics.wavelength_nm:
        text += f" and light of {profile.wavelength_nm:g} nm"
    if optics.modality not in (None, "widefield"):
        text += f", {optics.modality}"
    if profile.pinhole_au is not None and optics.pinhole_au is not None:
        text += f" with a pinhole of {profile.pinhole_au:.2g} AU"
    if profile.excitation_nm and optics.excitation_nm:
        text += f", excited at {profile.excitation_nm:g} nm"
    if optics.immersion_index:
        text += f", with immersion of index {profile.immersion_index:.4g}"
    if profile.sample_index != profile.immersion_index:
        deep = "" if optics.depth_nm is None else f"{profile.depth_nm / 1000:g} µm deep "
        text += f", {deep}in an index of {profile.sample_index:.4g}"
    return text + ", by scalar theory" * (profile.model == "scalar")


def _medium(index: float) -> str:
    name = next((name for name, known in INDICES.items() if known == index), f"index {index:g}")
    return "a dry objective" if name == "air" else f"{name} immersion"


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
