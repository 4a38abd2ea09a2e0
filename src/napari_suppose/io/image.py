"""Read a microscope's TIFF, with its axes and its pixel size."""

from __future__ import annotations

import logging
import math
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tifffile

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.colours import channel_colours
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.readers.tiff_layout import find_contents
from napari_suppose.io.readers.tiff_metadata import read_metadata
from napari_suppose.io.readers.tiff_stack import TiffStack
from napari_suppose.psf.optics import Optics

SUFFIXES = (".tif", ".tiff", ".lsm", ".stk", ".btf", ".tf8", ".tf2")
LAZY_BYTES = 64 * 2**20
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass(frozen=True, eq=False)
class Image:
    """An image and what its file says about it."""

    data: Any
    """A numpy array. Past 64 MiB it stays on disk: slice it, or pass it to `numpy.asarray`."""
    axes: str
    """A letter for each axis: Y rows, X columns, Z depth, T time, C channel, S colour,
    R stage position, and I or Q for planes that the file does not name."""
    pixel_size_nm: float | None = None
    """A pixel's width in the specimen. None if the file is not calibrated."""
    pixel_height_nm: float | None = None
    z_step_nm: float | None = None
    channel_names: tuple[str, ...] = ()
    """One for each channel, or none."""
    name: str = ""
    path: Path | None = None
    notes: tuple[str, ...] = ()
    """What a user should know about how it was read, in plain sentences."""
    optics: tuple[Optics, ...] = ()
    """One for each channel, whose fields are None where the file is silent."""
    colours: tuple[str, ...] = ()
    """One for each channel, as "#rrggbb": the file's own, or else that of its wavelength."""
    frame_interval_s: float | None = None
    origin_px: tuple[float, ...] = ()
    """Along each of `space`, where the first pixel lies in the image that this was cut from."""
    scenes: tuple[str, ...] = ()
    """The names of all the images in the file."""
    scene: int | None = None
    """Which of `scenes` this is, if the file has several and this is one of them."""

    def __post_init__(self) -> None:
        count = self.n_channels
        optics = self.optics if len(self.optics) == count else (Optics(),) * count
        own = self.colours if len(self.colours) == count else ("",) * count
        object.__setattr__(self, "optics", optics)
        object.__setattr__(self, "colours", channel_colours(own, optics, "C" not in self.axes))
        object.__setattr__(self, "scenes", self.scenes or (self.name,))
        object.__setattr__(self, "origin_px", self.origin_px or (0.0,) * len(self.space.names))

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
        return 1 if self.channel_axis is None else int(self.data.shape[self.channel_axis])

    @property
    def stack_axes(self) -> tuple[int, ...]:
        """The axes other than the rows, the columns and the channels."""
        others = (at for at, axis in enumerate(self.axes) if axis not in "YX")
        return tuple(at for at in others if at != self.channel_axis)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(int(self.data.shape[at]) for at in self.stack_axes)

    def plane(self, index: tuple[int, ...] = (), channel: int | None = None) -> Subarray:
        """One 2-D plane, by its index along each of `stack_axes`. Nothing is read yet."""
        return self._part("plane", self.stack_axes, index, channel or 0)

    def volume(self, index: tuple[int, ...] = (), channel: int | None = None) -> Subarray:
        """One z-stack, by its index along each of `stack_axes` but Z. Nothing is read yet."""
        if "Z" not in self.axes:
            raise SupposeError(f"{self.name} is not a z-stack: its axes are {self.axes}.")
        others = tuple(at for at in self.stack_axes if self.axes[at] != "Z")
        return self._part("z-stack", others, index, channel or 0)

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


def read_image(path: AnyPath, *, lazy: bool | None = None) -> Image:
    """Read an ImageJ, OME, Micro-Manager, MetaMorph, LSM or plain TIFF.

    `lazy` leaves the pixels on disk until they are sliced; by default, large images are.
    """
    file = Path(path)
    with _naming(file):
        _check_signature(file)
        with _quietly(), tifffile.TiffFile(file) as tiff:
            contents = find_contents(tiff)
            metadata = read_metadata(tiff, contents.name)
        stack = TiffStack(file.absolute(), contents.layout)
    axes, notes = contents.layout.axes, list(contents.notes)
    width, height = metadata.width_nm, metadata.height_nm
    if width and height and not math.isclose(width, height, rel_tol=0.01):
        notes.append(
            f"Its pixels are {width:.4g} nm wide but {height:.4g} nm high; lengths use the width."
        )
    n_channels = stack.shape[axes.index("C")] if "C" in axes else 1
    on_disk = stack.nbytes > LAZY_BYTES if lazy is None else lazy
    return Image(
        data=stack if on_disk else stack[...],
        axes=axes,
        pixel_size_nm=width,
        pixel_height_nm=height,
        z_step_nm=metadata.z_step_nm if "Z" in axes else None,
        channel_names=metadata.channel_names if len(metadata.channel_names) == n_channels else (),
        name=image_name(file),
        path=file.absolute(),
        notes=tuple(notes),
    )


def image_name(path: Path) -> str:
    """The file's name without ".tif" or ".ome.tif"."""
    stem = path.stem
    return stem[:-4] if stem.lower().endswith(".ome") and len(stem) > 4 else stem


def _check_signature(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise SupposeError("is a folder or a device. Give the path of a TIFF file.")
    with path.open("rb") as file:
        start = file.read(4)
    if not start:
        raise SupposeError("is empty. Copy or export it again.")
    if start not in _SIGNATURES:
        raise SupposeError(
            "is not a TIFF image. If it is an image in another format, export it as a TIFF, or "
            "open it in napari with a reader for that format."
        )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Whatever goes wrong comes out as one error that starts with the file's name."""
    try:
        yield
    except SupposeError as error:
        raise SupposeError(f"{path} {error}") from None
    except OSError as error:
        raise SupposeError(f"{path} could not be read: {error.strerror or error}.") from error
    except MemoryError:
        raise SupposeError(
            f"{path} declares more than fits in memory. It is probably damaged."
        ) from None
    except Exception as error:
        # A parser that is handed arbitrary bytes can raise nearly anything.
        cause = "it ends too soon" if isinstance(error, struct.error) else error
        raise SupposeError(
            f"{path} is truncated or damaged ({cause}). Copy or export it again."
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Drop what tifffile logs on this thread: it is about damage, which is reported instead."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)
