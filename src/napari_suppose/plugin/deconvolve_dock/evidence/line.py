"""The line profile: the user draws a line, and sees the image and the result along it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer

from napari_suppose.plugin.deconvolve_dock.evidence.subject import Subject
from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.turns import Turns
from napari_suppose.plugin.qt.widgets import Note, Step, button
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.quality.profile import LineProfile, Trace, line_profile
from napari_suppose.report.wording import amount, peak_width

LAYER_NAME = "Line profile"
_SETTLE_MS = 40
_HEADROOM = 1.55
_MOST_PEAKS_LISTED = 8


class LineView(Step):
    """Follows the last line of its own Shapes layer as that is drawn and moved."""

    def __init__(self, viewer: Any, current: Callable[[], Subject | None]) -> None:
        super().__init__(2, "Line profile")
        self._viewer, self._current = viewer, current
        self.layer: Any = None
        self.profile: LineProfile | None = None
        self.draw_button = button(
            "Draw a line", "Then drag across a structure in the image.", self._start_drawing
        )
        self.plot = Plot("Distance", height=145)
        self.plot.setFixedHeight(self.plot.minimumHeight())
        self.plot.addLegend(offset=(1, 1), colCount=2)
        self._curves = [
            self.plot.plot(pen={"color": colour, "width": 2}, name=name, connect="finite")
            for name, colour in (("As taken", BLUE), ("Result", ORANGE))
        ]
        self._marks = self.plot.plot(pen=None, symbol="t", symbolSize=7, symbolBrush=ORANGE)
        self.peaks = Note()
        for widget in (self.draw_button, self.plot, self.peaks):
            self.add(widget)
        self.runner = JobRunner(self)
        self.runner.failed.connect(self._clear)
        self._turns = Turns(self)
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.setInterval(_SETTLE_MS)
        self._settle.timeout.connect(self._measure)
        viewer.layers.events.removed.connect(self._on_removed)
        self._clear()

    def refresh(self, _event: object = None) -> None:
        """Measure again shortly: the line or the result has changed."""
        if self.layer is not None and not self._settle.isActive():
            self._settle.start()

    def shut_down(self) -> None:
        self._turns.drop()
        self._settle.stop()
        self.runner.abandon()

    def _start_drawing(self) -> None:
        if (subject := self._current()) is None:
            return
        if (layer := subject.ready_shapes(LAYER_NAME, self.layer)) is not self.layer:
            self.layer = layer
            self.layer.current_edge_color = "cyan"
            self.layer.current_edge_width = 0.4
            self.layer.events.data.connect(self.refresh)
            self.layer.events.set_data.connect(self.refresh)
        self._turns.soon(self._hand_over_tool)  # selecting takes napari half as long as adding

    def _hand_over_tool(self) -> None:
        layers = self._viewer.layers
        layers.move(layers.index(self.layer), len(layers))
        layers.selection.active = self.layer
        self.layer.visible = True
        self.layer.mode = "add_line"
        if self.profile is None:
            self.peaks.say("Drag across a structure in the image.")

    def _on_removed(self, event: Any) -> None:
        if self.layer is not None and event.value == self.layer:
            self.layer.events.data.disconnect(self.refresh)
            self.layer.events.set_data.disconnect(self.refresh)
            self.layer = None
            self.shut_down()
            self._clear()

    def _measure(self) -> None:
        self.runner.abandon()
        subject, layer = self._current(), self.layer
        if subject is None or layer is None:
            self._clear()
            return
        lines = [i for i, shape in enumerate(layer.data) if len(shape) == 2]
        if not lines:
            self._clear("Drag across a structure in the image.")
            return
        chosen = [i for i in lines if i in layer.selected_data] or lines
        start, end = subject.to_pixels(layer, layer.data[chosen[-1]])
        self.runner.start(
            lambda _: line_profile(
                subject.result, start, end, subject.pixel_size_nm, haze=subject.haze
            ),
            self._show,
        )

    def _show(self, profile: LineProfile) -> None:
        self.profile = profile
        for curve, trace in zip(self._curves, (profile.original, profile.result), strict=True):
            curve.setData(profile.distance, trace.values)
        peaks = profile.result.peaks
        self._marks.setData([p.position for p in peaks], [1.06 * p.height for p in peaks])
        self.plot.set_labels(f"Distance ({profile.unit})", "")
        both = np.concatenate([profile.original.values, profile.result.values])
        # The legend has the top of the plot to itself.
        low = np.nanmin(both)
        self.plot.setYRange(low, low + _HEADROOM * (np.nanmax(both) - low), padding=0.02)
        self.plot.show()
        self.peaks.say(
            f"As taken: {_summary(profile.original, profile.unit)}\n"
            f"Result: {_summary(profile.result, profile.unit)}"
        )

    def _clear(self, reason: str = "") -> None:
        self.profile = None
        self.plot.hide()
        self.peaks.say(reason)


def _summary(trace: Trace, unit: str) -> str:
    """For instance "2 peaks, 144 nm apart. FWHM under 110, 152 nm"."""
    count = len(trace.peaks)
    if count == 0:
        return "no peak"
    if count > _MOST_PEAKS_LISTED:
        return f"{count} peaks; the report lists them, or draw a shorter line"
    widths = _listed((peak_width(peak, unit) for peak in trace.peaks), unit)
    if count == 1:
        return f"one peak, FWHM {widths}"
    gaps = _listed((amount(gap, unit) for gap in trace.gaps), unit)
    return f"{count} peaks, {gaps} apart. FWHM {widths}"


def _listed(lengths: Iterable[str], unit: str) -> str:
    """With the unit after the last number only."""
    text = ", ".join(lengths)
    return text.replace(f" {unit}", "", max(text.count(unit) - 1, 0))
