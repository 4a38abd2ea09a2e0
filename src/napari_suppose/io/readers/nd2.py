"""Nikon ND2, with nd2."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nd2 import ND2File
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError
from napari_suppose.io.colours import GREY, from_rgb
from napari_suppose.io.readers.contents import (
    TRUNCATED,
    UNFINISHED,
    Channel,
    Contents,
    Metadata,
    airy_units,
    check_sizes,
    chosen_scene,
    is_transmitted,
    length_nm,
    modality_of,
    number,
    stated_optics,
)
from napari_suppose.io.readers.file_array import FileArray, Window

_IN_A_FRAME = "CYXS"
_LAST_WORDS = b"ND2 CHUNK MAP SIGNATURE"


def read(path: Path, scene: int | None) -> Contents:
    """Each stage position is a scene."""
    with _open(path) as file:
        sizes = {"Y": 1, "X": 1, **file.sizes}
        loops = {letter: size for letter, size in sizes.items() if letter not in _IN_A_FRAME}
        check_sizes(sizes["Y"], sizes["X"], math.prod(loops.values()))
        names = _positions(file, loops.get("P", 1))
        at = chosen_scene(scene, names)
        data = _Nd2Array(path, sizes, at, file.dtype)
        metadata = Metadata()
        # The pixels are still worth having when what describes them is malformed.
        with suppress(AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
            metadata = _metadata(file, loops)
        unfinished = file.attributes.sequenceCount < math.prod(loops.values())
    return Contents(data, metadata, names, (at,), (UNFINISHED,) * unfinished)


class _Nd2Array(FileArray):
    """One position. A frame of the file holds every channel of a plane."""

    stays_open = True

    def __init__(self, path: Path, sizes: dict[str, int], position: int, dtype: Any) -> None:
        self._loops = {letter: size for letter, size in sizes.items() if letter not in _IN_A_FRAME}
        self._frame_shape = [sizes.get(letter, 1) for letter in _IN_A_FRAME]
        self._position = position
        self._letters = [a for a in (*self._loops, *_IN_A_FRAME) if a in sizes and a != "P"]
        axes = "".join(letter if letter in "TZCYXS" else "Q" for letter in self._letters)
        super().__init__(path, axes, tuple(sizes[letter] for letter in self._letters), dtype)

    def _open(self) -> Any:
        return _open(self.path)

    def _read(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        place = {"P": self._position, **dict(zip(self._letters, index, strict=False))}
        frame = 0
        for letter, size in self._loops.items():
            frame = frame * size + place[letter]
        if frame >= file.attributes.sequenceCount:
            return self._blank(window)
        if file.attributes.compressionType in (None, "none"):
            pixels = file.read_frame(frame)
        else:
            pixels = self._remembered(frame, lambda: file.read_frame(frame))
        # Copied, as it is a view of the file's memory map, which `forget` closes.
        plane = np.array(pixels.reshape(self._frame_shape)[place.get("C", 0)][window])
        return plane if "S" in self.axes else plane[..., 0]


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        old = file.read(8).endswith(b"jP  ")  # until 2008, ND2 was a kind of JPEG 2000
        file.seek(max(path.stat().st_size - 64, 0))
        if not old and _LAST_WORDS not in file.read():
            raise SupposeError(TRUNCATED.format("its list of planes is missing"))
    return ND2File(path)


def _positions(file: Any, count: int) -> tuple[str, ...]:
    for loop in file.experiment:
        if loop.type == "XYPosLoop" and len(loop.parameters.points) == count:
            return tuple(point.name or "" for point in loop.parameters.points)
    return ("",) * count


def _metadata(file: Any, loops: dict[str, int]) -> Metadata:
    described = file.metadata.channels
    volume = described[0].volume
    # An axis that is not calibrated is given a size of 1 µm.
    width, height, step = (
        length_nm(size, "um") if calibrated else None
        for size, calibrated in zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    )
    any_dye = any(each.channel.emissionLambdaNm for each in described)
    channels = tuple(_channel(each, any_dye) for each in described)
    return Metadata(width, height, step, channels, _frame_interval(file, loops))


def _channel(described: Any, any_dye: bool) -> Channel:
    channel, microscope = described.channel, described.microscope
    colour = from_rgb(channel.color.r, channel.color.g, channel.color.b)
    modality = modality_of(*microscope.modalityFlags) or "widefield"
    # A camera's channel is flagged as fluorescence even when it is lit from above by the lamp.
    if not (channel.emissionLambdaNm or channel.excitationLambdaNm) and (
        is_transmitted(channel.name) or (any_dye and colour == GREY)
    ):
        modality = "brightfield"
    optics = stated_optics(
        microscope.objectiveNumericalAperture,
        channel.emissionLambdaNm,
        [microscope.immersionRefractiveIndex, microscope.objectiveName],
        modality,
    )
    pinhole = number(microscope.pinholeDiameterUm)
    if pinhole and (magnification := number(microscope.objectiveMagnification)):
        optics = replace(optics, pinhole_au=airy_units(1000 * pinhole / magnification, optics))
    return Channel(channel.name or "", colour, optics)


def _frame_interval(file: Any, loops: dict[str, int]) -> float | None:
    """From the frames' own times: the period that was asked for is 0 for "as fast as possible"."""
    if "T" not in loops:
        return None
    stride = math.prod(list(loops.values())[list(loops).index("T") + 1 :])
    steps = min(loops["T"] - 1, (file.attributes.sequenceCount - 1) // stride)
    with suppress(AttributeError, LookupError, ZeroDivisionError):
        first, last = (
            file.frame_metadata(frame).channels[0].time.relativeTimeMs
            for frame in (0, steps * stride)
        )
        return number((last - first) / steps / 1000)
    return None
