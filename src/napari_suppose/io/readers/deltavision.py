"""DeltaVision, with mrc."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from mrc import DVFile, lenses
from numpy.typing import NDArray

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
    stated_optics,
)
from napari_suppose.io.readers.file_array import FileArray, Window


def read(path: Path, scene: int | None) -> Contents:
    chosen_scene(scene, [path])
    try:
        opened = DVFile(path)
    except ValueError as error:
        if "mmap" not in str(error):
            raise
        raise SupposeError(TRUNCATED.format("it ends before its last pixel")) from None
    with opened as file:
        header, sizes = file.hdr, file.sizes
        check_sizes(header.height, header.width, math.prod(sizes[axis] for axis in "TZC"))
        width, height, step = (length_nm(size, "um") for size in file.voxel_size)
        lens = lenses.D.get(header.lens_num, {})
        waves = [getattr(header, f"wave{at + 1}", 0) for at in range(sizes["C"])]
        channels = tuple(_channel(wave, lens) for wave in waves)
        metadata = Metadata(width, height, step, channels, _frame_interval(file))
        # softWoRx names what it has deconvolved so.
        done = ("Its name says that it is deconvolved already.",) * ("_D3D" in path.stem.upper())
        return Contents(_DeltaVisionArray(path, sizes, file.dtype), metadata, notes=done)


class _DeltaVisionArray(FileArray):
    def __init__(self, path: Path, sizes: dict[str, int], dtype: Any) -> None:
        axes = "".join(axis for axis in "TZC" if sizes[axis] > 1) + "YX"
        super().__init__(path, axes, tuple(sizes[axis] for axis in axes), dtype)

    def _open(self) -> DVFile:
        return DVFile(self.path)

    def _read(self, file: DVFile, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        place = dict(zip(self.axes, index, strict=False))
        # Copied, as closing the file takes its memory map away.
        return np.array(file.data[tuple(place.get(axis, 0) for axis in file.axes[:3])][window])


def _channel(wavelength: int, lens: Any) -> Channel:
    """The polariser, through which transmitted light is taken, has a negative wavelength."""
    modality = "brightfield" if wavelength < 0 else "widefield"
    optics = stated_optics(lens.get("lensNA"), wavelength, [lens.get("immersion")], modality)
    return Channel(f"{wavelength} nm" if optics.wavelength_nm else "", optics=optics)


def _frame_interval(file: DVFile) -> float | None:
    steps = file.sizes["T"] - 1
    header = file.hdr
    if not steps or file.ext_hdr is None or header.n_ints != 8 or header.n_floats < 14:
        return None
    last = np.ravel_multi_index([steps * (axis == "T") for axis in file.axes[:3]], file.shape[:3])
    times = [file.ext_hdr.frame(at).timeStampSeconds for at in (0, int(last))]
    return number((times[1] - times[0]) / steps)
