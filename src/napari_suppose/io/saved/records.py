"""An analysis: the regions of one image, and what was found in each."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from pydantic import JsonValue

from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.geometry.region import Region
from napari_suppose.io.atomic import AnyPath
from napari_suppose.psf.model import PSF
from napari_suppose.quality.objects import ObjectFilter
from napari_suppose.render import BIN_PX

Colour: TypeAlias = tuple[float, float, float]
"""Red, green and blue, each from 0 to 1."""
_ZARR_METADATA = ("zarr.json", ".zattrs", ".zarray", ".zgroup")
_SAMPLED_FILES, _SAMPLED_BYTES = 64, 2**16


@dataclass(frozen=True)
class ImageReference:
    """The image that was analysed."""

    name: str
    """The file's name, or the layer's if it has no file."""
    path: str | None = None
    """Where the file was. See `find`."""
    checksum: str | None = None
    """The SHA-256 of the file; of a folder or a set, what `checksum` gives."""
    shape: tuple[int, ...] = ()
    axes: str = ""
    """One letter for each axis of `shape`, if known."""
    pixel_size_nm: float | None = None
    z_step_nm: float | None = None
    frame_interval_s: float | None = None
    scene: int | None = None
    """Which of the file's images it is. None is the one that opens when none is chosen."""
    set_files: tuple[str, ...] = ()
    """The other files of its set, as paths from the folder that it is in."""

    @property
    def space(self) -> SpatialAxes:
        size = self.pixel_size_nm
        return SpatialAxes.among(self.axes, z=self.z_step_nm, y=size, x=size)

    def in_file(self, path: AnyPath, files: Iterable[AnyPath] = ()) -> ImageReference:
        """Add a file's name and checksum. This reads the file, so keep it off a window's thread.

        `files` are those of the set that the file is part of, as in `Image.files`.
        """
        file = Path(path).absolute()
        others = {Path(os.path.relpath(each, file.parent)).as_posix() for each in files}
        names = tuple(sorted(others - {file.name}))
        digest = checksum(file, [file.parent / name for name in names])
        return replace(self, name=file.name, path=str(file), checksum=digest, set_files=names)

    def find(self, analysis_path: AnyPath) -> Path | None:
        """Look for the unchanged file where it was, beside the analysis, and one folder up."""
        if self.path is None:
            return None
        folder, name = Path(analysis_path).absolute().parent, Path(self.name).name
        for place in (Path(self.path), folder / name, folder.parent / name):
            try:
                others = [place.parent / name for name in self.set_files]
                is_zarr = any((place / name).is_file() for name in _ZARR_METADATA)
                if (place.is_file() or is_zarr) and checksum(place, others) == self.checksum:
                    return place
            except (OSError, ValueError):
                continue
        return None


@dataclass(frozen=True, eq=False)
class RegionRecord:
    """One region on one plane, or in one z-stack: a row of the region table."""

    name: str
    outline: Outline | LabelMask | None = None
    """The shape or label that bounds it. None is the whole image."""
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
    shown: bool = True
    """False if another method's result for the same place is drawn and exported instead."""

    def region(self, image_shape: tuple[int, ...]) -> Region:
        """Give the record's pixels in a plane of this shape, or its voxels in such a z-stack."""
        if isinstance(self.outline, LabelMask) and len(self.outline.shape) == 3:
            first, stop = self.z_range or (0, image_shape[0])
            slab = Region((first, 0, 0), (stop - first, *image_shape[1:]))
            if (region := self.outline.region(image_shape).cut_to(slab)) is None:
                raise SupposeError(f"{self.name} has no voxel in slices {first + 1} to {stop}.")
            return region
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
    """The colour and contrast that one layer had in the viewer."""

    channel: int | None = None
    """The file's channel, counted as in `RegionRecord`."""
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
    """The choices of how results are drawn."""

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
    """The settings that were chosen when it was saved; each result has its own."""
    display: Display = Display()
    view: dict[str, JsonValue] = field(default_factory=dict)
    """What a viewer wants back, such as a layer's scale and offset. The command ignores it."""
    group: str = ""
    """The experimental group that the image belongs to, such as "control"."""
    object_filter: ObjectFilter = field(default_factory=ObjectFilter)
    """The limits on the objects that are counted."""


def checksum(path: AnyPath, others: Iterable[AnyPath] = ()) -> str:
    """Give the SHA-256 of a file, in hexadecimal.

    A Zarr folder, and the `others` of a file's set, are too large to read. They count with their
    metadata, the names and sizes of their files, and a piece from the middle of some.
    """
    path, digest = Path(path), hashlib.sha256()
    try:
        if path.is_dir():
            # Segmentations are added under "labels" later, and file managers leave hidden files.
            files = {each.relative_to(path).as_posix(): each for each in path.rglob("*")}
            files = {
                name: file
                for name, file in files.items()
                if not name.startswith("labels/")
                and (file.name in _ZARR_METADATA or not file.name.startswith("."))
                and file.is_file()
            }
        else:
            with path.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256")
            files = {each.name: each for each in map(Path, others) if each.name != path.name}
        for number, (name, file) in enumerate(sorted(files.items())):
            size = file.stat().st_size
            digest.update(f"{name!a} {size}".encode())
            if file.name in _ZARR_METADATA:
                digest.update(file.read_bytes())
            elif number % (len(files) // _SAMPLED_FILES + 1) == 0:
                with file.open("rb") as stream:
                    stream.seek(max(size - _SAMPLED_BYTES, 0) // 2)
                    digest.update(stream.read(_SAMPLED_BYTES))
    except OSError as error:
        raise SupposeError(f"{path} could not be read: {error.strerror or error}.") from error
    return digest.hexdigest()
