"""The controls that set up a fit: the files, the range and the response."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QComboBox, QFileDialog, QHBoxLayout, QLineEdit, QWidget

from napari_suppose.analysis import naming
from napari_suppose.fit.settings import Method
from napari_suppose.plugin.qt.text import Message
from napari_suppose.plugin.qt.widgets import Folded, Step, button, number_box, tip
from napari_suppose.plugin.spectrum_dock.inputs import ReadOptions, Role
from napari_suppose.samples.spectra import SPECTRUM_SAMPLES
from napari_suppose.spectra.reading.columns import UNITS
from napari_suppose.spectra.reading.spectrum import Spectrum

_FILTER = "Spectra (*.txt *.csv *.tsv *.dat *.asc *.trt *.ttt *.prn *.xy);;All files (*)"
_AUTOMATIC = "automatic"

METHODS: dict[str, Method] = {title: method for method, title in naming.METHODS.items()}


class FileRow(QWidget):
    """The files in one role: their names, a button to choose them and one to do without."""

    chosen = Signal(str, list)
    """The role, and the paths: none to clear it."""

    def __init__(self, role: Role, without: str, tooltip: str) -> None:
        super().__init__()
        self.role = role
        tip(self, tooltip)
        self.names = QLineEdit()
        self.names.setReadOnly(True)
        self.names.setPlaceholderText(without)
        self.open = button("Open…", tooltip, self._ask)
        self.remove = button("✕", f"Do without the {role}.", self._clear)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for widget in (self.names, self.open, self.remove):
            layout.addWidget(widget)
        self.show_spectra(())

    def show_spectra(self, spectra: Sequence[Spectrum]) -> None:
        count = f"{len(spectra)} files: " if len(spectra) > 1 else ""
        self.names.setText(count + ", ".join(spectrum.name for spectrum in spectra))
        self.names.setCursorPosition(0)
        self.remove.setVisible(bool(spectra) and self.role != "spectrum")

    def _ask(self) -> None:
        title = f"Open the {self.role}"
        if self.role == "lamp":
            names = [QFileDialog.getOpenFileName(self, title, "", _FILTER)[0]]
        else:
            names = QFileDialog.getOpenFileNames(self, title, "", _FILTER)[0]
        if any(names):
            self.chosen.emit(self.role, [Path(name) for name in names])

    def _clear(self) -> None:
        self.chosen.emit(self.role, [])


def _text_box(placeholder: str, tooltip: str) -> QLineEdit:
    box = tip(QLineEdit(), tooltip)
    box.setPlaceholderText(placeholder)
    return box


def choice(tooltip: str, *items: str) -> QComboBox:
    box = tip(QComboBox(), tooltip)
    box.addItems(items)
    return box


class FilesStep(Step):
    def __init__(self) -> None:
        super().__init__(1, "Open a spectrum")
        self.spectrum = FileRow(
            "spectrum",
            "none yet",
            "A spectrometer's text export. Choose several repeated exposures to average them and "
            "to measure their noise.",
        )
        self.samples = choice("The paper's two cases, simulated.", "or a sample")
        self.samples.addItems([name.capitalize() for name in SPECTRUM_SAMPLES])
        self.dark = FileRow("dark", "optional", "An exposure with no light, to subtract.")
        self.lamp = FileRow(
            "lamp",
            "optional",
            "A lamp with a smooth spectrum, to divide by. It evens out the detector's sensitivity.",
        )
        self.add(self.spectrum, self.samples)
        self.add(self.dark, label="Dark")
        self.add(self.lamp, label="Lamp")


class RangeStep(Step):
    def __init__(self) -> None:
        super().__init__(2, "Drag the range over the lines (nm)")
        self.low = number_box("Where the range starts.", -1e6, 1e6, 0, decimals=2)
        self.high = number_box("Where the range ends.", -1e6, 1e6, 0, decimals=2)
        self.zoom = choice("What the plot shows.", "Whole", "Range")
        self.add(self.low, self.high, self.zoom)

    def show_range(self, low: float, high: float) -> None:
        for box, value in ((self.low, low), (self.high, high)):
            with QSignalBlocker(box):
                box.setValue(value)


class ResponseStep(Step):
    def __init__(self) -> None:
        super().__init__(3, "Measure the shape of a single line")
        self.reference = FileRow(
            "reference",
            "the spectrum's own lines",
            "A lamp with lines that stand alone, such as mercury or neon, through the same "
            "spectrometer. The lines nearest to the range show what a single line looks like.",
        )
        self.summary = Message()
        self.summary.hide()
        self.add(self.reference, label="Reference")
        self.add(self.summary)


class MoreSettings(Folded):
    reading_changed = Signal()

    def __init__(self) -> None:
        super().__init__("Calibration and more", "Known wavelengths, and how a file is read.")
        self.known = _text_box(
            "such as 435.83 546.07",
            "True wavelengths of reference lines, in nm, to calibrate the axis. If the axis is "
            "far off, or in pixels, write each as seen=true.",
        )
        self.lines = _text_box(
            "the nearest that stand alone",
            "Measure the response on the reference lines at these wavelengths, in nm.",
        )
        self.fwhm = number_box(
            "The width of a single line at half its height, if there is none to measure.",
            0,
            1000,
            0,
            suffix=" nm",
            decimals=3,
            step=0.1,
            at_lowest="measured",
        )
        self.background = choice("What lies under the lines.", "auto", "none", "constant", "smooth")
        self.method = choice("The genetic algorithm is the published one.", *METHODS)
        self.add(self.known, label="Known lines")
        self.add(self.lines, label="Single lines")
        self.add(self.fwhm, label="Line width")
        self.add(self.background, label="Background")
        self.add(self.method, label="Method")
        place = "its heading, or its place from 1. Needed only if a file is ambiguous."
        self.columns = {
            "column": _text_box(_AUTOMATIC, f"The signal's column: {place}"),
            "wavelength_column": _text_box(_AUTOMATIC, f"The wavelength's column: {place}"),
        }
        self.marks = {
            "unit": choice("The unit of the file's axis.", _AUTOMATIC, *UNITS),
            "decimal": choice("The file's decimal mark.", _AUTOMATIC, ".", ","),
            "separator": choice("What stands between columns.", _AUTOMATIC, "tab", "space", *",;|"),
        }
        for name, box in self.columns.items():
            self.add(box, label=name.replace("_", " ").capitalize())
            box.editingFinished.connect(self.reading_changed)
        for name, combo in self.marks.items():
            self.add(combo, label=name.capitalize())
            combo.activated.connect(self.reading_changed)

    @property
    def read_options(self) -> ReadOptions:
        typed = {name: box.text().strip() or None for name, box in self.columns.items()}
        return typed | {
            name: box.currentText() if box.currentIndex() else None
            for name, box in self.marks.items()
        }
