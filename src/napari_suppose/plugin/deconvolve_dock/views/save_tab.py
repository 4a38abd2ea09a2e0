"""Saving the analysis, a figure, and the exports."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QApplication, QWidget

from napari_suppose.plugin.deconvolve_dock import saving
from napari_suppose.plugin.deconvolve_dock.outputs import OUTPUTS
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.widgets import Column, Folded, Message, Note, Step, button, fill
from napari_suppose.plugin.qt.worker import JobRunner


class SaveTab(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._folders: dict[Path | None, Path] = {}
        """For an image's folder, where its user saved last."""
        self.runner = JobRunner(self)
        self.message, self.methods = Note(), Message()
        self.buttons = {
            kind: button(f"{output.title}…", output.meaning, partial(self._ask_where, kind))
            for kind, output in OUTPUTS.items()
        }
        self.copy_button = button("Copy for the methods section", "To the clipboard.", self._copy)
        keep, export = Step(1, "Keep your work"), Step(3, "Export for other software")
        self._figure = Step(2, "For a paper or a slide")
        more = Folded("More exports", "The sources themselves, and the table of regions.")
        homes = {"analysis": keep, "figure": self._figure, "picture": export, "original": export}
        for kind, made in self.buttons.items():
            homes.get(kind, more).add(made)
        keep.add(Message("Drop the file on napari to carry on later."))
        export.add(more)
        for part in (self.copy_button, self.methods):
            self._figure.show_row(self._figure.add(part), False)
        fill(self, Column(keep, self._figure, export), self.message)
        self.runner.failed.connect(self.message.fail)
        self.runner.busy_changed.connect(self.refresh)
        workspace.changed.connect(self.refresh)

    def refresh(self) -> None:
        family = self._workspace.family
        has_results = any(channel.records for channel in family)
        for kind, made in self.buttons.items():
            ready = bool(family) if kind == "analysis" else has_results
            made.setEnabled(ready and not self.runner.busy)

    def save(self, kind: str, path: Path, *, overwrite: bool = False) -> None:
        """Write one of `OUTPUTS`: a figure of the chosen region, the others of all the work."""
        self._workspace.refresh()
        if self._workspace.channel is None:
            return
        write = partial(OUTPUTS[kind].write, saving.snapshot(self._workspace), path, overwrite)
        if self.runner.start(lambda _: write(), partial(self._on_saved, path)):
            self.message.say(f"Writing {path.name}…")

    def _on_saved(self, path: Path, methods: str | None) -> None:
        self.message.say(f"Saved {path}")
        if methods:
            self.methods.say(methods)
            for part in (self.methods, self.copy_button):
                self._figure.show_row(part, True)

    def _copy(self) -> None:
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(self.methods.text())

    def _ask_where(self, kind: str) -> None:
        if (channel := self._workspace.channel) is None:
            return
        output, file, home = OUTPUTS[kind], channel.file, channel.folder
        stem = (file.stem if file else channel.image.name)[:60]
        stem += "" if kind == "analysis" else f"-{kind}"
        folder = self._folders.get(home, home)
        if (answer := ask_where(self, output.title, folder, stem, output.suffixes)) is not None:
            path, overwrite = answer
            self._folders[home] = path.parent
            self.save(kind, path, overwrite=overwrite)
