"""Imaris 5.5 and later (.ims), with h5py, at full resolution."""

from __future__ import annotations

import itertools
import math
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError
from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import (
    Channel,
    Contents,
    Metadata,
    check_sizes,
    chosen_scene,
    length_nm,
    number,
)
from napari_suppose.io.readers.file_array import FileArray, slices
from napari_suppose.io.readers.optics import modality_of, stated_optics

_NUMBER = r"\d+(?:\.\d*)?"


def read(path: Path, scene: int | None) -> Contents:
    """Read one of the file's data sets, as a scene."""
    with _open(path) as file:
        found = (re.fullmatch(r"DataSet(\d*)", name) for name in file)
        endings = sorted((each[1] for each in found if each), key=lambda digits: int(digits or 0))
        if not endings:
            raise SupposeError("is an HDF5 file, but not one of Imaris's. Export it as OME-TIFF.")
        at = chosen_scene(scene, endings)
        groups = file.get(f"DataSetInfo{endings[at]}", {})
        info = {name: _texts(group) for name, group in groups.items()}
        level = file[f"DataSet{endings[at]}/ResolutionLevel 0"]
        data = _ImarisArray(path, level, info.get("Image", {}))
    return Contents(data, _metadata(info, data.sizes), ("",) * len(endings), (at,))


class _ImarisArray(FileArray):
    """One data set. Each frame of each channel is a volume of its own, padded to whole chunks."""

    stays_open = True

    def __init__(self, path: Path, level: Any, described: dict[str, str]) -> None:
        self._volumes: dict[tuple[int, int], str] = {}
        for name in (f"{frame}/{channel}" for frame in level for channel in level[frame]):
            if place := re.fullmatch(r"TimePoint (\d+)/Channel (\d+)", name):
                self._volumes[int(place[1]), int(place[2])] = f"{level.name}/{name}/Data"
        first = level[self._volumes[min(self._volumes)]]
        _check_filters(first)
        frames, channels = (np.max(list(self._volumes), axis=0) + 1).tolist()
        self.sizes, own = {"T": frames, "C": channels}, _texts(first.parent)
        for axis, padded in zip("ZYX", first.shape, strict=True):
            stated = own.get(f"ImageSize{axis}") or described.get(axis) or padded
            self.sizes[axis] = min(int(stated), padded)
        depth = self.sizes["Z"]
        check_sizes(self.sizes["Y"], self.sizes["X"], frames * channels * depth)
        missing = np.ones((frames, channels, depth), bool)
        missing[tuple(zip(*self._volumes, strict=True))] = False
        axes = "".join(axis for axis, size in self.sizes.items() if size > 1 or axis in "YX")
        super().__init__(path, axes, tuple(self.sizes[a] for a in axes), first.dtype, missing)

    def _open(self) -> Any:
        return _open(self.path)

    def _read(self, file: Any, wanted: list[range], out: NDArray[Any]) -> None:
        # A volume at a time, so that a chunk of many planes is decoded once.
        along = dict.fromkeys("TCZYX", range(1)) | dict(zip(self.axes, wanted, strict=True))
        frames, channels, *box = along.values()
        volumes = out[tuple(slice(None) if axis in self.axes else None for axis in along)]
        for (row, frame), (column, channel) in itertools.product(
            enumerate(frames), enumerate(channels)
        ):
            name = self._volumes.get((frame, channel))
            volumes[row, column] = file[name][slices(box)] if name else np.nan


def _open(path: Path) -> Any:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno:
            raise
        raise SupposeError(f"is truncated or damaged ({error}). Copy or export it again.") from None


def _check_filters(volume: Any) -> None:
    settings = volume.id.get_create_plist()
    codes = [settings.get_filter(at)[0] for at in range(settings.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        raise SupposeError(
            "is compressed in a way that is not supported, such as LZ4. Save it from Imaris with "
            "GZIP, or uncompressed."
        )


def _texts(group: Any) -> dict[str, str]:
    """Return a group's attributes, which Imaris writes as arrays of single letters."""
    values = {name: np.asarray(value) for name, value in group.attrs.items()}
    return {
        name: value.tobytes().decode("utf-8", "replace").strip("\0 ")
        if value.dtype.kind == "S"
        else " ".join(map(str, value.ravel()))
        for name, value in values.items()
    }


def _metadata(info: dict[str, dict[str, str]], sizes: dict[str, int]) -> Metadata:
    image = info.get("Image", {})
    voxel: list[float | None] = []
    for at, axis in enumerate("XYZ"):
        # The extent spans the outer edges of the first and the last voxel.
        low, high = (number(image.get(f"Ext{end}{at}"), -math.inf) or 0 for end in ("Min", "Max"))
        voxel.append(length_nm((high - low) / sizes[axis], image.get("Unit", "um")))
    # An image that was never calibrated has voxels of exactly 1 µm.
    width, height, step = (None, None, None) if voxel == [1000] * 3 else voxel
    channels = tuple(_channel(image, info.get(f"Channel {at}", {})) for at in range(sizes["C"]))
    interval = None
    with suppress(LookupError, ValueError, ZeroDivisionError):
        first, last = (
            datetime.fromisoformat(info["TimeInfo"][f"TimePoint{n}"]) for n in (1, sizes["T"])
        )
        interval = number((last - first).total_seconds() / (sizes["T"] - 1))
    return Metadata(width, height, step, channels, interval)


def _channel(image: dict[str, str], channel: dict[str, str]) -> Channel:
    """Describe a channel. Its emission is one wavelength or a band, with or without a unit."""
    stated = image | channel
    optics = stated_optics(
        stated.get("NumericalAperture"),
        band_nm=re.findall(_NUMBER, stated.get("LSMEmissionWavelength", "")),
        lasers_nm=re.findall(_NUMBER, stated.get("LSMExcitationWavelength", "")),
        immersion=[stated.get("RefractionIndexImmersion")],
        modality=modality_of(stated.get("MicroscopeMode"), stated.get("MicroscopyMode")),
    )
    rgb = [255 * float(part) for part in re.findall(_NUMBER, channel.get("Color", ""))]
    name = channel.get("Name", "").removeprefix("(name not specified)")
    return Channel(name, from_rgb(*rgb) if len(rgb) == 3 else "", optics)
