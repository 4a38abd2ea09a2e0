"""The panel that answers "can I believe this?" for the chosen result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from qtpy.QtWidgets import QProgressBar, QWidget

from napari_suppose.fit.published.optimal_n import Estimate, bound_of
from napari_suppose.fit.result import Result, State
from napari_suppose.io.atomic import write_text
from napari_suppose.plugin.deconvolve_dock.evidence import overlays
from napari_suppose.plugin.deconvolve_dock.evidence.checks import AGREEMENT, Checks
from napari_suppose.plugin.deconvolve_dock.evidence.line import LineView
from napari_suppose.plugin.deconvolve_dock.evidence.objects import ObjectsStep
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Subject
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.widgets import Column, Message, Note, Step, button, fill, listed, row
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner
from napari_suppose.quality.agreement import agreement_map
from napari_suppose.quality.resolution import Resolution, resolution_of
from napari_suppose.render import Picture
from napari_suppose.report import wording

T = TypeVar("T")
_SUFFIXES = (".html", ".htm")
_Measured = tuple[Resolution, Estimate | None]


class EvidencePanel(QWidget):
    """The verdict, objects, a line profile, the resolution, layers to check by, and the report."""

    def __init__(self, viewer: Any, current: Callable[[], Subject | None]) -> None:
        super().__init__()
        self._current = current
        self._result: Result | None = None
        self._measured: WeakKeyDictionary[State, _Measured] = WeakKeyDictionary()
        self._agreements: WeakKeyDictionary[State, Picture] = WeakKeyDictionary()
        self._awaited: State | None = None
        self.runner = JobRunner(self)
        self.checks, self.line = Checks(viewer, current), LineView(viewer, current)
        self.objects = ObjectsStep(viewer, current)
        self._build()
        for runner in (self.runner, self.checks.runner):
            runner.failed.connect(self.message.fail)
        self.checks.agreement_asked.connect(self._show_agreement)
        self.line.draw_button.clicked.connect(self.checks.hide_layer)
        self.runner.busy_changed.connect(self._enable)
        self.refresh()

    def _build(self) -> None:
        self.verdict, self.message = Message(), Note()
        self.resolution, self.bound, self.finest = Note(), Note(), Note()
        font = self.resolution.font()
        font.setBold(True)
        self.resolution.setFont(font)
        self.measure_button = button(
            "Measure resolution",
            "Simulates pairs of lines with this region's brightness, background, noise and PSF, "
            "and finds the smallest gap at which at least 8 in 10 come out as two.",
            self.measure,
        )
        self.report_button = button(
            "Save report…",
            "One HTML file with the pictures, the evidence, every setting and a methods paragraph.",
            self._ask_where,
        )
        self.progress = QProgressBar()
        self.stop_button = button("Stop", "Give this up.", self._stop)
        self._running = row(self.progress, self.stop_button)

        resolution = Step(3, "Resolution")
        for widget in (self.finest, self.measure_button, self.resolution, self.bound):
            resolution.add(widget)
        steps = (self.objects, self.line, resolution, self.checks)
        fill(self, Column(self.verdict, *steps, self.report_button), self._running, self.message)

    def refresh(self) -> None:
        """Follow the dock: another result is chosen, or its Detail or pixel size has changed."""
        subject = self._current()
        before, self._result = self._result, None if subject is None else subject.result
        if _shown(before) is not _shown(self._result):
            self._drop_stale(same_fit=_automatic(before) is _automatic(self._result))
        if subject is None:
            self.verdict.say("Run a region first. The evidence on its result appears here.")
        elif subject.result.warnings:
            self.verdict.warn(f"{subject.title}:\n{listed(subject.result.warnings)}")
        else:
            self.verdict.say(f"{subject.title}: {wording.SOUND}")
        self._show_resolution()
        self.line.refresh()
        self.objects.refresh()
        self._enable()

    def shut_down(self) -> None:
        """Give up all work: the dock is closing."""
        self.runner.abandon()
        self.checks.runner.abandon()
        self.objects.runner.abandon()
        self.line.shut_down()

    def measure(self) -> None:
        if (subject := self._current()) is None:
            return
        result = subject.result

        def done(measured: _Measured | None) -> None:
            self._keep(result, measured)
            self.message.say("")

        doing = "Simulating pairs of lines…"
        self._start(doing, partial(_measure, result), done, _automatic(result))

    def _show_agreement(self) -> None:
        if (subject := self._current()) is None:
            return
        result, plane = subject.result, subject.plane

        def done(picture: Picture | None) -> None:
            if picture is not None:
                self._agreements[result.state] = picture
                self.checks.lay(AGREEMENT, overlays.agreement(picture))
                self.message.say("")

        if result.state in self._agreements:
            done(self._agreements[result.state])
            return
        self._start(
            "Fitting copies of the image with independent noise…",
            lambda job: agreement_map(result, plane, job.report, job.cancel),
            done,
            result.state,
        )

    def save_report(self, path: Path, *, overwrite: bool = False) -> None:
        """Write the report, measuring the resolution first if that has not been done."""
        if (subject := self._current()) is None:
            return
        result = subject.result
        known = self._measured.get(result.states[result.automatic_detail])
        parts: dict[str, Any] = {
            "name": subject.name,
            "source_name": subject.source_name,
            "pixel_size_nm": subject.pixel_size_nm,
            "channel": subject.channel,
            "plane": subject.place,
            "haze": subject.haze,
            "agreement": self._agreements.get(result.state),
            "profile": self.line.profile,
        }

        def work(job: JobHandle) -> _Measured | None:
            from napari_suppose.report.page import report_html  # matplotlib is slow to import

            if (measured := known or _measure(result, job)) is not None:
                text = report_html(result, resolution=measured[0], **parts)
                if not job.cancel.is_set():
                    write_text(path, text, overwrite=overwrite)
            return measured

        def done(measured: _Measured | None) -> None:
            self._keep(result, measured)
            self.message.say(f"Saved {path}")

        self._start("Writing the report…", work, done, None)

    def _ask_where(self) -> None:
        if (subject := self._current()) is None:
            return
        if answer := ask_where(self, "Save report", subject.folder, subject.stem, _SUFFIXES):
            self.save_report(answer[0], overwrite=answer[1])

    def _start(
        self,
        doing: str,
        work: Callable[[JobHandle], T],
        done: Callable[[T], None],
        about: State | None,
    ) -> None:
        """Run a job, to be dropped if the result on show stops being the one it is `about`."""
        if self.runner.start(work, done, lambda share: self.progress.setValue(int(100 * share))):
            self._awaited = about
            self.progress.setValue(0)
            self.message.say(doing)

    def _stop(self) -> None:
        self.runner.abandon()
        self.message.say("Stopped.")

    def _enable(self) -> None:
        busy = self.runner.busy
        for control in (*self.checks.buttons.values(), self.line.draw_button):
            control.setEnabled(self._result is not None)
        for slow in (self.measure_button, self.checks.buttons[AGREEMENT], self.report_button):
            slow.setEnabled(self._result is not None and not busy)
        self._running.setVisible(busy)

    def _keep(self, result: Result, measured: _Measured | None) -> None:
        if measured is not None:
            self._measured[result.states[result.automatic_detail]] = measured
        self._show_resolution()

    def _show_resolution(self) -> None:
        subject, texts = self._current(), ["", "", ""]
        if subject is not None and subject.result.n_sources:
            texts[2] = wording.sharpness_sentence(subject.result, subject.pixel_size_nm)
        state = None if subject is None else _automatic(subject.result)
        if subject is not None and state is not None and state in self._measured:
            resolution, bound = self._measured[state]
            texts[0] = wording.resolution_sentence(
                resolution, subject.pixel_size_nm, subject.result.psf.z_step_nm
            )
            if subject.result.state is not state:
                texts[0] += " (at the automatic Detail)"
            if bound is not None:
                texts[1] = wording.bound_sentence(bound, subject.pixel_size_nm)
        for label, text in zip((self.resolution, self.bound, self.finest), texts, strict=True):
            label.say(text)
        self.measure_button.setVisible(not texts[0])

    def _drop_stale(self, same_fit: bool) -> None:
        """Leave no evidence on screen that is about another result than the one on show."""
        if self._awaited not in (None, _shown(self._result), _automatic(self._result)):
            self.runner.abandon()
        if not self.runner.busy:
            self._awaited = None
            self.message.say("")
        self.checks.follow(same_fit)


def _measure(result: Result, job: JobHandle) -> _Measured | None:
    if (resolution := resolution_of(result, job.report, job.cancel)) is None:
        return None
    automatic = result.at_detail(result.automatic_detail)
    return resolution, bound_of(automatic) if automatic.n_sources else None


def _shown(result: Result | None) -> State | None:
    return None if result is None else result.state


def _automatic(result: Result | None) -> State | None:
    """What all the Details of one fit have in common."""
    return None if result is None else result.states[result.automatic_detail]
