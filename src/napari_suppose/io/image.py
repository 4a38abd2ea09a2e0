"""Read a microscope's file, with its axes, its voxel size and its optics."""

from __future__ import annotations

import importlib
import logging
import math
import struct
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_suppose.checks import check_number
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.colours import channel_colours
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.readers.contents import MAX_PLANES, Contents
from napari_suppose.psf.optics import Optics

TIFF_SUFFIXES = (".tif", ".tiff", ".lsm", ".stk", ".btf", ".tf8", ".tf2")
SUFFIXES = (*TIFF_SUFFIXES, ".czi", ".nd2", ".lif", ".dv", ".r3d")
FORMATS = "TIFF, LSM, CZI, ND2, LIF or DeltaVision"
LAZY_BYTES = 64 * 2**20
# Each module of `readers`, by a place in a file and what its format may have there.
_SIGNATURES = {
    "tiff": (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "czi": (0, (b"ZISRAWFILE",)),
    "nd2": (0, (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP  ")),
    "lif": (0, (b"\x70\0\0\0",)),
    "deltavision": (96, (b"\xa0\xc0", b"\xc0\xa0")),
}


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
    """Along each of `space`, how many of its own pixels its first one lies from the first of
    the image that it was made from, centre to centre."""
    scenes: tuple[str, ...] = ()
    """The names of all the images in the file."""
    scene: int | None = None
    """Which of `scenes` this is, if the file has several and this is one of them."""
    stacked_scenes: tuple[int, ...] = ()
    """Those along axis R, if it holds several."""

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
    def stack_letters(self) -> str:
        return "".join(self.axes[at] for at in self.stack_axes)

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


def read_image(path: AnyPath, scene: int | None = None, *, lazy: bool | None = None) -> Image:
    """Read a CZI, ND2, LIF or DeltaVision file, or a TIFF of any common dialect.

    `scene` is a place in `Image.scenes`. Without it, the first is read; of a TIFF, the largest,
    stacked with any others like it. `lazy` leaves the pixels on disk until they are sliced; by
    default, large images are.
    """
    file = Path(path)
    if scene is not None:
        check_number("scene", scene, 0, MAX_PLANES)
    with _quietly():
        with _naming(file):
            # Imported only now, as each format's library takes a while to load.
            reader = importlib.import_module(f"napari_suppose.io.readers.{_format_of(file)}")
            image = _image_of(reader.read(file, None if scene is None else int(scene)), file)
        on_disk = image.data.nbytes > LAZY_BYTES if lazy is None else lazy
        return image if on_disk else _in_memory(image)


def _in_memory(image: Image) -> Image:
    try:
        return replace(image, data=image.data[...])
    finally:
        image.data.forget()


def image_name(path: Path) -> str:
    """The file's name without ".tif" or ".ome.tif"."""
    stem = path.stem
    return stem[:-4] if stem.lower().endswith(".ome") and len(stem) > 4 else stem


def _image_of(contents: Contents, file: Path) -> Image:
    data, metadata, held = contents.data, contents.metadata, contents.held
    if data.dtype.kind not in "buif":
        raise SupposeError(f"holds {data.dtype} values, not intensities. Export it from Fiji.")
    axes, channels = data.axes, metadata.channels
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
    )
    return replace(image, notes=(*contents.notes, *_notes(image)))


def _distinct(names: tuple[str, ...], word: str) -> tuple[str, ...]:
    """Those that are missing, or used twice, get their number."""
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
    for channel, optics in enumerate(image.optics if "C" in image.axes else image.optics[:1]):
        if optics.modality == "brightfield":
            name = f" ({image.channel_names[channel]})" if image.channel_names else ""
            which = f"Channel {channel + 1}{name}" if "C" in image.axes else "It"
            yield f"{which} is transmitted light, not fluorescence, so the method does not apply."


def _format_of(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise SupposeError("is a folder or a device. Give the path of an image file.")
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise SupposeError("is empty. Copy or export it again.")
    for name, (at, signatures) in _SIGNATURES.items():
        if start.startswith(signatures, at):
            return name
    raise SupposeError(
        f"is not a {FORMATS} image, or its start is damaged. If it is in another format, export "
        "it as a TIFF, or open it in napari with a reader for that format."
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
    """Drop what the libraries log on this thread: it is about damage, which is reported instead."""
    thread = threading.get_ident()
    loggers = [logging.getLogger(name) for name in ("tifffile", "czifile", "liffile")]

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for logger in loggers:
        logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(from_elsewhere)
