"""The "Deconvolve" dock: three tabs over one bar with Run."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QTabWidget, QVBoxLayout, QWidget

from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import (
    all_channels,
    channels_of,
    family_of,
)
from napari_suppose.plugin.deconvolve_dock.chosen import subject_of
from napari_suppose.plugin.deconvolve_dock.evidence.panel import EvidencePanel
from napari_suppose.plugin.deconvolve_dock.run_control import RunControl
from napari_suppose.plugin.deconvolve_dock.runs import RunQueue
from napari_suppose.plugin.deconvolve_dock.views.run_bar import RunBar
from napari_suppose.plugin.deconvolve_dock.views.save_tab import SaveTab
from napari_suppose.plugin.deconvolve_dock.views.steps import Steps
from napari_suppose.plugin.deconvolve_dock.warming import warming
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.arrival import is_arriving
from napari_suppose.plugin.layers.pixel_size import keep_units_shared
from napari_suppose.plugin.layers.plain_shapes import draw_shapes_without_compiling
from napari_suppose.plugin.qt.canvas import do_later, draw_later
from napari_suppose.plugin.qt.lifetime import end_with_dock, is_closing, unwrapped
from napari_suppose.plugin.qt.manual import ManualLink
from napari_suppose.plugin.qt.tabs import become_tab
from napari_suppose.plugin.qt.turns import Turns
from napari_suppose.plugin.qt.windows import MEASURE_PSF, show_dock

_PAGES = ("tutorial", "measuring", "files")
"""Of the manual, for each tab."""
_LARGEST = QSize(420, 650)


class Deconvolve(QWidget):
    """Sharpen regions of an image, weigh the evidence for the result, and save it."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        warming()
        draw_shapes_without_compiling()
        become_tab(self)
        end_with_dock(self)
        viewer = unwrapped(napari_viewer)
        keep_units_shared(viewer)
        self._has_shown_scale = False
        self._chores = Turns(self)
        """What takes napari a moment, for which the dock need not stay unseen."""
        self.workspace = workspace = Workspace(viewer, self)
        self.queue = RunQueue(self)
        workspace.read.connect(self._on_read)
        self.steps = Steps(workspace, self.queue.states)
        self.bar = RunBar()
        self.control = RunControl(self, workspace, self.queue, self.steps, self.bar)

        self.tabs = QTabWidget()
        self._add_tab(0, self.steps, "Sharpen", "From an image to a result, step by step.")
        self.manual = ManualLink(_PAGES[0])
        self.tabs.setCornerWidget(self.manual)
        self.tabs.currentChanged.connect(self._on_tab)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 4)
        layout.setSpacing(4)
        layout.addWidget(self.tabs, stretch=1)
        layout.addWidget(self.bar)

        self.steps.psf.measure_asked.connect(lambda: show_dock(viewer, MEASURE_PSF))
        for tab in ("evidence", "saving"):
            self._chores.soon(partial(getattr, self, tab))
        if all_channels(viewer.layers):
            self._chores.add(self._offer_rectangle)
        workspace.refresh()

    @cached_property
    def evidence(self) -> EvidencePanel:
        workspace = self.workspace
        panel = EvidencePanel(workspace.viewer, lambda: subject_of(workspace))
        workspace.changed.connect(panel.refresh)
        self._add_tab(1, panel, "Evidence", "Can I believe this result?")
        return panel

    @cached_property
    def saving(self) -> SaveTab:
        tab = SaveTab(self.workspace)
        tab.refresh()
        self._add_tab(2, tab, "Save", "Keep your work, or export it for other software.")
        return tab

    @property
    def busy(self) -> bool:
        """Whether anything is still being fitted, worked out or drawn."""
        return self.control.busy or self._chores.busy or not self.workspace.settled

    def _offer_rectangle(self) -> None:
        """With an image open and no region yet, the next thing to do is to draw one."""
        workspace = self.workspace
        if is_arriving(workspace.viewer):  # regions may be among what is still to come
            self._chores.add(self._offer_rectangle)
            return
        workspace.refresh()
        dims = workspace.viewer.dims
        from_above = dims.displayed == (dims.ndim - 2, dims.ndim - 1)
        if workspace.channel is not None and workspace.shapes is None and from_above:
            workspace.ready_shapes()
            self._chores.add(partial(workspace.start_drawing, "add_rectangle"))

    def use_psf(self, layer: Any, beads: Any = None) -> None:
        """Give a PSF layer to the channel on show; to a specimen, if those are its `beads`."""
        self.workspace.refresh()
        if (beads := unwrapped(beads)) in list(self.workspace.viewer.layers):
            self._leave(beads)
        self.steps.psf.use(unwrapped(layer))

    def _leave(self, beads: Any) -> None:
        """Go from an image of beads to the specimen, if one is open, and uncover that."""
        workspace, viewer = self.workspace, self.workspace.viewer
        own = family_of(beads, viewer.layers)
        if not (others := [each for each in all_channels(viewer.layers) if each not in own]):
            return
        if (channel := workspace.channel) is None or channel in own:
            # Beads in several colours are likely to be in the order of the specimen's.
            family, number = (
                family_of(others[-1].image, viewer.layers),
                channels_of(beads)[0].number,
            )
            channel = next((each for each in family if each.number == number), family[0])
        for each in own:
            result_layers.light(viewer, each, False)
        for marks in viewer.layers:
            if (
                marks.metadata.get(placement.OVER) == beads.unique_id
                and marks is not workspace.shapes
            ):
                marks.visible = False
        workspace.use(channel)
        workspace.refresh()
        placement.look_at(viewer, channel.image)

    def sizeHint(self) -> QSize:
        return super().sizeHint().boundedTo(_LARGEST)

    def event(self, event: QEvent | None) -> bool:
        if is_closing(self, event):
            self._chores.drop()
            self.control.shut_down()
            if "evidence" in vars(self):
                self.evidence.shut_down()
            self.steps.result.compare.shut_down()
            self.workspace.shut_down()
        return super().event(event)

    def _add_tab(self, at: int, page: QWidget, title: str, tooltip: str) -> None:
        self.tabs.setTabToolTip(self.tabs.insertTab(at, page, title), tooltip)

    def _on_tab(self, at: int) -> None:
        self.manual.page = _PAGES[at]

    def _on_read(self) -> None:
        workspace, channel = self.workspace, self.workspace.channel
        self.queue.forget_failures(workspace.regions)
        if channel is not None and (settings := channel.restored_settings) is not None:
            workspace.settings = settings
            for member in workspace.family:
                member.restored_settings = None
        # Once only: after that, the scale bar is the user's to turn off.
        if channel is not None and not self._has_shown_scale and channel.pixel_size_nm:
            self._has_shown_scale = True
            # Behind the canvas's own chores, or it is first drawn together with a new layer.
            viewer = workspace.viewer
            self._chores.add(partial(do_later, viewer, partial(_show_scale, viewer)))


def _show_scale(viewer: Any) -> None:
    viewer.canvas.overlays.scale_bar.visible = True
    draw_later(viewer)
