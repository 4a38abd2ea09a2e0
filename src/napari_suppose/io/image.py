"""Read a microscope's file, with its axes, its voxel size and its optics."""

from __future__ import annotations

import importlib
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from napari_suppose.arrays import Mask
from napari_suppose.checks import check_number
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.colours import channel_colours
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.readers.contents import MAX_PLANES, Contents
from napari_suppose.io.readers.failures import errors_naming, silenced_logs
from napari_suppose.io.readers.optics import SHARPENED, by_name
from napari_suppose.psf.optics import Optics

TIFF_SUFFIXES = (".tif", ".tiff", ".lsm", ".stk", ".btf", ".tf8", ".tf2")
SUFFIXES = (*TIFF_SUFFIXES, ".czi", ".nd2", ".lif", ".dv", ".r3d", ".ims", ".ome", ".zarr")
FORMATS = "TIFF, LSM, CZI, ND2, LIF, DeltaVision, Imaris or OME-Zarr"
LAZY_BYTES = 64 * 2**20
# Each module of `readers`, by a place in a file and what its format may have there.
_SIGNATURES = {
    "tiff": (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "czi": (0, (b"ZISRAWFILE",)),
    "nd2": (0, (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP  ")),
    "lif": (0, (b"\x70\0\0\0",)),
    "deltavision": (96, (b"\xa0\xc0", b"\xc0\xa0")),
    "imaris": (0, (b"\x89HDF",)),
}
_ALREADY_SHARP = (
    "is sharpened already ({}), so its optics do not give its PSF, and a fit may find little more. "
    "Use the raw image if you have it."
)
_ZARR_MARKS = ("zarr.json", ".zattrs", ".zgroup", ".zarray")


@dataclass(frozen=True, eq=False)
class Image:
    """An image and what its file says about it, as `read_image` returns it.

    Examples
    --------
    >>> image = read_image("cell.czi")  # doctest: +SKIP
    >>> stack = image.volume(channel=1)  # doctest: +SKIP
    """

    data: Any
    """The pixels, as a numpy array. Past 64 MiB they stay on disk: slice them, or pass them to
    `numpy.asarray`. If any plane is `missing`, they are floats, with NaN there."""
    axes: str
    """A letter for each axis: Y rows, X columns, Z depth, T time, C channel, S colour,
    R stage position, and I or Q for planes that the file does not name."""
    pixel_size_nm: float | None = None
    """A pixel's width in the specimen. None if the file is not calibrated."""
    pixel_height_nm: float | None = None
    z_step_nm: float | None = None
    channel_names: tuple[str, ...] = ()
    """The name of each channel. It is empty if the file names none."""
    name: str = ""
    path: Path | None = None
    notes: tuple[str, ...] = ()
    """What a user should know about how it was read, in plain sentences."""
    optics: tuple[Optics, ...] = ()
    """The optics of each channel, whose fields are None where the file is silent."""
    colours: tuple[str, ...] = ()
    """The colour of each channel as "#rrggbb": the file's own, or else its wavelength's."""
    frame_interval_s: float | None = None
    origin_px: tuple[float, ...] = ()
    """The position of the first pixel's centre along each axis of `space`, in pixels. An exported
    picture counts it from the first pixel of the image that it was made from."""
    scenes: tuple[str, ...] = ()
    """The names of all the images in the file."""
    scene: int | None = None
    """Which of `scenes` this is, if the file has several and this is one of them."""
    stacked_scenes: tuple[int, ...] = ()
    """The scenes that lie along axis R, if it holds several."""
    files: tuple[Path, ...] = ()
    """All the files of the acquisition: those of its set, or else `path` alone."""
    missing: Mask = field(default_factory=lambda: np.zeros((), bool))
    """Whether each plane was never taken or is in an absent file, along the axes before Y."""

    def __post_init__(self) -> None:
        count = self.n_channels
        optics = self.optics if len(self.optics) == count else (Optics(),) * count
        own = self.colours if len(self.colours) == count else ("",) * count
        object.__setattr__(self, "optics", optics)
        object.__setattr__(self, "colours", channel_colours(own, optics, "C" not in self.axes))
        object.__setattr__(self, "scenes", self.scenes or (self.name,))
        object.__setattr__(self, "origin_px", self.origin_px or (0.0,) * len(self.space.names))
        object.__setattr__(self, "files", self.files or ((self.path,) if self.path else ()))
        planes = tuple(self.data.shape[: self.axes.index("Y")])
        if self.missing.shape != planes:
            object.__setattr__(self, "missing", np.broadcast_to(False, planes))

    @property
    def space(self) -> SpatialAxes:
        """Where Z, Y and X lie among the axes, and a voxel's size along each."""
        height = self.pixel_height_nm or self.pixel_size_nm
        return SpatialAxes.among(self.axes, x=self.pixel_size_nm, y=height, z=self.z_step_nm)

    @property
    def channel_axis(self) -> int | None:
        """The axis of the channels or, if there is none, of the colours."""
        return next((self.axes.index(axis) for axis in "CS" if axis in self.axes), None)

    @property
    def n_channels(self) -> int:
        """The number of channels or, if there is no such axis, of colours."""
        return 1 if self.channel_axis is None else int(self.data.shape[self.channel_axis])

    @property
    def stack_axes(self) -> tuple[int, ...]:
        """The axes other than the rows, the columns and the channels."""
        others = (at for at, axis in enumerate(self.axes) if axis not in "YX")
        return tuple(at for at in others if at != self.channel_axis)

    @property
    def stack_letters(self) -> str:
        """The letter of each of `stack_axes`."""
        return "".join(self.axes[at] for at in self.stack_axes)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The length of each of `stack_axes`."""
        return tuple(int(self.data.shape[at]) for at in self.stack_axes)

    def plane(self, index: tuple[int, ...] = (), channel: int | None = None) -> Subarray:
        """Return one plane, which is read only when it is sliced.

        Parameters
        ----------
        index
            Its place along each of `stack_axes`, counted from 0.
        channel
            The channel, counted from 0. The default is the first.

        Returns
        -------
        lazy array, shape (rows, columns)
        """
        return self._part("plane", self.stack_axes, index, channel or 0)

    def volume(self, index: tuple[int, ...] = (), channel: int | None = None) -> Subarray:
        """Return one z-stack, which is read only when it is sliced.

        Parameters
        ----------
        index
            Its place along each of `stack_axes` but Z, counted from 0.
        channel
            The channel, counted from 0. The default is the first.

        Returns
        -------
        lazy array, shape (slices, rows, columns)
            A slice that is missing holds NaN, which `deconvolve` leaves out.
        """
        if "Z" not in self.axes:
            raise SupposeError(f"{self.name} is not a z-stack: its axes are {self.axes}.")
        others = tuple(at for at in self.stack_axes if self.axes[at] != "Z")
        return self._part("z-stack", others, index, channel or 0)

    def is_missing(self, index: tuple[int, ...] = (), channel: int | None = None) -> bool:
        """Return whether a plane, or every slice of a z-stack, was never taken.

        Parameters
        ----------
        index, channel
            The plane as for `plane`, or the z-stack as for `volume`.
        """
        is_volume = "Z" in self.axes and len(index) == len(self.stack_axes) - 1
        part = (self.volume if is_volume else self.plane)(index, channel)
        places = part.index[: self.missing.ndim]
        return bool(self.missing[tuple(slice(None) if at is None else at for at in places)].all())

    def _part(
        self, word: str, axes: tuple[int, ...], index: tuple[int, ...], channel: int
    ) -> Subarray:
        if len(index) != len(axes) or not 0 <= channel < self.n_channels:
            raise SupposeError(
                f"{self.name} has no {word} {index} in channel {channel}, counted from 0: its "
                f"axes are {self.axes} and its shape is {self.data.shape}."
            )
        chosen: dict[int | None, int] = dict(zip(axes, index, strict=True))
        chosen[self.channel_axis] = channel
        return Subarray(self.data, tuple(chosen.get(at) for at in range(len(self.axes))))


def read_image(path: AnyPath, scene: int | None = None, *, lazy: bool | None = None) -> Image:
    """Read a microscope's image, with its axes, voxel size and optics.

    Parameters
    ----------
    path
        A TIFF of any common dialect, a CZI, ND2, LIF, DeltaVision or Imaris file, or an OME-Zarr
        folder. Any file of an OME-TIFF or Micro-Manager set opens the whole set.
    scene
        A place in `Image.scenes`, counted from 0. The default is the first; of a TIFF, it is the
        largest, stacked with any others like it.
    lazy
        Whether to leave the pixels on disk until they are sliced. By default, those of an image
        over 64 MiB are.

    Returns
    -------
    Image

    Raises
    ------
    SupposeError
        If the file is absent, truncated, damaged or unsupported. The message names the cause.

    Examples
    --------
    >>> image = read_image("plate.czi", scene=3)  # doctest: +SKIP
    >>> image.axes, image.pixel_size_nm  # doctest: +SKIP
    ('ZCYX', 65.0)
    """
    file = Path(path)
    if scene is not None:
        check_number("scene", scene, 0, MAX_PLANES)
    with silenced_logs():
        with errors_naming(file):
            reader = _reader_of(_format_of(file))
            image = _image_of(reader.read(file, None if scene is None else int(scene)), file)
        on_disk = image.data.nbytes > LAZY_BYTES if lazy is None else lazy
        return image if on_disk else _in_memory(image)


def _reader_of(name: str) -> ModuleType:
    """Import a reader only when it is needed, as each format's library takes a while to load."""
    try:
        return importlib.import_module(f"napari_suppose.io.readers.{name}")
    except Exception as error:  # a library of the wrong version can raise anything as it loads
        raise ImportError(error) from error


def _in_memory(image: Image) -> Image:
    try:
        return replace(image, data=image.data[...])
    finally:
        image.data.forget()


def image_name(path: Path) -> str:
    """Return a file's name without its endings, such as ".tif", ".ome.tif" or ".companion.ome"."""
    stem = path.stem if path.suffix.lower() == ".zarr" or not path.is_dir() else path.name
    return re.sub(r"(?i)(?<=.)\.(ome|companion)$", "", stem)


def is_image(path: AnyPath) -> bool:
    """Return whether a path has the name of an image file, or is an OME-Zarr folder."""
    path = Path(path)
    return is_zarr(path) if path.is_dir() else path.suffix.lower() in SUFFIXES


def is_zarr(path: AnyPath) -> bool:
    """Return whether a path is a Zarr folder, which is one image and not a folder of images."""
    return any(os.path.isfile(Path(path, name)) for name in _ZARR_MARKS)  # noqa: PTH113 (never raises)


def group_files(paths: Iterable[Path]) -> list[tuple[Path, ...]]:
    """Group paths by acquisition, in their order. Reading the first of a group reads them all.

    Only headers are read. A file that cannot be read is a group of its own.
    """
    groups: list[list[Path]] = []
    group_of: dict[str, list[Path]] = {}
    for path in paths:
        if (group := group_of.get(os.path.realpath(path))) is None:
            groups.append(group := [])
            for member in _files_of(path):
                group_of.setdefault(os.path.realpath(member), group)
        group.append(path)
    return [tuple(group) for group in groups]


def _files_of(path: Path) -> tuple[Path, ...]:
    with silenced_logs(), suppress(SupposeError), errors_naming(path):
        if _format_of(path) == "tiff":
            from napari_suppose.io.readers.tiff_sets import find_set

            return find_set(path).files
    return (path,)


def _image_of(contents: Contents, file: Path) -> Image:
    data, metadata, held = contents.data, contents.metadata, contents.held
    if data.dtype.kind not in "buif":
        raise SupposeError(f"holds {data.dtype} values, not intensities. Export it from Fiji.")
    axes, channels = data.axes, tuple(map(by_name, metadata.channels))
    if len(channels) != (data.shape[axes.index("C")] if "C" in axes else 1):
        channels = ()
    names = tuple(channel.name for channel in channels)
    # The colours of a colour camera's one channel share its objective.
    copies = data.shape[axes.index("S")] if "S" in axes and "C" not in axes else 1
    image = Image(
        data=data,
        axes=axes,
        pixel_size_nm=metadata.width_nm,
        pixel_height_nm=metadata.height_nm or metadata.width_nm,
        z_step_nm=metadata.z_step_nm if "Z" in axes else None,
        channel_names=_distinct(names, "channel") if any(names) and copies == 1 else (),
        name=image_name(file),
        path=file.absolute(),
        optics=tuple(channel.optics for channel in channels) * copies,
        colours=tuple(channel.colour for channel in channels),
        frame_interval_s=metadata.frame_interval_s if "T" in axes else None,
        origin_px=metadata.origin_px["Z" not in axes :],
        scenes=() if contents.scenes == ("",) else _distinct(contents.scenes, "scene"),
        scene=held[0] if len(held) == 1 < len(contents.scenes) else None,
        stacked_scenes=held if len(held) > 1 else (),
        files=contents.files,
        missing=data.missing,
    )
    return replace(image, notes=(*contents.notes, *_notes(image)))


def _distinct(names: tuple[str, ...], word: str) -> tuple[str, ...]:
    """Return the names, with its number added to each that is empty or is used twice."""
    counts = Counter(names)
    return tuple(
        name if name and counts[name] == 1 else f"{name or word} {number}"
        for number, name in enumerate(names, 1)
    )


def _notes(image: Image) -> Iterator[str]:
    width, height = image.pixel_size_nm, image.pixel_height_nm
    if width and height and not math.isclose(width, height, rel_tol=0.01):
        yield f"Its pixels are {width:.4g} nm wide but {height:.4g} nm high; lengths use the width."
    if "Z" in image.axes and image.data.shape[image.axes.index("Y")] == 1:
        yield "It is an xz scan, only one row deep: it can be viewed, but not deconvolved."
    if count := np.count_nonzero(image.missing):
        yield (
            f"Of its {image.missing.size:,} planes, {count:,} {'is' if count == 1 else 'are'} "
            "missing, and left out of fits."
        )
    modalities = [each.modality for each in image.optics[: None if "C" in image.axes else 1]]
    for channel, modality in enumerate(modalities):
        name = f" ({image.channel_names[channel]})" if image.channel_names else ""
        which = f"Channel {channel + 1}{name}" if "C" in image.axes else "It"
        if modality == "brightfield":
            yield f"{which} is transmitted light, not fluorescence, so the method does not apply."
        elif modality in SHARPENED and len(set(modalities)) > 1:
            yield f"{which} {_ALREADY_SHARP.format(modality)}"
    if len(set(modalities)) == 1 and modalities[0] in SHARPENED:
        yield f"It {_ALREADY_SHARP.format(modalities[0])}"


def _format_of(path: Path) -> str:
    """Return the module of `readers` for a file, by its first bytes."""
    if is_zarr(path):
        return "ome_zarr"
    if path.exists() and not path.is_file():
        raise SupposeError(
            "is a folder or a device. Give the path of an image file, or of an OME-Zarr."
        )
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise SupposeError("is empty. Copy or export it again.")
    for name, (at, signatures) in _SIGNATURES.items():
        if start.startswith(signatures, at):
            return name
    if path.suffix.lower() == ".ome":  # a companion file, which is XML
        return "tiff"
    raise SupposeError(
        f"is not a {FORMATS} image, or its start is damaged. If it is in another format, export "
        "it as a TIFF, or open it in napari with a reader for that format."
    )
