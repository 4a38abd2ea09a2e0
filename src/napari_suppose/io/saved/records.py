"""An analysis: the regions of one image, and what was found in each."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from pydantic import JsonValue

from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.geometry.outline import Outline
from napari_suppose.geometry.region import Region
from napari_suppose.io.atomic import AnyPath
from napari_suppose.psf.model import PSF
from napari_suppose.render import BIN_PX

Colour: TypeAlias = tuple[float, float, float]
"""Red, green and blue, each from 0 to 1."""


@dataclass(frozen=True)
class ImageReference:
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
    z_step_nm: float | None = None
    frame_interval_s: float | None = None
    scene: int | None = None
    """Which of the file's images it is. None is the one that opens when none is chosen."""

    @property
    def space(self) -> SpatialAxes:
        size = self.pixel_size_nm
        return SpatialAxes.among(self.axes, z=self.z_step_nm, y=size, x=size)

    @classmethod
    def of_file(
        cls,
        path: AnyPath,
        shape: tuple[int, ...] = (),
        axes: str = "",
        pixel_size_nm: float | None = None,
    ) -> ImageReference:
        return cls("", None, None, shape, axes, pixel_size_nm).in_file(path)

    def in_file(self, path: AnyPath) -> ImageReference:
        """With this file's name and checksum. It reads the file: keep it off a window's thread."""
        file = Path(path).absolute()
        return replace(self, name=file.name, path=str(file), checksum=checksum(file))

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
    """One region on one plane, or in one z-stack: a row of the region table."""

    name: str
    outline: Outline | None = None
    """None is the whole image."""
    plane: tuple[int, ...] = ()
    """The index along each axis but the rows, the columns, `channel`'s and a volume's z."""
    result: Result | None = None
    """None if it has not been run. It holds its own PSF and settings."""
    figures: dict[str, float] = field(default_factory=dict)
    """What else was measured there, such as "resolution_px" or "sigma_optimal_px"."""
    channel: int | None = None
    """The file's channel or the colour of an RGB image, counted from 0. None if there is one."""
    layer: str = ""
    """The name of the napari layer that it was drawn over."""
    z_range: tuple[int, int] | None = None
    """Of a volume, its first slice and the one after its last. None if it is a single plane."""

    def region(self, image_shape: tuple[int, ...]) -> Region:
        """Its pixels in a plane of this shape, or its voxels in a z-stack of this shape."""
        lateral = image_shape if self.z_range is None else image_shape[1:]
        flat = self.outline.region(lateral) if self.outline else Region.of(None, lateral)
        if self.z_range is None:
            return flat
        first, stop = self.z_range
        shape = (stop - first, *flat.shape)
        mask = None if flat.mask is None else np.broadcast_to(flat.mask, shape)
        return Region.of(Region((first, *flat.start), shape, mask), image_shape)


@dataclass(frozen=True)
class Look:
    """How one layer stood in the viewer."""

    channel: int | None = None
    """As in `RegionRecord`."""
    kind: str = "image"
    """Which of the result's layers this is, or "image" for the channel as it was taken."""
    contrast_limits: tuple[float, float] | None = None
    colormap: str = ""
    """napari's name for it."""
    colour: Colour | None = None
    """The colormap's bright end, for a reader that does not know the name."""
    gamma: float = 1.0
    opacity: float = 1.0
    visible: bool = True


@dataclass(frozen=True)
class Display:
    """How the clouds are drawn."""

    bin_px: float = BIN_PX
    sphere_diameter_px: float | None = None
    """None is the default: 100 nm, if the pixel size is known."""
    haze: bool = True
    """Whether the default picture holds the smooth light too."""
    looks: tuple[Look, ...] = ()

    def look(self, channel: int | None, kind: str = "image") -> Look | None:
        wanted = (channel or 0, kind)
        return next((one for one in self.looks if (one.channel or 0, one.kind) == wanted), None)


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that is needed to show a piece of work again, or to repeat it on other images."""

    source: ImageReference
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
