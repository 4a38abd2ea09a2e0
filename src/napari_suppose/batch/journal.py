"""What a batch remembers in its output folder, so that it can go on after any interruption.

For each image there is a folder that holds every finished fit, then the finished outputs until
they are moved into place, and for good a note of what they were made from.
"""

from __future__ import annotations

import json
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, overload

from pydantic import BaseModel

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import write_text
from napari_suppose.io.export.tables import save_table
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis, save_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord, checksum

FOLDER = ".suppose-journal"
SUMMARY = "summary.csv"


class Note(BaseModel):
    """The outputs of one image are complete, and this is where they came from."""

    source: ImageReference
    stamp: tuple[int, int]
    """The size and time of change of the image file. While they stay, so does its checksum."""
    recipe: str
    """A digest of all that was asked for."""
    run: str
    rows: list[dict[str, Any]]


@dataclass(frozen=True)
class Journal:
    output: Path

    @property
    def folder(self) -> Path:
        return self.output / FOLDER

    def begin(self) -> str:
        """A name for this run, which is that of the last one if it never ended."""
        marker = self.folder / "unfinished"
        if not marker.is_file():
            write_text(marker, secrets.token_hex(8), overwrite=True)
        return marker.read_text(encoding="utf-8", errors="replace")

    def end(self) -> None:
        (self.folder / "unfinished").unlink(missing_ok=True)

    def entry(self, name: str) -> Entry:
        return Entry(self.folder / f"{name}.image")

    def notes(self) -> dict[str, Note]:
        """By the name of their outputs."""
        entries = {folder.stem: Entry(folder) for folder in sorted(self.folder.glob("*.image"))}
        return {name: note for name, entry in entries.items() if (note := entry.note())}

    def write_summary(self, rows: list[dict[str, Any]], overwrite: bool) -> bool:
        """Bring the summary up to date, unless it is someone else's or has been edited."""
        summary, draft, known = (
            self.output / SUMMARY, self.folder / SUMMARY, self.folder / "summary.sha256",
        )  # fmt: skip
        ours = known.read_text(encoding="utf-8", errors="replace") if known.is_file() else ""
        present = checksum(summary) if summary.exists() else None
        if present is not None and present not in ours and not overwrite:
            return False
        save_table(rows, draft, overwrite=True)
        # Both are listed, so that a crash at any point leaves a summary that is known.
        write_text(known, f"{present or ''} {checksum(draft)}", overwrite=True)
        if checksum(draft) == present:
            draft.unlink()
        else:
            draft.replace(summary)
        return True


@dataclass(frozen=True)
class Entry:
    """The journal's folder for one image."""

    folder: Path

    @property
    def ready(self) -> Entry:
        """Outputs that are all complete, with their note, but not yet in place."""
        return Entry(self.folder / "ready")

    def file(self, ending: str) -> Path:
        return self.folder / f"output{ending}"

    def note(self) -> Note | None:
        try:
            return Note.model_validate(json.loads((self.folder / "note.json").read_bytes()))
        except (OSError, ValueError):
            return None

    def write_note(self, note: Note) -> None:
        write_text(self.folder / "note.json", json.dumps(note.model_dump()), overwrite=True)

    def work(self, key: str) -> Path:
        """Where the unfinished work is kept that `key` stands for."""
        return self.folder / f"work-{key[:24]}"

    def clear(self, but: Path | None = None) -> None:
        """Throw away unfinished work."""
        for work in self.folder.glob("work-*"):
            if work != but:
                shutil.rmtree(work, ignore_errors=True)


class Checkpoints(Sequence[RegionRecord]):
    """The finished fits of one image, left on disk so that a long stack need not fit in memory."""

    def __init__(self, folder: Path, numbers: Sequence[int] = ()) -> None:
        self._folder = folder
        self._numbers = numbers
        self._latest: tuple[int, RegionRecord] | None = None

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, at: int) -> RegionRecord: ...
    @overload
    def __getitem__(self, at: slice) -> Checkpoints: ...
    def __getitem__(self, at: int | slice) -> RegionRecord | Checkpoints:
        if isinstance(at, slice):
            return Checkpoints(self._folder, self._numbers[at])
        number = self._numbers[at]
        if self._latest is None or self._latest[0] != number:
            self._latest = number, load_analysis(self._path(number)).records[0]
        return self._latest[1]

    def holds(self, number: int) -> bool:
        """Whether this fit is there and can be read."""
        try:
            return self._path(number).is_file() and bool(load_analysis(self._path(number)).records)
        except SupposeError:
            return False

    def add(self, number: int, record: RegionRecord) -> None:
        save_analysis(Analysis(ImageReference(""), (record,)), self._path(number), overwrite=True)

    def _path(self, number: int) -> Path:
        return self._folder / f"fit-{number}{SUFFIX}"
