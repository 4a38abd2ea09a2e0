"""The rows of the region table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock.regions import Drawn, same_place
from napari_suppose.plugin.deconvolve_dock.study import COLOURS, SLIDER, Index, Key, Study

COLUMNS = {
    "Region": "Double-click a name to change it.",
    "Plane": "The channel, and the place of each of the viewer's sliders.",
    "N": "The number of sources.",
    "Fit": "χ² over what the noise and the PSF's error explain. About 1 is a good fit.",
    "Time": "How long the fit took.",
    "State": '"check" has a warning to read; "moved" was fitted where the region used to be.',
}


@dataclass(frozen=True)
class Pending:
    """A run that has given no result, or none yet."""

    state: Literal["queued", "running", "failed"]
    region: Drawn
    problem: str = ""


@dataclass(frozen=True, eq=False)
class Row:
    study: Study
    region: Drawn
    plane: Index
    axis_names: Sequence[str]
    record: RegionRecord | None
    pending: Pending | None

    @property
    def state(self) -> str:
        if self.pending:
            return self.pending.state
        if self.record is None or (result := self.record.result) is None:
            return "not run"
        if not same_place(self.record.outline, self.region.outline):
            return "moved"
        if result.stop_reason == "stopped":
            return "stopped"
        return "check" if result.warnings else "done"

    @property
    def problem(self) -> str:
        return "" if self.pending is None else self.pending.problem

    @property
    def where(self) -> str:
        study = self.study
        parts = [
            str(at) if axis.startswith(SLIDER) else f"{axis} {at}"
            for axis, at in zip(self.axis_names, self.plane, strict=True)
        ]
        if study.channel is not None:
            # Counted from 1, as in the names of the layers.
            parts.insert(
                0, f"ch {study.channel + 1}" if study.colour is None else COLOURS[study.colour]
            )
        return ", ".join(parts) or "–"

    @cached_property
    def cells(self) -> tuple[str, ...]:
        figures = ("", "", "")
        if self.record is not None and (result := self.record.result) is not None:
            seconds = result.seconds
            figures = (
                f"{result.n_sources:,}",
                f"{result.chi2 / result.chi2_floor:.2f}" if result.chi2_floor > 0 else "",
                f"{1000 * seconds:.0f} ms" if seconds < 0.9995 else f"{seconds:.1f} s",
            )
        return self.region.name, self.where, *figures, self.state


def rows_of(
    family: Sequence[Study],
    regions: Sequence[Drawn],
    current: Study,
    on_show: Index,
    pending: Mapping[tuple[Study, Key], Pending],
) -> list[Row]:
    """A row for each result and each run to come, and one for each region on the plane on show."""
    planes: dict[tuple[Study, str], set[Index]] = {}
    kept = [(study, key) for study in family for key in study.records]
    shown = [(current, (region.name, region.plane(on_show))) for region in regions]
    for study, (name, plane) in (*kept, *pending, *shown):
        planes.setdefault((study, name), set()).add(plane)
    axes = {study: study.axis_names for study in family}
    return [
        Row(
            study,
            region,
            plane,
            axes[study],
            study.records.get((region.name, plane)),
            pending.get((study, (region.name, plane))),
        )
        for region in regions
        for study in family
        for plane in sorted(planes.get((study, region.name), ()))
    ]
