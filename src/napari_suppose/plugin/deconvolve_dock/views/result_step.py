"""Step 5: the Detail, how the result is drawn, before and after, and the verdict."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qtpy.QtCore import QPointF, QSignalBlocker, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPolygonF
from qtpy.QtWidgets import QCheckBox, QComboBox, QLabel, QSlider, QStyle, QStyleOptionSlider

from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.result import Result
from napari_suppose.plugin.deconvolve_dock import result_layers, source_points
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel
from napari_suppose.plugin.deconvolve_dock.views.compare import Compare
from napari_suppose.plugin.deconvolve_dock.views.lengths import LengthBox
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.plots import ORANGE
from napari_suppose.plugin.qt.widgets import Message, Step, button, listed, tip
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.render import BIN_PX, SPHERE_NM
from napari_suppose.report.wording import MEANINGS

_VIEWS = {"picture": "Picture", "spheres": "Spheres", "histogram": "Histogram", "sources": "Points"}
_BIN_LIMITS_PX = (0.05, 64.0)
_DETAIL_TIP = (
    "Smoother or sharper, at once. The mark is what the data support: to its right, fine "
    "structure may be noise."
)


class DetailSlider(QSlider):
    """A slider with a mark under one of its values."""

    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.mark: int | None = None
        self.setPageStep(1)
        self.setMinimumHeight(24)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        super().paintEvent(event)
        if self.mark is None or (style := self.style()) is None:
            return
        option = QStyleOptionSlider()
        self.initStyleOption(option)
        option.sliderPosition = self.mark
        handle = style.subControlRect(
            QStyle.ComplexControl.CC_Slider, option, QStyle.SubControl.SC_SliderHandle, self
        )
        x, y = handle.x() + handle.width() / 2, self.height()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(ORANGE))
            painter.drawPolygon(
                QPolygonF([QPointF(x, y - 7), QPointF(x - 5, y), QPointF(x + 5, y)])
            )


class ResultStep(Step):
    failed = Signal(str)
    detail_asked = Signal()

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(5, "Result")
        self._workspace = workspace
        self._runner = JobRunner(self)
        self._runner.failed.connect(self.failed)
        self.verdict = Message()
        self.peaks_button = button(
            "Peaks are cut off: widen the contrast",
            "Gathered light is brighter than the original, which then looks dim beside it.",
            self._show_peaks,
        )
        self.detail = tip(DetailSlider(), _DETAIL_TIP)
        self.detail_button = button(
            "Try other Details",
            "Fits this region again, smoother and sharper too, and gives a slider to choose with. "
            "It takes about three times as long as Run.",
            self.detail_asked.emit,
        )
        self.view = tip(
            QComboBox(),
            "The picture holds all of the specimen's light, in the image's own grey values. The "
            "others show the sources alone.",
        )
        for kind, title in _VIEWS.items():
            self.view.addItem(title, kind)
        self.no_haze = tip(
            QCheckBox("Remove haze"),
            "Leave out the smooth light, here and in the exports. Diffuse staining goes with it, "
            "so measure brightness with the haze in. Untick to get it back.",
        )
        self.compare = Compare(workspace)
        self.sphere = LengthBox("The diameter of the sphere drawn for each source.", 0.1, 20, 0.25)
        self.bin = LengthBox("The side of the histogram's bins.", *_BIN_LIMITS_PX, 0.125)
        self.superpixel_button = button(
            "Use σ_op",
            f"Make the bin as large as σ_op. {MEANINGS['σ_op']}",
            self._use_superpixel,
        )
        self._detail_row = self.add(QLabel("Detail: smoother"), self.detail, QLabel("sharper"))
        self.add(self.detail_button)
        self.add(self.view, self.no_haze, self.sphere, self.bin, self.superpixel_button)
        self.add(self.compare)
        # Last, or a warning would push the slider from under the pointer.
        self.add(self.peaks_button)
        self.add(self.verdict)
        self.sphere.setPrefix("⌀ ")
        self.bin.setPrefix("bin ")
        self.bin.setButtonSymbols(LengthBox.ButtonSymbols.NoButtons)
        self.detail.valueChanged.connect(self._on_detail)
        self.view.currentIndexChanged.connect(self._on_view)
        self.no_haze.clicked.connect(lambda on: self._set_display(haze=not on))
        self.sphere.typed.connect(lambda pixels: self._set_display(sphere_diameter_px=pixels))
        self.bin.typed.connect(self._set_bin)
        workspace.changed.connect(self.refresh)

    @property
    def _result(self) -> Result | None:
        record = self._workspace.record
        return None if record is None else record.result

    def refresh(self) -> None:
        channel, result = self._workspace.channel, self._result
        self.setVisible(any(member.records for member in self._workspace.family))
        self.compare.refresh()
        self._show_verdict(channel, result)
        viewer, key = self._workspace.viewer, self._workspace.key
        cut_off = any(
            each.view == "picture"
            and result_layers.is_lit(viewer, each)
            and result_layers.is_saturated(viewer, each, key)
            for each in self._workspace.family
        )
        self.show_row(self.peaks_button, cut_off)
        explored = result is not None and len(result.states) > 1
        self.superpixel_button.setEnabled(result is not None and result.n_sources > 0)
        self.show_row(self._detail_row, explored)
        self.show_row(self.detail_button, not explored)
        self.detail_button.setEnabled(result is not None and result.n_sources > 0)
        with QSignalBlocker(self.detail):
            self.detail.setRange(0, len(result.states) - 1 if result else 0)
            self.detail.setValue(result.detail if result else 0)
        self.detail.mark = result.automatic_detail if result and explored else None
        self.detail.update()
        shown = "picture" if channel is None else channel.view
        with QSignalBlocker(self.view):
            self.view.setCurrentIndex(self.view.findData(shown))
        self.no_haze.setChecked(channel is not None and not channel.display.haze)
        size = None if channel is None else channel.pixel_size_nm
        self.bin.show_length(BIN_PX if channel is None else channel.display.bin_px, size)
        usual = SPHERE_NM / size if size else 1.0
        self.sphere.show_length((channel and channel.sphere_px) or usual, size)
        self.no_haze.setVisible(shown in ("picture", "sources"))
        self.sphere.setVisible(shown == "spheres")
        self.bin.setVisible(shown == "histogram")
        self.superpixel_button.setVisible(shown == "histogram")

    def _show_verdict(self, channel: ImageChannel | None, result: Result | None) -> None:
        self.show_row(self.verdict, result is not None)
        if channel is None or result is None:
            return
        end = " The data allow more Detail." if result.detail < result.automatic_detail else ""
        lines = result.warnings or [f"Nothing is doubtful.{end}"]
        if channel.view == "sources" and (thinning := source_points.thinning(channel)) > 1:
            lines.append(f"The points are 1 in {thinning}; the pictures hold them all.")
        self.verdict.say(listed(lines), "warning" if result.warnings else "info")

    def _on_detail(self, detail: int) -> None:
        if (channel := self._workspace.channel) is not None and self._result is not None:
            channel.set_detail(self._workspace.key, detail)
            self._workspace.redraw_soon([channel])

    def _show_peaks(self) -> None:
        for channel in self._workspace.family:
            result_layers.show_peaks(self._workspace.viewer, channel, self._workspace.key)

    def _on_view(self) -> None:
        viewer, family = self._workspace.viewer, self._workspace.family
        for channel, lit in [(each, result_layers.is_lit(viewer, each)) for each in family]:
            channel.view = self.view.currentData()
            result_layers.light(viewer, channel, lit)
        self._workspace.redraw_soon(family)
        self._workspace.refresh()

    def _use_superpixel(self) -> None:
        if (result := self._result) is not None:
            self._runner.start(lambda _: bound_of(result).sigma_optimal, self._set_bin)

    def _set_bin(self, pixels: float) -> None:
        low, high = _BIN_LIMITS_PX
        self._set_display(bin_px=min(max(pixels, low), high))

    def _set_display(self, **changes: Any) -> None:
        for channel in self._workspace.family:
            channel.display = replace(channel.display, **changes)
        self._workspace.redraw_soon(self._workspace.family)
