"""Zeiss CZI, with czifile."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from czifile import CziFile
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError
from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import (
    TRUNCATED,
    UNFINISHED,
    Channel,
    Contents,
    Metadata,
    check_sizes,
    chosen_scene,
    is_transmitted,
    length_nm,
    middle,
    modality_of,
    number,
    stated_optics,
)
from napari_suppose.io.readers.czi_blocks import Block, decode, full_size_blocks
from napari_suppose.io.readers.file_array import FileArray, Window, overlap

# Block, view, illumination, rotation and phase come first, as planes without a name of ours.
_STACK_LETTERS = "BVIRHTZC"
_IMAGE = "Metadata/Information/Image"
_CHANNELS = f"{_IMAGE}/Dimensions/Channels/Channel"
_SEGMENT_HEADER_BYTES = 32


def read(path: Path, scene: int | None) -> Contents:
    with _open(path) as czi:
        _check_whole(czi, path)
        every = full_size_blocks(czi)
        root = _description(czi)
        times = _times(czi)
    numbers = sorted({block.start["S"] for block in every})
    at = chosen_scene(scene, numbers)
    blocks = [block for block in every if block.start["S"] == numbers[at]]
    kinds = " ".join(each.text or "" for each in root.iterfind(f"{_CHANNELS}/ChannelType")).lower()
    detectors = len({block.start.get("H") for block in blocks}) if "airyscan" in kinds else 0
    data = _CziArray(path, blocks, summed="H" if detectors > 1 else "")

    notes = [] if data.complete else [UNFINISHED]
    if detectors > 1:
        notes.append(
            f"It is raw Airyscan: its {detectors} detectors are added up, as a confocal's."
        )
    elif detectors:
        notes.append("It is from an Airyscan. If ZEN has processed it, it is sharpened already.")
    if len({block.start["M"] for block in blocks}) > 1:
        notes.append("Its tiles are placed as the file says, without blending their seams.")

    scaling = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    width, height, step = (length_nm(root.findtext(scaling.format(axis)), "m") for axis in "XYZ")
    channels = tuple(_channel(root, place) for place in data.places["C"])
    interval = number(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))
    if len(times) == len(data.places["T"]) > 1:
        interval = number(np.median(np.diff(times))) or interval
    scenes = root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene")
    named = {each.get("Index"): each.get("Name", "") for each in scenes}
    names = tuple(named.get(str(each), "") for each in numbers)
    metadata = Metadata(width, height, step, channels, interval)
    return Contents(data, metadata, names, (at,), tuple(notes))


class _CziArray(FileArray):
    """The blocks of one scene, over the box that holds them."""

    stays_open = True

    def __init__(self, path: Path, blocks: list[Block], summed: str) -> None:
        self.places = {
            letter: sorted({block.start.get(letter, 0) for block in blocks})
            for letter in _STACK_LETTERS
        }
        self._letters = [a for a in _STACK_LETTERS if len(self.places[a]) > 1 and a != summed]
        self._summed = bool(summed)
        self._planes: dict[tuple[int, ...], list[Block]] = defaultdict(list)
        for block in blocks:
            self._planes[tuple(block.start.get(a, 0) for a in self._letters)].append(block)
        corners = np.array([(block.start["Y"], block.start["X"]) for block in blocks])
        self._top, self._left = corners.min(axis=0).tolist()
        ends = corners + [block.shape[:2] for block in blocks]
        rows, columns = (ends.max(axis=0) - corners.min(axis=0)).tolist()
        stack = [len(self.places[letter]) for letter in self._letters]
        check_sizes(rows, columns, math.prod(stack))
        self.complete = len(self._planes) == math.prod(stack)
        if len(samples := {block.shape[2] for block in blocks}) > 1:
            raise SupposeError(
                "mixes colour and grey channels, which is not supported. Export the fluorescence "
                "channels from ZEN."
            )
        colours = [count for count in samples if count > 1]
        axes = "".join(letter if letter in "TZC" else "Q" for letter in self._letters)
        dtype = np.result_type(*{block.dtype for block in blocks})
        if summed and dtype.kind == "u":
            dtype = np.dtype(f"u{min(2 * dtype.itemsize, 8)}")
        shape = (*stack, rows, columns, *colours)
        super().__init__(path, axes + "YX" + "S" * len(colours), shape, dtype)

    def _open(self) -> Any:
        return _open(self.path)

    def _read(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        place = tuple(self.places[a][at] for a, at in zip(self._letters, index, strict=True))
        layers: dict[int, NDArray[Any]] = defaultdict(partial(self._blank, window))
        for block in self._planes.get(place, ()):
            corner = block.start["Y"] - self._top, block.start["X"] - self._left
            if shared := overlap(window, corner, block.shape):
                pixels = self._remembered(block.number, partial(decode, file, block))[block.plane][
                    shared[1]
                ]
                layer = layers[block.start["H"] if self._summed else 0]
                layer[shared[0]] = pixels if layer.ndim == 3 else pixels[..., 0]
        return sum(layers.values(), self._blank(window))


def _open(path: Path) -> Any:
    return CziFile(str(path))


def _check_whole(czi: Any, path: Path) -> None:
    """czifile would read what is left of a cut file, and say nothing of the rest."""
    header, size = czi.header, path.stat().st_size - _SEGMENT_HEADER_BYTES
    if (
        not header.directory_position
        or max(header.directory_position, header.metadata_position) > size
    ):
        raise SupposeError(TRUNCATED.format("its list of planes or its description is missing"))
    entries = czi.subblock_directory
    if any(entry.file_part for entry in entries):
        raise SupposeError(
            "is one of several files that hold one image, which is not supported. Save it from "
            "ZEN as a single file."
        )
    if any(entry.file_position > size for entry in entries):
        raise SupposeError(TRUNCATED.format("it ends before its last plane"))


def _description(czi: Any) -> Element:
    """The pixels are still worth having when it is missing or malformed."""
    with suppress(SyntaxError, ValueError):
        if czi.header.metadata_position:
            return fromstring(czi.metadata() or "")
    return Element("nothing")


def _times(czi: Any) -> Any:
    """Of each frame, in seconds, if they can be read."""
    with suppress(Exception):
        for attachment in czi.attachments() if czi.header.attachment_directory_position else ():
            if attachment.attachment_entry.name == "TimeStamps":
                return np.array(list(attachment.data()), float)
    return ()


def _channel(root: Element, at: int) -> Channel:
    described = root.findall(_CHANNELS)
    if not 0 <= at < len(described):
        return Channel()
    channel, name = described[at], described[at].get("Name", "")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    colour = (shown[at].findtext("Color") if at < len(shown) else "") or channel.findtext("Color")
    rgb = re.fullmatch(r"#(?:\w\w)?([0-9A-Fa-f]{6})", colour or "")

    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [each.get("Id") for each in root.iterfind(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")]
    objective = next(
        (each for each in objectives if each.get("Id") in used or len(objectives) == 1),
        Element("nothing"),
    )
    immersion = [
        root.findtext(f"{_IMAGE}/ObjectiveSettings/RefractiveIndex"),
        *map(objective.findtext, ("ImmersionRefractiveIndex", "Immersion")),
    ]
    kind = map(channel.findtext, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    wavelength = _wavelength(channel)
    optics = stated_optics(
        objective.findtext("LensNA"),
        wavelength,
        immersion,
        "brightfield" if is_transmitted(name) and not wavelength else modality_of(*kind),
        channel.findtext("PinholeSizeAiry"),
    )
    return Channel(name, from_rgb(*bytes.fromhex(rgb[1])) if rgb else "", optics)


def _wavelength(channel: Element) -> float | None:
    """The dye's, if it lies in the band that was detected; or else the middle of that band."""
    ranges = channel.findtext("DetectionWavelength/Ranges") or ""
    band = [float(end) for end in re.findall(r"\d+(?:\.\d*)?", ranges)]
    emission = number(channel.findtext("EmissionWavelength"))
    if emission and (not band or min(band) <= emission <= max(band)):
        return emission
    return middle(band)
