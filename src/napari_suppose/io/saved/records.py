"""An analysis: the regions of one image, and what was found in each."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import JsonValue

from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.atomic import AnyPath
from napari_suppose.psf.model import PSF
from napari_suppose.render import BIN_PX


@dataclass(frozen=True)
class Source:
    """The image that was analysed."""

    name: str
    """The file's name, or the layer's if it has no file."""
    path: str | None = None
    """Where the file was. See `find`."""
    checksum: str | None = None
    """The SHA-256 of the file."""
    shape: tuple[int, ...] = ()
    axes: str = ""
    """One letter for each axis of `shape`, if known."""
    pixel_size_nm: float | None = None

    @classmethod
    def of_file(
        cls,
        path: AnyPath,
        shape: tuple[int, ...] = (),
        axes: str = "",
        pixel_size_nm: float | None = None,
    ) -> Source:
        """Reads the whole file for its checksum, so keep it off a window's thread."""
        file = Path(path).absolute()
        return cls(file.name, str(file), checksum(file), shape, axes, pixel_size_nm)

    def find(self, analysis_path: AnyPath) -> Path | None:
        """The unchanged file: where it was, or beside the saved analysis, or one folder up."""
        if self.path is None:
            return None
        folder, name = Path(analysis_path).absolute().parent, Path(self.name).name
        for place in (Path(self.path), folder / name, folder.parent / name):
            try:
                if place.is_file() and checksum(place) == self.checksum:
                    return place
            except (OSError, ValueError):
                continue
        return None


@dataclass(frozen=True, eq=False)
class RegionRecord:
    """One region on one plane: a row of the region table."""

    name: str
    outline: Outline | None = None
    """None is the whole image."""
    plane: tuple[int, ...] = ()
    """The index along each axis other than the rows, the columns and `channel`'s."""
    result: Result | None = None
    """None if it has not been run. It holds its own PSF and settings."""
    figures: dict[str, float] = field(default_factory=dict)
    """What else was measured there, such as "resolution_px" or "sigma_optimal_px"."""
    channel: int | None = None
    """The file's channel or the colour of an RGB image, counted from 0. None if there is one."""
    layer: str = ""
    """The name of the napari layer that it was drawn over."""


@dataclass(frozen=True)
class Display:
    """How the clouds are drawn."""

    bin_px: float = BIN_PX
    sphere_diameter_px: float | None = None
    """None is the default: 100 nm, if the pixel size is known."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that is needed to show a piece of work again, or to repeat it on other images."""

    source: Source
    records: Sequence[RegionRecord] = ()
    psf: PSF | None = None
    """The PSF that was chosen when it was saved; each result has the one that it used."""
    settings: Settings = field(default_factory=Settings)
    """Likewise the settings."""
    display: Display = Display()
    view: dict[str, JsonValue] = field(default_factory=dict)
    """What a viewer wants back, such as a layer's scale and offset. The command ignores it."""


def checksum(path: AnyPath) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise SupposeError(f"{path} could not be read: {error.strerror or error}.") from error
