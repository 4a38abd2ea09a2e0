"""The Spectrum dock: gathers the settings, runs the library in the worker, shows the lines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import cast

from qtpy.QtCore import QSize
from qtpy.QtWidgets import QProgressBar, QSpinBox, QTabWidget, QVBoxLayout, QWidget

from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Progress
from napari_suppose.fit.settings import Background
from napari_suppose.plugin.qt.docks import become_tab, end_with_dock
from napari_suppose.plugin.qt.manual import ManualLink
from napari_suppose.plugin.qt.text import Message
from napari_suppose.plugin.qt.widgets import DOCK_WIDTH, Column, Step, button, tip
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner, load_kernels
from napari_suppose.plugin.spectrum_dock.inputs import Inputs, ReadOptions, Role, first_range
from napari_suppose.plugin.spectrum_dock.plot import SpectrumPlot
from napari_suppose.plugin.spectrum_dock.results import LinesPage
from napari_suppose.plugin.spectrum_dock.steps import (
    METHODS,
    FilesStep,
    MoreSettings,
    RangeStep,
    ResponseStep,
)
from napari_suppose.samples.spectra import SPECTRUM_SAMPLES
from napari_suppose.spectra.analysis import Resolved, Setup, calibrated, prepare, resolve
from napari_suppose.spectra.exports import save_resolved
from napari_suppose.spectra.reading.spectrum import Spectrum
from napari_suppose.spectra.wavelength import parse_lines, parse_wavelengths, require_scale


class SpectrumDock(QWidget):
    """It needs nothing of the viewer: spectra are files and plots, not layers."""

    def __init__(self) -> None:
        super().__init__()
        self.inputs = Inputs()
        self.resolved: Resolved | None = None
        self._estimated: tuple[Setup, Estimate] | None = None
        self._last_opened: tuple[Role, Sequence[Path], ReadOptions] | None = None
        self._known = ""
        self.runner = JobRunner(self)
        self._build()
        self._connect()
        self._refresh()
        become_tab(self)
        end_with_dock(self)
        load_kernels()

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 640)

    def open_files(self, role: Role, paths: Sequence[Path]) -> None:
        """Read these files as the spectrum, the dark, the lamp or the reference."""
        options = self.more.read_options
        self._last_opened = role, paths, options
        known = "" if role == "spectrum" and self.inputs.simulated else self._known
        self._load(partial(self.inputs.opened, role, paths, options), known)

    def open_sample(self, name: str) -> None:
        sample = SPECTRUM_SAMPLES[name]()
        self._last_opened = None
        self.more.lines.clear()
        self.more.fwhm.setValue(0)
        self._load(partial(Inputs.of_sample, sample), "", sample.range_nm)

    def estimate(self) -> None:
        set_up, background = self._settings(), self._background

        def work(_job: JobHandle) -> tuple[Setup, Estimate]:
            setup = set_up()
            return setup, setup.estimate(background)

        if self.runner.start(work, self._show_estimate):
            self.message.say("Estimating N…")

    def run(self) -> None:
        set_up, background = self._settings(), self._background
        n_sources, method = self.n_sources.value() or None, METHODS[self.more.method.currentText()]

        def work(job: JobHandle) -> Resolved:
            return resolve(
                set_up(),
                n_sources,
                method=method,
                background=background,
                progress=job.report,
                cancel=job.cancel,
            )

        if self.runner.start(work, self._show_lines, self._show_progress):
            self.message.say("Resolving the lines…")

    def export(self) -> None:
        if (resolved := self.resolved) is None:
            return
        if (answer := self.lines.ask_where(resolved.setup.spectrum.name)) is not None:
            outputs, overwrite = answer
            self.runner.start(
                lambda _job: save_resolved(resolved, outputs, overwrite=overwrite),
                lambda _: self.message.say(f"Saved {outputs.lines}, its histogram and its plot."),
            )

    def _build(self) -> None:
        self.plot = SpectrumPlot()
        self.files, self.range, self.response = FilesStep(), RangeStep(), ResponseStep()
        self.more, self.lines = MoreSettings(), LinesPage()
        self._file_rows = (
            self.files.spectrum,
            self.files.dark,
            self.files.lamp,
            self.response.reference,
        )
        self._set_up_page = Column(self.files, self.range, self.response, self.more)
        self.tabs = QTabWidget()
        self.tabs.addTab(self._set_up_page, "Set up")
        self.tabs.addTab(Column(self.lines), "Lines")
        self.tabs.setCornerWidget(ManualLink("spectra"))
        self.n_sources = tip(
            QSpinBox(),
            "N is the number of equally bright points that the light is shared among, not the "
            "number of lines. Raise it to reach fainter lines.",
        )
        self.n_sources.setRange(0, MAX_SOURCES)
        self.n_sources.setSpecialValueText("automatic")
        self.estimate_button = button(
            "Estimate N", "Fill in N, and show what changing it costs.", self.estimate
        )
        self.run_button = button("Run", "Resolve the lines in the range.", self.run)
        self.stop_button = button("Stop", "Stop, and keep the best so far.", self.runner.stop)
        self.cost, self.progress = Message(), QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(6)
        self.message = Message("Open a spectrum, or try a sample.")
        last = Step(4, "Resolve the lines")
        last.add(self.cost)
        last.add(self.progress)
        last.add(self.n_sources, self.estimate_button, self.run_button, self.stop_button, label="N")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 4)
        layout.setSpacing(4)
        layout.addWidget(self.plot, 2)
        layout.addWidget(self.tabs, 3)
        layout.addWidget(last)
        layout.addWidget(self.message)

    def _connect(self) -> None:
        for file_row in self._file_rows:
            file_row.chosen.connect(self.open_files)
        self.files.samples.activated.connect(self._on_sample)
        self.plot.range_moved.connect(self._on_range_dragged)
        for box in (self.range.low, self.range.high):
            box.valueChanged.connect(self._on_range_typed)
        self.range.zoom.activated.connect(self._zoom)
        self.more.known.editingFinished.connect(self._on_known_lines)
        self.more.reading_changed.connect(self._read_again)
        for changed in (
            self.more.lines.textChanged,
            self.more.fwhm.valueChanged,
            self.more.background.activated,
        ):
            changed.connect(self._forget_estimate)
        self.n_sources.valueChanged.connect(self._show_cost)
        self.lines.export.clicked.connect(self.export)
        self.runner.busy_changed.connect(self._refresh)
        self.runner.failed.connect(self.message.fail)

    @property
    def _background(self) -> Background:
        return cast(Background, self.more.background.currentText())

    def _settings(self) -> Callable[[], Setup]:
        """Return the controls' present values as work for a thread, which touches no widget."""
        inputs, range_nm, fwhm = self.inputs, self.plot.range_nm, self.more.fwhm.value()
        lines, known = self.more.lines.text(), self._known

        def set_up() -> Setup:
            require_scale(inputs.unit, parse_lines(known))
            return prepare(
                inputs.measurement,
                range_nm,
                references=inputs["reference"],
                lines_nm=parse_wavelengths(lines),
                known_nm=parse_lines(known),
                fwhm_nm=fwhm or None,
            )

        return set_up

    def _load(
        self, read: Callable[[], Inputs], known: str, range_nm: tuple[float, float] | None = None
    ) -> None:
        """Read and correct in the worker. If any of it fails, the dock stays as it was."""

        def work(_job: JobHandle) -> tuple[Inputs, Spectrum, str]:
            inputs = read()
            spectrum = inputs.measurement.spectrum
            spectrum, _, axis = calibrated(spectrum, inputs["reference"], parse_lines(known))
            return inputs, spectrum, axis.summary if axis else ""

        self.runner.start(work, lambda loaded: self._show_spectrum(*loaded, known, range_nm))

    def _show_spectrum(
        self,
        inputs: Inputs,
        spectrum: Spectrum,
        calibration: str,
        known: str,
        range_nm: tuple[float, float] | None,
    ) -> None:
        low, high = self.plot.range_nm
        axis = spectrum.wavelength_nm
        still_fits = bool(self.inputs["spectrum"]) and axis[0] <= low < high <= axis[-1]
        keep = still_fits and inputs.simulated == self.inputs.simulated
        if inputs["spectrum"] is not self.inputs["spectrum"]:
            self.n_sources.setValue(0)
        self.inputs, self.resolved, self._known = inputs, None, known
        self.more.known.setText(known)
        for file_row in self._file_rows:
            file_row.show_spectra(inputs[file_row.role])
        self.plot.show_fit(None)
        self.lines.show_lines(None)
        self.response.summary.hide()
        self.plot.show_spectrum(
            spectrum, range_nm or ((low, high) if keep else first_range(spectrum))
        )
        if range_nm or not keep:
            self.range.zoom.setCurrentText("Range" if range_nm else "Whole")
            self._zoom()
        advice = "Press Run." if range_nm else "Drag the range over the lines, then press Run."
        self.message.say(" ".join(filter(None, (*spectrum.notes, calibration, advice))))
        self._refresh()

    def _show_estimate(self, estimated: tuple[Setup, Estimate]) -> None:
        self._estimated = setup, estimate = estimated
        self._show_response(setup)
        self.n_sources.setValue(estimate.n_for(METHODS[self.more.method.currentText()]))
        self._show_cost()
        self.message.say("Press Run, or first raise N to reach fainter lines.")

    def _show_lines(self, resolved: Resolved) -> None:
        self.resolved = resolved
        self._estimated = (resolved.setup, resolved.estimate) if resolved.estimate else None
        self._show_response(resolved.setup)
        self._show_cost()
        self.plot.show_fit(resolved)
        self.lines.show_lines(resolved)
        self.range.zoom.setCurrentText("Range")
        self._zoom()
        self.tabs.setCurrentIndex(1)
        self.message.say(resolved.summary)

    def _show_response(self, setup: Setup) -> None:
        response, summary = setup.response, self.response.summary
        beads = response.calibration.beads if response.calibration else ()
        verdicts = [
            f"{nm:.1f} nm {b.reason or 'kept'}"
            for nm, b in zip(response.lines_nm, beads, strict=True)
        ]
        tip(summary, "; ".join(verdicts)).say(setup.summary)
        summary.show()

    def _show_cost(self) -> None:
        self.cost.setVisible(self._estimated is not None)
        if self._estimated is not None:
            setup, estimate = self._estimated
            self.cost.say(setup.cost(estimate, self.n_sources.value() or estimate.n_suggested))

    def _show_progress(self, progress: Progress) -> None:
        self.progress.setRange(0, 100)
        self.progress.setValue(round(100 * progress.fraction))

    def _forget_estimate(self) -> None:
        self._estimated = None
        self._show_cost()

    def _refresh(self) -> None:
        busy, loaded = self.runner.busy, bool(self.inputs["spectrum"])
        self._set_up_page.setEnabled(not busy)
        for widget in (*self._file_rows[1:], self.range, self.more.known):
            widget.setEnabled(loaded)
        for control in (self.n_sources, self.estimate_button, self.run_button):
            control.setEnabled(loaded and not busy)
        self.plot.region.setMovable(not busy)
        self.lines.setEnabled(not busy)
        self.stop_button.setEnabled(busy)
        self.progress.setRange(0, 0)
        self.progress.setVisible(busy)
        self._show_cost()

    def _on_sample(self, index: int) -> None:
        self.files.samples.setCurrentIndex(0)
        if index:
            self.open_sample(list(SPECTRUM_SAMPLES)[index - 1])

    def _on_range_dragged(self, low: float, high: float) -> None:
        self.range.show_range(low, high)
        self._forget_estimate()

    def _on_range_typed(self) -> None:
        low, high = self.range.low.value(), self.range.high.value()
        if low >= high:
            # Typed past the other end: take that along, as the user is about to type it next.
            start, stop = self.plot.range_nm
            if abs(low - start) > abs(high - stop):
                high = low + stop - start
            else:
                low = high - (stop - start)
        self.plot.region.setRegion((low, high))
        self.range.show_range(*self.plot.range_nm)
        self._zoom()

    def _zoom(self) -> None:
        if self.range.zoom.currentText() == "Range":
            self.plot.zoom_to_range()
        else:
            self.plot.zoom_out()

    def _on_known_lines(self) -> None:
        inputs, known = self.inputs, self.more.known.text()
        if known != self._known:
            self._load(lambda: inputs, known)

    def _read_again(self) -> None:
        if self._last_opened is not None and self._last_opened[2] != self.more.read_options:
            self.open_files(*self._last_opened[:2])
