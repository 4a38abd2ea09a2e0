"""What the OME-XML of a TIFF says of each of its images."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from tifffile import TiffFile

from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import (
    Channel,
    Metadata,
    airy_units,
    is_transmitted,
    length_nm,
    middle,
    modality_of,
    number,
    stated_optics,
)
from napari_suppose.io.units import seconds_per

_NOTHING = Element("nothing")


@dataclass(frozen=True)
class OmeImage:
    root: Element
    element: Element
    by_id: dict[str | None, Element]
    """The parts of the instruments."""

    @property
    def name(self) -> str:
        return self.element.get("Name", "")

    def metadata(self) -> Metadata:
        pixels = _child(self.element, "Pixels")
        width, height, step = (_length(pixels, f"PhysicalSize{axis}", "um") for axis in "XYZ")
        channels = tuple(map(self._channel, pixels.findall("{*}Channel")))
        return Metadata(width, height, step, channels, _frame_interval(pixels))

    def starts_at(self, page: Any) -> bool:
        """Whether one of its planes is this page of this file."""
        return any(
            data.get("IFD", "0") == str(page.index)
            and data.findtext("{*}UUID") in (None, self.root.get("UUID"))
            for data in self.element.iterfind("{*}Pixels/{*}TiffData")
        )

    def _channel(self, channel: Element) -> Channel:
        settings, name = _child(self.element, "ObjectiveSettings"), channel.get("Name", "")
        objectives = [each for each in self.by_id.values() if each.tag.endswith("}Objective")]
        objective = self.by_id.get(
            settings.get("ID"), objectives[0] if len(objectives) == 1 else _NOTHING
        )
        wavelength = _length(channel, "EmissionWavelength", "nm")
        kind = map(channel.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
        optics = stated_optics(
            objective.get("LensNA"),
            wavelength or self._middle_of_filter(channel),
            [settings.get("RefractiveIndex"), settings.get("Medium"), objective.get("Immersion")],
            "brightfield" if is_transmitted(name) and not wavelength else modality_of(*kind),
        )
        # PinholeSize is measured at a magnification that OME leaves out. Huygens alone states it.
        pinhole = _length(channel, "PinholeSize", "um")
        magnification = number(objective.get("NominalMagnification"))
        if "Huygens" in self.root.get("Creator", "") and pinhole and magnification:
            optics = replace(optics, pinhole_au=airy_units(pinhole / magnification, optics))
        rgba = int(number(channel.get("Color"), -math.inf) or 0) % 2**32
        return Channel(name, from_rgb(*rgba.to_bytes(4)[:3]), optics)

    def _middle_of_filter(self, channel: Element) -> float | None:
        filter_set = self.by_id.get(_child(channel, "FilterSetRef").get("ID"), _NOTHING)
        for holder in (_child(channel, "LightPath"), filter_set):
            for reference in holder.iterfind("{*}EmissionFilterRef"):
                band = _child(self.by_id.get(reference.get("ID"), _NOTHING), "TransmittanceRange")
                if all(ends := [_length(band, end, "nm") for end in ("CutIn", "CutOut")]):
                    return middle(ends)
        return None


def ome_images_of(tiff: TiffFile) -> list[OmeImage | None]:
    """The description of each of `tiff.series`, if it has one. Names need not be unique."""
    try:
        root = fromstring(tiff.ome_metadata or "")
    except SyntaxError:
        return [None] * len(tiff.series)
    by_id = {part.get("ID"): part for part in root.iterfind("{*}Instrument/*") if part.get("ID")}
    images = [OmeImage(root, element, by_id) for element in root.iterfind("{*}Image")]
    if len(images) == len(tiff.series):
        return list(images)
    # tifffile leaves out the images that it finds no pixels for.
    return [
        next((image for image in images if image.starts_at(series.keyframe)), None)
        for series in tiff.series
    ]


def most_planes(tiff: TiffFile) -> int:
    """That any one image declares."""
    every = fromstring(tiff.ome_metadata or "").iterfind("{*}Image/{*}Pixels")
    return max(math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT") for pixels in every)


def _frame_interval(pixels: Element) -> float | None:
    """As stated, or else from the times of the first and the last frame."""
    if increment := _seconds(pixels, "TimeIncrement"):
        return number(increment)
    times = sorted(
        (frame, time)
        for plane in pixels.iterfind("{*}Plane[@TheC='0'][@TheZ='0']")
        if (frame := number(plane.get("TheT"), -1)) is not None
        and (time := _seconds(plane, "DeltaT")) is not None
    )
    if not times or times[0][0] == times[-1][0]:
        return None
    return number((times[-1][1] - times[0][1]) / (times[-1][0] - times[0][0]))


def _child(parent: Element, name: str) -> Element:
    return next(parent.iterfind("{*}" + name), _NOTHING)


def _length(element: Element, name: str, default_unit: str) -> float | None:
    return length_nm(element.get(name), element.get(f"{name}Unit", default_unit))


def _seconds(element: Element, name: str) -> float | None:
    value, unit = number(element.get(name), -math.inf), seconds_per(element.get(f"{name}Unit", "s"))
    return None if value is None or unit is None else value * unit
