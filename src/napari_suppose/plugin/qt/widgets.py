"""The parts that every dock is built from."""

from __future__ import annotations

import html
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from qtpy.QtCore import QEvent, QObject, QSignalBlocker, QSize, Qt, QTimer
from qtpy.QtGui import QFocusEvent, QIcon
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QScrollBar,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

W = TypeVar("W", bound=QWidget)
DOCK_WIDTH = 360
_SETTLING_MS = 2000


def tip(widget: W, text: str) -> W:
    """Give a widget a tooltip that wraps and shows `text` as it is; return the widget."""
    widget.setToolTip(f"<p>{html.escape(text)}</p>" if text else "")
    return widget


def button(text: str, tooltip: str, on_click: Callable[[], object]) -> QPushButton:
    made = tip(QPushButton(text), tooltip)
    made.clicked.connect(lambda: on_click())
    return made


def toggle(text: str, tooltip: str, on_click: Callable[[], object]) -> QPushButton:
    """Make a button that stays pressed in."""
    made = button(text, tooltip, on_click)
    made.setCheckable(True)
    return made


def narrow(box: QComboBox) -> QComboBox:
    """Have a drop-down take the room that there is, however long its entries."""
    box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(8)
    return box


def show_items(
    box: QComboBox, titles: Sequence[str], chosen: int, data: Sequence[object] = ()
) -> None:
    """Fill a drop-down without its signals. One that would not change is left, open or not."""
    with QSignalBlocker(box):
        if list(titles) != [box.itemText(at) for at in range(box.count())]:
            box.clear()
            for title, value in itertools.zip_longest(titles, data):
                box.addItem(title, value)
        box.setCurrentIndex(chosen)


def show_value(box: Any, value: float) -> None:
    """Put a value in a number box without its signal, and leave be what is being typed."""
    if abs(value - box.value()) > 0.5 * 10.0 ** -(
        box.decimals() if hasattr(box, "decimals") else 0
    ):
        with QSignalBlocker(box):
            box.setValue(value)


class _NumberBox(QDoubleSpinBox):
    """Typing replaces what it shows."""

    def focusInEvent(self, event: QFocusEvent | None) -> None:
        super().focusInEvent(event)
        # The click that brings the focus would undo a selection made now.
        QTimer.singleShot(0, self.selectAll)


def number_box(
    tooltip: str,
    low: float,
    high: float,
    value: float,
    *,
    suffix: str = "",
    decimals: int = 1,
    step: float = 1.0,
    at_lowest: str = "",
) -> QDoubleSpinBox:
    """Make a box for a number. `at_lowest`, such as "unknown", is shown in place of `low`."""
    box = tip(_NumberBox(), tooltip)
    box.setDecimals(decimals)
    box.setRange(low, high)
    box.setSingleStep(step)
    box.setSuffix(suffix)
    box.setSpecialValueText(at_lowest)
    box.setKeyboardTracking(False)
    box.setValue(value)
    return box


def row(*widgets: QWidget) -> QWidget:
    """These widgets side by side."""
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


class Form(QWidget):
    """Rows of controls, each with a label or across the whole width."""

    def __init__(self) -> None:
        super().__init__()
        self._rows = QFormLayout(self)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.setSpacing(3)
        self._rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def add(self, *widgets: QWidget, label: str = "") -> QWidget:
        """Add a row, and return what `show_row` knows it by."""
        field = widgets[0] if len(widgets) == 1 else row(*widgets)
        if label:
            caption = QLabel(label)
            caption.setToolTip(widgets[0].toolTip())
            self._rows.addRow(caption, field)
        else:
            self._rows.addRow(field)
        return field

    def show_row(self, field: QWidget, shown: bool) -> None:
        field.setVisible(shown)
        if (caption := self._rows.labelForField(field)) is not None:
            caption.setVisible(shown)


class Step(Form):
    """One numbered step of a dock: a heading over rows of controls."""

    def __init__(self, number: int, title: str) -> None:
        super().__init__()
        self.heading = QLabel(f"{number}. {title}")
        self.heading.setStyleSheet("font-weight: bold; padding-top: 1px")
        self.add(self.heading)


class Folded(QCollapsible):
    """Settings that few users need, folded away. `add` and `show_row` are those of its `form`."""

    def __init__(self, title: str, tooltip: str) -> None:
        # superqt's arrows are pictures, which stay black in a dark theme.
        super().__init__(f"▸ {title}", expandedIcon=QIcon(), collapsedIcon=QIcon())
        tip(self.toggleButton(), tooltip)
        self.toggled.connect(self._turn_arrow)
        self.form = Form()
        self.add, self.show_row = self.form.add, self.form.show_row
        self.setDuration(0)
        self.addWidget(self.form)
        for layout in (self.layout(), self.content().layout()):
            if layout is not None:
                layout.setContentsMargins(0, 0, 0, 0)

    def _turn_arrow(self, expanded: bool) -> None:
        self.setText(("▾" if expanded else "▸") + self.text()[1:])


class _WheelGuard(QObject):
    """Passes the wheel on to a control's parent."""

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is None or event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True


class Column(QScrollArea):
    """Widgets from top to bottom, which scroll where the screen is too short for them.

    The wheel only scrolls: the controls that pass under the pointer keep their values.
    A `snug` one is never taller than they are, so that what follows it stays close to them.
    """

    def __init__(self, *widgets: QWidget, snug: bool = False) -> None:
        super().__init__()
        self._snug = snug
        self._inner = QWidget()
        self._layout = layout = QVBoxLayout(self._inner)
        layout.setContentsMargins(2, 0, 2, 0)
        layout.setSpacing(2)
        self.setWidget(self._inner)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._revealed: QWidget = self._inner
        self._settling = QTimer(self)
        self._settling.setSingleShot(True)
        self._bar = cast(QScrollBar, self.verticalScrollBar())
        self._bar.rangeChanged.connect(self._scroll)
        self._bar.actionTriggered.connect(self._settling.stop)
        if widgets:
            self.stack(*widgets)

    def stack(self, *widgets: QWidget, stretch: QWidget | None = None) -> None:
        """Fill the column. The widget that is named as `stretch` takes any room that is left."""
        for widget in widgets:
            self._layout.addWidget(widget, stretch=widget is stretch)
        if stretch is None:
            self._layout.addStretch()
        guard: Any = _WheelGuard(self)
        for control in self._inner.findChildren(QWidget):
            if isinstance(control, QAbstractSpinBox | QComboBox | QSlider):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                control.installEventFilter(guard)

    def reveal(self, widget: QWidget) -> None:
        """Scroll one of the widgets into sight, and keep it there while it takes its new size."""
        self._revealed = widget
        self._settling.start(_SETTLING_MS)
        self._scroll()

    def _scroll(self) -> None:
        if self._settling.isActive() and not self._revealed.isHidden():
            box, height = self._revealed.geometry(), self._bar.pageStep()
            self._bar.setValue(min(box.top(), max(self._bar.value(), box.bottom() + 2 - height)))

    def minimumSizeHint(self) -> QSize:
        """Stay as wide as the widest row, or the end of every line of text would be cut off."""
        needed = self._inner.minimumSizeHint().width() + self._bar.sizeHint().width()
        return QSize(max(needed, DOCK_WIDTH - 40), super().minimumSizeHint().height())

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, min(self._inner.sizeHint().height(), 560))

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        changes = (QEvent.Type.LayoutRequest, QEvent.Type.Resize)
        if event is not None and event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()
        if event is not None and event.type() in changes and self.__dict__.get("_snug"):
            needed = self._inner.heightForWidth(self._inner.width())
            self.setMaximumHeight(2 + (needed if needed > 0 else self._inner.sizeHint().height()))
        return super().eventFilter(watched, event)
