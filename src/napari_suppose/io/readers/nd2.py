"""Nikon ND2, with nd2."""

from __future__ import annotations

import math
import re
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
    Channel,
    Contents,
    Metadata,
    check_sizes,
    chosen_scene,
    length_nm,
    number,
)
from napari_suppose.io.readers.file_array import FileArray, Window
from napari_suppose.io.readers.optics import airy_units, marked, modality_of, stated_optics

_IN_A_FRAME = "CYXS"
_LAST_WORDS = b"ND2 CHUNK MAP SIGNATURE"


def read(path: Path, scene: int | None) -> Contents:
    """Read one stage position, as a scene."""
    with _open(path) as file:
        sizes = {"Y": 1, "X": 1, **file.sizes}
        loops = {letter: size for letter, size in sizes.items() if letter not in _IN_A_FRAME}
        check_sizes(sizes["Y"], sizes["X"], math.prod(loops.values()))
        names = _positions(file, loops.get("P", 1))
        at = chosen_scene(scene, names)
        data = _Nd2Array(path, sizes, at, file.dtype, file.attributes.sequenceCount)
        metadata = Metadata()
        # The pixels are still worth having when what describes them is malformed.
        with suppress(AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
            metadata = _metadata(file, loops)
    return Contents(data, metadata, names, (at,))


class _Nd2Array(FileArray):
    """The pixels of one position. A frame of the file holds every channel of a plane."""

    stays_open = True

    def __init__(
        self, path: Path, sizes: dict[str, int], position: int, dtype: Any, n_frames: int
    ) -> None:
        loops = {letter: size for letter, size in sizes.items() if letter not in _IN_A_FRAME}
        frames = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
        self._frames = frames[
            ..., *(position if letter == "P" else slice(None) for letter in loops)
        ]
        self._frame_shape = [sizes.get(letter, 1) for letter in _IN_A_FRAME]
        letters = [a for a in (*loops, *_IN_A_FRAME) if a in sizes and a != "P"]
        axes = "".join(letter if letter in "TZCYXS" else "Q" for letter in letters)
        missing = np.repeat(np.ravel(self._frames) >= n_frames, sizes.get("C", 1))
        super().__init__(path, axes, tuple(sizes[letter] for letter in letters), dtype, missing)

    def _open(self) -> Any:
        return _open(self.path)

    def _read_plane(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        frame = int(self._frames[index[: self._frames.ndim]])
        if file.attributes.compressionType in (None, "none"):
            pixels = file.read_frame(frame)
        else:
            pixels = self._cached(frame, lambda: file.read_frame(frame))
        # Copied, as it is a view of the file's memory map, which `forget` closes.
        plane = np.array(
            pixels.reshape(self._frame_shape)[index[-1] if "C" in self.axes else 0][window]
        )
        # A colour camera's frames hold blue, green and red, in that order.
        return plane[..., ::-1] if "S" in self.axes else plane[..., 0]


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
    # The description has a part for each channel, unless there is only one.
    parts = re.split(r"Plane #\d+:", file.text_info.get("description", ""))[-len(described) :]
    texts = parts if len(parts) == len(described) else [""] * len(described)
    channels = tuple(
        _channel(each, text, any_dye) for each, text in zip(described, texts, strict=True)
    )
    if "- Deconvolved" in Path(file.path).stem:  # as NIS-Elements names what it has processed
        channels = marked(channels, "deconvolved")
    return Metadata(width, height, step, channels, _frame_interval(file, loops))


def _channel(described: Any, text: str, any_dye: bool) -> Channel:
    channel, microscope = described.channel, described.microscope
    colour = from_rgb(channel.color.r, channel.color.g, channel.color.b)
    flags, emission = microscope.modalityFlags, channel.emissionLambdaNm
    # "fluorescence" alone says nothing: some confocal files have no other flag.
    modality = modality_of(*flags) or ("widefield" if "camera" in flags else None)
    # A camera's channel is flagged as fluorescence even when it is lit from above by the lamp.
    if any_dye and colour == GREY and not (emission or channel.excitationLambdaNm):
        modality = "brightfield"
    # Of a filter with several bands, nd2 gives the first as the excitation of every channel.
    lasers = re.findall(r"ExW:\s*([\d.]+);[^\r\n]*; On\b", text) or [channel.excitationLambdaNm]
    if described.volume.componentCount == 3:  # nd2 makes up a colour camera's wavelengths
        emission, lasers = None, []
    optics = stated_optics(
        microscope.objectiveNumericalAperture,
        emission_nm=emission,
        lasers_nm=lasers,
        immersion=[microscope.immersionRefractiveIndex, microscope.objectiveName],
        modality=modality,
    )
    pinhole = number(microscope.pinholeDiameterUm)
    if pinhole and (magnification := number(microscope.objectiveMagnification)):
        # A disk lies behind the stand's 1.5x lens. A scanner's zoom does not change its pinhole.
        if "laserScanConfocal" not in flags:
            magnification *= number(microscope.zoomMagnification) or 1
        optics = replace(optics, pinhole_au=airy_units(1000 * pinhole / magnification, optics))
    return Channel(channel.name or "", colour, optics)


def _frame_interval(file: Any, loops: dict[str, int]) -> float | None:
    """Return the interval by the frames' own times. The period that was set is often 0."""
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
