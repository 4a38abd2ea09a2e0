"""Step 5: the Detail, how the result is drawn, and the verdict."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qtpy.QtCore import QPointF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPolygonF
from qtpy.QtWidgets import QComboBox, QLabel, QSlider, QStyle, QStyleOptionSlider

from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.result import Result
from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.study import Study
from napari_suppose.plugin.deconvolve_dock.views.lengths import LengthBox
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.plots import ORANGE
from napari_suppose.plugin.qt.widgets import Message, Step, button, tip
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.render import BIN_PX, SPHERE_NM

_VIEWS: dict[str, set[str]] = {
    "Spheres": {"spheres"},
    "Histogram": {"histogram"},
    "Sources": {"sources"},
    "Original": set(),
}
_STOPPED = {"noise floor": "It reached the noise floor.", "no gain": "It had stopped improving."}
_SMOOTHED = "The data allow more Detail."
_BIN_LIMITS_PX = (0.05, 64.0)
_DETAIL_TIP = (
    "Moves through the states that the search passed, with no new fit. The mark is the automatic "
    "choice: to its right, fine structure may be noise."
)
_NO_DETAIL_TIP = "This fit kept one state only. For large runs, see the optimiser settings."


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

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(5, "Result")
        self._workspace = workspace
        self._runner = JobRunner(self)
        self._runner.failed.connect(self.failed)
        self.verdict = Message()
        self.detail = DetailSlider()
        self.view = tip(QComboBox(), "What lies over the regions. Flip to Original to compare.")
        self.view.addItems(_VIEWS)
        self.view.setPlaceholderText("Several")
        self.sphere = LengthBox("The diameter of the sphere drawn for each source.", 0.1, 20, 0.25)
        self.bin = LengthBox("The side of the histogram's bins.", *_BIN_LIMITS_PX, 0.125)
        self.superpixel_button = button(
            "σ_op",
            "Use the published superpixel as the bin: the bound on a source's error in position.",
            self._use_superpixel,
        )
        self._detail_row = self.add(QLabel("Detail: smoother"), self.detail, QLabel("sharper"))
        self.add(self.view, self.sphere, self.bin, self.superpixel_button)
        # Last, or a warning would push the slider from under the pointer.
        self.add(self.verdict)
        self.sphere.setPrefix("⌀ ")
        self.bin.setPrefix("bin ")
        self.detail.valueChanged.connect(self._on_detail)
        self.view.currentIndexChanged.connect(self._on_view)
        self.sphere.typed.connect(lambda pixels: self._set_display(sphere_diameter_px=pixels))
        self.bin.typed.connect(self._set_bin)
        workspace.changed.connect(self.refresh)

    @property
    def _result(self) -> Result | None:
        record = self._workspace.record
        return None if record is None else record.result

    def refresh(self) -> None:
        study, result = self._workspace.study, self._result
        self.setEnabled(study is not None and bool(study.records))
        self._show_verdict(study, result)
        explored = result is not None and len(result.states) > 1
        self.superpixel_button.setEnabled(result is not None and result.n_sources > 0)
        for control in (self.detail, self.view):
            control.blockSignals(True)
        for part in (self.detail, self._detail_row):
            tip(part, _DETAIL_TIP if explored or result is None else _NO_DETAIL_TIP)
        self._detail_row.setEnabled(explored)
        self.detail.setRange(0, len(result.states) - 1 if result else 0)
        self.detail.setValue(result.detail if result else 0)
        self.detail.mark = result.automatic_detail if result and explored else None
        self.detail.update()
        views = list(_VIEWS.values())
        shown = views[0]
        if study is not None and study.records:
            shown = set(result_layers.shown_kinds(self._workspace.viewer, study))
        self.view.setCurrentIndex(views.index(shown) if shown in views else -1)
        for control in (self.detail, self.view):
            control.blockSignals(False)
        size = None if study is None else study.pixel_size_nm
        self.bin.show_length(BIN_PX if study is None else study.display.bin_px, size)
        usual = SPHERE_NM / size if size else 1.0
        self.sphere.show_length((study and study.sphere_px) or usual, size)
        counting = "histogram" in shown
        self.sphere.setVisible(not counting or "spheres" in shown)
        self.bin.setVisible(counting)
        self.superpixel_button.setVisible(counting)

    def _show_verdict(self, study: Study | None, result: Result | None) -> None:
        self.show_row(self.verdict, result is not None)
        if study is None or result is None:
            return
        smoothed = result.detail < result.automatic_detail
        end = _SMOOTHED if smoothed else _STOPPED.get(result.stop_reason, "")
        lines = result.warnings or [f"Nothing is doubtful. {end}"]
        points_shown = "sources" in result_layers.shown_kinds(self._workspace.viewer, study)
        if points_shown and (thinning := result_layers.thinning(study)) > 1:
            lines.append(f"The sources layer shows 1 in {thinning}; the pictures hold them all.")
        self.verdict.say("\n".join(lines), "warning" if result.warnings else "info")

    def _on_detail(self, detail: int) -> None:
        study, record = self._workspace.study, self._workspace.record
        if study is not None and record is not None:
            study.set_detail((record.name, record.plane), detail)
            self._workspace.redraw_soon([study])

    def _on_view(self) -> None:
        if (kinds := _VIEWS.get(self.view.currentText())) is not None:
            for study in self._workspace.family:
                result_layers.show_only(self._workspace.viewer, study, kinds)
        self._workspace.refresh()

    def _use_superpixel(self) -> None:
        if (result := self._result) is not None:
            self._runner.start(lambda _: bound_of(result).sigma_optimal, self._set_bin)

    def _set_bin(self, pixels: float) -> None:
        low, high = _BIN_LIMITS_PX
        self._set_display(bin_px=min(max(pixels, low), high))

    def _set_display(self, **changes: Any) -> None:
        for study in self._workspace.family:
            study.display = replace(study.display, **changes)
        self._workspace.redraw_soon(self._workspace.family)
