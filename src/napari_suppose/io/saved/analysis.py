"""An analysis in one file: a zip of analysis.json and the arrays that it names."""

from __future__ import annotations

import zlib
from dataclasses import asdict
from functools import cache, lru_cache
from pathlib import Path
from tokenize import TokenError
from typing import Any
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import numpy as np
from pydantic_core import to_jsonable_python

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.io.saved.analysis_document import AnalysisDocument
from napari_suppose.io.saved.archive import write_array
from napari_suppose.io.saved.documents import parse, program, reading
from napari_suppose.io.saved.migrations import MIGRATIONS
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis
from napari_suppose.io.saved.result_document import ResultDocument
from napari_suppose.psf.model import PSF

SUFFIX = ".suppose"
FORMAT = "napari-suppose analysis"
VERSION = len(MIGRATIONS) + 1
_INDEX = "analysis.json"
_MAX_INDEX_BYTES = 256 * 2**20
_DAMAGE = (
    BadZipFile, zlib.error, EOFError, LookupError, RuntimeError, SyntaxError, TokenError,
    MemoryError,
)  # fmt: skip


def save_analysis(analysis: Analysis, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write an analysis. Its records are gone through once, and need not all be in memory."""
    psfs: list[PSFDocument] = []

    @lru_cache(maxsize=16)  # a table of a 3-D PSF is slow to convert for every record
    def listed(psf: PSF) -> int:
        document = PSFDocument.of(psf)
        if document not in psfs:
            psfs.append(document)
        return psfs.index(document)

    @cache  # the records of all planes and channels share a label's pixels
    def described(outline: Outline | LabelMask) -> dict[str, Any]:
        if isinstance(outline, Outline):
            return asdict(outline)
        bits = np.frombuffer(outline.bits, np.uint8)
        member = write_array(archive, f"labels/{outline.digest[:16]}", bits)
        return {"kind": "label", "start": outline.start, "shape": outline.shape, "bits": member}

    with atomic_write(path, overwrite=overwrite) as file, ZipFile(file, "w") as archive:
        records = [
            {
                "name": _encodable(record.name),
                "outline": record.outline and described(record.outline),
                "z_range": record.z_range,
                "plane": record.plane,
                "channel": record.channel,
                "layer": _encodable(record.layer),
                "shown": record.shown,
                "figures": record.figures,
                "result": record.result
                and ResultDocument.write(
                    record.result, listed(record.result.psf), archive, f"record-{number}"
                ),
            }
            for number, record in enumerate(analysis.records)
        ]
        source = asdict(analysis.source)
        source["set_files"] = tuple(map(_encodable, source["set_files"]))
        index = {
            "format": FORMAT,
            "version": VERSION,
            "saved_by": program(),
            "source": {k: _encodable(v) if isinstance(v, str) else v for k, v in source.items()},
            "psf": analysis.psf and listed(analysis.psf),
            "psfs": psfs,
            "settings": asdict(analysis.settings),
            "display": asdict(analysis.display),
            "view": to_jsonable_python(analysis.view, fallback=lambda array: array.tolist()),
            "group": _encodable(analysis.group),
            "object_filter": asdict(analysis.object_filter),
            "records": records,
        }
        text = AnalysisDocument.model_validate(index).model_dump_json(indent=1)
        archive.writestr(_INDEX, text, ZIP_DEFLATED)


def load_analysis(path: AnyPath) -> Analysis:
    """Read a saved analysis of any version.

    Parameters
    ----------
    path : str or path
        A .suppose file, as the dock and the command write.

    Returns
    -------
    Analysis
        Its `records` have a `name`, an `outline` and a `result` for each region and plane.

    Examples
    --------
    >>> results = [record.result for record in load_analysis("cell.suppose").records]
    """
    with reading(path, *_DAMAGE), _opened(path) as archive:
        text = b""
        if _INDEX in archive.namelist():
            with archive.open(_INDEX) as file:
                text = file.read(_MAX_INDEX_BYTES)
        index = parse(text, AnalysisDocument, FORMAT, VERSION, path, MIGRATIONS)
        return index.read(archive)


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
    """Replace what UTF-8 cannot hold, as file names can have bytes that are no text."""
    return text.encode("utf-8", "replace").decode()
