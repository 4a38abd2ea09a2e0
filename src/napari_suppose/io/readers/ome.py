"""What OME-XML says of each of its images.

ome-types is not used: it takes a second to load, and refuses the invalid XML of many programs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element

from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import Channel, Metadata, length_nm, number
from napari_suppose.io.readers.optics import airy_units, modality_of, stated_optics
from napari_suppose.io.units import seconds_per

_NOTHING = Element("nothing")


@dataclass(frozen=True)
class OmeImage:
    """One Image element, with the document that it refers to."""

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

    def _channel(self, channel: Element) -> Channel:
        settings, name = _child(self.element, "ObjectiveSettings"), channel.get("Name", "")
        objectives = [each for each in self.by_id.values() if each.tag.endswith("}Objective")]
        objective = self.by_id.get(
            settings.get("ID"), objectives[0] if len(objectives) == 1 else _NOTHING
        )
        source = _child(channel, "LightSourceSettings")
        laser = self.by_id.get(source.get("ID"), _NOTHING)
        lines = ((source, "Wavelength"), (laser, "Wavelength"), (channel, "ExcitationWavelength"))
        kind = map(channel.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
        emission = _length(channel, "EmissionWavelength", "nm")
        optics = stated_optics(
            objective.get("LensNA"),
            emission_nm=emission,
            band_nm=() if emission else self._filter_band(channel),
            lasers_nm=[nm for line in lines if (nm := _length(*line, "nm"))][:1],
            immersion=[
                *map(settings.get, ("RefractiveIndex", "Medium")),
                objective.get("Immersion"),
            ],
            modality=modality_of(*kind),
        )
        # PinholeSize is measured at a magnification that OME leaves out. Huygens alone states it.
        pinhole = _length(channel, "PinholeSize", "um")
        magnification = number(objective.get("NominalMagnification"))
        if "Huygens" in self.root.get("Creator", "") and pinhole and magnification:
            optics = replace(optics, pinhole_au=airy_units(pinhole / magnification, optics))
        rgba = int(number(channel.get("Color"), -math.inf) or 0) % 2**32
        return Channel(name, from_rgb(*rgba.to_bytes(4)[:3]), optics)

    def _filter_band(self, channel: Element) -> list[float | None]:
        filter_set = self.by_id.get(_child(channel, "FilterSetRef").get("ID"), _NOTHING)
        for holder in (_child(channel, "LightPath"), filter_set):
            for reference in holder.iterfind("{*}EmissionFilterRef"):
                band = _child(self.by_id.get(reference.get("ID"), _NOTHING), "TransmittanceRange")
                if all(ends := [_length(band, end, "nm") for end in ("CutIn", "CutOut")]):
                    return ends
        return []


def ome_images(root: Element) -> list[OmeImage]:
    """Return each image that a document describes."""
    by_id = {part.get("ID"): part for part in root.iterfind("{*}Instrument/*") if part.get("ID")}
    return [OmeImage(root, element, by_id) for element in root.iterfind("{*}Image")]


def ome_images_of(root: Element | None, series: Sequence[Any]) -> list[OmeImage | None]:
    """Return the description of each of tifffile's series, if it has one."""
    images = [] if root is None else ome_images(root)
    if len(images) == len(series) or (images and series[0].kind == "mmstack"):
        return list(images[: len(series)])
    # tifffile leaves out the images that it finds no pixels for, and names need not be unique.
    by_page = {}
    for image in images:
        for data in image.element.iterfind("{*}Pixels/{*}TiffData"):
            file = data.findtext("{*}UUID")
            by_page[None if file == image.root.get("UUID") else file, data.get("IFD", "0")] = image
    return [by_page.get(_first_page(each)) for each in series]


def _first_page(series: Any) -> tuple[str | None, str]:
    """Return the file and the number of a series' first page. The opened file is None."""
    page = next(each for each in series if each is not None)
    file = page.parent
    return None if file is series.parent else file.filehandle.path, str(page.index)


def most_planes(root: Element) -> int:
    """Return the most planes that any one image declares."""
    every = root.iterfind("{*}Image/{*}Pixels")
    return max(math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT") for pixels in every)


def _frame_interval(pixels: Element) -> float | None:
    """Return the interval that is stated, or else that from the first frame to the last."""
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
