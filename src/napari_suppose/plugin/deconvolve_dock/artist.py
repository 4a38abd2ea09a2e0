"""Keeping the layers up to date: what is slow to draw is drawn in a worker."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, all_channels
from napari_suppose.plugin.deconvolve_dock.drawing import draw
from napari_suppose.plugin.qt.canvas import is_catching_up
from napari_suppose.plugin.qt.turns import Turns
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner


class Artist(QObject):
    """However fast results come or a slider moves, only the latest state is drawn."""

    drew = Signal()
    """New drawings wait for `catch_up`."""
    failed = Signal(str)

    def __init__(self, viewer: Any, owner: QWidget) -> None:
        super().__init__(owner)
        self._viewer = viewer
        self._stale: dict[ImageChannel, bool] = {}
        """Whether each may be given layers that it lacks."""
        self._waiting: set[ImageChannel] = set()
        self._resting = Turns(self)
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)

    @property
    def busy(self) -> bool:
        return self._runner.busy or bool(self._stale)

    def note(self, channels: Iterable[ImageChannel], *, remake: bool = True) -> None:
        for channel in channels:
            self._stale[channel] = remake or self._stale.get(channel, False)

    def catch_up(self) -> None:
        """Several channels get their new layers one at a time, since each takes napari a while."""
        stale, self._stale = self._stale, {}
        present = all_channels(self._viewer.layers)
        for channel in (channel for channel in stale if channel in present):
            may_add = stale[channel] and not self._resting.busy
            if result_layers.redraw(self._viewer, channel, remake=may_add):
                self._resting.add(self._rest_on)
            if stale[channel] and self._resting.busy:
                self.note([channel])
            self._waiting.add(channel)
        if not self._runner.busy:
            waiting, self._waiting = self._waiting, set()
            self._draw([channel for channel in present if channel in waiting])

    def shut_down(self) -> None:
        while self._stale:
            self._resting.drop()
            self.catch_up()
        self._resting.drop()
        self._runner.abandon()

    def _rest_on(self) -> None:
        """Until the canvas has drawn the last layer."""
        self._resting.add(self._rest_on if is_catching_up(self._viewer) else self.drew.emit)

    def _draw(self, channels: list[ImageChannel]) -> None:
        wanted = [
            (channel, (kind, key), result, channel.style(kind))
            for channel in channels
            for kind, key in result_layers.undrawn(self._viewer, channel)
            if (result := channel.records[key].result) is not None
        ]

        def work(job: JobHandle) -> list[Any]:
            return [draw(result, style) for *_, result, style in wanted if not job.cancel.is_set()]

        def done(drawings: list[Any]) -> None:
            for (channel, at, *_), drawing in zip(wanted, drawings, strict=True):
                channel.drawings[at] = drawing
            self.note(channels)
            self.drew.emit()

        if wanted:
            self._runner.start(work, done)

    def _on_failed(self, problem: str) -> None:
        self.failed.emit(problem)
        self.drew.emit()
