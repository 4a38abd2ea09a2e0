"""Step 1: the image, its voxel size, and which of its channels and planes are run."""

from __future__ import annotations

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox, QRadioButton, QSpinBox

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import Document
from napari_suppose.analysis.session import Scope
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.layers import calibration
from napari_suppose.plugin.layers.channels import ChannelLayer
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.qt.widgets import (
    Step,
    button,
    narrow,
    number_box,
    show_items,
    show_value,
    tip,
    toggle,
)


def plane_box(tooltip: str) -> QSpinBox:
    """Make a narrow box for the number of a plane."""
    box = tip(
        QSpinBox(), f"{tooltip} Planes count from 1, as in Fiji; napari's slider starts at 0."
    )
    box.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
    box.setStyleSheet("min-width: 30px; max-width: 30px; padding: 1px 2px")
    box.setKeyboardTracking(False)
    return box


def show_range(boxes: tuple[QSpinBox, QSpinBox], span: tuple[int, int], size: int) -> None:
    """Show a range of planes, counted from 1, in two boxes."""
    for box, value in zip(boxes, (span[0] + 1, span[1]), strict=True):
        if (box.minimum(), box.maximum()) != (1, size):
            with QSignalBlocker(box):
                box.setRange(1, size)
        show_value(box, value)


def _size_box(tooltip: str, suffix: str, unknown: str) -> QDoubleSpinBox:
    box = number_box(tooltip, 0, 1e6, 0, suffix=suffix, at_lowest=unknown, decimals=2)
    box.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
    return box


class ImageStep(Step):
    def __init__(self, controller: Controller) -> None:
        super().__init__(1, "Image")
        self._controller, setup = controller, controller.setup
        self._choices: list[tuple[OpenImage, int | None]] = []
        self.image = tip(narrow(QComboBox()), "The image, and its channel or colour, to sharpen.")
        self.alone = toggle(
            "Alone",
            "Hide the other channels and images. Press again to get them back.",
            lambda: controller.looking.set_alone(self.alone.isChecked()),
        )
        self.pixel_size = _size_box(
            "The width of a pixel in the specimen. It is read from the layer or its file; type it "
            "in if it is unknown or wrong, and the scale bar follows.",
            " nm pixels",
            "pixel size unknown",
        )
        self.confirm = button(
            "",
            "The layer or its file suggests this size, but the layer does not state it. If it is "
            "wrong, type the right one above.",
            setup.confirm_voxel_size,
        )
        self.slider = tip(
            narrow(QComboBox()), "If a slider goes through channels, each has its own PSF."
        )
        self.in_3d = tip(
            QRadioButton("3-D"),
            "Fit the stack as one volume, which puts out-of-focus light back and sharpens z too.",
        )
        self.by_plane = tip(
            QRadioButton("Plane by plane"), "Fit each plane alone. Out-of-focus light stays."
        )
        self.z_step = _size_box(
            "The distance between the planes, which a 3-D fit needs.",
            " nm z step",
            "z step unknown",
        )
        self.span = tip(narrow(QComboBox()), "Run what is on show, or a range along one slider.")
        self.first, self.last = (
            plane_box("The first of the range."),
            plane_box("The last of the range."),
        )
        self.all_channels = tip(QCheckBox("All channels"), "Run every dye, each with its own PSF.")
        self.add(self.image, self.alone, self.pixel_size)
        self.add(self.confirm)
        self.add(self.slider)
        self._depth_row = self.add(self.in_3d, self.by_plane, self.z_step)
        self._scope_row = self.add(self.span, self.first, self.last, self.all_channels)
        self.image.activated.connect(lambda at: setup.choose_image(*self._choices[at]))
        self.pixel_size.valueChanged.connect(lambda size: setup.set_pixel_size(size))
        self.z_step.valueChanged.connect(lambda step: setup.set_z_step(step))
        self.slider.activated.connect(lambda: setup.set_channel_slider(self.slider.currentData()))
        for choice in (self.in_3d, self.by_plane):
            choice.clicked.connect(lambda: setup.set_3d(self.in_3d.isChecked()))
        self.span.activated.connect(self._on_span)
        for changed in (self.first.valueChanged, self.last.valueChanged, self.all_channels.clicked):
            changed.connect(self._on_scope)

    def refresh(self) -> None:
        controller, session, image = (
            self._controller,
            self._controller.session,
            self._controller.image,
        )
        parts = [
            (each, layers.part)
            for each in controller.images
            for layers in each.results
            if any(map(layers.part.holds, each.document.channels))
        ]
        self._choices = [(each, part.channel) for each, part in parts]
        part = image.of_channel(session.channel).part if image else None
        chosen = next((at for at, (_, each) in enumerate(parts) if each is part), -1)
        show_items(self.image, [part.name for _, part in parts], chosen)
        self.alone.setVisible(len(parts) > 1)
        self.alone.setChecked(controller.looking.alone)
        self.setEnabled(image is not None)
        offered = calibration.offered_space(part.layer) if part else None
        sizes = {"pixels": offered.pixel_size_nm, "z step": offered.z_step_nm} if offered else {}
        words = [f"{size:.4g} nm {what}" for what, size in sizes.items() if size]
        self.confirm.setText(f"Confirm {' and '.join(words)}")
        self.show_row(self.confirm, bool(words))
        if image is None or part is None:
            show_value(self.pixel_size, 0)
            for field in (self.slider, self._depth_row, self._scope_row):
                self.show_row(field, False)
            return
        document = image.document
        show_value(self.pixel_size, document.image.pixel_size_nm or 0)
        show_value(self.z_step, document.image.z_step_nm or 0)
        (self.in_3d if document.in_3d else self.by_plane).setChecked(True)
        self.z_step.setVisible(document.in_3d or "Z" in document.image.axes)
        self.show_row(self._depth_row, document.z_axis is not None)
        self._show_sliders(image, part)
        self._show_scope(document, session.scope)

    def _show_sliders(self, image: OpenImage, part: ChannelLayer) -> None:
        axes = calibration.axes_of(part.layer)
        unnamed = [at for at, letter in enumerate(axes) if letter in "IQ"]
        titles = [f"Channels along slider {part.layer.axis_labels[at]}" for at in unnamed]
        own = [None, *unnamed]
        show_items(
            self.slider,
            ["One channel", *titles],
            own.index(part.slider) if part.slider in own else 0,
            own,
        )
        single = len(image.results) == 1 and not {"C", "S"} & set(axes)
        self.show_row(self.slider, bool(unnamed) and single and not image.document.in_3d)

    def _show_scope(self, document: Document, scope: Scope) -> None:
        shape, letters = document.image.stack_shape, document.image.stack_letters
        z = document.z_axis if document.in_3d else None
        axes = [at for at, size in enumerate(shape) if size > 1 and at != z]
        titles = [f"Range of {naming.axis_name(letters[at])}" for at in axes]
        own: list[int | None] = [None, *axes]
        ranged = scope.axis in axes
        on_show = f"The {'stack' if document.in_3d else 'plane'} on show"
        show_items(self.span, [on_show, *titles], own.index(scope.axis) if ranged else 0, own)
        if ranged and scope.axis is not None:
            show_range((self.first, self.last), (scope.first, scope.stop), shape[scope.axis])
        self.all_channels.setChecked(scope.all_channels)
        several = len(document.channels) > 1
        shown = {
            self.span: bool(axes),
            self.first: ranged,
            self.last: ranged,
            self.all_channels: several,
        }
        for widget, visible in shown.items():
            widget.setVisible(visible)
        self.show_row(self._scope_row, several or bool(axes))

    def _on_span(self) -> None:
        axis, document = self.span.currentData(), self._controller.setup.document
        stop = 0 if axis is None else document.image.stack_shape[axis]
        self._controller.setup.set_scope(Scope(self.all_channels.isChecked(), axis, 0, stop))

    def _on_scope(self) -> None:
        span = self.span.currentData(), self.first.value() - 1, self.last.value()
        self._controller.setup.set_scope(Scope(self.all_channels.isChecked(), *span))
