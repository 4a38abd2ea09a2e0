"""The Deconvolve dock: four tabs over one bar with Run."""

from __future__ import annotations

from typing import Any, cast

from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QTabWidget, QVBoxLayout, QWidget

from napari_suppose.analysis.document import WHOLE
from napari_suppose.plugin import compat
from napari_suppose.plugin.controller.controller import Controller, controller_of
from napari_suppose.plugin.qt.docks import become_tab, end_with_dock, is_closing
from napari_suppose.plugin.qt.manual import ManualLink
from napari_suppose.plugin.qt.widgets import Column
from napari_suppose.plugin.qt.worker import load_kernels
from napari_suppose.plugin.widgets.evidence_tab import EvidenceTab
from napari_suppose.plugin.widgets.experiment_tab import ExperimentTab
from napari_suppose.plugin.widgets.image_step import ImageStep
from napari_suppose.plugin.widgets.method_step import MethodStep, SettingsForm
from napari_suppose.plugin.widgets.psf_step import PSFStep
from napari_suppose.plugin.widgets.region_step import RegionStep
from napari_suppose.plugin.widgets.result_step import ResultStep
from napari_suppose.plugin.widgets.run_bar import RunBar
from napari_suppose.plugin.widgets.save_tab import SaveTab

_PREFERRED_SIZE = QSize(380, 650)


class SharpenTab(Column):
    """The numbered steps from an image to a result."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        kinds = (ImageStep, PSFStep, RegionStep, MethodStep, ResultStep, SettingsForm)
        parts: list[Any] = [kind(controller) for kind in kinds]
        self.stack(*parts, stretch=parts[2])
        self._parts = parts
        self.image, self.psf, self.regions, self.method, self.result, self.settings = parts
        self.settings.toggled.connect(lambda: self.reveal(self.settings))

    def refresh(self) -> None:
        for part in self._parts:
            part.refresh()


class Deconvolve(QWidget):
    """Sharpen regions of an image, weigh the evidence, measure an experiment, and save it."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        load_kernels()
        compat.draw_shapes_without_compiling()
        become_tab(self)
        end_with_dock(self)
        self.controller = controller = controller_of(napari_viewer)
        self.sharpen, self.evidence = SharpenTab(controller), EvidenceTab(controller)
        self.experiment, self.saving = ExperimentTab(controller), SaveTab(controller)
        self.bar, self.tabs, self.manual = RunBar(controller), QTabWidget(), ManualLink("tutorial")
        self._pages = []
        for tab, title, tooltip, page in (
            (self.sharpen, "Sharpen", "From an image to a result, step by step.", "tutorial"),
            (
                self.evidence,
                "Evidence",
                "Count objects, and see how far to believe them.",
                "measuring",
            ),
            (
                self.experiment,
                "Experiment",
                "Two colours, folders, groups and their plot.",
                "experiment",
            ),
            (self.saving, "Save", "Keep your work, or export it for other software.", "files"),
        ):
            self.tabs.setTabToolTip(self.tabs.addTab(tab, title), tooltip)
            self._pages.append(page)
        self.tabs.setCornerWidget(self.manual)
        self.tabs.currentChanged.connect(self.refresh)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 2)
        layout.setSpacing(3)
        layout.addWidget(self.tabs, stretch=5)
        layout.addWidget(self.bar, stretch=1)
        controller.session.changed.connect(self.refresh)
        controller.attach()
        image, dims = controller.image, controller.viewer.dims
        from_above = dims.displayed == (dims.ndim - 2, dims.ndim - 1)
        if (
            image is not None
            and list(image.document.regions) == [WHOLE]
            and not image.document.records
            and from_above
        ):
            controller.regions.start_drawing("add_rectangle")  # which is the next thing to do

    def refresh(self) -> None:
        """Show the model. A tab that is out of sight is brought up to date when it is chosen."""
        self.manual.page = self._pages[self.tabs.currentIndex()]
        for view in dict.fromkeys([self.sharpen, self.tabs.currentWidget(), self.bar]):
            cast(Any, view).refresh()

    def sizeHint(self) -> QSize:
        return _PREFERRED_SIZE

    def event(self, event: QEvent | None) -> bool:
        if is_closing(self, event):
            self.controller.detach()
            self.controller.session.changed.disconnect(self.refresh)
        return super().event(event)
