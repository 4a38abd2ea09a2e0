"""What a batch remembers in its output folder, so that it can go on after any interruption.

For each image there is a folder that holds every finished fit, then the finished outputs until
they are moved into place, and for good a note of what they were made from. Its names are short
and of one length, as Windows limits a whole path to 260 characters.
"""

from __future__ import annotations

import errno
import hashlib
import json
import secrets
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, overload

from pydantic import BaseModel

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import move_into_place, write_text
from napari_suppose.io.export.tables import save_table
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis, save_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord, checksum

FOLDER = ".suppose-journal"
SUMMARY = "summary.csv"
_DRAFT = "o"
_TEMPORARY_NAME = 26  # the characters in that of a file that is being written


class Note(BaseModel):
    """The outputs of one image are complete, and this is where they came from."""

    name: str = ""
    """That the outputs start with."""
    source: ImageReference
    stamp: tuple[int, int]
    """The size and time of change of the image file. While they stay, so does its checksum."""
    recipe: str
    """A digest of all that was asked for."""
    run: str
    rows: list[dict[str, Any]]
    engine: int = 1
    """The first release, whose engine is 1, did not note it."""
    analysis: str | None = None
    """The checksum of the saved analysis."""


@dataclass(frozen=True)
class Journal:
    output: Path

    @property
    def folder(self) -> Path:
        return self.output / FOLDER

    def begin(self) -> str:
        """A name for this run, which is that of the last one if it never ended."""
        self._rename_old_entries()
        marker = self.folder / "unfinished"
        if not marker.is_file():
            write_text(marker, secrets.token_hex(8), overwrite=True)
        return marker.read_text(encoding="utf-8", errors="replace")

    def end(self) -> None:
        (self.folder / "unfinished").unlink(missing_ok=True)

    @property
    def has_undelivered(self) -> bool:
        """Whether finished outputs still wait to replace a file that was open elsewhere."""
        return any(Entry(folder).ready.folder.exists() for folder in self.folder.glob("*"))

    def entry(self, name: str) -> Entry:
        return Entry(self.folder / _short(name, 10))

    def notes(self) -> dict[str, Note]:
        """By the name of their outputs."""
        notes = filter(None, (Entry(folder).note() for folder in self.folder.glob("*")))
        return {note.name: note for note in sorted(notes, key=lambda note: note.name)}

    def check_room(self, name: str, endings: Iterable[str]) -> None:
        """Try out the longest paths that an image needs, so that none fails after its fits."""
        ending = max(endings, key=len)
        # As long as a draft's or a checkpoint's temporary name, whichever is longer.
        deepest = self.entry(name).work("") / ("x" * max(len(ending) + 1, _TEMPORARY_NAME))
        output = self.output / f"{name}{ending[:-1]}~"
        for probe in (deepest, output):
            try:
                probe.parent.mkdir(parents=True, exist_ok=True)
                with suppress(FileExistsError):
                    probe.touch(exist_ok=False)
                    probe.unlink()
            except OSError as error:
                # Windows calls a path that is too long one that it cannot find.
                if error.errno not in (errno.ENAMETOOLONG, errno.ENOENT, errno.EINVAL):
                    raise
                raise SupposeError(
                    f"Its results need a path of {len(str(probe.absolute()))} characters, which "
                    "is too long here. Choose an output folder with a shorter path, or shorten "
                    "the image's name."
                ) from None
        deepest.parent.rmdir()

    def _rename_old_entries(self) -> None:
        """The first release named them after the image. Its unfinished fits are of no use now."""
        for folder in self.folder.glob("*.image"):
            if (note := Entry(folder).note()) is not None:
                self.entry(folder.stem).write_note(note.model_copy(update={"name": folder.stem}))
            shutil.rmtree(folder, ignore_errors=True)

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
            move_into_place(draft, summary)
        return True


@dataclass(frozen=True)
class Entry:
    """The journal's folder for one image."""

    folder: Path

    @property
    def ready(self) -> Entry:
        """Outputs that are all complete, with their note, but not yet in place."""
        return Entry(self.folder / "ready")

    @property
    def endings(self) -> list[str]:
        """Of the outputs that are here."""
        return sorted(file.name.removeprefix(_DRAFT) for file in self.folder.glob(f"{_DRAFT}*"))

    def file(self, ending: str) -> Path:
        return self.folder / f"{_DRAFT}{ending}"

    def new_drafts(self) -> Entry:
        """An empty place for outputs while they are written."""
        shutil.rmtree(self.folder / "w", ignore_errors=True)
        return Entry(self.folder / "w")

    def note(self) -> Note | None:
        try:
            return Note.model_validate(json.loads((self.folder / "note.json").read_bytes()))
        except (OSError, ValueError):
            return None

    def write_note(self, note: Note) -> None:
        write_text(self.folder / "note.json", json.dumps(note.model_dump()), overwrite=True)

    def work(self, key: str) -> Path:
        """Where the unfinished work is kept that `key` stands for."""
        return self.folder / f"w{_short(key, 8)}"

    def clear(self, but: Path | None = None) -> None:
        """Throw away unfinished work."""
        for work in self.folder.glob("w*"):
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

    def among(self, numbers: Iterable[int]) -> Checkpoints:
        """Those of these fits that it has."""
        return Checkpoints(self._folder, [number for number in numbers if number in self._numbers])

    def holds(self, number: int) -> bool:
        """Whether this fit is there and can be read."""
        try:
            return self._path(number).is_file() and bool(load_analysis(self._path(number)).records)
        except SupposeError:
            return False

    def add(self, number: int, record: RegionRecord) -> None:
        save_analysis(Analysis(ImageReference(""), (record,)), self._path(number), overwrite=True)

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}{SUFFIX}"


def _short(text: str, digits: int) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:digits]
