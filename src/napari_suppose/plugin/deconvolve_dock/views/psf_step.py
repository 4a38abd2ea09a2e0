"""Step 2: the PSF of each channel, and where it came from."""

from __future__ import annotations

import statistics
from typing import Any

from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QComboBox

from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index, all_channels
from napari_suppose.plugin.deconvolve_dock.psf_request import PsfRequest
from napari_suppose.plugin.deconvolve_dock.views.lengths import length_text
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.plugin.qt.widgets import Note, Step, button, listed, narrow, tip
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.psf.model import PSF

_CHOICES = {"automatic": "Automatic", "specimen": "From the specimen"}


class PsfStep(Step):
    measure_asked = Signal()

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(2, "PSF: how your microscope blurs")
        self._workspace = workspace
        self._offered: list[Any] = self._psf_layers()
        self._asked: list[PsfRequest] = []
        self.runner = JobRunner(self)
        self.choice = tip(
            narrow(QComboBox()),
            "Automatic takes the optics that the file names, or else estimates the PSF from the "
            "specimen. The PSF layers that are open follow. Each channel keeps its own choice.",
        )
        self.measure_button = button(
            "Measure…",
            "Opens Measure PSF: from beads, from the NA and wavelength, or from a typed width.",
            self.measure_asked.emit,
        )
        self.note, self.doubts = Note(), Note()
        self.add(self.choice, self.measure_button)
        self.add(self.note)
        self.add(self.doubts)
        self.choice.currentIndexChanged.connect(self._on_picked)
        self.runner.failed.connect(self._on_failed)
        workspace.changed.connect(self.refresh)

    @property
    def layer(self) -> Any:
        """The PSF layer of the channel on show, if it has one."""
        channel = self._workspace.channel
        return channel and channel.psf_layers.get(channel.channel_at(self._workspace.plane))

    @property
    def request(self) -> PsfRequest | None:
        channel = self._workspace.channel
        return None if channel is None else channel.psf_request(self._workspace.index)

    def use(self, layer: Any) -> None:
        """Give a PSF layer to the channel on show."""
        workspace = self._workspace
        if workspace.channel is not None and layer is not None:
            workspace.channel.psf_layers[workspace.channel.channel_at(workspace.plane)] = layer
        workspace.touch()

    def follow_layers(self) -> None:
        """Hand a new PSF layer to the channel on show, and take back those that were deleted."""
        workspace = self._workspace
        before, self._offered = self._offered, self._psf_layers()
        channels = all_channels(workspace.viewer.layers)
        for each in channels:
            for own, layer in list(each.psf_layers.items()):
                if layer not in self._offered:
                    del each.psf_layers[own]
        if (channel := workspace.channel) is None:
            return
        # The image of the beads was on show when their PSF was made, but has no use for it.
        users = [each for each in channels if each.records or each in workspace.family]
        free = [p for p in self._offered if not any(p in u.psf_layers.values() for u in users)]
        own = channel.channel_at(workspace.plane)
        undecided = not (self.layer or own in channel.psf_choices or channel.records)
        if new := free if undecided else [layer for layer in free if layer not in before]:
            channel.psf_layers[own] = new[-1]

    def fall_back_to_planes(self) -> None:
        """Take back the proposal of 3-D, for all the channels, once one can have no 3-D PSF."""
        workspace, channel = self._workspace, self._workspace.channel
        if channel is None or not channel.in_3d:
            return
        if channel.psf_request(channel.index_at(workspace.plane)).planes_too_far_apart:
            for each in workspace.family:
                if not any(None in index for _, index in each.records):
                    each.too_coarse_step_nm = each.space.z_step_nm

    def refresh(self) -> None:
        workspace, channel, request = self._workspace, self._workspace.channel, self.request
        self.choice.setEnabled(channel is not None)
        self._show_choice(channel, workspace.plane)
        if channel is None or request is None:
            note, doubts = "", []
        elif request.psf is not None:
            note, doubts = _described(request.psf, channel), self._doubts(request.psf, channel)
        else:
            note, doubts = "" if request.problem else "Working it out…", [request.problem]
        given = psf_of(self.layer)
        unsized = given and not given.pixel_size_nm and given.origin != PSF.origin  # not typed in
        if note and unsized and channel and channel.pixel_size_nm:
            note += " It has no pixel size, so this image's is assumed."
        self.note.say(note)
        self.doubts.say(listed(doubts), "error" if request and request.problem else "warning")
        self._ask(request)

    def _ask(self, request: PsfRequest | None) -> None:
        """For the one on show, and for those that results are compared with."""
        if self.runner.busy or request is None:
            return
        requests = [request]
        for channel in self._workspace.family:
            kinds = {(channel.channel_at(at), None in at): at for _, at in channel.records}
            requests += map(channel.psf_request, kinds.values())
        self._asked = [each for each in requests if not each.is_answered][:1]
        for asked in self._asked:
            self.runner.start(lambda _, asked=asked: asked.answer(), self._workspace.touch)  # type: ignore[misc]

    def _on_failed(self, problem: str) -> None:
        for request in self._asked:
            request.problem = problem
        self._workspace.touch()

    def _psf_layers(self) -> list[Any]:
        layers = self._workspace.viewer.layers
        return [layer for layer in layers if (psf := psf_of(layer)) is not None and psf.ndim > 1]

    def _show_choice(self, channel: ImageChannel | None, plane: Index) -> None:
        box, titles = self.choice, [*_CHOICES.values(), *(layer.name for layer in self._offered)]
        with QSignalBlocker(box):
            if titles != [box.itemText(at) for at in range(box.count())]:
                box.clear()
                box.addItems(titles)
            choice = channel and channel.psf_choices.get(channel.channel_at(plane))
            box.setCurrentIndex(
                [*_CHOICES, *self._offered].index(self.layer or choice or "automatic")
            )

    def _on_picked(self, at: int) -> None:
        channel, picked = self._workspace.channel, [*_CHOICES, *self._offered][at]
        if channel is not None and isinstance(picked, str):
            own = channel.channel_at(self._workspace.plane)
            channel.psf_layers.pop(own, None)
            channel.psf_choices[own] = "specimen" if picked == "specimen" else "automatic"
            self._workspace.touch()
        else:
            self.use(picked)

    def _doubts(self, psf: PSF, channel: ImageChannel) -> list[str]:
        record, given = self._workspace.record, psf_of(self.layer)
        said = " ".join(record.result.warnings) if record and record.result else ""
        doubts = [doubt for doubt in psf.warnings if doubt not in said]
        if channel.planes_too_far_apart and channel.wants_3d is None:
            doubts.insert(0, "The z step is too coarse for 3-D, so planes are fitted one by one.")
        if not channel.is_fluorescence:
            doubts.insert(0, "This channel is transmitted light. SUPPOSe is for fluorescence.")
        if given is not None and given.pixel_size_nm and not channel.pixel_size_nm:
            size = f"{given.pixel_size_nm:.4g} nm"
            doubts.append(f"It is for {size} pixels: type in this image's pixel size.")
        users = [layer for each in self._workspace.family for layer in each.psf_layers.values()]
        if given is not None and users.count(self.layer) > 1:
            doubts.append("Another channel uses it too: give each its own.")
        return doubts


def _described(psf: PSF, channel: ImageChannel) -> str:
    space = channel.space
    width = length_text(statistics.fmean(psf.fwhm[-2:]), space.pixel_size_nm)
    depth = f", {length_text(psf.fwhm[0], space.z_step_nm)} in z" if psf.ndim == 3 else ""
    return f"FWHM {width}{depth}, {psf.origin}."
