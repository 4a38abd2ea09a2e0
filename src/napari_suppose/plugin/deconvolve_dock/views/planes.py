"""Which of an image's planes and channels a run takes, and whether in 3-D."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QCheckBox, QComboBox, QLabel, QRadioButton, QSpinBox

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.deconvolve_dock import naming
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index, along
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers.pixel_size import set_z_step
from napari_suppose.plugin.qt.widgets import Form, narrow, number_box, show_value, tip

COUNTING = "Planes are counted from 1, as in Fiji; napari's slider starts at 0."


def plane_box(tooltip: str) -> QSpinBox:
    box = tip(QSpinBox(), f"{tooltip} {COUNTING}")
    box.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
    box.setStyleSheet("min-width: 32px; max-width: 32px; padding: 1px 2px")
    box.setKeyboardTracking(False)
    return box


class Planes(Form):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._layout: tuple[Any, ...] = ()
        self.in_3d = tip(
            QRadioButton("3-D"),
            "Fit the stack as one volume, which puts out-of-focus light back and sharpens z too.",
        )
        self.by_plane = tip(
            QRadioButton("Plane by plane"), "Fit each plane alone. Out-of-focus light stays."
        )
        self.z_step = number_box(
            "The distance between the planes in the specimen, which a 3-D fit needs.",
            0,
            1e6,
            0,
            suffix=" nm z step",
            at_lowest="z step unknown",
        )
        self.z_step.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
        self.channel_axis = tip(
            narrow(QComboBox()), "If a slider goes through channels, each keeps its own PSF."
        )
        self.span = tip(narrow(QComboBox()), "Run what is on show, or a range along one slider.")
        self.first = plane_box("The first of the range.")
        self.last = plane_box("The last of the range.")
        self.all_channels = tip(
            QCheckBox("All channels"), "Run every channel of the image, each with its own PSF."
        )
        self.add(self.channel_axis)
        self._depth_row = self.add(self.in_3d, self.by_plane, self.z_step)
        self._span_row = self.add(self.span, self.all_channels)
        self._range_row = self.add(QLabel("From"), self.first, QLabel("to"), self.last)
        if (layout := self._range_row.layout()) is not None:
            layout.setAlignment(Qt.AlignmentFlag.AlignLeft)
        for choice in (self.in_3d, self.by_plane):
            choice.clicked.connect(self._on_depth)
        self.z_step.valueChanged.connect(self._on_z_step)
        self.channel_axis.currentIndexChanged.connect(self._on_channel_axis)
        self.span.currentIndexChanged.connect(self._on_span)
        self.all_channels.toggled.connect(workspace.touch)

    def targets(self, region: Drawn) -> list[tuple[ImageChannel, Index]]:
        """The channels, and the planes or stacks, in which a region is to be run."""
        workspace = self._workspace
        assert workspace.channel is not None
        indices = [workspace.index_of(region)]
        if (axis := self.span.currentData()) is not None:
            first, last = self.first.value(), self.last.value()
            if first > last:
                raise SupposeError(f"The planes go from {first} to {last}. Put the lower first.")
            indices = along(indices[0], axis, range(first - 1, last))
        if not self.all_channels.isChecked():
            return [(workspace.channel, index) for index in indices]
        return [
            (channel, each)
            for index in indices
            for channel in workspace.family
            if channel.is_fluorescence or channel is workspace.channel
            for each in channel.channels_at(index)
        ]

    def refresh(self) -> bool:
        """Say whether there is anything to choose."""
        channel, volume = self._workspace.channel, None in self._workspace.index
        axes = "" if channel is None else channel.axes
        deep = channel is not None and channel.z_axis is not None
        inner = channel is not None and channel.channel_axis is not None
        several = len(self._workspace.family) > 1 or inner
        (self.in_3d if volume else self.by_plane).setChecked(True)
        show_value(self.z_step, (channel and channel.space.z_step_nm) or 0)
        self.z_step.setVisible(volume or "Z" in axes)
        self._offer_axes(channel, volume)
        self.span.setVisible(self.span.count() > 1)
        self.all_channels.setVisible(several)
        rows = {
            self.channel_axis: "Q" in axes and "C" not in axes and not volume,
            self._depth_row: deep,
            self._span_row: several or self.span.count() > 1,
        }
        for field, shown in rows.items():
            self.show_row(field, shown)
        return any(rows.values())

    def _offer_axes(self, channel: ImageChannel | None, volume: bool) -> None:
        names, shape = (naming.axis_names(channel), channel.stack_shape) if channel else ([], ())
        if (names, shape, volume) == self._layout:
            return
        self._layout, labels = (names, shape, volume), channel.image.axis_labels if channel else ()
        with QSignalBlocker(self.span), QSignalBlocker(self.channel_axis):
            self.span.clear()
            self.span.addItem(f"The {'stack' if volume else 'plane'} on show")
            self.channel_axis.clear()
            self.channel_axis.addItem("One channel")
            for axis, (name, size) in enumerate(zip(names, shape, strict=True)):
                self.channel_axis.addItem(f"Channels along slider {labels[axis]}", axis)
                if size > 1 and name != "channel" and self._workspace.index[axis] is not None:
                    self.span.addItem(f"Range of {name}", axis)
            if channel is not None and channel.channel_axis is not None:
                self.channel_axis.setCurrentIndex(channel.channel_axis + 1)
        self._on_span()

    def _on_depth(self) -> None:
        for channel in self._workspace.family:
            channel.wants_3d = self.in_3d.isChecked()
        self._workspace.touch()

    def _on_z_step(self, step_nm: float) -> None:
        channel = self._workspace.channel
        if step_nm > 0 and channel is not None and channel.z_axis is not None:
            set_z_step(self._workspace.viewer, channel.image, step_nm, channel.z_axis)
        self._workspace.touch()

    def _on_channel_axis(self) -> None:
        for channel in self._workspace.family:
            channel.channel_axis = self.channel_axis.currentData()
        self._workspace.touch()

    def _on_span(self) -> None:
        axis, channel = self.span.currentData(), self._workspace.channel
        for box in (self.first, self.last):
            if axis is not None and channel is not None:
                box.setRange(1, channel.stack_shape[axis])
        self.show_row(self._range_row, axis is not None)
        self.first.setValue(1)
        self.last.setValue(self.last.maximum())
        self._workspace.touch()
