"""The numbered steps together, and the fits that their choices ask for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from qtpy.QtCore import QTimer

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.study import Index, Key, Study
from napari_suppose.plugin.deconvolve_dock.table import Pending
from napari_suppose.plugin.deconvolve_dock.tasks import Task
from napari_suppose.plugin.deconvolve_dock.views.image_step import ImageStep
from napari_suppose.plugin.deconvolve_dock.views.options import Options
from napari_suppose.plugin.deconvolve_dock.views.psf_step import NO_PSF, PsfStep
from napari_suppose.plugin.deconvolve_dock.views.region_step import RegionStep
from napari_suppose.plugin.deconvolve_dock.views.result_step import ResultStep
from napari_suppose.plugin.deconvolve_dock.views.sources_step import SourcesStep
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.qt.widgets import Column

_NO_IMAGE = "Open an image, or try one from File > Open Sample > SUPPOSe."
_NO_COLOUR = "This is a colour image. Choose its channel in step 1."
_MOST_EXPLORED_PIXELS = 2**19


class Steps(Column):
    def __init__(self, workspace: Workspace, pending: Mapping[tuple[Study, Key], Pending]) -> None:
        parts = (
            ImageStep(workspace),
            PsfStep(workspace),
            RegionStep(workspace, pending),
            SourcesStep(workspace),
            ResultStep(workspace),
            Options(),
        )
        super().__init__(*parts)
        self.image, self.psf, self.regions, self.sources, self.result, self.options = parts
        self._workspace = workspace
        self._scroll = QTimer(self)
        self._scroll.setSingleShot(True)
        self._scroll.timeout.connect(self._scroll_to_result)
        self.result.detail.sliderReleased.connect(self.show_result)
        self.options.changed.connect(workspace.touch)

    def study(self) -> Study:
        """The chosen image and channel, once it is clear which plane of it is meant."""
        if (study := self._workspace.study) is None:
            raise SupposeError(_NO_IMAGE)
        if self.image.needs_colour:
            raise SupposeError(_NO_COLOUR)
        placement.check_view(self._workspace.viewer)
        return study

    def task_on_show(self) -> Task:
        """The fit of the selected region on the plane on show."""
        region = self._workspace.region
        return self._task(self.study(), region, region.plane(self._workspace.plane))

    def tasks(self, regions: Sequence[Drawn]) -> list[Task]:
        """The fits of these regions on all the chosen channels and planes."""
        self.study()
        tasks = [
            self._task(study, region, plane)
            for region in regions
            for study, plane in self.image.targets(region)
        ]
        small = sum(task.area for task in tasks) <= _MOST_EXPLORED_PIXELS
        if small or self.options.always_explore.isChecked():
            return tasks
        return [replace(task, explore=False) for task in tasks]

    def show_result(self) -> None:
        """Scroll to the last step, once it has its new size."""
        self._scroll.start(100)

    def _scroll_to_result(self) -> None:
        if self._workspace.record is not None:
            self.ensureWidgetVisible(self.result, 0, 0)

    def advice(self) -> str:
        """What to do next."""
        workspace = self._workspace
        if workspace.study is None:
            return _NO_IMAGE
        if self.image.needs_colour:
            return _NO_COLOUR
        if self.psf.choice.layer is None:
            return NO_PSF
        if self.regions.preview.isChecked() and workspace.region.outline is not None:
            return "Drag the region over the image, or resize it."
        if (row := self.regions.current_row) is not None and row.state == "moved":
            return "The region has moved. Press Run to fit it where it is now."
        if row is not None and row.state in ("check", "stopped"):
            return "Read the warning in step 5."
        if workspace.record is not None:
            return "Done. The Evidence tab tells how far to trust it."
        if (cover := workspace.cover) is not None:
            return f'"{cover.name}" hides the chosen image. Close its eye in the layer list.'
        if workspace.region.outline is None:
            return self.regions.tool_advice or "Draw a region in step 3, or Run the whole image."
        return "Press Run."

    def _task(self, study: Study, region: Drawn, plane: Index) -> Task:
        settings = replace(self.options.settings(), n_sources=study.n_sources.get(region.name))
        psf = self.psf.psf_for(study, plane)
        return Task(study, region, plane, study.plane(plane), psf, settings)
