"""What each kind of microscope writes into a TIFF about its pixels and channels."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile, read_ndtiff_index

from napari_suppose.io.colours import from_rgb
from napari_suppose.io.readers.contents import (
    LARGEST_PRINT_PIXEL_NM,
    Channel,
    Metadata,
    length_nm,
    number,
)
from napari_suppose.io.readers.ome import OmeImage
from napari_suppose.io.readers.optics import stated_optics
from napari_suppose.io.readers.tiff_sets import NDTIFF_INDEX
from napari_suppose.io.units import NM_PER_INCH, seconds_per

_CENTIMETRE = 3
_NM_PER_RESOLUTION_UNIT = {2: NM_PER_INCH, _CENTIMETRE: 1e7, 4: 1e6, 5: 1e3}
_MICRO_MANAGER_TAG = 51123


def read_metadata(tiff: TiffFile, page: Any, ome: OmeImage | None) -> Metadata:
    """Describe the image that starts at `page`, each part by the first dialect that gives it."""
    dialects: list[tuple[bool, Callable[[], Metadata]]] = [
        (tiff.is_ome, Metadata if ome is None else ome.metadata),
        (tiff.is_lsm, lambda: _lsm(tiff)),
        (tiff.is_metaseries, lambda: _metaseries(tiff)),
        (tiff.is_stk, lambda: _stk(tiff)),
        (tiff.is_ndtiff, lambda: _ndtiff(tiff)),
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
    """Return the first list with the colours of the last. Micro-Manager gives ImageJ those."""
    if not described or len(described[0]) != len(described[-1]):
        return described[0] if described else ()
    pairs = zip(described[0], described[-1], strict=True)
    return tuple(replace(first, colour=first.colour or last.colour) for first, last in pairs)


def _lsm(tiff: TiffFile) -> Metadata:
    """Describe an LSM, without its pinhole, which is at a magnification that the file omits."""
    info = tiff.lsm_metadata or {}
    width, height, step = (length_nm(info.get(f"VoxelSize{axis}"), "m") for axis in "XYZ")
    shown, bands = info.get("ChannelColors") or {}, info.get("ChannelWavelength", ())
    names, colours = shown.get("ColorNames", ()), shown.get("Colors", ())
    scan = info.get("ScanInformation") or {}
    objective = str(scan.get("Objective", ""))
    na = re.search(r"x\s*/\s*(\d[.,]\d+)", objective)  # as in "Plan-Apochromat 63x/1.40 Oil"
    channels = []
    for at, lasers in enumerate(
        _lsm_lasers(scan, min(int(info.get("DimensionChannels", 0)), 1024))
    ):
        name = str(names[at]) if at < len(names) else ""
        optics = stated_optics(
            na and na[1],
            band_nm=np.multiply(bands[at], 1e9) if at < len(bands) else (),
            lasers_nm=lasers,
            immersion=[objective],
            modality="confocal",
        )
        colour = from_rgb(*colours[at][:3]) if at < len(colours) else ""
        channels.append(Channel(name, colour, optics))
    return Metadata(width, height, step, tuple(channels), number(info.get("TimeIntervall")))


def _lsm_lasers(scan: dict[str, Any], count: int) -> list[list[float]]:
    """Return the lines that were on for each channel: those of its track, or else of them all."""
    by_channel = [
        # tifffile spells the key of an illumination channel so.
        [
            line["Wavelength"]
            for line in track.get("IlluminationChannels", ())
            if line.get("Aquire", 1)
        ]
        for track in scan.get("Tracks", ())
        if track.get("Acquire") and not track.get("IsBleachTrack")
        for detector in track.get("DetectionChannels", [{}])
        if detector.get("Acquire", 1)
    ]
    every = [nm for lines in by_channel for nm in lines]
    return by_channel if len(by_channel) == count else [every] * count


def _metaseries(tiff: TiffFile) -> Metadata:
    """Describe a file from MetaMorph, or from the ImageXpress that it drives."""
    plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
    unit = plane.get("spatial-calibration-state", True) and plane.get("spatial-calibration-units")
    width, height = (length_nm(plane.get(f"spatial-calibration-{axis}"), unit) for axis in "xy")
    disk = str(plane.get("IXConfocal Module Disk", "")).upper()  # as "IN - 60 um pinhole"
    optics = stated_optics(
        plane.get("_MagNA_"),
        emission_nm=plane.get("wavelength"),
        immersion=[plane.get("_MagRI_"), plane.get("_MagSetting_")],
        modality={"IN": "confocal", "OUT": "widefield"}.get(disk.partition(" ")[0]),
    )
    return Metadata(
        width, height, channels=(Channel(str(plane.get("_IllumSetting_", "")), "", optics),)
    )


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


def _ndtiff(tiff: TiffFile) -> Metadata:
    """Describe an NDTiff. Its index names the channels, and each plane gives its depth and time."""
    index = Path(tiff.filehandle.dirname, NDTIFF_INDEX)
    rows, summary = list(read_ndtiff_index(index)), _micro_manager(tiff)

    def step(axis: str, *keys: str) -> float | None:
        """Return how much a plane's value changes with each step along an axis."""
        others = {name: at for name, at in rows[0][0].items() if name != axis}
        line = [row for row in rows if axis in row[0] and others.items() <= row[0].items()]
        if len(line) < 2:
            return None
        ends = []
        for _, name, *_, offset, length, _ in (line[0], line[-1]):
            with index.with_name(name).open("rb") as file:
                file.seek(offset)
                ends.append(json.loads(file.read(length).strip(b"\0") or "{}"))
        key = next((key for key in keys if all(key in end for end in ends)), None)
        steps = int(line[-1][0][axis]) - int(line[0][0][axis])
        return abs((float(ends[1][key]) - float(ends[0][key])) / steps) if key else None

    names = dict.fromkeys(row[0].get("channel") for row in rows)
    z_step, interval = (
        step("z", "ZPosition_um_Intended", "ZPositionUm"),
        step("time", "ElapsedTime-ms"),
    )
    return replace(
        summary,
        z_step_nm=summary.z_step_nm or length_nm(z_step, "um"),
        channels=tuple(Channel(name) for name in names if isinstance(name, str))
        or summary.channels,
        frame_interval_s=number(interval and interval / 1000) or summary.frame_interval_s,
    )


def _imagej(tiff: TiffFile, page: Any) -> Metadata:
    """Describe an ImageJ file. A missing `spacing`, which ImageJ shows as 1, stays unknown."""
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
    """Return the first pixel's centre. ImageJ counts from corners; our exports add a `bin`."""
    origin, fineness = number(info.get(f"{axis}origin"), -1e9, 1e9), number(info.get(f"{axis}bin"))
    return 0.5 - 0.5 / (fineness or 1) - (origin or 0)


def _tagged(page: Any) -> Metadata:
    """Describe a plain TIFF, by its resolution tags in their own unit."""
    unit = _NM_PER_RESOLUTION_UNIT.get(page.resolutionunit, 0)
    sizes = [length_nm(size * unit, "nm") for size in _pixel_in_units(page)]
    width, height = (nm if nm and nm < LARGEST_PRINT_PIXEL_NM else None for nm in sizes)
    return Metadata(width, height)


def _pixel_in_units(page: Any) -> tuple[float, float]:
    """Return a pixel's width and height, or 0 if the tags give none."""
    across = page.tags.valueof("XResolution", (0, 0))
    down = page.tags.valueof("YResolution", across)
    return across[0] and across[1] / across[0], down[0] and down[1] / down[0]
