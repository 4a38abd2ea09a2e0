"""The three tables of an experiment: its regions, their objects, and their colocalisation."""

from __future__ import annotations

import csv
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.io.export.tables import place_columns, region_row, save_table, spreadsheet_safe
from napari_suppose.io.image import Image
from napari_suppose.io.saved.analysis import SUFFIX
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.quality.colocalisation import colocalise
from napari_suppose.quality.colour_shift import ColourShift, measure_colour_shift
from napari_suppose.quality.objects import ObjectFilter, Objects, find_objects

Row: TypeAlias = dict[str, Any]
Pair: TypeAlias = tuple[int, int]
"""Two channels, counted from 0."""

FILES = {"regions": "summary.csv", "objects": "objects.csv", "colocalisation": "colocalisation.csv"}
"""The file of each table."""

_TEXT_COLUMNS = ("file", "group", "results", "region", "plane")  # even if they look like numbers
_MEASURES = {
    "n_objects": "Objects",
    "objects_per_um2": "Objects per µm²",
    "objects_per_um3": "Objects per µm³",
    "mean_brightness": "Mean brightness",
    "median_size_nm": "Median size (nm)",
    "median_size_px": "Median size (pixels)",
    "share_paired": "Share paired",
    "share_by_chance": "Share by chance",
    "second_share_paired": "Second's share paired",
    "n_paired": "Objects paired",
    "median_distance_nm": "Median distance (nm)",
    "median_distance_px": "Median distance (pixels)",
    "pearson": "Pearson's r",
    "manders_first": "Manders' M1",
    "manders_second": "Manders' M2",
    "total_counts": "Light (counts)",
    "area_um2": "Area (µm²)",
    "volume_um3": "Volume (µm³)",
    "chi2": "χ² per pixel",
}


@dataclass(frozen=True)
class Counting:
    """Which objects are counted, and which channels are compared."""

    filter: ObjectFilter = field(default_factory=ObjectFilter)
    pairs: tuple[Pair, ...] = ()
    """The channels whose colocalisation is measured."""
    within_nm: float | None = None
    """The distance up to which objects are paired. None is half the wider PSF's FWHM."""
    shifts: Mapping[Pair, ColourShift] | None = None
    """The chromatic shift of each pair, which is taken out. See `with_beads`."""
    beads_voxel_nm: tuple[float | None, float | None] = (None, None)
    """The pixel size and the z step that `shifts` are counted in, as far as they are known."""

    def with_beads(self, beads: Image) -> Counting:
        """Return the counting with the shifts that an image of multicolour beads shows."""
        voxel = beads.pixel_size_nm, beads.z_step_nm
        return replace(self, shifts=measure_shifts(beads, self.pairs), beads_voxel_nm=voxel)

    def check_beads(self, image: Image) -> None:
        """Refuse an image whose voxels differ from those that the shifts were measured in."""
        sizes = image.pixel_size_nm, image.z_step_nm
        for name, theirs, ours in zip(
            ("pixel size", "z step"), self.beads_voxel_nm, sizes, strict=True
        ):
            if theirs and ours and not math.isclose(theirs, ours, rel_tol=0.02):
                raise SupposeError(
                    f"The beads' {name} is {theirs:.4g} nm, and the image's {ours:.4g} nm, so "
                    "their shift does not apply. Take the beads with the specimen's settings."
                )


@dataclass(frozen=True)
class Tables:
    """The rows of one image or of many. Channels, planes and scenes are counted from 1."""

    regions: list[Row] = field(default_factory=list)
    """A row for each fit: a region in one channel, on one plane or in one z-stack."""
    objects: list[Row] = field(default_factory=list)
    colocalisation: list[Row] = field(default_factory=list)
    """A row for each region, plane and pair of channels."""

    @classmethod
    def join(cls, parts: Iterable[Tables]) -> Tables:
        """Return the rows of all the parts, in order."""
        joined = cls()
        for part in parts:
            for table in FILES:
                getattr(joined, table).extend(getattr(part, table))
        return joined

    @classmethod
    def load(cls, folder: Path) -> Tables:
        """Read the tables that `save` or a batch wrote to a folder."""
        if not (folder / FILES["regions"]).is_file():
            raise SupposeError(f"{folder} has no {FILES['regions']}. Choose a folder of results.")
        return cls(**{table: _read_rows(folder / name) for table, name in FILES.items()})

    def labelled(self, **columns: object) -> Tables:
        """Return the tables with these columns, such as `file` and `group`, before every row."""
        return Tables(*([columns | row for row in getattr(self, table)] for table in FILES))

    def files(self) -> dict[str, list[Row]]:
        """Return the rows by file name, of each table that was measured, even if it is empty."""
        counted = any("n_objects" in row for row in self.regions)
        measured = {"regions": True, "objects": counted, "colocalisation": self.colocalisation}
        return {name: getattr(self, table) for table, name in FILES.items() if measured[table]}

    def save(self, folder: Path, *, overwrite: bool = False) -> list[Path]:
        """Write a CSV file for each table that was measured, and return their paths."""
        files = {folder / name: rows for name, rows in self.files().items()}
        if not overwrite and (taken := next(filter(Path.exists, files), None)):
            raise SupposeError(f"{taken} exists already. Choose another folder, or overwrite it.")
        for path, rows in files.items():
            save_rows(rows, path, overwrite=overwrite)
        return list(files)

    def measures(self) -> list[str]:
        """List the columns that have a value for each region and are worth a plot."""
        return [measure for measure in _MEASURES if self.rows_with(measure)]

    def rows_with(self, measure: str) -> list[Row]:
        """Return the rows of regions, or else of colocalisation, with a number in this column."""
        for table in (self.regions, self.colocalisation):
            if rows := [row for row in table if isinstance(row.get(measure), int | float)]:
                return rows
        return []

    def by_channel(self, measure: str) -> dict[tuple[int, ...], list[Row]]:
        """Split a measure's rows into those of each channel or pair, which make one plot each."""
        split: dict[tuple[int, ...], list[Row]] = {}
        for row in self.rows_with(measure):
            split.setdefault(_channels_of(row), []).append(row)
        return split


def tabulate(
    records: Iterable[RegionRecord],
    image: Image,
    counting: Counting | None,
    found: Callable[[Result], Objects | None] | None = None,
) -> Tables:
    """Measure the results of one image. Only those in `counting.pairs` are held at once.

    Parameters
    ----------
    records : iterable of RegionRecord
        Each gives one row of `Tables.regions`, in order.
    image : Image
        Its voxel size is used. Its pixels are not read.
    counting : Counting or None
        With None, no objects are counted.
    found : callable, optional
        Gives the unfiltered objects of a result, or None to leave it uncounted. By default, they
        are found here.
    """
    tables, size = Tables(), image.pixel_size_nm
    find = found or (lambda result: find_objects(result, size, image.z_step_nm))
    if counting is not None:
        counting.check_beads(image)
    paired = set(itertools.chain(*counting.pairs)) if counting else set()
    waiting: dict[tuple[object, ...], dict[int, _Counted]] = {}
    for record in records:
        tables.regions.append(row := region_row(record, size))
        result = record.result
        if counting is None or result is None or not record.shown:
            continue
        if (objects := find(result)) is None:
            continue
        objects, place = objects.filtered(counting.filter), place_columns(record)
        row |= _count_columns(result, objects, counting.filter)
        tables.objects.extend(rows := [place | each for each in objects.rows()])
        if (channel := record.channel) is not None and channel in paired:
            where = (record.name, record.plane, record.z_range, result.settings.method)
            channels = waiting.setdefault(where, {})
            channels[channel] = _Counted(record, result, objects, rows)
            tables.colocalisation.extend(
                _compare(channels[pair[0]], channels[pair[1]], pair, counting)
                for pair in counting.pairs
                if channel in pair and channels.keys() >= set(pair)
            )
            if channels.keys() == paired:
                del waiting[where]
    return tables


def measure_shifts(beads: Image, pairs: Iterable[Pair]) -> dict[Pair, ColourShift]:
    """Measure the chromatic shift of each pair of channels on an image of multicolour beads."""
    part = beads.volume if "Z" in beads.axes else beads.plane
    first_frame = (0,) * len(beads.stack_letters.replace("Z", ""))
    shifts = {}
    for pair in pairs:
        if max(pair) >= beads.n_channels:
            raise SupposeError(
                f"{beads.name} has no channel {max(pair) + 1}. Take the beads in the same "
                "channels as the specimen."
            )
        shifts[pair] = measure_colour_shift(*(part(first_frame, channel) for channel in pair))
    return shifts


def analysis_of(row: Row, folder: Path) -> Path | None:
    """Return the saved analysis behind a row of a batch's tables; None for a file that failed."""
    return folder / f"{Path(row['results']).name}{SUFFIX}" if row.get("results") else None


def is_of(row: Row, record: RegionRecord) -> bool:
    """Whether a row of any of the tables is about this record."""
    return all((row.get(key) or None) == (at or None) for key, at in place_columns(record).items())


def title_of(measure: str, row: Row | None = None) -> str:
    """Put a column's name into words for a plot's axis, with the channels of a row if given."""
    channels = " to ".join(map(str, _channels_of(row or {})))
    return _MEASURES.get(measure, measure) + f", ch {channels}" * bool(channels)


def save_rows(rows: list[Row], path: Path, *, overwrite: bool = False) -> None:
    """Write one table. One with no rows still has a heading."""
    save_table(rows, path, columns=() if rows else ("region", "object"), overwrite=overwrite)


@dataclass(frozen=True)
class _Counted:
    """One channel of a region, with its objects and their rows."""

    record: RegionRecord
    result: Result
    objects: Objects
    rows: list[Row]


def _channels_of(row: Row) -> tuple[int, ...]:
    return tuple(row[key] for key in ("channel", "second_channel") if row.get(key))


def _count_columns(result: Result, objects: Objects, limits: ObjectFilter) -> Row:
    row: Row = {"n_objects": len(objects)}
    if objects.unit == "nm":
        ndim = len(objects.voxel)
        extent = np.count_nonzero(result.region.pixels) * float(np.prod(objects.voxel)) / 1000**ndim
        row["area_um2" if ndim == 2 else "volume_um3"] = float(extent)
        row[f"objects_per_um{ndim}"] = float(len(objects) / extent)
    if len(objects):
        row["mean_brightness"] = statistics.fmean(objects.brightness.tolist())
        row[f"median_size_{objects.unit}"] = statistics.median(objects.sizes[:, 0].tolist())
    return row | {name: limit for name, limit in asdict(limits).items() if limit is not None}


def _compare(first: _Counted, second: _Counted, pair: Pair, counting: Counting) -> Row:
    """Return the row of a pair, and add to each object's row its distance to the other channel."""
    if counting.within_nm and first.objects.unit != "nm":
        raise SupposeError("The distance between colours is in nanometres. Give the pixel size.")
    shift = (counting.shifts or {}).get(pair)
    found = colocalise(
        first.result,
        second.result,
        within=counting.within_nm,
        shift=shift,
        objects=(first.objects, second.objects),
    )
    for rows, distances, other in (
        (first.rows, found.distances, pair[1]),
        (second.rows, found.second_distances, pair[0]),
    ):
        for row, distance in zip(rows, distances.tolist(), strict=True):
            column = f"nearest_in_channel_{other + 1}_{found.unit}"
            row[column] = None if np.isnan(distance) else distance
    row = place_columns(first.record) | {"second_channel": pair[1] + 1} | found.row()
    if shift is not None:
        offset = reversed(shift.offset)
        along = zip("xyz", offset, reversed(first.objects.voxel), strict=False)
        row |= {f"shift_{axis}_{found.unit}": px * size for axis, px, size in along}
    return row


def _read_rows(path: Path) -> list[Row]:
    if not path.is_file():
        return []
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            table = csv.DictReader(file, restval="")
            if not {"file", "region"} & set(table.fieldnames or ()):
                raise csv.Error("its first line is not the heading that was written, with commas")
            rows = ({key: text for key, text in row.items() if key} for row in table)
            return [
                {key: _value(key, text) for key, text in row.items()}
                for row in rows
                if any(row.values())
            ]
    except (OSError, UnicodeError, csv.Error) as error:
        raise SupposeError(
            f"{path} could not be read ({error}). Move it away and run the folder again, which "
            "repeats no fit."
        ) from None


def _value(column: str, text: str) -> object:
    """Undo what `save_table` does to a cell."""
    if column not in _TEXT_COLUMNS:
        for number in (int, float):
            try:
                return number(text)
            except ValueError:
                continue
        return {"": None, "True": True, "False": False}.get(text, text)
    parts = text.split(";")
    return ";".join(part[1:] if spreadsheet_safe(part[1:]) == part else part for part in parts)
