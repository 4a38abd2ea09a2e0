"""Tables for other software: the sources for ThunderSTORM, and the regions for a spreadsheet."""

from __future__ import annotations

import csv
import io
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from napari_suppose.io.atomic import AnyPath, atomic_write, write_text
from napari_suppose.io.saved.records import RegionRecord

_ROWS_AT_ONCE = 2**16
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def spreadsheet_safe(text: str) -> str:
    """Text that no spreadsheet takes for a formula: an apostrophe goes before what might be one.

    That holds after a semicolon too, where a spreadsheet in some languages starts a new cell.
    """
    one_line = "".join(char if char.isprintable() else " " for char in text)
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in one_line.split(";")
    )


def save_table(
    rows: Iterable[Mapping[str, object]], path: AnyPath, *, overwrite: bool = False
) -> None:
    """Write a CSV with a column for every key that occurs. No text in it can become a formula."""
    table = list(rows)
    columns = list(dict.fromkeys(column for row in table for column in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(spreadsheet_safe, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in table)
    # Without the byte order mark, Excel garbles accents.
    write_text(path, "\ufeff" + text.getvalue(), overwrite=overwrite)


def region_row(record: RegionRecord, pixel_size_nm: float | None) -> dict[str, Any]:
    """A region's figures. Planes and channels are counted from 1, as Fiji does."""
    row: dict[str, Any] = {
        "region": record.name,
        "channel": None if record.channel is None else record.channel + 1,
        "plane": " ".join(str(index + 1) for index in record.plane),
        "pixel_size_nm": pixel_size_nm,
    }
    if (result := record.result) is None:
        return row | {"stop_reason": "not run"}
    region, fwhm = result.region, statistics.fmean(result.psf.fwhm)
    return row | {
        **dict(zip(("left_px", "top_px"), reversed(region.start), strict=False)),
        **dict(zip(("width_px", "height_px"), reversed(region.shape), strict=False)),
        "psf_fwhm_px": fwhm,
        "psf_fwhm_nm": pixel_size_nm and fwhm * pixel_size_nm,
        "method": result.settings.method,
        "background": result.background_kind,
        "seed": result.settings.seed,
        "n_sources": result.n_sources,
        "source_counts": float(result.intensity),
        "total_counts": float(result.intensity * result.n_sources),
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


def save_sources(
    records: Iterable[RegionRecord],
    path: AnyPath,
    pixel_size_nm: float | None,
    *,
    stack_shape: Sequence[int] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the sources as ThunderSTORM does: from the image's corner, with frames from 1.

    `stack_shape` is the length of each axis of the records' `plane`; frames run along the last
    first. Without a pixel size, positions are in pixels. Intensities are the image's counts.
    """
    if stack_shape is None:
        records = list(records)
        depth = max((len(record.plane) for record in records), default=0)
        planes = [(0,) * (depth - len(record.plane)) + record.plane for record in records]
        stack_shape = [max(along) + 1 for along in zip(*planes, strict=True)]
    unit = "nm" if pixel_size_nm else "px"
    columns = ("id", "frame", f"x [{unit}]", f"y [{unit}]", "intensity [ADU]", "channel", "region")
    regions: dict[str, int] = {}
    written = 0
    with atomic_write(path, overwrite=overwrite) as file:
        file.write((",".join(f'"{column}"' for column in columns) + "\n").encode())
        for record in records:
            number = regions.setdefault(record.name, len(regions) + 1)
            if record.result is None:
                continue
            frame = 1 + sum(
                index * math.prod(stack_shape[len(stack_shape) - after :])
                for after, index in enumerate(reversed(record.plane))
            )
            rest = f"{record.result.intensity:.7g},{(record.channel or 0) + 1},{number}"
            line = f"%d,{frame},%.4f,%.4f,{rest}\n"
            for start in range(0, record.result.n_sources, _ROWS_AT_ONCE):
                some = record.result.positions[start : start + _ROWS_AT_ONCE].astype(float)
                xy = (some[:, [-1, -2]] + 0.5) * (pixel_size_nm or 1)
                ids = written + 1 + np.arange(len(xy))
                values = np.column_stack([ids, xy]).ravel().tolist()
                file.write((line * len(xy) % tuple(values)).encode())
                written += len(xy)


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return f"{value:.7g}" if math.isfinite(value) else ""
    if value is None or isinstance(value, int | np.integer):
        return value
    return spreadsheet_safe(str(value))
