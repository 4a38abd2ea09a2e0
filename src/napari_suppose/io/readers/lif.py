"""Leica LIF, with liffile."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from liffile import LifFile
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError
from napari_suppose.io.colours import NAMED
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
from napari_suppose.psf.optics import Optics

_EMISSION, _EXCITATION = "λ", "Λ"
# Tiles are stage positions, and the steps of a sweep through the emission are channels.
_LETTERS = {"M": "R", "T": "T", "Z": "Z", _EMISSION: "C", "C": "C", "Y": "Y", "X": "X", "S": "S"}
_ORDER = "RQTZCYXS"
_DIMENSION_IDS = {"X": 1, "Y": 2, "Z": 3, "T": 4, _EMISSION: 5}
_HARDWARE = "Data/Image/Attachment[@Name='HardwareSetting']"
_PINHOLE_STATED_AT_NM = 580
_DECONVOLVED = r"_(Lng|[LS]VCC)(_|$)"  # how LAS X names the results of Lightning and Thunder


def read(path: Path, scene: int | None) -> Contents:
    """Read one of the file's images, as a scene."""
    with LifFile(path) as file:
        images = _images(file)
        if file.images and not images:
            raise SupposeError("holds only line scans or lifetime data, which are not images.")
        at = chosen_scene(scene, images)
        image = images[at]
        data = _LifArray(path, at, dict(image.sizes), image.dtype)
        block = image.memory_block
        if block.size < data.nbytes or block.offset + data.nbytes > path.stat().st_size:
            raise SupposeError(TRUNCATED.format(f"its scene {image.name!r} lacks some pixels"))
        names = tuple(each.path for each in images)
        return Contents(data, _metadata(image.xml_element, dict(image.sizes)), names, (at,))


class _LifArray(FileArray):
    """One image, with rows and columns last. Leica stores the axes in the order of scanning."""

    stays_open = True

    def __init__(self, path: Path, scene: int, sizes: dict[str, int], dtype: Any) -> None:
        sizes = {"Y": 1, **sizes} if "Y" not in sizes else sizes  # an xz scan
        letters = [_LETTERS.get(name.rstrip("0123456789"), "Q") for name in sizes]
        order = sorted(
            range(len(sizes)),
            key=lambda at: (_ORDER.index(letters[at]), list(sizes)[at] != _EMISSION),
        )
        self._opening = partial(_mapped, path.absolute(), scene, tuple(sizes.values()), order)
        self._stored = [list(sizes.values())[at] for at in order if letters[at] not in "YXS"]
        merged = {
            letter: math.prod(
                n for n, a in zip(sizes.values(), letters, strict=True) if a == letter
            )
            for letter in _ORDER
            if letter in letters
        }
        check_sizes(sizes["Y"], sizes["X"], math.prod(self._stored))
        super().__init__(path, "".join(merged), tuple(merged.values()), dtype)

    def _open(self) -> Any:
        return self._opening()

    def _read_plane(self, file: Any, index: tuple[int, ...], window: Window) -> NDArray[Any]:
        if index:
            plane = np.ravel_multi_index(index, self.shape[: len(index)])
            file = file[np.unravel_index(plane, self._stored)]
        return np.asarray(file[window])


@contextmanager
def _mapped(path: Path, scene: int, shape: tuple[int, ...], order: list[int]) -> Iterator[Any]:
    with LifFile(path) as file:
        image = _images(file)[scene]
        # liffile swaps blue and red in place, which a map that is only for reading forbids.
        pixels = image.asarray(out=None if "S" in image.sizes else "memmap")
        yield pixels.reshape(shape).transpose(order)


def _images(file: Any) -> list[Any]:
    """Return the images, without line scans and lifetime data, which are lists of photons."""
    rasters = (image for image in file.images if not image.is_flim)
    return [each for each in rasters if "X" in each.sizes and {"Y", "Z"} & set(each.sizes)]


def _metadata(image: Element, sizes: dict[str, int]) -> Metadata:
    width, height, step = (length_nm(*_step(image, axis)) for axis in "XYZ")
    interval, unit = _step(image, "T")
    described = image.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    if "S" in sizes:
        described = described[:: sizes["S"]]
    channels = [
        replace(channel, colour=NAMED.get(each.get("LUTName", "").lower(), ""))
        for channel, each in zip(_channels(image, len(described)), described, strict=True)
    ]
    if _EMISSION in sizes:
        channels = list(_swept(image, channels, sizes[_EMISSION]))
    if _EXCITATION in sizes:  # the file gives only the last laser of the sweep
        channels = [replace(c, optics=replace(c.optics, excitation_nm=None)) for c in channels]
    if re.search(_DECONVOLVED, image.get("Name", "")):
        channels = list(marked(channels, "deconvolved"))
    return Metadata(width, height, step, tuple(channels), number(interval) if unit == "s" else None)


def _dimension(image: Element, axis: str) -> Element:
    where = "Data/Image/ImageDescription/Dimensions/DimensionDescription[@DimID='{}']"
    return next(image.iterfind(where.format(_DIMENSION_IDS[axis])), Element("nothing"))


def _step(image: Element, axis: str) -> tuple[float | None, str | None]:
    """Return an axis's step and unit. Length spans the first sample to the last, with a sign."""
    dimension = _dimension(image, axis)
    length, count = number(dimension.get("Length"), -math.inf), dimension.get("NumberOfElements")
    steps = (number(count) or 1) - 1
    return length / steps if length and steps else None, dimension.get("Unit")


def _channels(image: Element, count: int) -> list[Channel]:
    """Describe the channels, by a list of dyes or detectors only if it has exactly as many."""
    if (camera := image.find(f"{_HARDWARE}/ATLCameraSettingDefinition")) is not None:
        settings, modality = camera, "widefield"
        # The autofocus may have a channel of its own, further down.
        places = ("WideFieldChannelConfigurator/WideFieldChannelInfo", ".//WideFieldChannelInfo")
        lists = [[_cube(camera, each) for each in camera.iterfind(place)] for place in places]
    elif (scanner := image.find(f"{_HARDWARE}/ATLConfocalSettingDefinition")) is not None:
        settings, modality = scanner, "confocal"
        scans = image.findall(
            f"{_HARDWARE}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition"
        )
        lists = [
            [channel for scan in scans for channel in _detectors(scan, scanner)],
            list(_detectors(scanner, scanner)),
        ]
    else:
        # LAS AF, before LAS X, kept its settings as a list of records.
        records = image.iter("FilterSettingRecord")
        stated = {each.get("Attribute", ""): each.get("Variant", "") for each in records}
        settings, modality, lists = Element("settings", stated), None, []
    objective = Channel(optics=_optics(settings, modality))
    return next((each for each in lists if len(each) == count), [objective] * count)


def _cube(camera: Element, channel: Element) -> Channel:
    method = channel.get("ContrastingMethodName", "FLUO")
    modality = "widefield" if "FLUO" in method or "TIRF" in method else "brightfield"
    name = channel.get("UserDefName") or channel.get("FluoCubeName", "")
    return Channel(name, optics=_optics(camera, modality, [channel.get("EmissionWavelength")]))


def _detectors(scan: Element, scanner: Element) -> Iterator[Channel]:
    """Yield the channels of one scan of a sequence, which repeats only some of the settings."""
    settings = Element("settings", scanner.attrib | scan.attrib)
    bands = {
        band.get("Channel"): band
        for holder in (scanner, scan)
        for band in holder.iterfind("Spectro/MultiBand")
    }
    lines = scan.findall(".//LaserLineSetting") or scanner.findall(".//LaserLineSetting")
    lasers = [line.get("LaserLine") for line in lines if number(line.get("IntensityDev"))]
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element("nothing"))
        if detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", ""):
            modality = "brightfield"
        else:
            modality = "STED" if settings.get("IsSTEDActive") == "1" else "confocal"
        edges = [band.get("LeftWorld"), band.get("RightWorld")]
        name = band.get("DyeName", "").rpartition("/")[2] or detector.get("Name", "")
        yield Channel(name, optics=_optics(settings, modality, edges, lasers))


def _optics(
    settings: Element,
    modality: str | None,
    band: Sequence[object] = (),
    lasers: Sequence[object] = (),
) -> Optics:
    optics = stated_optics(
        settings.get("NumericalAperture"),
        band_nm=band,
        lasers_nm=lasers,
        immersion=[settings.get("RefractionIndex"), settings.get("Immersion")],
        modality=modality,
        pinhole_au=settings.get("PinholeAiry"),
    )
    if not (optics.pinhole_au and optics.wavelength_nm):
        return optics
    stated_at = number(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    ratio = (stated_at or _PINHOLE_STATED_AT_NM) / optics.wavelength_nm
    return replace(optics, pinhole_au=optics.pinhole_au * ratio)


def _swept(image: Element, channels: list[Channel], count: int) -> Iterator[Channel]:
    """Yield each step of a sweep. The axis gives each band's start, the detector the last band."""
    start = length_nm(_dimension(image, _EMISSION).get("Origin"), "m") or math.nan
    step = 1e9 * (_step(image, _EMISSION)[0] or math.nan)
    for at in range(count):
        for channel in channels:
            optics, last = channel.optics, channel.optics.wavelength_nm
            half_band = last - (start + (count - 1) * step) if last else 0
            light = number(start + at * step + (half_band if 0 < half_band < 100 else 0), 200, 2000)
            if light and last and optics.pinhole_au:
                optics = replace(optics, pinhole_au=optics.pinhole_au * last / light)
            if optics.modality == "brightfield":
                yield channel
            else:
                name = f"{light:.0f} nm" if light else ""
                yield Channel(name, optics=replace(optics, wavelength_nm=light))
