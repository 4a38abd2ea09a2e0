"""What a batch remembers in its output folder, so that it can go on after any interruption.

Each image has an entry. It holds the finished fits, then the finished outputs until they are moved
into place, and for good a note of what they were made from. Its names are short and of one length,
because Windows limits a whole path to 260 characters.
"""

from __future__ import annotations

import errno
import hashlib
import json
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel

from napari_suppose.analysis.tables import Row, Tables
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import move_into_place, write_text
from napari_suppose.io.saved.records import ImageReference, checksum

FOLDER = ".suppose-journal"
OBJECTS = "_objects.csv"
"""The ending of an image's own table of objects."""
RENDERINGS = ("picture", "spheres", "histogram")
PICTURE_ENDINGS = tuple(f"_{kind}{end}" for kind in RENDERINGS for end in (".tif", ".ome.zarr"))
"""The endings of the outputs that could be taken for images."""
_DRAFT = "o"
_TEMPORARY_NAME = 26  # the characters in the name of a file that is being written


class Extra(BaseModel):
    """An optional output, such as a figure, which can be made again without any fit."""

    options: str
    """A digest of what it was made with."""
    checksum: str


class Note(BaseModel):
    """The record that one image's outputs are complete, and of what they were made from."""

    name: str = ""
    """The prefix of the output files."""
    source: ImageReference
    stamp: tuple[int, int]
    """The size and time of change of the image's files. While they stay, so does its checksum."""
    recipe: str
    """A digest of all that decides the fits."""
    run: str
    rows: list[Row]
    """The image's rows of the summary."""
    engine: int = 1
    """The first release, whose engine is 1, did not note it."""
    analysis: str | None = None
    """The checksum of the saved analysis."""
    group: str = ""
    extras: dict[str, Extra] = {}
    """The optional outputs, by their endings."""


@dataclass(frozen=True)
class Journal:
    """The hidden folder in one output folder."""

    output: Path

    @property
    def folder(self) -> Path:
        return self.output / FOLDER

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock if this process dies."""
        if self.output.exists() and not self.output.is_dir():
            raise SupposeError(f"{self.output} is a file. Give a folder for the results.")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / "lock").acquire(timeout=0)
        except Timeout:
            raise SupposeError(
                f"Another run is writing to {self.output}. Wait for it to end, or choose another "
                "folder for the results."
            ) from None
        with lock:
            self._rename_old_entries()
            yield

    @property
    def is_unfinished(self) -> bool:
        """Whether the last run was broken off."""
        return (self.folder / "unfinished").is_file()

    def begin(self) -> str:
        """Return a name for this run, which is that of the last one if it never ended."""
        if not self.is_unfinished:
            write_text(self.folder / "unfinished", secrets.token_hex(8), overwrite=True)
        return (self.folder / "unfinished").read_text(encoding="utf-8", errors="replace")

    def end(self) -> None:
        """End the run, unless outputs still wait to replace a file that was open elsewhere."""
        if not any(Entry(folder).ready.folder.exists() for folder in self.folder.glob("*")):
            (self.folder / "unfinished").unlink(missing_ok=True)

    def entry(self, name: str) -> Entry:
        return Entry(self.folder / digest(name, 10))

    def notes(self) -> list[Note]:
        """List the notes of all the images, in the order of their names."""
        notes = filter(None, (Entry(folder).note() for folder in self.folder.glob("*")))
        return sorted(notes, key=lambda note: note.name)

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

    def update(self, name: str, write: Callable[[Path], object] | None, overwrite: bool) -> bool:
        """Write a file that all the images share. Return False if it is not as a run left it.

        With nothing to write, the file is out of date, and is removed unless it has been edited.
        """
        target, draft = self.output / name, self.folder / name
        known = self.folder / f"{name.removesuffix('.csv')}.sha256"
        ours = known.read_text(encoding="utf-8", errors="replace") if known.is_file() else ""
        present = checksum(target) if target.exists() else None
        if write is None:
            if present is not None and present in ours:
                target.unlink()
            return True
        if present is not None and present not in ours and not overwrite:
            return False
        draft.unlink(missing_ok=True)
        write(draft)
        if (new := checksum(draft)) == present and new in ours:
            draft.unlink()
            return True
        # Both are listed, so that a crash at any point leaves a file that is known.
        write_text(known, f"{present or ''} {new}", overwrite=True)
        move_into_place(draft, target)
        return True

    def _rename_old_entries(self) -> None:
        """Migrate the entries of the first release, which were named after their images."""
        for folder in self.folder.glob("*.image"):
            if (note := Entry(folder).note()) is not None:
                self.entry(folder.stem).write_note(note.model_copy(update={"name": folder.stem}))
            shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class Entry:
    """The journal's folder for one image."""

    folder: Path

    @property
    def ready(self) -> Entry:
        """The outputs that are all complete, with their note, but not yet in place."""
        return Entry(self.folder / "ready")

    @property
    def endings(self) -> list[str]:
        """The endings of the outputs that are here."""
        return sorted(file.name.removeprefix(_DRAFT) for file in self.folder.glob(f"{_DRAFT}*"))

    @property
    def note_file(self) -> Path:
        return self.folder / "note.json"

    @property
    def counts_file(self) -> Path:
        """The rows of objects and colocalisation, which would make the note slow to read."""
        return self.folder / "counts.json"

    def file(self, ending: str) -> Path:
        return self.folder / f"{_DRAFT}{ending}"

    def new_drafts(self) -> Entry:
        """Return an empty place for outputs while they are written."""
        shutil.rmtree(self.folder / "w", ignore_errors=True)
        return Entry(self.folder / "w")

    def note(self) -> Note | None:
        try:
            return Note.model_validate(json.loads(self.note_file.read_bytes()))
        except (OSError, ValueError):
            return None

    def write_note(self, note: Note) -> None:
        write_text(self.note_file, json.dumps(note.model_dump()), overwrite=True)

    def tables(self, note: Note) -> Tables:
        """Return the image's rows of all three tables."""
        with suppress(OSError, ValueError):
            if OBJECTS in note.extras:
                return Tables(note.rows, *json.loads(self.counts_file.read_bytes()))
        return Tables(note.rows)

    def write_counts(self, tables: Tables) -> None:
        text = json.dumps([tables.objects, tables.colocalisation])
        write_text(self.counts_file, text, overwrite=True)

    def work(self, key: str) -> Path:
        """Return the folder for the unfinished work that `key` describes."""
        return self.folder / f"w{digest(key, 8)}"

    def clear(self, but: Path | None = None) -> None:
        """Throw away unfinished work."""
        for work in self.folder.glob("w*"):
            if work != but:
                shutil.rmtree(work, ignore_errors=True)


def digest(content: object, digits: int = 64) -> str:
    """Return the first hexadecimal digits of a hash of an object's `repr`."""
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:digits]
