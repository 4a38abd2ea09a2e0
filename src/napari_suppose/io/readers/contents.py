"""What every reader returns, and the checks on the numbers that files state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.file_array import FileArray
from napari_suppose.io.units import NM_PER_INCH, nanometres_per
from napari_suppose.psf.optics import Optics

LARGEST_PIXEL_NM = 1e6
LARGEST_PRINT_PIXEL_NM = 5e4  # for inches and centimetres, which printers use too
MAX_SIDE = 2**20
MAX_PLANES = 2**21
TRUNCATED = "is truncated: {}. Copy or export it again."

# What software writes when it knows nothing of the specimen.
_PLACEHOLDER_DPI = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 400, 600, 1200, 2400)


@dataclass(frozen=True)
class Channel:
    """What a file says of one channel."""

    name: str = ""
    colour: str = ""
    """The colour as "#rrggbb", or "" if the file gives none."""
    optics: Optics = Optics()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class Metadata:
    """What a file says of one image. A length is None where the file gives no true one."""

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
    files: tuple[Path, ...] = ()
    """All the files of a set. It is empty for an image that is in one file."""


def chosen_scene(scene: int | None, scenes: Sequence[object]) -> int:
    """Return the number of the scene to read, if the file has it."""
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
    """Return a stated number if it is above `low` and up to `high`. Files write 0 for unknown."""
    try:
        found = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return float(f"{found:.10g}") if low < found <= high and math.isfinite(found) else None


def length_nm(value: object, unit: object) -> float | None:
    """Return a stated length in nanometres, or None if it cannot be one in a specimen."""
    factor, size = nanometres_per(unit), number(value, -math.inf)
    if size is None or factor is None:
        return None
    nm = abs(size) * factor
    if any(math.isclose(nm, NM_PER_INCH / dpi, rel_tol=3e-4) for dpi in _PLACEHOLDER_DPI):
        return None
    largest = LARGEST_PRINT_PIXEL_NM if factor in (NM_PER_INCH, 1e7) else LARGEST_PIXEL_NM
    return number(nm, 1e-3) if nm < largest else None
