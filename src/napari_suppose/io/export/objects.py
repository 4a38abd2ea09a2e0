"""The objects that are found in results, as one table."""

from __future__ import annotations

from collections.abc import Iterable

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.export.tables import place_columns, save_table
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.quality.objects import find_objects


def save_objects(
    records: Iterable[RegionRecord],
    path: AnyPath,
    pixel_size_nm: float | None,
    *,
    z_step_nm: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write a CSV with a row for each object of each result. With no object, it has its heading."""
    rows, columns = [], []
    for record in records:
        if record.result is not None and record.shown:
            objects = find_objects(record.result, pixel_size_nm, z_step_nm)
            place = place_columns(record)
            columns += [*place, *objects.columns]
            rows += [place | row for row in objects.rows()]
    if not columns:
        raise SupposeError("There is no result to export yet. Run a region first.")
    save_table(rows, path, columns=columns, overwrite=overwrite)
