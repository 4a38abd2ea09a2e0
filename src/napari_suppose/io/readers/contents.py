"""What every reader gives, and the checks on the numbers that files state."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.file_array import FileArray
from napari_suppose.io.units import NM_PER_INCH, nanometres_per
from napari_suppose.psf.optics import Optics

LARGEST_PIXEL_NM = 1e6
LARGEST_PRINT_PIXEL_NM = 5e4  # for inches and centimetres, which printers use too
MAX_SIDE = 2**20
MAX_PLANES = 2**21
TRUNCATED = "is truncated: {}. Copy or export it again."
UNFINISHED = "Some of its planes were never recorded, and are black."

# What software writes when it knows nothing of the specimen.
_PLACEHOLDER_DPI = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 400, 600, 1200, 2400)
_IMMERSION_INDEX = {
    r"\bsil": 1.406, r"\bglyc": 1.46, r"\boil\b": 1.518, r"\bwater|\bw\b": 1.333,
    r"\b(air|dry)\b": 1.0,
}  # fmt: skip
# The first that matches wins: a spinning disk with its lamp on takes a brightfield image.
_MODALITIES = {
    "brightfield": r"bright.?field|transmi|phase.?contrast|dicontrast|\bdic\b|^phase| phase",
    "STED": r"\bsted\b",
    "SIM": r"structured|\bi?sim\b",
    "two-photon": r"(multi|two).?photon",
    "light sheet": r"\bspim\b|light.?sheet",
    "confocal": r"confocal",
    "widefield": r"wide.?field|tirf|totalinternal",
}
# Whole names, so that "trans-Golgi" and "S phase" are not among them.
_TRANSMITTED = (
    r"(tl\W?)?(bf|dic|tl|tld|td|ph|phase(\W?contrast)?|trans(mi\w+)?(\W?light)?|bright(\W?field)?"
    r"|chd|t\W?pmt|esid)(\W?t?\d+x?)?"
)


@dataclass(frozen=True)
class Channel:
    name: str = ""
    colour: str = ""
    """As "#rrggbb", if the file gives one."""
    optics: Optics = Optics()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class Metadata:
    """Lengths in nanometres, None where the file gives no true one."""

    width_nm: float | None = None
    height_nm: float | None = None
    z_step_nm: float | None = None
    channels: tuple[Channel, ...] = ()
    frame_interval_s: float | None = None
    origin_px: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Where the first pixel lies along z, y and x."""


@dataclass(frozen=True)
class Contents:
    """One image of a file. A reader's errors are worded to follow the file's name."""

    data: FileArray
    metadata: Metadata
    scenes: tuple[str, ...] = ("",)
    """The names of all the file's images; "" for one without."""
    held: tuple[int, ...] = (0,)
    """Which of them `data` holds."""
    notes: tuple[str, ...] = ()


def chosen_scene(scene: int | None, scenes: Sequence[object]) -> int:
    if not scenes:
        raise SupposeError("holds no image. Export it again.")
    if not 0 <= (scene or 0) < len(scenes):
        raise SupposeError(
            f"has no scene {scene}: it has {len(scenes)}, counted from 0. Choose among those."
        )
    return scene or 0


def check_sizes(rows: int, columns: int, planes: int = 1) -> None:
    """Refuse what only a damaged header declares, before anything that large is made."""
    if not (0 < rows <= MAX_SIDE and 0 < columns <= MAX_SIDE):
        raise SupposeError(
            f"declares {rows:,} × {columns:,} pixels, but a side must be from 1 to {MAX_SIDE:,}. "
            "It is probably damaged."
        )
    if not 0 < planes <= MAX_PLANES:
        raise SupposeError(
            f"declares {planes:,} planes, and the limit is {MAX_PLANES:,}. It is probably damaged."
        )


def number(value: object, low: float = 0, high: float = math.inf) -> float | None:
    """The value, if it is a number above `low` and up to `high`. Files write 0 for "unknown"."""
    try:
        found = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return float(f"{found:.10g}") if low < found <= high and math.isfinite(found) else None


def length_nm(value: object, unit: object) -> float | None:
    """In nanometres, or None if it cannot be a length in a specimen."""
    factor, size = nanometres_per(unit), number(value, -math.inf)
    if size is None or factor is None:
        return None
    nm = abs(size) * factor
    if any(math.isclose(nm, NM_PER_INCH / dpi, rel_tol=3e-4) for dpi in _PLACEHOLDER_DPI):
        return None
    largest = LARGEST_PRINT_PIXEL_NM if factor in (NM_PER_INCH, 1e7) else LARGEST_PIXEL_NM
    return number(nm, 1e-3) if nm < largest else None


def stated_optics(
    na: object,
    wavelength_nm: object,
    immersion: Sequence[object] = (),
    modality: str | None = None,
    pinhole_au: object = None,
) -> Optics:
    """The optics that a file states, without the values that no microscope has.

    `immersion` is all that it says of the medium, the surest first: indices, or names.
    """
    aperture = number(na, 0.01, 1.7)
    indices = (number(each, 0.99, 1.8) or _index_of(str(each)) for each in immersion)
    # No objective's aperture exceeds its medium's index; a default of 1.0 is often left in.
    index = next((each for each in indices if each and each >= (aperture or 0)), None)
    light = None if modality == "brightfield" else number(wavelength_nm, 200, 2000)
    pinhole = number(pinhole_au) if modality == "confocal" else None
    return Optics(aperture, light, index, modality, pinhole)


def modality_of(*words: object) -> str | None:
    """The kind of microscope that any of these words name."""
    text = " ".join(str(word) for word in words if word).replace("_", " ").casefold()
    return next((name for name, signs in _MODALITIES.items() if re.search(signs, text)), None)


def is_transmitted(channel_name: object) -> bool:
    """Whether a channel's name, such as "DIC", says that it is not fluorescence."""
    return bool(re.fullmatch(_TRANSMITTED, str(channel_name).replace("_", " ").strip().casefold()))


def middle(band: Sequence[object]) -> float | None:
    """Of a detection band, given its ends."""
    ends = [end for each in band if (end := number(each))]
    return (min(ends) + max(ends)) / 2 if ends else None


def airy_units(diameter_nm: float | None, optics: Optics) -> float | None:
    """A pinhole's diameter in the specimen, over that of the Airy disk."""
    if not (diameter_nm and optics.na and optics.wavelength_nm) or optics.modality != "confocal":
        return None
    return round(diameter_nm * optics.na / (1.22 * optics.wavelength_nm), 3)


def _index_of(medium: str) -> float | None:
    found = (index for name, index in _IMMERSION_INDEX.items() if re.search(name, medium.lower()))
    return next(found, None)
