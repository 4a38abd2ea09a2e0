"""One image of a batch: what is left to do for it, and putting its files in place."""

from __future__ import annotations

import os
import shutil
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, TypeAlias

from napari_suppose.batch.journal import Checkpoints, Entry, Journal, Note
from napari_suppose.batch.outputs import ENDINGS, Writer, writers
from napari_suppose.batch.plan import ImagePlan
from napari_suppose.batch.recipe import Recipe
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import ENGINE
from napari_suppose.io.atomic import move_into_place
from napari_suppose.io.export.tables import region_row
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis
from napari_suppose.io.saved.records import ImageReference, RegionRecord, checksum

Status: TypeAlias = Literal["done", "done before", "failed"]


@dataclass(frozen=True)
class ImageOutcome:
    """How one image of a batch ended."""

    path: Path
    status: Status
    rows: list[dict[str, Any]] = field(default_factory=list)
    """The figures of each fit, or its "error"."""
    outputs: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    scene: int | None = None
    """Counted from 1, if the file has several."""


@dataclass(frozen=True)
class ImageJob:
    """An image that has been checked against the recipe, and where its results go."""

    path: Path
    name: str
    """That its outputs start with."""
    plan: ImagePlan
    recipe: Recipe
    journal: Journal
    run: str
    overwrite: bool
    stamp: tuple[int, int]
    """The size and time of change of the file."""

    @property
    def scene(self) -> int | None:
        """Counted from 1."""
        return None if self.plan.image.scene is None else self.plan.image.scene + 1

    @cached_property
    def outputs(self) -> dict[str, Path]:
        """By their endings."""
        return {ending: self.journal.output / f"{self.name}{ending}" for ending in self._writers}

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self._work)

    @cached_property
    def _writers(self) -> dict[str, Writer]:
        return writers(self.plan, self.recipe)

    @cached_property
    def _digest(self) -> str:
        return self.plan.digest()

    @property
    def _entry(self) -> Entry:
        return self.journal.entry(self.name)

    @cached_property
    def _work(self) -> Path:
        where = os.path.realpath(self.path)
        return self._entry.work(f"{ENGINE} {self._digest} {self.stamp} {where!a} {self.scene}")

    def finished_before(self) -> ImageOutcome | None:
        """The outcome, if an earlier run did all the fits. Refuses outputs that are in the way."""
        self._deliver()
        note = self._entry.note()
        difference = self._difference(note)
        if note is not None and difference is None:
            if not (self.overwrite and note.run != self.run):
                if all(map(Path.exists, self.outputs.values())):
                    return self._outcome("done before", note.rows)
                self._recover(note)
        elif not self.overwrite and (
            found := next(filter(Path.exists, self.outputs.values()), None)
        ):
            raise SupposeError(
                f"{found} exists already{difference}. Choose another output folder, or add "
                "--overwrite to replace it."
            )
        self._entry.clear(but=self._work)
        return None

    def finish(self, refusals: dict[int, str]) -> ImageOutcome:
        """Write the outputs, once every fit is either a checkpoint or refused for a reason."""
        image, fits = self.plan.image, self.plan.fits
        records = Checkpoints(self._work, [n for n in range(len(fits)) if n not in refusals])
        figures = (region_row(record, image.pixel_size_nm) for record in records)
        rows = [
            region_row(fit.record, image.pixel_size_nm) | {"error": refusals[number]}
            if number in refusals
            else next(figures)
            for number, fit in enumerate(fits)
        ]
        if not records:
            return replace(self._outcome("failed", rows), outputs=())
        source = ImageReference(
            self.path.name, str(self.path.absolute()), self._checksum(), image.data.shape,
            image.axes, image.pixel_size_nm, image.z_step_nm, image.frame_interval_s, image.scene,
        )  # fmt: skip
        earlier, drafts, errors = self._entry.note(), self._entry.new_drafts(), []
        # Only a missing output is being made. The others may have been edited since.
        kept = earlier if not self.overwrite and self._difference(earlier) is None else None
        for ending, write in self._writers.items():
            try:
                if kept is None or not self.outputs[ending].exists():
                    write(records, source, drafts.file(ending))
            except SupposeError as error:
                if ending in ENDINGS or not is_refusal(error):
                    raise
                errors.append(f"{self.outputs[ending].name} was not written: {error}")
        saved = drafts.file(SUFFIX)
        note = Note(
            name=self.name, source=source, stamp=self.stamp, recipe=self._digest, run=self.run,
            rows=rows, engine=ENGINE,
            analysis=checksum(saved) if saved.exists() else (kept.analysis if kept else None),
        )  # fmt: skip
        drafts.write_note(note)
        drafts.folder.replace(self._entry.ready.folder)
        self._deliver()
        return self._outcome("done", rows, errors)

    def _recover(self, note: Note) -> None:
        """Take the fits from the saved analysis, so that a further output needs none again."""

        def place(record: RegionRecord) -> tuple[object, ...]:
            return record.name, record.plane, record.channel, record.z_range

        numbers = {place(fit.record): number for number, fit in enumerate(self.plan.fits)}
        with suppress(SupposeError):
            if checksum(self.outputs[SUFFIX]) == note.analysis:
                for record in load_analysis(self.outputs[SUFFIX]).records:
                    self.checkpoints.add(numbers[place(record)], record)

    def _checksum(self) -> str:
        return _checksum_at(self.path.absolute(), self.stamp)

    def _difference(self, note: Note | None) -> str | None:
        """How the outputs that are there differ from those asked for, in words. None if not."""
        if note is None:
            return ""
        here = note.source.path == str(self.path.absolute())
        if not (here and note.stamp == self.stamp) and note.source.checksum != self._checksum():
            return ", and the image has changed since" if here else f", from {note.source.path}"
        if note.engine != ENGINE:
            return f", made by engine {note.engine}, while this version has engine {ENGINE}"
        return None if note.recipe == self._digest else ", made with other settings"

    def _deliver(self) -> None:
        """Move complete outputs into place, and their note last. Safe to break off anywhere."""
        ready = self._entry.ready
        if not ready.folder.exists():
            return
        moves = {
            self.journal.output / f"{self.name}{end}": ready.file(end) for end in ready.endings
        }
        for output in moves:
            if output.exists() and not self.overwrite:
                raise SupposeError(f"{output} exists already. Add --overwrite to replace it.")
        for output, draft in moves.items():
            move_into_place(draft, output)
        if (note := ready.note()) is not None:
            self._entry.write_note(note)
        self._entry.clear()
        shutil.rmtree(ready.folder)

    def _outcome(
        self, status: Status, rows: list[dict[str, Any]], unwritten: Sequence[str] = ()
    ) -> ImageOutcome:
        places: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            if "error" in row:
                places[row["error"]].append(place_in_words(row))
        errors = [
            error if len(where) == len(rows) else f"{and_more(where)}: {error}"
            for error, where in places.items()
        ]
        status = "failed" if errors or unwritten else status
        outputs = tuple(filter(Path.exists, self.outputs.values()))
        notes = self.plan.notes
        return ImageOutcome(
            self.path, status, rows, outputs, notes, (*errors, *unwritten), self.scene
        )


def is_refusal(error: Exception) -> bool:
    """Whether trying again would end the same way."""
    return isinstance(error, SupposeError) and not isinstance(error.__cause__, OSError)


def place_in_words(row: dict[str, Any]) -> str:
    """The region, channel and plane of a fit."""
    place = [f"{word} {row[word]}" for word in ("channel", "plane") if row[word]]
    slices = [f"z {row['first_slice']}-{row['last_slice']}"] if "first_slice" in row else []
    return ", ".join([row["region"], *place, *slices])


def and_more(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


@lru_cache(maxsize=16)
def _checksum_at(path: Path, stamp: tuple[int, int]) -> str:
    """The many scenes of a file share one."""
    return checksum(path)
