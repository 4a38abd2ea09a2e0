"""The numbered steps together, and the fits that their choices ask for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel
from napari_suppose.plugin.deconvolve_dock.fit_request import (
    NO_Z_STEP,
    QUICK_PIXELS,
    FitRequest,
    Place,
)
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.table import OUT_OF_DATE, Pending
from napari_suppose.plugin.deconvolve_dock.views.image_step import ImageStep
from napari_suppose.plugin.deconvolve_dock.views.method_step import MethodStep
from napari_suppose.plugin.deconvolve_dock.views.psf_step import PsfStep
from napari_suppose.plugin.deconvolve_dock.views.region_step import RegionStep
from napari_suppose.plugin.deconvolve_dock.views.result_step import ResultStep
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.qt.widgets import Column

_NO_IMAGE = "Open an image, or try one from File > Open Sample > SUPPOSe."
_NO_COLOUR = "This is a colour image. Choose its channel in step 1."
_MOST_EXPLORED_SOURCES = 10_000_000  # seven states of them take up to 1.7 GB


class Steps(Column):
    def __init__(self, workspace: Workspace, pending: Mapping[Place, Pending]) -> None:
        parts = (
            ImageStep(workspace),
            PsfStep(workspace),
            RegionStep(workspace, pending),
            MethodStep(workspace),
            ResultStep(workspace),
        )
        super().__init__(*parts, parts[3].more)
        self.image, self.psf, self.regions, self.method, self.result = parts
        self._workspace = workspace
        self.result.detail.sliderReleased.connect(self.show_result)
        self.method.more.toggled.connect(self._show_settings)
        # Step 1 has scrolled away by the time that there is a result.
        alone = self.image.alone_button, self.result.compare.alone_button
        for pressed, other in (alone, alone[::-1]):
            pressed.toggled.connect(other.setChecked)
        workspace.read.connect(self.psf.follow_layers)
        workspace.read.connect(self.psf.fall_back_to_planes)

    def channel(self) -> ImageChannel:
        """The chosen image and channel, once it is clear which plane of it is meant."""
        if (channel := self._workspace.channel) is None:
            raise SupposeError(_NO_IMAGE)
        if self.image.needs_colour:
            raise SupposeError(_NO_COLOUR)
        if None not in self._workspace.index:
            placement.check_view(self._workspace.viewer)
        elif channel.space.z_step_nm is None:
            raise SupposeError(NO_Z_STEP)
        return channel

    def request_on_show(self) -> FitRequest:
        """The fit of the selected region on the plane on show."""
        workspace, region = self._workspace, self._workspace.region
        return FitRequest.of(self.channel(), region, workspace.index_of(region), workspace.settings)

    def requests(self, regions: Sequence[Drawn]) -> list[FitRequest]:
        """The fits of these regions on all the chosen channels and planes."""
        self.channel()
        requests = [
            FitRequest.of(channel, region, index, self._workspace.settings)
            for region in regions
            for channel, index in self.image.planes.targets(region)
        ]
        if sum(request.size for request in requests) <= QUICK_PIXELS:
            return requests
        return [replace(request, explore=False) for request in requests]

    def requests_for_detail(self) -> list[FitRequest]:
        """The selected region's fits again, on each plane that the Detail slider would change."""
        channel, workspace = self.channel(), self._workspace
        region, records = workspace.region, channel.sharpened_alike(workspace.key)
        if sum(r.result.n_sources for r in records.values() if r.result) > _MOST_EXPLORED_SOURCES:
            raise SupposeError(
                "This is too large to keep at several Details. Find the Detail on a smaller "
                "region, then change Smoothing under Settings."
            )
        return [
            replace(FitRequest.of(channel, region, index, workspace.settings), explore=True)
            for _, index in records
        ]

    def show_result(self) -> None:
        if self._workspace.record is not None:
            self.reveal(self.result)

    def _show_settings(self) -> None:
        self.reveal(self.method.more)

    def advice(self) -> str:
        """What to do next."""
        workspace = self._workspace
        if workspace.channel is None:
            return _NO_IMAGE
        if self.image.needs_colour:
            return _NO_COLOUR
        if None in workspace.index and workspace.channel.space.z_step_nm is None:
            return NO_Z_STEP
        if (request := self.psf.request) is not None and request.problem:
            return "There is no PSF yet. Read why in step 2."
        if self.regions.preview.isChecked() and workspace.region.outline is not None:
            return "Drag the region over the image, or resize it."
        if (row := self.regions.current_row) is not None and row.state == OUT_OF_DATE:
            return f"The result is out of date: its {' and '.join(row.changes)} changed. Press Run."
        if row is not None and row.state in ("check", "stopped"):
            return "Done, with a warning to read."
        if workspace.record is not None and self._has_channels_left():
            return "Done for this channel. For the others, tick All channels in step 1 and Run."
        if workspace.record is not None:
            return "Done. The Evidence tab tells how far to trust it."
        if (cover := workspace.cover) is not None:
            return f'"{cover.name}" hides the chosen image. Close its eye in the layer list.'
        if workspace.region.outline is None and len(workspace.regions) == 1:
            no_tool = "Press Rectangle and draw a region, or Run the whole image."
            return self.regions.tool_advice or no_tool
        return "Press Run."

    def _has_channels_left(self) -> bool:
        workspace = self._workspace
        return any(
            each.is_fluorescence
            and not each.records
            and result_layers.is_lit(workspace.viewer, each)
            for each in workspace.family
        )
