"""The "Deconvolve" dock: three tabs over one bar with Run."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QTabWidget, QVBoxLayout, QWidget

from napari_suppose.plugin.deconvolve_dock.chosen import subject_of
from napari_suppose.plugin.deconvolve_dock.control import Control
from napari_suppose.plugin.deconvolve_dock.evidence.panel import EvidencePanel
from napari_suppose.plugin.deconvolve_dock.runs import RunQueue, warming
from napari_suppose.plugin.deconvolve_dock.views.run_bar import RunBar
from napari_suppose.plugin.deconvolve_dock.views.save_tab import SaveTab
from napari_suppose.plugin.deconvolve_dock.views.steps import Steps
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.widgets import Column
from napari_suppose.plugin.qt.windows import MEASURE_PSF, become_tab, open_dock

_LARGEST = QSize(420, 650)


class Deconvolve(QWidget):
    """Sharpen regions of an image, weigh the evidence for the result, and save it."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        warming()
        become_tab(self)
        # Layers serve as keys, which the ever new proxies that napari wraps them in cannot.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.workspace = workspace = Workspace(viewer, self)
        self.queue = RunQueue(self)
        workspace.changed.connect(self._forget_failures)
        self.steps = Steps(workspace, self.queue.states)
        self.evidence = EvidencePanel(viewer, lambda: subject_of(workspace))
        self.saving = SaveTab(workspace, self.steps.options.settings)
        self.bar = RunBar()
        self.control = Control(self, workspace, self.queue, self.steps, self.bar)

        self.tabs = QTabWidget()
        for page, title, tooltip in (
            (self.steps, "Sharpen", "From an image to a result, step by step."),
            (Column(self.evidence), "Evidence", "Can I believe this result?"),
            (Column(self.saving), "Save", "Keep your work, or export it for other software."),
        ):
            self.tabs.setTabToolTip(self.tabs.addTab(page, title), tooltip)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 4)
        layout.setSpacing(4)
        layout.addWidget(self.tabs, stretch=1)
        layout.addWidget(self.bar)

        self.steps.psf.measure_asked.connect(lambda: open_dock(viewer, MEASURE_PSF))
        workspace.changed.connect(self._on_workspace)
        workspace.refresh()

    def use_psf(self, layer: Any) -> None:
        """Give a PSF layer to the chosen image's channel on show."""
        self.workspace.refresh()
        self.steps.psf.use(getattr(layer, "__wrapped__", layer))

    def sizeHint(self) -> QSize:
        return super().sizeHint().boundedTo(_LARGEST)

    def event(self, event: QEvent | None) -> bool:
        # napari closes a dock by taking its widget out; it gets no close event.
        kind = None if event is None else event.type()
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not self.parent()):
            self.control.shut_down()
            self.evidence.shut_down()
            self.workspace.shut_down()
        return super().event(event)

    def _forget_failures(self) -> None:
        self.queue.forget_failures(self.workspace.regions)

    def _on_workspace(self) -> None:
        study = self.workspace.study
        if study is not None and (settings := study.restored_settings) is not None:
            study.restored_settings = None
            self.steps.options.restore(settings)
        self.evidence.refresh()
