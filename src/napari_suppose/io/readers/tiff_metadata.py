"""What each kind of microscope writes about its pixels and channels."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from tifffile import TiffFile

from napari_suppose.io.units import NM_PER_INCH, nanometres_per

# What software writes when it knows nothing of the specimen.
_PLACEHOLDER_DPI = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 400, 600, 1200, 2400)
LARGEST_PIXEL_NM = 1e6
_LARGEST_PRINT_PIXEL_NM = 5e4  # for inches and centimetres, which printers use too
_NM_PER_RESOLUTION_UNIT = {2: NM_PER_INCH, 3: 1e7, 4: 1e6, 5: 1e3}
_MICRO_MANAGER_TAG = 51123


@dataclass(frozen=True)
class Metadata:
    """Lengths in nanometres, None where the file gives no true one."""

    width_nm: float | None = None
    height_nm: float | None = None
    z_step_nm: float | None = None
    channel_names: tuple[str, ...] = ()


def read_metadata(tiff: TiffFile, image_name: str = "") -> Metadata:
    """From the first dialect in the file that has a pixel size. OME files name their images."""
    dialects: list[tuple[bool, Callable[[TiffFile], Metadata]]] = [
        (tiff.is_ome, lambda tiff: _ome(tiff, image_name)),
        (tiff.is_lsm, _lsm),
        (tiff.is_metaseries, _metaseries),
        (tiff.is_stk, _stk),
        (tiff.is_micromanager, _micro_manager),
        (tiff.is_imagej, _imagej),
    ]
    found = []
    for dialect in [read for present, read in dialects if present] or [_resolution_tags]:
        # The pixels are still worth having when what describes them is malformed.
        with suppress(ArithmeticError, LookupError, SyntaxError, TypeError, ValueError):
            found.append(dialect(tiff))
    sized = next((each for each in found if each.width_nm), Metadata())
    return Metadata(
        sized.width_nm,
        sized.height_nm or sized.width_nm,
        sized.z_step_nm,
        next((each.channel_names for each in found if each.channel_names), ()),
    )


def ome_images(tiff: TiffFile) -> list[tuple[str, ElementTree.Element]]:
    """The name and the Pixels element of each image that the OME-XML describes."""
    root = ElementTree.fromstring(tiff.ome_metadata or "")
    return [
        (image.get("Name", ""), pixels)
        for image in root.findall("{*}Image")
        for pixels in image.findall("{*}Pixels")
    ]


def _ome(tiff: TiffFile, image_name: str) -> Metadata:
    images = ome_images(tiff)
    pixels = next((pixels for name, pixels in images if name == image_name), images[0][1])
    width, height, step = (
        _length(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
    )
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    return Metadata(width, height, step, names if all(names) else ())


def _lsm(tiff: TiffFile) -> Metadata:
    info = tiff.lsm_metadata or {}
    width, height, step = (_length(info.get(f"VoxelSize{axis}"), "m") for axis in "XYZ")
    names = (info.get("ChannelColors") or {}).get("ColorNames", ())
    return Metadata(width, height, step, tuple(names))


def _metaseries(tiff: TiffFile) -> Metadata:
    plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
    if not plane.get("spatial-calibration-state", True):
        return Metadata()
    unit = plane["spatial-calibration-units"]
    width, height = (_length(plane.get(f"spatial-calibration-{axis}"), unit) for axis in "xy")
    return Metadata(width, height)


def _stk(tiff: TiffFile) -> Metadata:
    info = tiff.stk_metadata or {}
    if not info.get("SpatialCalibration", True):
        return Metadata()
    unit = info["CalibrationUnits"]
    width, height = (_length(info.get(f"{axis}Calibration"), unit) for axis in "XY")
    return Metadata(width, height, _length(info.get("ZDistance", [0])[0], unit))


def _micro_manager(tiff: TiffFile) -> Metadata:
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    plane = tiff.pages.first.tags.valueof(_MICRO_MANAGER_TAG) or {}
    size = _length(plane.get("PixelSizeUm") or summary.get("PixelSize_um"), "um")
    names = tuple(map(str, summary.get("ChNames") or ()))
    return Metadata(size, size, _length(summary.get("z-step_um"), "um"), names)


def _imagej(tiff: TiffFile) -> Metadata:
    info = tiff.imagej_metadata or {}
    if "unit" not in info:
        return _resolution_tags(tiff)
    unit = info["unit"]
    width, height = _pixel_in_units(tiff)
    return Metadata(
        _length(width, unit),
        _length(height, info.get("yunit", unit)),
        _length(info.get("spacing", 1), info.get("zunit", unit)),
    )


def _resolution_tags(tiff: TiffFile) -> Metadata:
    unit = _NM_PER_RESOLUTION_UNIT[tiff.pages.first.resolutionunit]
    sizes = [_length(size * unit, "nm") for size in _pixel_in_units(tiff)]
    width, height = (nm if nm and nm < _LARGEST_PRINT_PIXEL_NM else None for nm in sizes)
    return Metadata(width, height)


def _pixel_in_units(tiff: TiffFile) -> tuple[float, float]:
    tags = tiff.pages.first.tags
    across = tags["XResolution"].value
    down = tags.valueof("YResolution", across)
    return across[1] / across[0], down[1] / down[0]


def _length(value: Any, unit: object) -> float | None:
    """In nanometres, or None if it cannot be a length in a specimen."""
    factor = nanometres_per(unit)
    if value is None or factor is None:
        return None
    nm = abs(float(str(value).replace(",", "."))) * factor
    largest = _LARGEST_PRINT_PIXEL_NM if factor in (NM_PER_INCH, 1e7) else LARGEST_PIXEL_NM
    if not 1e-3 < nm < largest:
        return None
    if any(math.isclose(nm, NM_PER_INCH / dpi, rel_tol=3e-4) for dpi in _PLACEHOLDER_DPI):
        return None
    return float(f"{nm:.10g}")
