"""An analysis in one file: a zip of analysis.json and the arrays that it names."""

from __future__ import annotations

import zlib
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from tokenize import TokenError
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from pydantic import JsonValue, NonNegativeInt, PositiveInt
from pydantic_core import to_jsonable_python

from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.io.saved.documents import parse, reading
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis, Display, RegionRecord, Source
from napari_suppose.io.saved.result_document import Figures, ResultDocument
from napari_suppose.psf.model import PSF

SUFFIX = ".suppose"
FORMAT = "napari-suppose analysis"
VERSION = 1
_INDEX = "analysis.json"
_MAX_INDEX_BYTES = 256 * 2**20
_DAMAGE = (
    BadZipFile, zlib.error, EOFError, LookupError, RuntimeError, SyntaxError, TokenError,
    MemoryError,
)  # fmt: skip


class _Record(Figures):
    name: str
    outline: Outline | None
    plane: tuple[NonNegativeInt, ...]
    channel: NonNegativeInt | None
    layer: str
    figures: dict[str, float]
    result: ResultDocument | None


class _File(Figures):
    format: str
    version: PositiveInt
    saved_by: str
    source: Source
    psfs: list[PSFDocument]
    psf: NonNegativeInt | None
    settings: Settings
    display: Display
    view: dict[str, JsonValue]
    records: list[_Record]


def save_analysis(analysis: Analysis, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write an analysis. Its records are gone through once, and need not all be in memory."""
    psfs: list[PSFDocument] = []

    def listed(psf: PSF) -> int:
        document = PSFDocument.of(psf)
        if document not in psfs:
            psfs.append(document)
        return psfs.index(document)

    with atomic_write(path, overwrite=overwrite) as file, ZipFile(file, "w") as archive:
        records = [
            {
                "name": _encodable(record.name),
                "outline": record.outline,
                "plane": record.plane,
                "channel": record.channel,
                "layer": _encodable(record.layer),
                "figures": record.figures,
                "result": record.result
                and ResultDocument.write(
                    record.result, listed(record.result.psf), archive, f"record-{number}"
                ),
            }
            for number, record in enumerate(analysis.records)
        ]
        source = asdict(analysis.source)
        index = {
            "format": FORMAT,
            "version": VERSION,
            "saved_by": f"napari-suppose {version('napari-suppose')}",
            "source": {k: _encodable(v) if isinstance(v, str) else v for k, v in source.items()},
            "psf": analysis.psf and listed(analysis.psf),
            "psfs": psfs,
            "settings": asdict(analysis.settings),
            "display": asdict(analysis.display),
            "view": to_jsonable_python(analysis.view, fallback=lambda array: array.tolist()),
            "records": records,
        }
        text = _File.model_validate(index).model_dump_json(indent=1)
        archive.writestr(_INDEX, text, ZIP_DEFLATED)


def load_analysis(path: AnyPath) -> Analysis:
    """Read an analysis that `save_analysis` wrote."""
    with reading(path, *_DAMAGE), _opened(path) as archive:
        text = b""
        if _INDEX in archive.namelist():
            with archive.open(_INDEX) as file:
                text = file.read(_MAX_INDEX_BYTES)
        index = parse(text, _File, FORMAT, VERSION, path)
        psfs = [document.psf() for document in index.psfs]
        lengths = (index.source.pixel_size_nm, *asdict(index.display).values())
        if not all(length is None or 0 < length < 1e9 for length in lengths):
            raise SupposeError("its pixel size, bin or sphere is not a positive length")
        records = tuple(
            RegionRecord(
                record.name,
                record.outline,
                record.plane,
                None if record.result is None else record.result.read(archive, psfs),
                record.figures,
                record.channel,
                record.layer,
            )
            for record in index.records
        )
        psf = None if index.psf is None else psfs[index.psf]
        return Analysis(index.source, records, psf, index.settings, index.display, index.view)


def _opened(path: AnyPath) -> ZipFile:
    with Path(path).open("rb") as file:
        start = file.read(2)
    if start != b"PK":
        raise SupposeError("it is empty" if not start else f"it is not a {FORMAT} file at all")
    try:
        return ZipFile(path)
    except BadZipFile:
        raise SupposeError("it is cut short") from None


def _encodable(text: str) -> str:
    """File names can hold bytes that are no text in any encoding."""
    return text.encode("utf-8", "replace").decode()
