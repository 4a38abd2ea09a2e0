"""One image of a batch: what is left to do for it, and putting its files in place."""

from __future__ import annotations

import os
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal, TypeAlias

from napari_suppose.analysis.outputs import OUTPUTS, Export
from napari_suppose.analysis.tables import Counting, Row, Tables, save_rows, tabulate
from napari_suppose.arrays import MapFunction
from napari_suppose.batch.checkpoints import Checkpoints
from napari_suppose.batch.journal import OBJECTS, Entry, Extra, Journal, Note
from napari_suppose.batch.plan import ImagePlan
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import ENGINE
from napari_suppose.io.atomic import move_into_place
from napari_suppose.io.export.tables import region_row
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord, checksum

Status: TypeAlias = Literal["done", "done before", "failed", "stopped"]

_MOST_PIXELS_HELD = 2**22  # the results of a larger image are read back from its checkpoints


@dataclass(frozen=True)
class ImageOutcome:
    """How one image of a batch ended."""

    path: Path
    status: Status
    rows: list[Row] = field(default_factory=list)
    """The figures of each fit, or its "error"."""
    outputs: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    scene: int | None = None
    """Counted from 1, if the file has several."""
    group: str = ""


@dataclass(frozen=True, eq=False)
class ImageJob:
    """An image that has been checked against the recipe, and where its results go."""

    path: Path
    name: str
    """The prefix of its output files."""
    group: str
    plan: ImagePlan
    journal: Journal
    run: str
    overwrite: bool
    stamp: tuple[int, int]
    """The size and time of change of the image's files. See `stamp_of`."""

    @property
    def scene(self) -> int | None:
        """The number of its scene, counted from 1."""
        return None if self.plan.image.scene is None else self.plan.image.scene + 1

    @cached_property
    def outputs(self) -> dict[str, Path]:
        """Its output files, by their endings."""
        return {ending: self._output(ending) for ending in self.plan.outputs}

    @cached_property
    def checkpoints(self) -> Checkpoints:
        key = f"{ENGINE} {self.plan.digest} {self.stamp} {os.path.realpath(self.path)} {self.scene}"
        size = sum(fit.size for fit in self.plan.fits)
        return Checkpoints(self._entry.work(key), in_memory=size <= _MOST_PIXELS_HELD)

    @property
    def _entry(self) -> Entry:
        return self.journal.entry(self.name)

    def finished_before(self) -> ImageOutcome | None:
        """Return the outcome if an earlier run did all the work, or else take up its fits.

        Outputs that are in the way are refused.
        """
        self._deliver()
        note = self._entry.note()
        difference = self._difference(note)
        if note is None or difference is not None:
            self._refuse_to_replace(self.outputs, None, difference)
        elif not (self.overwrite and note.run != self.run):
            if not (due := self._due(note)):
                if note.group != self.group:
                    self._entry.write_note(note.model_copy(update={"group": self.group}))
                return self.outcome("done before", note.rows)
            self._refuse_to_replace(due, note, ", and has been edited")
        self._entry.clear(but=self.checkpoints.folder)
        self.checkpoints.find_saved()
        return None

    def recover(self) -> None:
        """Take the fits from the saved analysis, so that a further output needs none again."""
        numbers = {_place(fit.record): number for number, fit in enumerate(self.plan.fits)}
        with suppress(SupposeError):
            if (note := self._kept_note()) and checksum(self.outputs[SUFFIX]) == note.analysis:
                for record in load_analysis(self.outputs[SUFFIX]).records:
                    self.checkpoints.add(numbers[_place(record)], record)

    def set_aside(self) -> None:
        """Save the fits that are finished, as far as the disk allows, for a later run."""
        with suppress(SupposeError):
            self.checkpoints.save()

    def finish(self, refusals: dict[int, str], each: MapFunction = map) -> ImageOutcome:
        """Write the outputs, once every fit is either a checkpoint or refused for a reason."""
        plan, kept, errors = self.plan, self._kept_note(), []
        numbers = [number for number in range(len(plan.fits)) if number not in refusals]
        records, due = self.checkpoints.records(numbers), self._due(kept)
        try:
            tables = tabulate(records, plan.image, plan.recipe.counting if OBJECTS in due else None)
        except SupposeError as error:
            if not is_refusal(error):
                raise
            due.remove(OBJECTS)
            errors.append(f"Its objects were not counted: {error}")
            tables = tabulate(records, plan.image, None)
        rows = list(tables.regions)
        for number, error_text in sorted(refusals.items()):
            row = region_row(plan.fits[number].record, plan.image.pixel_size_nm)
            rows.insert(number, row | {"error": error_text})
        if not records:
            return replace(self.outcome("failed", rows), outputs=())
        drafts, source = self._entry.new_drafts(), self._source()
        first = records[0].result
        assert first is not None
        analysis = Analysis(
            source, records, first.psf, first.settings, plan.display, group=self.group,
            object_filter=(plan.recipe.counting or Counting()).filter,
        )  # fmt: skip

        def write(ending: str) -> str | None:
            return self._write(ending, drafts, Export(analysis, plan.image), tables)

        errors += filter(None, (each if self.checkpoints.in_memory else map)(write, due))
        extras = {
            ending: Extra(options=options, checksum=checksum(drafts.file(ending)))
            for ending in drafts.endings
            # A figure's caption goes with the figure.
            if (options := plan.outputs[ending.removesuffix(".txt")].options) is not None
        }
        note = Note(
            name=self.name, source=source, stamp=self.stamp, recipe=plan.digest, run=self.run,
            rows=kept.rows if kept and OBJECTS not in due else rows, engine=ENGINE,
            analysis=kept.analysis if kept and SUFFIX not in due else checksum(drafts.file(SUFFIX)),
            group=self.group, extras=(kept.extras if kept else {}) | extras,
        )  # fmt: skip
        drafts.write_note(note)
        drafts.folder.replace(self._entry.ready.folder)
        self._deliver()
        return self.outcome("done", note.rows, errors)

    def outcome(
        self, status: Status, rows: Sequence[Row] = (), errors: Sequence[str] = ()
    ) -> ImageOutcome:
        """Return an outcome that names each error of the rows once, with where it arose."""
        places: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            if "error" in row:
                places[row["error"]].append(place_in_words(row))
        refusals = [
            error if len(where) == len(rows) else f"{and_more(where)}: {error}"
            for error, where in places.items()
        ]
        captions = [
            self._output(f"{end}.txt") for end, out in self.plan.outputs.items() if out.fits
        ]
        return ImageOutcome(
            self.path,
            "failed" if refusals or errors else status,
            list(rows),
            tuple(filter(Path.exists, [*self.outputs.values(), *captions])) if rows else (),
            self.plan.all_notes,
            (*refusals, *errors),
            self.scene,
            self.group,
        )

    def _output(self, ending: str) -> Path:
        return self.journal.output / f"{self.name}{ending}"

    def _source(self) -> ImageReference:
        """Describe the image. This reads its file, for the checksum."""
        image = self.plan.image
        return replace(
            _reference_to(self.path.absolute(), image.files, self.stamp),
            shape=image.data.shape, axes=image.axes, pixel_size_nm=image.pixel_size_nm,
            z_step_nm=image.z_step_nm, frame_interval_s=image.frame_interval_s, scene=image.scene,
        )  # fmt: skip

    def _write(self, ending: str, drafts: Entry, export: Export, tables: Tables) -> str | None:
        """Write one output. Return why an optional one was refused, if it was."""
        output, path = self.plan.outputs[ending], drafts.file(ending)
        if ending == OBJECTS:
            save_rows(tables.objects, path)
            drafts.write_counts(tables)
            return None
        shown = [self.checkpoints.get(fit) for fit in output.fits if fit in self.checkpoints]
        if output.fits and not shown:
            return None
        export = replace(export, figure=shown, figure_options=self.plan.recipe.figure_options)
        try:
            OUTPUTS[output.kind].write(export, path, False)
        except SupposeError as error:
            if output.options is None or not is_refusal(error):
                raise
            return f"{self.outputs[ending].name} was not written: {error}"
        return None

    def _kept_note(self) -> Note | None:
        """Return the note of the outputs that are there, if those stay and are only added to."""
        note = self._entry.note()
        redone = note is not None and self.overwrite and note.run != self.run
        return None if redone or self._difference(note) is not None else note

    def _due(self, kept: Note | None) -> list[str]:
        """List the endings of the outputs that are missing, or were made with other options."""
        made = {ending: extra.options for ending, extra in kept.extras.items()} if kept else {}
        return [
            ending
            for ending, output in self.plan.outputs.items()
            if not (kept and self.outputs[ending].exists() and made.get(ending) == output.options)
        ]

    def _difference(self, note: Note | None) -> str | None:
        """Say how the fits that are there differ from those asked for. None if they do not."""
        if note is None:
            return ""
        here = note.source.path == str(self.path.absolute())
        untouched = here and note.stamp == self.stamp
        if not untouched and note.source.checksum != self._source().checksum:
            return ", and the image has changed since" if here else f", from {note.source.path}"
        if note.engine != ENGINE:
            return f", made by engine {note.engine}, while this version has engine {ENGINE}"
        return None if note.recipe == self.plan.digest else ", made with other settings"

    def _is_unedited(self, ending: str, note: Note | None) -> bool:
        """Whether an optional output is as a run left it, so that replacing it loses nothing."""
        extra, path = note.extras.get(ending) if note else None, self._output(ending)
        return extra is not None and path.is_file() and checksum(path) == extra.checksum

    def _refuse_to_replace(
        self, endings: Iterable[str], note: Note | None, why: str | None
    ) -> None:
        for ending in () if self.overwrite else endings:
            if self._output(ending).exists() and not self._is_unedited(ending, note):
                raise SupposeError(
                    f"{self._output(ending)} exists already{why}. Choose another output folder, "
                    "or ask to replace it (--overwrite)."
                )

    def _deliver(self) -> None:
        """Move complete outputs into place, and their note last. It may be broken off anywhere."""
        ready = self._entry.ready
        if not ready.folder.exists():
            return
        old, new = self._entry.note(), ready.note()
        self._refuse_to_replace(ready.endings, old, "")
        for ending in ready.endings:
            if ready.file(ending).is_dir():  # a folder cannot be renamed over another
                shutil.rmtree(self._output(ending), ignore_errors=True)
            move_into_place(ready.file(ending), self._output(ending))
        if ready.counts_file.exists():
            move_into_place(ready.counts_file, self._entry.counts_file)
        if new is not None:
            for ending in old.extras.keys() - new.extras.keys() if old else ():
                if self._is_unedited(ending, old):  # it is of the fits that have been replaced
                    self._output(ending).unlink()
            move_into_place(ready.note_file, self._entry.note_file)
        self._entry.clear()
        shutil.rmtree(ready.folder)


def stamp_of(paths: Iterable[Path]) -> tuple[int, int]:
    """Return the total size and the latest time of change of files, and of all in folders."""
    files = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    facts = [file.stat() for file in files if file.is_file()]
    return sum(each.st_size for each in facts), max((f.st_mtime_ns for f in facts), default=0)


def is_refusal(error: Exception) -> bool:
    """Whether trying again would end the same way."""
    return isinstance(error, SupposeError) and not isinstance(error.__cause__, OSError)


def place_in_words(row: Row) -> str:
    """Name the region, channel and plane of a fit."""
    place = [f"{word} {row[word]}" for word in ("channel", "plane") if row[word]]
    slices = [f"z {row['first_slice']}-{row['last_slice']}"] if "first_slice" in row else []
    return ", ".join([row["region"], *place, *slices])


def and_more(names: Sequence[str]) -> str:
    """Name the first of several things, and count the rest."""
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def _place(record: RegionRecord) -> tuple[object, ...]:
    return record.name, record.plane, record.channel, record.z_range


@lru_cache(maxsize=16)
def _reference_to(path: Path, files: tuple[Path, ...], stamp: tuple[int, int]) -> ImageReference:
    """Return a file's name and checksum, which its many scenes share."""
    return ImageReference("").in_file(path, files)
