"""The number of sources, and what changing it costs."""

from __future__ import annotations

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QSpinBox

from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.plugin.deconvolve_dock.fit_request import FitRequest
from napari_suppose.plugin.deconvolve_dock.regions import same_place
from napari_suppose.plugin.deconvolve_dock.views.lengths import length_text
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.widgets import Form, Message, button, show_value, tip
from napari_suppose.report.wording import MEANINGS


class SourceCount(Form):
    estimate_asked = Signal()

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._estimated: tuple[FitRequest, Estimate] | None = None
        self.count = tip(
            QSpinBox(),
            "N for the selected regions. Leave it automatic, or type 0 to go back to that.",
        )
        self.count.setRange(0, MAX_SOURCES)
        self.count.setPrefix("N = ")
        self.count.setSpecialValueText("N automatic")
        self.count.setStepType(QSpinBox.StepType.AdaptiveDecimalStepType)
        self.count.setKeyboardTracking(False)
        self.estimate_button = button(
            "Estimate N",
            "Makes a trial fit of the selected region, and fills in the N that suits it.",
            self.estimate_asked.emit,
        )
        self.cost = tip(
            Message(),
            "σ is the published bound on how far the sources are from where they belong. It is "
            "least at the optimal N. More sources show fainter structure, so N leans high.",
        )
        self.add(Message(MEANINGS["N"]))
        self.add(self.count, self.estimate_button)
        self.add(self.cost)
        self.count.valueChanged.connect(self._on_count)
        workspace.changed.connect(self.refresh)

    def take(self, request: FitRequest, estimate: Estimate) -> None:
        self._estimated = request, estimate
        if estimate.n_suggested:
            request.channel.n_sources[request.region.name] = estimate.n_suggested
        self._workspace.refresh()

    def refresh(self) -> None:
        workspace = self._workspace
        channel, region = workspace.channel, workspace.region
        self.setEnabled(channel is not None)
        estimate = None
        if self._estimated is not None and channel is not None:
            request, found = self._estimated
            if request.channel is channel and request.region.name == region.name:
                estimate = found
                if not same_place(request.region.outline, region.outline):
                    # The estimate was of other pixels. An N that the user has typed stays.
                    if channel.n_sources.get(region.name) == found.n_suggested:
                        del channel.n_sources[region.name]
                    estimate = self._estimated = None
        count = 0 if channel is None else channel.n_sources.get(region.name, 0)
        show_value(self.count, count)
        self.show_row(self.cost, estimate is not None)
        if estimate is not None and channel is not None:
            self.cost.say(_cost(estimate, count or estimate.n_suggested, channel.pixel_size_nm))

    def _on_count(self, count: int) -> None:
        workspace = self._workspace
        if workspace.channel is not None:
            for name in workspace.chosen:
                workspace.channel.n_sources.pop(name, None)
                if count:
                    workspace.channel.n_sources[name] = count
        workspace.refresh()


def _cost(estimate: Estimate, count: int, pixel_size_nm: float | None) -> str:
    if not count or not estimate.n_optimal:
        return "There is no signal above the noise here."
    suggested, sigma = estimate.n_suggested or count, estimate.sigma_at(count)
    bound = f"A source's error in position, σ, is under {length_text(sigma, pixel_size_nm)}"
    if count == suggested:
        best = length_text(estimate.sigma_optimal, pixel_size_nm)
        return (
            f"{count:,} suits this region, faint parts included. {bound}, and least ({best}) "
            f"at N = {estimate.n_optimal:,}."
        )
    return (
        f"Against {suggested:,}, the faintest point that shows is {suggested / count:.2g}× as "
        f"bright. {bound} ({sigma / estimate.sigma_at(suggested) - 1:+.0%})."
    )
