"""Step 1: the image, its pixel size, and which of its channels and planes are run."""

from __future__ import annotations

from typing import Any

from qtpy.QtWidgets import QCheckBox, QComboBox, QLabel, QSizePolicy, QSpinBox

from napari_suppose.errors import SupposeError
from napari_suppose.io.units import nanometres_per
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.plugin.deconvolve_dock.study import (
    COLOURS,
    Index,
    Study,
    along,
    busiest,
    is_specimen,
    studies_of,
)
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.widgets import LayerChoice, Step, button, number_box, tip


class ImageStep(Step):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(1, "Image")
        self._workspace = workspace
        self._layout: tuple[Any, ...] = ()
        self._colour_is_chosen = False
        self._file_size = 0.0
        self.image = LayerChoice(workspace.viewer, is_specimen, "The image to sharpen.")
        self.pixel_size = number_box(
            "The width of a pixel in the specimen. It is read from the layer or its file; type it "
            "in if it is unknown or wrong, and the scale bar follows.",
            0,
            1e6,
            0,
            suffix=" nm pixels",
            decimals=2,
            at_lowest="pixel size unknown",
        )
        self.colour = tip(QComboBox(), "Each colour is fitted on its own, with its own PSF.")
        self.colour.addItems(["Which channel?", *COLOURS])
        self.channel_axis = tip(
            QComboBox(), "If one of the sliders goes through channels, each keeps its own PSF."
        )
        self.planes = tip(QComboBox(), "Run the plane on show, or a range along one slider.")
        self.first = tip(QSpinBox(), "The first plane of the range, as the slider counts them.")
        self.last = tip(QSpinBox(), "The last plane of the range.")
        self._to = QLabel("to")
        for choice in (self.planes, self.channel_axis):
            choice.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
            choice.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        for box in (self.first, self.last):
            box.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
            box.setStyleSheet("min-width: 32px; max-width: 32px; padding: 1px 2px")
        self.all_channels = tip(
            QCheckBox("All channels"), "Run every channel of the image, each with its own PSF."
        )
        self.add(self.image, self.pixel_size)
        self.apply_button = button(
            "Give the layer this pixel size",
            "The size is from the file, but the layer and so the scale bar still count pixels.",
            lambda: self._on_pixel_size(self._file_size),
        )
        self.add(self.apply_button)
        self._channel_row = self.add(self.colour, self.channel_axis)
        self._plane_row = self.add(self.planes, self.first, self._to, self.last, self.all_channels)

        self.image.layer_changed.connect(self._on_image)
        self.pixel_size.valueChanged.connect(self._on_pixel_size)
        self.colour.currentIndexChanged.connect(self._on_colour)
        self.channel_axis.currentIndexChanged.connect(self._on_channel_axis)
        self.planes.currentIndexChanged.connect(self._on_planes)
        self.all_channels.toggled.connect(workspace.touch)
        workspace.changed.connect(self.refresh)
        self._on_image()

    @property
    def needs_colour(self) -> bool:
        study = self._workspace.study
        is_rgb = study is not None and study.colour is not None
        return is_rgb and not self.colour.currentIndex() and not self.all_channels.isChecked()

    def targets(self, region: Drawn) -> list[tuple[Study, Index]]:
        """The channels and planes on which a region is to be run."""
        workspace = self._workspace
        assert workspace.study is not None
        planes = [region.plane(workspace.plane)]
        if (axis := self.planes.currentData()) is not None:
            first, last = self.first.value(), self.last.value()
            if first > last:
                raise SupposeError(f"The planes go from {first} to {last}. Put the lower first.")
            planes = along(planes[0], axis, range(first, last + 1))
        if not self.all_channels.isChecked():
            return [(workspace.study, plane) for plane in planes]
        return [
            (study, each)
            for plane in planes
            for study in workspace.family
            for each in study.channels_of(plane)
        ]

    def refresh(self) -> None:
        study = self._workspace.study
        if study is not None:
            self._show_choice(study)
        size = (study and study.pixel_size_nm) or 0
        if abs(size - self.pixel_size.value()) > 0.005:
            self.pixel_size.blockSignals(True)
            self.pixel_size.setValue(size)
            self.pixel_size.blockSignals(False)
        self.pixel_size.setEnabled(study is not None)
        in_pixels = study is not None and nanometres_per(study.image.units[-1]) is None
        self._file_size = size if in_pixels else 0
        self.show_row(self.apply_button, self._file_size > 0)
        axes = "" if study is None else study.axes
        unlabelled = "Q" in axes and "C" not in axes
        several = len(self._workspace.family) > 1 or bool(study and study.channel_axis is not None)
        self.colour.setVisible(study is not None and study.colour is not None)
        self.channel_axis.setVisible(unlabelled)
        self.all_channels.setVisible(several)
        self.show_row(self._channel_row, unlabelled or not self.colour.isHidden())
        self._offer_axes(study)
        self.planes.setVisible(self.planes.count() > 1)
        self.show_row(self._plane_row, several or self.planes.count() > 1)

    def _show_choice(self, study: Study) -> None:
        """A click in the table can choose another channel."""
        if self.image.layer is not study.image:
            self.image.choose(study.image)
        if study.colour is not None and (self._colour_is_chosen or study.records):
            self.colour.blockSignals(True)
            self.colour.setCurrentIndex(study.colour + 1)
            self.colour.blockSignals(False)

    def _offer_axes(self, study: Study | None) -> None:
        names, shape = (study.axis_names, study.stack_shape) if study else ([], ())
        if (names, shape) == self._layout:
            return
        self._layout, labels = (names, shape), study.image.axis_labels if study else ()
        for box in (self.planes, self.channel_axis):
            box.blockSignals(True)
            box.clear()
        self.planes.addItem("The plane on show")
        self.channel_axis.addItem("One channel")
        for axis, (name, size) in enumerate(zip(names, shape, strict=True)):
            self.channel_axis.addItem(f"Channels along slider {labels[axis]}", axis)
            if size > 1 and name != "channel":
                self.planes.addItem(f"Range of {name}", axis)
        if study is not None and study.channel_axis is not None:
            self.channel_axis.setCurrentIndex(study.channel_axis + 1)
        for box in (self.planes, self.channel_axis):
            box.blockSignals(False)
        self._on_planes()

    def _on_image(self) -> None:
        self._colour_is_chosen = False
        self.colour.blockSignals(True)
        self.colour.setCurrentIndex(0)
        self.colour.blockSignals(False)
        if (study := self._workspace.study) is not None and study.image is self.image.layer:
            return
        studies = [] if self.image.layer is None else studies_of(self.image.layer)
        self._workspace.use(busiest(studies))

    def _on_colour(self, index: int) -> None:
        self._colour_is_chosen = index > 0
        self._workspace.use(studies_of(self.image.layer)[max(index - 1, 0)])

    def _on_pixel_size(self, size_nm: float) -> None:
        self._workspace.blockSignals(True)
        self._workspace.refresh()
        self._workspace.blockSignals(False)
        if size_nm > 0 and self._workspace.study is not None:
            self._workspace.calibrate(size_nm)
        else:
            self._workspace.touch()

    def _on_channel_axis(self) -> None:
        for study in self._workspace.family:
            study.channel_axis = self.channel_axis.currentData()
        self._workspace.touch()

    def _on_planes(self) -> None:
        axis, study = self.planes.currentData(), self._workspace.study
        for box in (self.first, self.last):
            box.setVisible(axis is not None)
            if axis is not None and study is not None:
                box.setRange(0, study.stack_shape[axis] - 1)
        self._to.setVisible(axis is not None)
        self.first.setValue(0)
        self.last.setValue(self.last.maximum())
        self._workspace.touch()
