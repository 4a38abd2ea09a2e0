"""Saving the analysis, and exporting its results."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QVBoxLayout, QWidget

from napari_suppose.fit.settings import Settings
from napari_suppose.plugin.deconvolve_dock import saving
from napari_suppose.plugin.deconvolve_dock.saving import OUTPUTS
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.widgets import Message, Step, button
from napari_suppose.plugin.qt.worker import JobRunner


class SaveTab(QWidget):
    def __init__(self, workspace: Workspace, settings: Callable[[], Settings]) -> None:
        super().__init__()
        self._workspace, self._settings = workspace, settings
        self._folder: Path | None = None
        self.runner = JobRunner(self)
        self.message = Message()
        self.buttons = {
            kind: button(f"{output.title}…", output.meaning, partial(self._ask_where, kind))
            for kind, output in OUTPUTS.items()
        }
        keep, export = Step(1, "Keep your work"), Step(2, "Export for other software")
        for kind, made in self.buttons.items():
            (keep if kind == "analysis" else export).add(made)
        keep.add(Message("Drop the file on napari to carry on later."))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (keep, export, self.message):
            layout.addWidget(part)
        self.runner.failed.connect(self.message.fail)
        self.runner.busy_changed.connect(self.refresh)
        workspace.changed.connect(self.refresh)

    def refresh(self) -> None:
        family = self._workspace.family
        has_results = any(study.records for study in family)
        for kind, made in self.buttons.items():
            ready = bool(family) if kind == "analysis" else has_results
            made.setEnabled(ready and not self.runner.busy)

    def save(self, kind: str, path: Path, *, overwrite: bool = False) -> None:
        """Write one of `OUTPUTS`, for all the image's channels, regions and planes."""
        self._workspace.refresh()
        if self._workspace.study is None:
            return
        snapshot = saving.snapshot(self._workspace, self._settings())
        write = partial(OUTPUTS[kind].write, snapshot, path, overwrite)
        if self.runner.start(lambda _: write(), lambda _: self.message.say(f"Saved {path}")):
            self.message.say(f"Writing {path.name}…")

    def _ask_where(self, kind: str) -> None:
        if (study := self._workspace.study) is None:
            return
        output, file = OUTPUTS[kind], study.file
        stem = re.sub(r"[^\w.-]+", "-", file.stem if file else study.image.name).strip(".-")[:80]
        name = stem + ("" if kind == "analysis" else f"-{kind}") + output.suffix
        folder = self._folder or (file.parent if file else Path())
        chosen, _ = QFileDialog.getSaveFileName(
            self, output.title, str(folder / name), f"{output.title} (*{output.suffix})"
        )
        if chosen:
            # The dialog has asked before replacing the name that it returns, but no other.
            named = chosen.lower().endswith(output.suffix)
            self._folder = Path(chosen).parent
            self.save(kind, Path(chosen if named else chosen + output.suffix), overwrite=named)
