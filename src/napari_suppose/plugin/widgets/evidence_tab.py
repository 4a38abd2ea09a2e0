"""The tab that answers "can I believe this?" for the result on show."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor

from napari_suppose.analysis import naming
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.controller.evidence import Check
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.plots import BLUE, ORANGE, Plot
from napari_suppose.plugin.qt.text import TextBox
from napari_suppose.plugin.qt.widgets import Column, Step, button, tip, toggle
from napari_suppose.plugin.widgets.objects_step import ObjectsStep
from napari_suppose.quality.profile import Trace
from napari_suppose.report import wording
from napari_suppose.report.wording import amount, peak_width

_MOST_PEAKS_LISTED = 8
_MEANINGS = {
    Check.RESIDUAL: "The image less the model, in units of the noise: red where the model has too "
    "little light, blue where too much. A good fit leaves pale, even grain.",
    Check.BACKGROUND: "The dark level and the smooth haze, which Remove haze leaves out.",
    Check.MODEL: "The result blurred by the PSF again. It should look like the image.",
    Check.AGREEMENT: "Where fits of copies of the image with independent noise agree. Yellow comes "
    "out the same every time; do not trust green or blue.",
}


class LineStep(Step):
    """The image, dashed, and the result along the user's line, in each channel."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(2, "Line profile")
        self._controller = controller
        self._shown: object = None
        self.draw = button(
            "Draw a line", "Then drag across a structure.", controller.evidence.draw_line
        )
        self.save = button("Save CSV…", "The profiles of all the channels.", self._ask_where)
        self.plot = tip(
            Plot(height=130), "Dashed is the image as it was taken, and solid the result."
        )
        self.plot.setFixedHeight(130)
        self.peaks = TextBox(lines=3)
        self.add(self.draw, self.save)
        self.add(self.plot)
        self.add(self.peaks)

    def refresh(self) -> None:
        evidence, image = self._controller.evidence, self._controller.image
        profiles = evidence.profiles
        self.save.setEnabled(bool(profiles))
        for part in (self.plot, self.peaks):
            self.show_row(part, evidence.line_layer in self._controller.viewer.layers)
        if profiles is self._shown:
            return
        self._shown, lines = profiles, []
        self.plot.clear()
        for channel, profile in profiles.items() if image else ():
            assert image is not None
            own = image.of_channel(channel).colour
            colour = QColor.fromRgbF(*own) if len(profiles) > 1 and np.ptp(own) > 0.2 else ORANGE
            name = naming.channel_name(image.document, channel) * (len(profiles) > 1)
            for title, trace, pen in (
                (
                    "as taken",
                    profile.original,
                    pg.mkPen(colour if name else BLUE, style=Qt.PenStyle.DashLine),
                ),
                ("result", profile.result, pg.mkPen(colour, width=2)),
            ):
                self.plot.plot(profile.distance, trace.values, pen=pen, connect="finite")
                lines.append(
                    f"{f'{name} {title}'.strip().capitalize()}: {_summary(trace, profile.unit)}"
                )
            self.plot.set_labels(f"Distance ({profile.unit})", "")
        self.peaks.say(
            "\n".join(lines) or evidence.line_problem or "Drag across a structure in the image."
        )

    def _ask_where(self) -> None:
        saving = self._controller.saving
        if answer := ask_where(
            self, "Save profile", saving.folder, f"{saving.stem} profile", [".csv"]
        ):
            self._controller.evidence.save_profiles(*answer)


class EvidenceTab(Column):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        evidence = controller.evidence
        self.objects, self.line = ObjectsStep(controller), LineStep(controller)
        self.measure = button(
            "Measure resolution",
            "Simulates pairs of lines with this region's brightness, background, noise and PSF, "
            "and finds the smallest gap at which at least 8 in 10 come out as two.",
            evidence.measure_resolution,
        )
        self.report = button(
            "Save report…",
            "One HTML file with the pictures, the evidence, every setting and a methods paragraph.",
            self._ask_where,
        )
        self.checks = {
            check: toggle(
                check.value,
                f"{meaning} Press again to hide it.",
                partial(evidence.toggle_check, check),
            )
            for check, meaning in _MEANINGS.items()
        }
        self.resolution, self.meaning = TextBox(lines=3), TextBox(lines=3)
        third, fourth = Step(3, "Resolution"), Step(4, "Check the fit")
        third.add(self.measure, self.report)
        third.add(self.resolution)
        fourth.add(*self.checks.values())
        fourth.add(self.meaning)
        self.stack(self.objects, self.line, third, fourth, stretch=self.objects)
        self._controller, self._of_result = controller, (self.line, third, fourth)

    def refresh(self) -> None:
        session, evidence = self._controller.session, self._controller.evidence
        document, result = session.document, session.result
        self.objects.refresh()
        self.line.refresh()
        for step in self._of_result:
            step.setEnabled(result is not None)
        for check, choice in self.checks.items():
            choice.setChecked(check is evidence.check)
        self.meaning.say(_MEANINGS[evidence.check] if evidence.check else "")
        texts = []
        if document is not None and result is not None:
            size = document.image.pixel_size_nm
            if measured := evidence.measured(result):
                gap = wording.resolution_sentence(measured.resolution, size, result.psf.z_step_nm)
                texts.append(gap + " (at the automatic Detail)" * bool(result.detail_step))
                texts += [wording.bound_sentence(measured.bound, size)] if measured.bound else []
            texts += [wording.sharpness_sentence(result, size)] if result.n_sources else []
        self.resolution.say("\n".join(texts))

    def _ask_where(self) -> None:
        saving = self._controller.saving
        if answer := ask_where(
            self, "Save report", saving.folder, f"{saving.stem} report", [".html"]
        ):
            self._controller.evidence.save_report(*answer)


def _summary(trace: Trace, unit: str) -> str:
    """Return a text such as "2 peaks, 144 nm apart. FWHM under 110, 152 nm"."""
    count = len(trace.peaks)
    if count == 0:
        return "no peak"
    if count > _MOST_PEAKS_LISTED:
        return f"{count} peaks; the report lists them, or draw a shorter line"
    widths = _listed((peak_width(peak, unit) for peak in trace.peaks), unit)
    if count == 1:
        return f"one peak, FWHM {widths}"
    gaps = _listed((amount(gap, unit) for gap in trace.gaps), unit)
    return f"{count} peaks, {gaps} apart. FWHM {widths}"


def _listed(lengths: Iterable[str], unit: str) -> str:
    """Join lengths, with the unit after the last number only."""
    text = ", ".join(lengths)
    return text.replace(f" {unit}", "", max(text.count(unit) - 1, 0))
