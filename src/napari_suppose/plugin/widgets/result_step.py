"""Step 5: how the result is drawn, its Detail, and before and after."""

from __future__ import annotations

from functools import partial

from qtpy.QtCore import QPointF, QSignalBlocker, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPolygonF
from qtpy.QtWidgets import (
    QCheckBox,
    QDoubleSpinBox,
    QLabel,
    QSizePolicy,
    QSlider,
    QStackedWidget,
    QStyle,
    QStyleOptionSlider,
    QWidget,
)

from napari_suppose.analysis.document import View
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.controller.looking import FLIP_KEY
from napari_suppose.plugin.qt.plots import ORANGE
from napari_suppose.plugin.qt.widgets import Step, button, row, tip, toggle
from napari_suppose.plugin.widgets.divider import Divider

_VIEWS = {
    View.PICTURE: "All of the specimen's light, in the image's own grey values.",
    View.SPHERES: "Each source as a small sphere, as published.",
    View.HISTOGRAM: "The sources' light in bins.",
    View.SOURCES: "The sources themselves, over the image.",
}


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


class LengthBox(QDoubleSpinBox):
    """A length that is kept in pixels."""

    typed = Signal(float)
    """The user has set it to this many pixels."""

    def __init__(self, tooltip: str, low_px: float, high_px: float, step_px: float) -> None:
        super().__init__()
        self._limits = (low_px, high_px, step_px)
        self._shown: tuple[float, float | None] | None = None
        self._unit = 1.0
        tip(self, tooltip)
        self.setKeyboardTracking(False)
        self.valueChanged.connect(self._on_value)

    def show_length(self, pixels: float, pixel_size_nm: float | None) -> None:
        if self._shown == (pixels, pixel_size_nm):
            return
        self._shown, self._unit = (pixels, pixel_size_nm), pixel_size_nm or 1.0
        low, high, step = (self._unit * limit for limit in self._limits)
        with QSignalBlocker(self):
            self.setSuffix(" nm" if pixel_size_nm else " px")
            self.setDecimals(1 if pixel_size_nm else 3)
            self.setRange(low, high)
            self.setSingleStep(step)
            self.setValue(pixels * self._unit)

    def _on_value(self, value: float) -> None:
        self._shown = None
        self.typed.emit(value / self._unit)


class ResultStep(Step):
    def __init__(self, controller: Controller) -> None:
        super().__init__(5, "Result")
        self._controller, looking = controller, controller.looking
        self._divider: Divider | None = None
        self.views = {
            view: toggle(view.title(), meaning, partial(looking.set_view, view))
            for view, meaning in _VIEWS.items()
        }
        self.no_haze = tip(
            QCheckBox("Remove haze"),
            "Show the regions alone, without their smooth light, as the exports then are. "
            "Diffuse staining goes with it, "
            "so measure brightness with the haze in.",
        )
        self.sphere = LengthBox("The diameter of the sphere drawn for each source.", 0.1, 20, 0.25)
        self.bin = LengthBox("The side of the histogram's bins.", 0.125, 64, 0.125)
        self.sphere.setPrefix("⌀ ")
        self.bin.setPrefix("bin ")
        self.detail = tip(
            DetailSlider(),
            "Detail: smoother to the left, sharper to the right. The mark is what the data "
            "support; to its right, fine structure may be noise.",
        )
        self.other_details = button(
            "Try other Details",
            "Fits this region again, smoother and sharper too, and gives a slider to choose with.",
            controller.runs.try_other_details,
        )
        self.original = toggle(
            f"Original ({FLIP_KEY})",
            f"Flip between the image as it was and the result. Key: {FLIP_KEY}.",
            looking.flip,
        )
        self.divider = toggle(
            "Divider",
            "A line to drag, with the original on its left.",
            lambda: looking.set_divider(self.divider.isChecked()),
        )
        self.side = toggle(
            "Side view",
            "Look at the stack in x and z. The slider under the image then moves along y.",
            lambda: looking.set_side_view(self.side.isChecked()),
        )
        self.peaks = button(
            "Show peaks",
            "Widen the contrast, which cuts off the result's peaks. The original then looks dim.",
            looking.show_peaks,
        )
        self._options = QStackedWidget()
        for option in (self.no_haze, self.sphere, self.bin, QWidget()):
            self._options.addWidget(option)
        self._details = QStackedWidget()
        for part in (self.other_details, row(QLabel("Detail"), self.detail)):
            self._details.addWidget(part)
        for stack in (self._options, self._details):
            stack.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.add(*self.views.values())
        self.add(self._options, self._details)
        self.add(self.original, self.divider, self.side, self.peaks)
        self.detail.valueChanged.connect(lambda detail: looking.set_detail(detail))
        self.no_haze.clicked.connect(lambda on: looking.change_display(haze=not on))
        self.sphere.typed.connect(lambda pixels: looking.change_display(sphere_diameter_px=pixels))
        self.bin.typed.connect(lambda pixels: looking.change_display(bin_px=pixels))

    def refresh(self) -> None:
        controller, image = self._controller, self._controller.image
        self._show_divider(controller.painter.divider_x)
        self.setEnabled(image is not None and bool(image.document.records))
        self.side.setVisible(image is not None and "Z" in image.document.image.axes)
        if image is None:
            return
        document, result = image.document, controller.session.result
        for view, choice in self.views.items():
            choice.setChecked(view is document.view)
        self._options.setCurrentIndex(list(_VIEWS).index(document.view))
        self.no_haze.setChecked(not document.display.haze)
        self.bin.show_length(document.display.bin_px, document.image.pixel_size_nm)
        self.sphere.show_length(image.sphere_px, document.image.pixel_size_nm)
        explored = result is not None and len(result.states) > 1
        self._details.setCurrentIndex(explored)
        self.other_details.setEnabled(result is not None and result.n_sources > 0)
        if result is not None:
            with QSignalBlocker(self.detail):
                self.detail.setRange(0, len(result.states) - 1)
                self.detail.setValue(result.detail)
            self.detail.mark = result.automatic_detail
            self.detail.update()
        self.original.setChecked(image.shows_original)
        self.divider.setEnabled(controller.looking.is_upright)
        self.side.setChecked(controller.looking.is_from_side)
        self.peaks.setEnabled(any(each.is_saturated() for each in image.visible))

    def _show_divider(self, x: float | None) -> None:
        controller, image = self._controller, self._controller.image
        self.divider.setChecked(x is not None)
        if x is None and self._divider is not None:
            self._divider.take_away()
            self._divider = None
        elif x is not None and image is not None:
            if self._divider is None:
                self._divider = Divider(controller.viewer)
                self._divider.dragged.connect(lambda to: controller.looking.move_divider(to))
            self._divider.put_at(x)
            # With no result in sight, "after" would stand over the original.
            self._divider.setVisible(any(each.shows_result for each in image.results))
