"""DeltaVision, with mrc for the header.

mrc knows neither panels nor the 12 plane orders that came with them, so the planes are placed
here, as Bio-Formats places them.
"""

from __future__ import annotations

import math
import re
import struct
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from mrc import DVFile, lenses
from numpy.typing import NDArray

from napari_suppose.arrays import Ints
from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.contents import (
    TRUNCATED,
    Channel,
    Contents,
    Metadata,
    check_sizes,
    chosen_scene,
    length_nm,
    number,
)
from napari_suppose.io.readers.file_array import FileArray, Window
from napari_suppose.io.readers.optics import marked, stated_optics

_HEADER_BYTES = 1024
_TITLES = slice(224, _HEADER_BYTES)
# A header of this type keeps further wavelengths, frames and panels in place of its last titles.
_WITH_PANELS = 100
_MORE_WAVELENGTHS_AT, _MORE_FRAMES_AT, _PANELS_AT = 676, 852, 880
# The axes of each plane order, the slowest first. P is the panel, or stage position.
_ORDERS = (
    "PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP",
    "ZCTP", "TCZP", "TZCP", "TZPC", "ZPTC", "ZPCT", "ZCPT",
)  # fmt: skip


def read(path: Path, scene: int | None) -> Contents:
    """Read one panel or stage position, as a scene."""
    try:
        file = DVFile(path)
    except ValueError as error:
        if "mmap" not in str(error):
            raise
        raise SupposeError(TRUNCATED.format("it ends before its last pixel")) from None
    with file, path.open("rb") as stream:
        start = stream.read(_HEADER_BYTES)
    header, byte_order = file.hdr, "<" if start[96] == 0xA0 else ">"
    check_sizes(header.height, header.width, header.n_sections)
    # mrc reads the record of each plane rightly only in this, the usual, form.
    usual = byte_order == "<" and header.n_ints == 8 and header.n_floats >= 14
    whole = header.ext_hdr_len >= 4 * (header.n_ints + header.n_floats) * header.n_sections
    records = file.ext_hdr if usual and whole else None

    planes = _plane_numbers(header, start, byte_order)
    if records and len(planes) == 1:
        planes = _by_stage_position(planes[0], records)
    at = chosen_scene(scene, range(len(planes)))
    data = _DeltaVisionArray(path, header, file.dtype, planes[at])
    frames, _, n_channels = planes[at].shape

    waves = [getattr(header, f"wave{n}") for n in range(1, 6)]
    if header.img_type == _WITH_PANELS:
        waves += struct.unpack_from(f"{byte_order}7h", start, _MORE_WAVELENGTHS_AT)
    lens = lenses.D.get(header.lens_num, {})
    channels = tuple(_channel(wave, lens) for wave in (waves + [0] * n_channels)[:n_channels])
    # softWoRx lists each step of processing in the titles, and adds it to the name.
    if re.search(r"_SIR(_|$)", path.stem):
        channels = marked(channels, "SIM")
    elif re.search(rb"DECON[23]D", start[_TITLES]) or re.search(r"_D[23]D", path.name.upper()):
        channels = marked(channels, "deconvolved")
    interval = None
    if records and frames > 1:
        first, last = (
            records.frame(n).timeStampSeconds for n in planes[at, [0, -1], 0, 0].tolist()
        )
        interval = number((last - first) / (frames - 1))
    width, height, step = (length_nm(size, "um") for size in file.voxel_size)
    return Contents(
        data, Metadata(width, height, step, channels, interval), ("",) * len(planes), (at,)
    )


class _DeltaVisionArray(FileArray):
    """One panel, the right way up: the file stores the bottom row first."""

    def __init__(self, path: Path, header: Any, dtype: np.dtype[Any], planes: Ints) -> None:
        self._planes = planes.squeeze()
        self._stored = {
            "dtype": dtype,
            "offset": _HEADER_BYTES + header.ext_hdr_len,
            "shape": (header.n_sections, header.height, header.width),
        }
        axes = "".join(axis for axis, size in zip("TZC", planes.shape, strict=True) if size > 1)
        shape = (*self._planes.shape, header.height, header.width)
        super().__init__(path, axes + "YX", shape, dtype)

    def _open(self) -> Any:
        return nullcontext(np.memmap(self.path, mode="r", **self._stored))

    def _read_plane(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        return np.asarray(file[self._planes[index], ::-1][window])


def _plane_numbers(header: Any, start: bytes, byte_order: str) -> Ints:
    """Return each plane's place in the file, by panel, frame, slice and channel."""
    frames, panels = header.nt % 2**16, 0
    if header.img_type == _WITH_PANELS:
        (more,) = struct.unpack_from(f"{byte_order}i", start, _MORE_FRAMES_AT)
        (panels,) = struct.unpack_from(f"{byte_order}i", start, _PANELS_AT)
        if not 0 <= panels <= header.n_sections:  # another program has written titles there
            panels = 0
        elif more > 0 and frames in (0, 2**16 - 1):
            frames = more
    sizes = {"P": panels or 1, "T": frames or 1, "C": header.nc or 1}
    sizes["Z"] = header.n_sections // math.prod(sizes.values())
    check_sizes(header.height, header.width, min(sizes.values()))
    order = _ORDERS[header.img_seq if 0 <= header.img_seq < len(_ORDERS) else 0]
    planes = np.arange(math.prod(sizes.values())).reshape([sizes[axis] for axis in order])
    return planes.transpose([order.index(axis) for axis in "PTZC"])


def _by_stage_position(planes: Ints, records: Any) -> Ints:
    """Part the frames by stage position. Older files store a round of positions as frames."""
    firsts = map(records.frame, planes[:, 0, 0].tolist())
    places = [(record.stageXCoord, record.stageYCoord) for record in firsts]
    count = len(set(places))
    repeats = places == places[:count] * (len(places) // count)
    # Without a second round, only a grid tells positions from a stage that follows a cell.
    is_grid = count == math.prod(len(set(along)) for along in zip(*places, strict=True))
    if not repeats or (count == len(places) and not is_grid):
        count = 1
    return planes.reshape(-1, count, *planes.shape[1:]).swapaxes(0, 1)


def _channel(wavelength: int, lens: Any) -> Channel:
    """Describe a channel. The polariser, for transmitted light, has a negative wavelength."""
    optics = stated_optics(
        lens.get("lensNA"),
        emission_nm=wavelength,
        immersion=[lens.get("immersion")],
        modality="brightfield" if wavelength < 0 else "widefield",
    )
    return Channel(f"{wavelength} nm" if optics.wavelength_nm else "", optics=optics)
