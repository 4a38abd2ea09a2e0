"""Tables for a spreadsheet, in which numbers stay numbers and text stays text."""

from __future__ import annotations

import csv
import io
import math
import statistics
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from napari_suppose.io.atomic import AnyPath, write_text
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.quality.totals import background_level, region_light
from napari_suppose.render.cloud import slice_depth_nm

_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def one_line(text: str) -> str:
    """Replace line breaks and other control characters with spaces."""
    return "".join(char if char.isprintable() else " " for char in text)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before any text that a spreadsheet might take for a formula.

    That holds after a semicolon too, where a spreadsheet in some languages starts a new cell.
    """
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in one_line(text).split(";")
    )


def decimal(value: float | np.floating[Any]) -> str:
    """Write seven digits without an exponent: ThunderSTORM reads 8.5e-05 as 8.5."""
    return np.format_float_positional(float(value), precision=7, fractional=False, trim="-")


def save_table(
    rows: Iterable[Mapping[str, object]],
    path: AnyPath,
    *,
    columns: Iterable[str] = (),
    overwrite: bool = False,
) -> None:
    """Write a CSV with these `columns`, and one for every other key that occurs."""
    table = list(rows)
    columns = list(dict.fromkeys([*columns, *(column for row in table for column in row)]))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(spreadsheet_safe, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in table)
    # Without the byte order mark, Excel garbles accents.
    write_text(path, "\ufeff" + text.getvalue(), overwrite=overwrite)


def place_columns(record: RegionRecord) -> dict[str, Any]:
    """Give the columns that say where a record lies, counted from 1 as in Fiji."""
    row: dict[str, Any] = {
        "region": record.name,
        "channel": None if record.channel is None else record.channel + 1,
        "plane": " ".join(str(index + 1) for index in record.plane),
    }
    if record.z_range is not None:
        row |= {"first_slice": record.z_range[0] + 1, "last_slice": record.z_range[1]}
    return row


def region_row(record: RegionRecord, pixel_size_nm: float | None) -> dict[str, Any]:
    """Give a record's row of the region table: its place, its PSF and its fit."""
    row = place_columns(record) | {"pixel_size_nm": pixel_size_nm}
    if (result := record.result) is None:
        return row | {"stop_reason": "not run"}
    region, psf = result.region, result.psf
    widths = dict(zip("xyz", reversed(psf.fwhm), strict=False))
    depth, step = widths.pop("z", None), slice_depth_nm(psf)
    fwhm = statistics.fmean(widths.values())
    axial = {
        "psf_fwhm_z_slices": depth,
        "psf_fwhm_z_nm": depth and step and depth * step,
        "focal_shift": psf.focal_shift,
    }
    return row | {
        **dict(zip(("left_px", "top_px"), reversed(region.start), strict=False)),
        **dict(zip(("width_px", "height_px"), reversed(region.shape), strict=False)),
        "psf_fwhm_px": fwhm,
        "psf_fwhm_nm": pixel_size_nm and fwhm * pixel_size_nm,
        **(axial if depth else {}),
        "psf_basis": psf.basis.value,
        "psf_origin": psf.origin,
        "engine": result.engine,
        "method": result.settings.method,
        **({} if record.shown else {"shown": "no"}),
        "detail": result.detail_step,
        "background": result.background_kind,
        "seed": result.settings.seed,
        "n_sources": result.n_sources,
        "source_counts": float(result.intensity * psf.focus_share),
        "background_level": (level := background_level(result)),
        "total_counts": region_light(result, level),
        "chi2": float(result.chi2),
        "chi2_floor": float(result.chi2_floor),
        **record.figures,
        "seconds": result.seconds,
        "stop_reason": result.stop_reason,
        "warnings": " ".join(result.warnings),
    }


def save_region_table(
    records: Iterable[RegionRecord],
    path: AnyPath,
    pixel_size_nm: float | None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a CSV with a row for each region."""
    save_table((region_row(record, pixel_size_nm) for record in records), path, overwrite=overwrite)


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return decimal(value) if math.isfinite(value) else ""
    if value is None or isinstance(value, int | np.integer):
        return value
    return spreadsheet_safe(str(value))
