"""Zeiss CZI, with czifile."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial, reduce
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
    Channel,
    Contents,
    Metadata,
    check_sizes,
    chosen_scene,
    length_nm,
    number,
)
from napari_suppose.io.readers.czi_blocks import Block, decode, full_size_blocks
from napari_suppose.io.readers.file_array import FileArray, Window, overlap
from napari_suppose.io.readers.optics import modality_of, stated_optics

# Block, view, illumination, rotation and phase come first, as planes without a name of ours.
_STACK_LETTERS = "BVIRHTZC"
_IMAGE = "Metadata/Information/Image"
_CHANNELS = f"{_IMAGE}/Dimensions/Channels/Channel"
_SEGMENT_HEADER_BYTES = 32
# The modality of each ChannelType, which outranks AcquisitionMode. The first that matches wins.
_CHANNEL_TYPES = {
    r"airyscan.*(raw|vp)": "confocal",
    r"airyscan|palhr": "super-resolved",
    r"simhr": "SIM",
    r"simdwf": "deconvolved",
    r"widefield": "widefield",
}


def read(path: Path, scene: int | None) -> Contents:
    """Read one scene, with its tiles put together."""
    with _open(path) as czi:
        _check_whole(czi, path)
        every = full_size_blocks(czi)
        root = _description(czi)
        times = _times(czi)
    numbers = sorted({block.start["S"] for block in every})
    at = chosen_scene(scene, numbers)
    blocks = [block for block in every if block.start["S"] == numbers[at]]
    types = dict(enumerate(map(_channel_type, root.iterfind(_CHANNELS))))
    detectors = _airyscan_detectors(blocks, types)
    notes = []
    if detectors:
        # ZEN stores a draft of each raw channel's sum as one more channel.
        drafts = {at for at, kind in types.items() if kind == "airyscansum"} - detectors.keys()
        blocks = [block for block in blocks if block.start.get("C", 0) not in drafts]
        count = max(detectors.values())
        notes.append(f"It is raw Airyscan: its {count} detectors are added up.")
    data = _CziArray(path, blocks, summed="H" if detectors else "")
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


def _channel_type(channel: Element) -> str:
    return (channel.findtext("ChannelType") or "").lower()


def _airyscan_detectors(blocks: list[Block], types: dict[int, str]) -> dict[int, int]:
    """Return the number of detectors of each Airyscan channel that keeps them apart."""
    pairs = {(block.start.get("C", 0), block.start.get("H", 0)) for block in blocks}
    counts = Counter(channel for channel, _ in pairs if "airyscan" in types.get(channel, ""))
    return {channel: count for channel, count in counts.items() if count > 1}


class _CziArray(FileArray):
    """The blocks of one scene, over the box that holds them."""

    stays_open = True

    def __init__(self, path: Path, blocks: list[Block], summed: str) -> None:
        self.places = {
            letter: sorted({block.start.get(letter, 0) for block in blocks})
            for letter in _STACK_LETTERS
        }
        for letter in "TZ":  # a frame or a slice that was not taken keeps its place
            first, last = self.places[letter][0], self.places[letter][-1]
            check_sizes(1, 1, last - first + 1)
            self.places[letter] = list(range(first, last + 1))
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
        places = itertools.product(*(self.places[letter] for letter in self._letters))
        missing = np.array([place not in self._planes for place in places])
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
        super().__init__(path, axes + "YX" + "S" * len(colours), shape, dtype, missing)

    def _open(self) -> Any:
        return _open(self.path)

    def _read_plane(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        place = tuple(self.places[a][at] for a, at in zip(self._letters, index, strict=True))
        layers: dict[int, NDArray[Any]] = defaultdict(partial(self._zeros, window))
        for block in self._planes[place]:
            corner = block.start["Y"] - self._top, block.start["X"] - self._left
            if shared := overlap(window, corner, block.shape):
                planes = self._cached(block.number, partial(decode, file, block))
                pixels = planes[block.plane][shared[1]]
                layer = layers[block.start.get("H", 0) if self._summed else 0]
                layer[shared[0]] = pixels if layer.ndim == 3 else pixels[..., 0]
        return reduce(np.add, layers.values()) if layers else self._zeros(window)


def _open(path: Path) -> Any:
    return CziFile(str(path))


def _check_whole(czi: Any, path: Path) -> None:
    """Refuse a cut file, of which czifile would read what is left without a word."""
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
    """Return the file's XML. The pixels are still worth having when it is malformed."""
    with suppress(SyntaxError, ValueError):
        if czi.header.metadata_position:
            return fromstring(czi.metadata() or "")
    return Element("nothing")


def _times(czi: Any) -> Any:
    """Return the time of each frame in seconds, if those can be read."""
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
    modes = map(channel.findtext, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    typed = (
        kind for sign, kind in _CHANNEL_TYPES.items() if re.search(sign, _channel_type(channel))
    )
    optics = stated_optics(
        objective.findtext("LensNA"),
        emission_nm=channel.findtext("EmissionWavelength"),
        band_nm=re.findall(r"\d+(?:\.\d*)?", channel.findtext("DetectionWavelength/Ranges") or ""),
        lasers_nm=_lasers(root, channel),
        immersion=immersion,
        modality=next(typed, None) or modality_of(*modes),
        pinhole_au=channel.findtext("PinholeSizeAiry"),
    )
    return Channel(name, from_rgb(*bytes.fromhex(rgb[1])) if rgb else "", optics)


def _lasers(root: Element, channel: Element) -> list[float | None]:
    """Return the lines of a channel's light sources. Failing those, its excitation is the dye's."""
    sources = root.iterfind("Metadata/Information/Instrument/LightSources/LightSource")
    by_id = {each.get("Id"): each.findtext("LightSourceType/Laser/Wavelength") for each in sources}
    lines = [
        number(used.findtext("Wavelength")) or number(by_id.get(source.get("Id")))
        for used in channel.iterfind("LightSourcesSettings/LightSourceSettings")
        for source in used.findall("LightSource") or [used]
    ]
    stated = map(channel.findtext, ("IlluminationWavelength/SinglePeak", "ExcitationWavelength"))
    return lines if any(lines) else [next(filter(None, map(number, stated)), None)]
