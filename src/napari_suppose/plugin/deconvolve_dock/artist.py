"""Keeping the layers up to date: what is slow to draw is drawn in a worker."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, all_channels
from napari_suppose.plugin.deconvolve_dock.drawing import draw
from napari_suppose.plugin.layers.arrival import is_arriving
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
        self._lacking: list[ImageChannel] = []
        self._added = False
        self._turns = Turns(self)
        self._runner = JobRunner(owner)
        self._runner.failed.connect(self._on_failed)

    @property
    def busy(self) -> bool:
        return self._runner.busy or self._turns.busy or bool(self._stale)

    def note(self, channels: Iterable[ImageChannel], *, remake: bool = True) -> None:
        for channel in channels:
            self._stale[channel] = remake or self._stale.get(channel, False)

    def catch_up(self) -> None:
        """Update the layers that there are. New ones take napari a while, so each gets a turn."""
        stale, self._stale = self._stale, {}
        present = all_channels(self._viewer.layers)
        for channel in (channel for channel in stale if channel in present):
            result_layers.redraw(self._viewer, channel, remake=False)
            if stale[channel] and channel not in self._lacking:
                self._lacking.append(channel)
            self._waiting.add(channel)
        if self._lacking and not self._turns.busy:
            self._turns.add(self._add_next)
        if not self._runner.busy:
            waiting, self._waiting = self._waiting, set()
            self._draw([channel for channel in present if channel in waiting])

    def shut_down(self) -> None:
        self.catch_up()
        while self._add_one():
            pass
        self._turns.drop()
        self._runner.abandon()

    def _add_next(self) -> None:
        if is_catching_up(self._viewer) or is_arriving(self._viewer) or self._add_one():
            self._turns.add(self._add_next)
        elif self._added:
            self._added = False
            self.drew.emit()

    def _add_one(self) -> bool:
        """Say whether a layer was missing."""
        present = all_channels(self._viewer.layers)
        while self._lacking:
            if self._lacking[0] in present and result_layers.redraw(self._viewer, self._lacking[0]):
                self._added = True
                return True
            del self._lacking[0]
        return False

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
