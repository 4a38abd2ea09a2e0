"""Measuring many cells and images into one set of tables: the open images, or a folder."""

from __future__ import annotations

import itertools
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_suppose.analysis.experiment import ExperimentSetup
from napari_suppose.analysis.outputs import DRAWING
from napari_suppose.analysis.tables import FILES, Tables, analysis_of, is_of, tabulate, title_of
from napari_suppose.batch.files import Listener, run_files
from napari_suppose.batch.inputs import group_of, has_labels
from napari_suppose.batch.job import ImageOutcome
from napari_suppose.batch.recipe import FitOptions, Recipe
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result, State
from napari_suppose.io.image import Image
from napari_suppose.plugin.controller.jobs import Job
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.qt.docks import PLUGIN
from napari_suppose.plugin.qt.worker import JobHandle
from napari_suppose.psf.model import PSF
from napari_suppose.quality.objects import Objects, find_objects
from napari_suppose.samples.experiment import write_experiment

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller


class Experiment(Service):
    """Holds the tables that were made last, and leads from a row back to its cell."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.setup = ExperimentSetup()
        self.tables = Tables()
        self.files: dict[str, str] = {}
        """Of a folder's run: how far each file is, or why it has failed."""
        self._output: Path | None = None
        """The folder that the tables are of; None for the open images."""
        self._wanted: dict[str, Any] | None = None
        """The row whose analysis is being opened."""

    @request
    def change(self, /, **changes: Any) -> None:
        """Change fields of the `ExperimentSetup`. Label images in a new folder are used."""
        if folder := changes.get("folder"):
            changes.setdefault("labels", folder if has_labels(folder) else None)
        self.setup = replace(self.setup, **changes)

    @request
    def open_sample(self, folder: Path) -> None:
        """Write the sample experiment into a new folder, and set everything up for it."""
        names = (f"suppose-experiment{f'-{k}' * (k > 1)}" for k in itertools.count(1))
        home = next(folder / name for name in names if not (folder / name).exists())

        def done(_: object) -> None:
            self.change(folder=home / "images", pair=(0, 1), beads=home / "beads.tif", groups=())
            self.controller.say(f"The simulated sample is in {home}. Press Run on folder.")

        self.controller.jobs.add(Job("Writing the sample", lambda _: write_experiment(home), done))

    @request
    def measure_open_images(self, then: Callable[[], object] = lambda: None) -> None:
        """Count and compare in every result that is shown, in all the open images."""
        setup, limits, method = self.setup, self.session.object_filter, self.session.settings.method
        work = [
            (each.image, list(map(each.named, each.shown(method))), dict(each.objects))
            for each in self.session.documents
            if each.records
        ]
        if not work:
            raise SupposeError("There is no result to measure yet. Run a region first.")

        def measure(job: JobHandle) -> Tables:
            counting, parts = setup.counting(limits), []
            for at, (image, records, found) in enumerate(work):
                job.report(at / len(work))
                file = image.path or Path(image.name)
                tables = tabulate(records, image, counting, partial(_objects, job, image, found))
                parts.append(
                    tables.labelled(
                        file=_file_name(image), group=group_of(file, file.parent.name, setup.groups)
                    )
                )
            return Tables.join(parts)

        def done(tables: Tables) -> None:
            self.tables, self.files, self._output = tables, {}, None
            if setup.pair and not tables.colocalisation:
                self.controller.fail(
                    "No region has a result in both channels. Tick All channels, and Run."
                )
            then()

        self.controller.jobs.add(Job("Measuring the open images", measure, done))

    @request
    def run_folder(self) -> None:
        """Fit and measure every image of the folder. What an earlier run has finished is kept."""
        setup, limits = self.setup, self.session.object_filter
        if (folder := setup.folder) is None or (output := setup.output) is None:
            raise SupposeError("Choose the folder of images first.")
        recipe, files, shares = self._recipe(), dict[str, str](), [0.0]

        def work(job: JobHandle) -> tuple[list[ImageOutcome], Tables]:
            def name(path: Path, scene: int | None) -> str:
                return os.path.relpath(path, folder) + f", scene {scene}" * bool(scene)

            def on_image(path: Path, scene: int | None, share: float) -> None:
                files[name(path, scene)] = f"{share:.0%}" if share else "waiting"
                job.report(shares[-1])

            def on_outcome(outcome: ImageOutcome) -> None:
                files[name(outcome.path, outcome.scene)] = (
                    " ".join(outcome.errors) or outcome.status
                )

            outcomes = run_files(
                [folder],
                output,
                replace(recipe, counting=setup.counting(limits)),
                overwrite=setup.overwrite,
                listener=Listener(shares.append, on_outcome, image=on_image),
                cancel=job.cancel,
            )
            return outcomes, Tables.load(output) if (
                output / FILES["regions"]
            ).exists() else Tables()

        def on_progress(share: float) -> float:
            self.files = dict(files)
            self.controller.refresh_soon()
            return share

        def done(ended: tuple[list[ImageOutcome], Tables]) -> None:
            (outcomes, self.tables), self._output = ended, output
            self.files = {name: text for name, text in files.items() if text not in _FINISHED}
            self.controller.say(
                _summary(outcomes, output), is_error=any(o.errors for o in outcomes)
            )

        self.tables, self.files = Tables(), {}
        self.controller.jobs.add(
            Job(f"Running {folder.name}", work, done, on_progress, keeps_best=True)
        )

    @request
    def save_tables(self, folder: Path, overwrite: bool) -> None:
        saved = self.tables.save(folder, overwrite=overwrite)
        self.controller.say(f"Saved {', '.join(path.name for path in saved)} in {folder}")

    def plot_rows(self, measure: str) -> list[dict[str, Any]]:
        """Return the rows that have a measure, with a group of its own for each channel."""
        rows = self.tables.rows_with(measure)
        several = len({row.get("channel") or 1 for row in rows}) > 1
        return [
            row
            | {"group": (row.get("group") or "all") + f"\nch{row.get('channel') or 1}" * several}
            for row in sorted(rows, key=lambda row: row.get("channel") or 1)
        ]

    @request
    def save_plot(self, measure: str, path: Path, overwrite: bool) -> None:
        rows = self.plot_rows(measure)

        def work(_job: JobHandle) -> None:
            from napari_suppose.report.dot_plot import save_dot_plot  # matplotlib is slow to import

            with DRAWING:
                save_dot_plot(rows, path, measure, label=title_of(measure), overwrite=overwrite)

        self.controller.jobs.add(
            Job("Drawing the plot", work, lambda _: self.controller.say(f"Saved {path}"))
        )

    @request
    def show_row(self, row: dict[str, Any]) -> None:
        """Go to a row's cell. Its saved analysis is opened if need be."""
        saved = self._output and analysis_of(row, self._output)
        for image in self.controller.images:
            opened = image.layer.source.path
            if (
                (opened and Path(opened) == saved)
                if saved
                else _file_name(image.document.image) == row["file"]
            ):
                self._go_to(image, row)
                return
        if not saved:
            raise SupposeError(f"{row['file']} is not open.")
        self._wanted = row
        self.viewer.open(saved, plugin=PLUGIN)

    def on_reopened(self, image: OpenImage) -> None:
        row, self._wanted = self._wanted, None
        if row is not None:
            self._go_to(image, row)
            self.controller.objects.find()

    def _go_to(self, image: OpenImage, row: dict[str, Any]) -> None:
        document = image.document
        self.controller.choose(image)
        if key := next((key for key in document.records if is_of(row, document.named(key))), None):
            self.controller.regions.go_to(key)

    def _recipe(self) -> Recipe:
        """Return the settings on screen. An automatic PSF is chosen anew, for the whole run."""
        session, setup, document = self.session, self.setup, self.session.document
        options = FitOptions(settings=session.settings_for(session.settings.method))
        rois = (
            setup.labels is not None
            and not has_labels(setup.labels)
            and any(setup.labels.glob("*.[rz][oi][ip]"))
        )
        recipe = Recipe(
            (options,),
            labels=None if rois else setup.labels,
            roi_folders=(setup.labels,) if rois and setup.labels else (),
            subfolders=True,
            groups=setup.groups,
            in_3d=setup.in_3d,
        )
        if document is None:
            return recipe
        image, given = document.image, document.given_psfs
        dyes = list(filter(document.is_fluorescence, document.channels))
        own = {at: psf for at, psf in given.items() if isinstance(psf, PSF)}
        step = session.result.detail_step if session.result else 0
        options = replace(options, detail=step, refine=document.refine)
        return replace(
            recipe,
            options=tuple(replace(options, psf=own.get(at)) for at in dyes) if own else (options,),
            option_channels=tuple(dyes) if own and len(dyes) > 1 else (),
            fallback_pixel_size_nm=image.pixel_size_nm,
            fallback_z_step_nm=image.z_step_nm,
            size_unit="nm" if image.pixel_size_nm else "px",
            haze=document.display.haze,
        )


_FINISHED = ("done", "done before")


def _file_name(image: Image) -> str:
    return (image.path.name if image.path else image.name) + f", scene {(image.scene or 0) + 1}" * (
        image.scene is not None
    )


def _objects(
    job: JobHandle, image: Image, found: Mapping[State, Objects], result: Result
) -> Objects | None:
    if result.state in found or job.cancel.is_set():
        return found.get(result.state)
    return find_objects(result, image.pixel_size_nm, image.z_step_nm)


def _summary(outcomes: Sequence[ImageOutcome], output: Path) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    said = ", ".join(f"{count} {status}" for status, count in counts.items())
    resume = " Run it again to go on." * ("stopped" in counts)
    failures = [f"{each.path.name}: {each.errors[0]}" for each in outcomes if each.errors]
    return " ".join([f"Images: {said}.{resume} The results are in {output}.", *failures[:3]])
