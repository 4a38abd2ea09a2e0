"""What each kind of microscope writes into a TIFF about its pixels and channels."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import TiffFile

from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import (
    LARGEST_PRINT_PIXEL_NM,
    Channel,
    Metadata,
    is_transmitted,
    length_nm,
    middle,
    number,
    stated_optics,
)
from napari_suppose.io.readers.ome import OmeImage
from napari_suppose.io.units import NM_PER_INCH, seconds_per

_CENTIMETRE = 3
_NM_PER_RESOLUTION_UNIT = {2: NM_PER_INCH, _CENTIMETRE: 1e7, 4: 1e6, 5: 1e3}
_MICRO_MANAGER_TAG = 51123


def read_metadata(tiff: TiffFile, page: Any, ome: OmeImage | None) -> Metadata:
    """Of the image that starts at `page`. Each part is from the first dialect that gives it."""
    dialects: list[tuple[bool, Callable[[], Metadata]]] = [
        (tiff.is_ome, Metadata if ome is None else ome.metadata),
        (tiff.is_lsm, lambda: _lsm(tiff)),
        (tiff.is_metaseries, lambda: _metaseries(tiff)),
        (tiff.is_stk, lambda: _stk(tiff)),
        (tiff.is_micromanager, lambda: _micro_manager(tiff)),
        (tiff.is_imagej, lambda: _imagej(tiff, page)),
    ]
    found = []
    for dialect in [read for present, read in dialects if present] or [lambda: _tagged(page)]:
        # The pixels are still worth having when what describes them is malformed.
        with suppress(ArithmeticError, LookupError, SyntaxError, TypeError, ValueError):
            found.append(dialect())
    sized = next((each for each in found if each.width_nm), found[0] if found else Metadata())
    return replace(
        sized,
        z_step_nm=sized.width_nm and sized.z_step_nm,
        channels=_merged([each.channels for each in found if each.channels]),
        frame_interval_s=next(filter(None, (each.frame_interval_s for each in found)), None),
    )


def _merged(described: list[tuple[Channel, ...]]) -> tuple[Channel, ...]:
    """The first list, with the colours of the last: Micro-Manager gives those to ImageJ alone."""
    if not described or len(described[0]) != len(described[-1]):
        return described[0] if described else ()
    pairs = zip(described[0], described[-1], strict=True)
    return tuple(replace(first, colour=first.colour or last.colour) for first, last in pairs)


def _lsm(tiff: TiffFile) -> Metadata:
    """The pinhole is left out: it is given in µm, at a magnification that the file omits."""
    info = tiff.lsm_metadata or {}
    width, height, step = (length_nm(info.get(f"VoxelSize{axis}"), "m") for axis in "XYZ")
    shown, bands = info.get("ChannelColors") or {}, info.get("ChannelWavelength", ())
    names, colours = shown.get("ColorNames", ()), shown.get("Colors", ())
    objective = str((info.get("ScanInformation") or {}).get("Objective", ""))
    na = re.search(r"x\s*/\s*(\d[.,]\d+)", objective)  # as in "Plan-Apochromat 63x/1.40 Oil"
    channels = []
    for at in range(min(int(info.get("DimensionChannels", 0)), 1024)):
        name = str(names[at]) if at < len(names) else ""
        band = np.multiply(bands[at], 1e9) if at < len(bands) else ()
        modality = "brightfield" if is_transmitted(name) else "confocal"
        optics = stated_optics(na and na[1], middle(list(band)), [objective], modality)
        colour = from_rgb(*colours[at][:3]) if at < len(colours) else ""
        channels.append(Channel(name, colour, optics))
    return Metadata(width, height, step, tuple(channels), number(info.get("TimeIntervall")))


def _metaseries(tiff: TiffFile) -> Metadata:
    plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
    if not plane.get("spatial-calibration-state", True):
        return Metadata()
    unit = plane["spatial-calibration-units"]
    width, height = (length_nm(plane.get(f"spatial-calibration-{axis}"), unit) for axis in "xy")
    return Metadata(width, height)


def _stk(tiff: TiffFile) -> Metadata:
    info = tiff.stk_metadata or {}
    if not info.get("SpatialCalibration", True):
        return Metadata()
    unit = info["CalibrationUnits"]
    width, height = (length_nm(info.get(f"{axis}Calibration"), unit) for axis in "XY")
    return Metadata(width, height, length_nm(info.get("ZDistance", [0])[0], unit))


def _micro_manager(tiff: TiffFile) -> Metadata:
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    plane = tiff.pages.first.tags.valueof(_MICRO_MANAGER_TAG) or {}
    size = length_nm(plane.get("PixelSizeUm") or summary.get("PixelSize_um"), "um")
    channels = tuple(Channel(str(name)) for name in summary.get("ChNames") or ())
    step, interval = length_nm(summary.get("z-step_um"), "um"), number(summary.get("Interval_ms"))
    return Metadata(size, size, step, channels, interval and interval / 1000)


def _imagej(tiff: TiffFile, page: Any) -> Metadata:
    """ImageJ takes a missing `spacing` for 1, which here stays unknown."""
    info = tiff.imagej_metadata or {}
    unit, tagged = info.get("unit"), _tagged(page)
    across, down = _pixel_in_units(page)
    width, height = length_nm(across, unit), length_nm(down, info.get("yunit", unit))
    # The tags may count in a unit of their own. Inches are also what a careless writer leaves
    # there, so they are believed only if the description would make a pixel smaller than 1 nm.
    own_unit = page.resolutionunit == _CENTIMETRE or (width or math.inf) < 1
    if unit is None or (tagged.width_nm and own_unit):
        width, height = tagged.width_nm, tagged.height_nm
    interval, seconds = number(info.get("finterval")), seconds_per(info.get("tunit", "s"))
    z, y, x = (_origin(info, axis) for axis in "zyx")
    tables = info.get("LUTs", ())
    tables = [tables] if isinstance(tables, np.ndarray) and tables.ndim == 2 else tables
    if not len(tables) and page.colormap is not None:  # where a single channel's is kept
        tables = [page.colormap // 256]
    return Metadata(
        width,
        height,
        length_nm(info.get("spacing"), info.get("zunit", unit)),
        tuple(Channel(colour=from_rgb(*np.asarray(table)[:, -1].tolist())) for table in tables),
        interval and seconds and interval * seconds,
        (z, y, x),
    )


def _origin(info: dict[str, Any], axis: str) -> float:
    """ImageJ counts from a pixel's corner. Our own pictures also say how fine their pixels are."""
    origin, fineness = number(info.get(f"{axis}origin"), -1e9, 1e9), number(info.get(f"{axis}bin"))
    return 0.5 - 0.5 / (fineness or 1) - (origin or 0)


def _tagged(page: Any) -> Metadata:
    """From the resolution tags, in their own unit."""
    unit = _NM_PER_RESOLUTION_UNIT.get(page.resolutionunit, 0)
    sizes = [length_nm(size * unit, "nm") for size in _pixel_in_units(page)]
    width, height = (nm if nm and nm < LARGEST_PRINT_PIXEL_NM else None for nm in sizes)
    return Metadata(width, height)


def _pixel_in_units(page: Any) -> tuple[float, float]:
    """Its width and height; 0 if the tags give none."""
    across = page.tags.valueof("XResolution", (0, 0))
    down = page.tags.valueof("YResolution", across)
    return across[0] and across[1] / across[0], down[0] and down[1] / down[0]
