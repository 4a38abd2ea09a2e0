"""The dock's controls and their layout. What they do is in dock.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from napari.layers import Points
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QHBoxLayout,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.psf_dock import marks
from napari_suppose.plugin.psf_dock.methods import BEADS, METHODS, OPTICS, TYPED, Method
from napari_suppose.plugin.psf_dock.optics_form import OpticsForm
from napari_suppose.plugin.psf_dock.pixels import is_stack
from napari_suppose.plugin.psf_dock.views import BeadTable, PSFPlots, WidthMap
from napari_suppose.plugin.qt.layer_choice import LayerChoice
from napari_suppose.plugin.qt.manual import ManualLink
from napari_suppose.plugin.qt.text import Message
from napari_suppose.plugin.qt.widgets import Column, Folded, Step, number_box, tip
from napari_suppose.psf.field import NOTABLE
from napari_suppose.psf.measured import Bead, Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.psf.summary import (
    describe_beads,
    describe_parameters,
    describe_width,
    width_map,
)

_FIGURES = (
    "FWHM is the full width at half maximum. The error is how far a real bead's image is from "
    "the PSF: under 10% is good, and the smaller it is, the further an image can be sharpened."
)


def _nanometres(tooltip: str, at_zero: str, decimals: int) -> Any:
    return number_box(tooltip, 0, 100_000, 0, suffix=" nm", decimals=decimals, at_lowest=at_zero)


class PSFControls(QWidget):
    """Three numbered steps, and a line below them that says what to do next."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.next_button = tip(
            QPushButton("Next: Deconvolve"), "Open the dock that sharpens images with this PSF."
        )
        self._method_rows: dict[QWidget, Method] = {}
        steps = self._source_step(viewer), self._details_step(viewer), self._result_step()
        self._source, self._details, self._result = steps
        self.message = Message()
        self.progress = QProgressBar()
        self.progress.setRange(0, 0)
        self.progress.setFixedHeight(6)
        self.progress.setTextVisible(False)
        self.progress.hide()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        self._column = Column(*steps, snug=True)
        layout.addWidget(self._column, 1)
        layout.addWidget(self.progress)
        layout.addWidget(self.message)
        bottom = QHBoxLayout()
        bottom.addWidget(self.next_button, 1)
        bottom.addWidget(ManualLink("psf"), 0, Qt.AlignmentFlag.AlignRight)
        layout.addLayout(bottom)
        layout.addStretch()

    @property
    def chosen_method(self) -> Method:
        return METHODS[self.method.currentIndex()]

    @property
    def ndim(self) -> int:
        """That of the PSF that is asked for."""
        return 3 if self._offers_3d and self.in_3d.isChecked() else 2

    @property
    def _offers_3d(self) -> bool:
        method = self.chosen_method
        return method.in_3d and (not method.needs_image or is_stack(self.image.layer))

    def choose_method(self, method: Method) -> None:
        self.method.setCurrentIndex(METHODS.index(method))

    def arrange(self, n_marked: int) -> None:
        """Show the controls that apply. `n_marked` images have their beads marked."""
        method, image = self.chosen_method, self.image.layer
        self._details.heading.setText(f"2. {method.second_step}")
        self.fit_button.setText(method.action)
        for field, owner in self._method_rows.items():
            self._details.show_row(field, owner is method)
        self._details.show_row(self.pool, method is BEADS and self.image.count() > 1)
        self.pool.setEnabled(n_marked > 1)
        self.pool.setText(
            f"Pool the beads of all {n_marked} marked images"
            if n_marked > 1
            else "Pool images (find the beads of each first)"
        )
        self._source.show_row(self.colour, method.needs_image and image is not None and image.rgb)
        self._source.show_row(self.in_3d, self._offers_3d)
        self._source.show_row(self.z_step, self.ndim == 3)

    def show_result(
        self,
        psf: PSF | None,
        calibration: Calibration | None = None,
        beads: Sequence[Bead] = (),
        pixel_size_nm: float | None = None,
    ) -> None:
        """Fill in the last step, and hide the parts of it that there is nothing to show in."""
        parts = (self.summary, self.plots, self.save_button, self.rescale_section, self.next_button)
        for part in parts:
            part.setVisible(psf is not None)
        self.beads_section.setVisible(bool(beads))
        self.bead_table.show_beads(beads, pixel_size_nm)
        widths = psf and width_map(psf, calibration)
        notable = calibration and calibration.variation and calibration.variation.span > NOTABLE
        offered = bool(notable or (calibration and self.varying.isChecked()))
        self.varying.setVisible(offered)
        self.width_map.setVisible(bool(psf and widths and (offered or psf.varies)))
        if psf is None:
            return
        self._column.reveal(self._result)
        if widths:
            self.width_map.show_widths(widths, psf)
        if calibration is None:
            self.plots.show_psf(psf)
            self.summary.say(f"{describe_width(psf)}.\nIt was {psf.origin}.")
        else:
            self.plots.show_calibration(calibration)
            self.summary.say(
                f"{describe_width(psf)}. Error {psf.error:.1%}.\n{describe_beads(calibration)}\n"
                + describe_parameters(psf)
            )
        if warnings := (calibration or psf).warnings:
            self.message.warn(" ".join(warnings))
        else:
            self.message.say("The PSF is ready, as a layer. Save it, or press Next.")

    def _source_step(self, viewer: Any) -> Step:
        self.method = tip(
            QComboBox(),
            "Beads give the best PSF. Without them, calculate it from the optics, or estimate it "
            "from the image itself.",
        )
        self.method.addItems([method.label for method in METHODS])
        self.method.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.image = LayerChoice(
            viewer, is_input, "The image to measure on, and to take the pixel size from."
        )
        self.image.setPlaceholderText("none is open")
        self.colour = tip(QComboBox(), "Each colour has its own PSF. Which one do you need?")
        self.colour.addItems(["Red", "Green", "Blue"])
        self.colour.setPlaceholderText("Choose one")
        self.colour.setCurrentIndex(-1)
        self.pixel_size = _nanometres(
            "The size of one pixel in the specimen: the camera's pixel over the magnification. "
            "It is taken from the image if that knows it, and typing it in calibrates the image.",
            "unknown",
            decimals=2,
        )
        self.in_3d = tip(
            QCheckBox("3-D, for z-stacks"),
            "A 3-D PSF serves single planes too. Without this, a stack's sharpest plane is used.",
        )
        self.z_step = _nanometres("The distance from one plane to the next.", "unknown", decimals=1)
        step = Step(1, "Choose where the PSF comes from")
        step.add(self.method, label="Source")
        step.add(self.image, label="Image")
        step.add(self.colour, label="Colour")
        step.add(self.pixel_size, label="Pixel size")
        step.add(self.in_3d)
        step.add(self.z_step, label="Z step")
        return step

    def _details_step(self, viewer: Any) -> Step:
        self.find_button = tip(
            QPushButton("Find beads"),
            "Put a ring on each bright spot.",
        )
        self.pick_button = tip(QPushButton("Pick by hand"), "Then click each bead in the image.")
        self.picks = LayerChoice(
            viewer,
            lambda layer: is_input(layer, Points) or marks.is_marks(layer),
            "The beads that are fitted: the rings, or the points of any Points layer.",
        )
        self.picks.setPlaceholderText("none yet")
        self.bead_diameter = _nanometres(
            "If given, the blur of the beads' own size is taken out of the PSF. It matters once "
            "they are over half as wide as their image.",
            "not given",
            decimals=0,
        )
        self.bead_diameter.setSingleStep(10)
        self.pool = tip(
            QCheckBox(), "They must be of one colour, and taken with the same settings."
        )
        self.optics = OpticsForm()
        self.fwhm = number_box(
            "The full width at half maximum of a point's image.", 0, 100_000, 4, decimals=2
        )
        self.fwhm_unit = tip(QComboBox(), "The unit of the width.")
        self.fwhm_unit.addItems(["px", "nm"])
        step = Step(2, "")
        self._method_rows = {
            step.add(self.find_button, self.pick_button): BEADS,
            step.add(self.picks, label="Picks"): BEADS,
            step.add(self.bead_diameter, label="Bead diameter"): BEADS,
            step.add(self.pool): BEADS,
            step.add(self.optics): OPTICS,
            step.add(self.fwhm, self.fwhm_unit, label="FWHM"): TYPED,
            **{step.add(Message(method.note)): method for method in METHODS if method.note},
        }
        return step

    def _result_step(self) -> Step:
        self.fit_button = tip(QPushButton(), "Make the PSF, as a layer that Deconvolve offers.")
        self.save_button = tip(
            QPushButton("Save PSF…"),
            "Keep it as a JSON file, which opens in napari again, or as a TIFF for other programs.",
        )
        self.summary, self.plots, self.bead_table = Message(), PSFPlots(), BeadTable()
        self.width_map = WidthMap()
        self.varying = tip(
            QCheckBox("Let the PSF vary over the field"),
            "Each part of an image then gets the PSF of the beads there. The images must show "
            "the same part of the camera as the beads do.",
        )
        tip(self.summary, _FIGURES)
        self.beads_section = Folded(
            "Each bead", "Which beads were kept, and why the others were not."
        )
        self.beads_section.add(self.bead_table)
        self.new_pixel_size = _nanometres("The pixel size of the other images.", "pixel size", 2)
        self.rescale_button = tip(
            QPushButton("Rescale"),
            "Make a copy of the PSF for these pixels. Deconvolve does this by itself when it "
            "knows both pixel sizes.",
        )
        self.rescale_section = Folded("For another pixel size", "Make a rescaled copy.")
        self.rescale_section.add(self.new_pixel_size, self.rescale_button)
        step = Step(3, "Make the PSF")
        step.add(self.fit_button, self.save_button)
        for part in (self.summary, self.varying, self.width_map, self.plots):
            step.add(part)
        step.add(self.beads_section)
        step.add(self.rescale_section)
        self.show_result(None)
        return step
