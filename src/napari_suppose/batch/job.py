"""One image of a batch: what is left to do for it, and the files that it ends in."""

from __future__ import annotations

import hashlib
import math
import os
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from napari_suppose.batch.journal import Checkpoints, Entry, Journal, Note
from napari_suppose.batch.recipe import Fit, Recipe
from napari_suppose.errors import SupposeError
from napari_suppose.fit.limits import MAX_PIXELS
from napari_suppose.geometry.region import Region
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tables import region_row
from napari_suppose.io.export.tiff import save_rendering
from napari_suppose.io.image import SUFFIXES, Image, read_image
from napari_suppose.io.saved.analysis import SUFFIX, save_analysis
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis, Display, ImageReference, checksum
from napari_suppose.render import MAX_BINS

ENDINGS = ("_spheres.tif", "_histogram.tif", "_sources.csv", SUFFIX)
"""What follows an image's name in the names of its outputs."""
Status: TypeAlias = Literal["done", "done before", "failed"]


@dataclass(frozen=True)
class Outcome:
    """How one image of a batch ended."""

    path: Path
    status: Status
    rows: list[dict[str, Any]] = field(default_factory=list)
    """The figures of each fit, or its "error"."""
    outputs: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()


@dataclass(frozen=True)
class Job:
    """An image that has been checked against the recipe and the output folder."""

    path: Path
    image: Image
    pixel_size_nm: float | None
    fits: list[Fit]
    display: Display
    notes: tuple[str, ...]
    outputs: tuple[Path, ...]
    entry: Entry
    stamp: tuple[int, int]
    digest: str
    run: str
    overwrite: bool

    @classmethod
    def plan(
        cls, path: Path, name: str, recipe: Recipe, journal: Journal, run: str, overwrite: bool
    ) -> Job:
        if path.is_dir():
            raise SupposeError(f"{path} holds no image: no file ends in {', '.join(SUFFIXES[:4])}.")
        image = read_image(path, lazy=True)
        fits, notes = recipe.fits(image)
        size, status = recipe.pixel_size_of(image), path.stat()
        display = recipe.display_of(image)
        job = cls(
            path, image, size, fits, display, tuple(notes),
            tuple(journal.output / f"{name}{ending}" for ending in ENDINGS), journal.entry(name),
            (status.st_size, status.st_mtime_ns), _digest(fits, size, display), run, overwrite,
        )  # fmt: skip
        job._check_size()
        return job

    def _check_size(self) -> None:
        """Refuse at once what would fail only after long work, or fill the memory first."""
        outlines = {fit.record.outline for fit in self.fits}
        sides: Sequence[float] = self.plane_shape
        if None not in outlines:
            vertices = np.vstack([outline.vertices for outline in outlines if outline])
            sides = np.ptp(np.clip(vertices + 0.5, 0, self.plane_shape), axis=0).tolist()
        if (largest := max(map(self.area, self.fits))) > MAX_PIXELS:
            raise SupposeError(
                f"A region of {largest:,} pixels is past the limit of {MAX_PIXELS:,}. Choose a "
                "part of the image with --region or --roi."
            )
        if math.prod(side / self.display.bin_px for side in sides) > MAX_BINS:
            raise SupposeError(
                f"The pictures would have more than {MAX_BINS:,} pixels. Give a larger --bin-px, "
                "or choose a smaller part of the image."
            )

    @property
    def work(self) -> Path:
        key = f"{self.digest} {self.stamp} {os.path.realpath(self.path)!a}"
        return self.entry.work(hashlib.sha256(key.encode()).hexdigest())

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.work)

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.image.data.shape[self.image.axes.index(axis)] for axis in "YX")

    def region(self, fit: Fit) -> Region:
        outline = fit.record.outline
        return (
            Region.of(None, self.plane_shape)
            if outline is None
            else outline.region(self.plane_shape)
        )

    def area(self, fit: Fit) -> int:
        """The pixels in a fit's box, as a measure of the work."""
        outline = fit.record.outline
        if outline is None:
            return math.prod(self.plane_shape)
        sides = (max(along) - min(along) for along in zip(*outline.vertices, strict=True))
        return max(1, round(math.prod(map(min, sides, self.plane_shape))))

    def finished_before(self) -> Outcome | None:
        """The outcome, if an earlier run did all the fits. Refuses outputs that are in the way."""
        self._deliver()
        note = self.entry.note()
        difference = self._difference(note)
        if note is not None and difference is None:
            again = self.overwrite and note.run != self.run
            if not again and all(output.exists() for output in self.outputs):
                return self._outcome("done before", note.rows)
        elif not self.overwrite and (found := next(filter(Path.exists, self.outputs), None)):
            raise SupposeError(
                f"{found} exists already{difference}. Choose another output folder, or add "
                "--overwrite to replace it."
            )
        self.entry.clear(but=self.work)
        return None

    def finish(self, refusals: dict[int, str]) -> Outcome:
        """Write the outputs, once every fit is either a checkpoint or refused for a reason."""
        fitted = [number for number in range(len(self.fits)) if number not in refusals]
        records, size = Checkpoints(self.work, fitted), self.pixel_size_nm
        figures = (region_row(record, size) for record in records)
        rows = [
            region_row(fit.record, size) | {"error": refusals[number]}
            if number in refusals
            else next(figures)
            for number, fit in enumerate(self.fits)
        ]
        if not fitted:
            return replace(self._outcome("failed", rows), outputs=())
        image, first = self.image, self.fits[fitted[0]]
        source = ImageReference.of_file(self.path, image.data.shape, image.axes, size)
        drafts = Entry(self.work / "drafts")
        spheres, histogram, sources, analysis = files = [drafts.file(end) for end in ENDINGS]
        stack: dict[str, Any] = {
            "plane_axes": "".join(image.axes[at] for at in image.stack_axes),
            "z_step_nm": image.z_step_nm,
            "overwrite": True,
        }
        save_rendering(records, spheres, size, "spheres", self.display, **stack)
        save_rendering(records, histogram, size, "histogram", self.display, **stack)
        save_sources(records, sources, size, stack_shape=image.stack_shape, overwrite=True)
        whole = Analysis(source, records, first.psf, first.settings, self.display)
        save_analysis(whole, analysis, overwrite=True)
        if not self.overwrite and self._difference(self.entry.note()) is None:
            # A deleted output is being made again. The others may have been edited since.
            for draft, output in zip(files, self.outputs, strict=True):
                if output.exists():
                    draft.unlink()
        drafts.write_note(
            Note(source=source, stamp=self.stamp, recipe=self.digest, run=self.run, rows=rows)
        )
        drafts.folder.replace(self.entry.ready.folder)
        self._deliver()
        return self._outcome("done", rows)

    def _difference(self, note: Note | None) -> str | None:
        """How the outputs that are there differ from those asked for, in words. None if not."""
        if note is None:
            return ""
        here = note.source.path == str(self.path.absolute())
        if not (here and note.stamp == self.stamp) and note.source.checksum != checksum(self.path):
            return ", and the image has changed since" if here else f", from {note.source.path}"
        return None if note.recipe == self.digest else ", made with other settings"

    def _deliver(self) -> None:
        """Move complete outputs into place, and their note last. Safe to break off anywhere."""
        ready = self.entry.ready
        if not ready.folder.exists():
            return
        moves = [(ready.file(end), out) for end, out in zip(ENDINGS, self.outputs, strict=True)]
        moves = [(draft, output) for draft, output in moves if draft.exists()]
        for _, output in moves:
            if output.exists() and not self.overwrite:
                raise SupposeError(f"{output} exists already. Add --overwrite to replace it.")
        for draft, output in moves:
            draft.replace(output)
        if (note := ready.note()) is not None:
            self.entry.write_note(note)
        self.entry.clear()
        shutil.rmtree(ready.folder)

    def _outcome(self, status: Status, rows: list[dict[str, Any]]) -> Outcome:
        places: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            if "error" in row:
                places[row["error"]].append(place_of(row))
        errors = tuple(
            error if len(where) == len(rows) else f"{and_more(where)}: {error}"
            for error, where in places.items()
        )
        status = "failed" if errors else status
        return Outcome(self.path, status, rows, self.outputs, self.notes, errors)


def place_of(row: dict[str, Any]) -> str:
    """The region, channel and plane of a fit, in words."""
    place = [f"{word} {row[word]}" for word in ("channel", "plane") if row[word]]
    return ", ".join([row["region"], *place])


def and_more(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def _digest(fits: list[Fit], pixel_size_nm: float | None, display: Display) -> str:
    psfs = dict.fromkeys(fit.psf for fit in fits)
    numbers = {psf: number for number, psf in enumerate(psfs)}
    digest = hashlib.sha256(ascii((pixel_size_nm, display)).encode())
    for psf in psfs:
        digest.update(PSFDocument.of(psf).model_dump_json().encode())
    for fit in fits:
        digest.update(ascii((fit.record, numbers[fit.psf], fit.settings, fit.detail)).encode())
    return digest.hexdigest()
