"""The rows of the region table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from napari_suppose.fit.settings import Settings
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock import naming
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index
from napari_suppose.plugin.deconvolve_dock.fit_request import FitRequest, Place
from napari_suppose.plugin.deconvolve_dock.regions import Drawn
from napari_suppose.report.wording import MEANINGS

OUT_OF_DATE = "out of date"
COLUMNS = {
    "Region": "Double-click a name to change it.",
    "Where": "The channel and the planes. They are counted from 1, as in Fiji and in the exports; "
    "napari's sliders start at 0.",
    "N": MEANINGS["N"],
    "Fit": "How far the result, blurred again, is from the image, over what the noise and the "
    "PSF's error explain. About 1 is a good fit.",
    "State": f'"check" has a warning to read; "{OUT_OF_DATE}" was fitted with another region, PSF '
    "or settings.",
}


@dataclass(frozen=True)
class Pending:
    """A run that has given no result, or none yet."""

    state: Literal["queued", "running", "failed"]
    region: Drawn
    problem: str = ""


@dataclass(frozen=True, eq=False)
class Row:
    channel: ImageChannel
    region: Drawn
    index: Index
    settings: Settings
    """As they are now."""
    record: RegionRecord | None
    pending: Pending | None

    @property
    def place(self) -> Place:
        return self.channel, (self.region.name, self.index)

    @cached_property
    def changes(self) -> list[str]:
        """What has changed since its result was fitted."""
        if self.record is None or self.channel.image is None:
            return []
        return FitRequest.of(self.channel, self.region, self.index, self.settings).changes() or []

    @property
    def state(self) -> str:
        if self.pending:
            return self.pending.state
        if self.record is None or (result := self.record.result) is None:
            return "not run"
        if self.changes:
            return OUT_OF_DATE
        if result.stop_reason == "stopped":
            return "stopped"
        return "check" if result.warnings else "done"

    @property
    def problem(self) -> str:
        return "" if self.pending is None else self.pending.problem

    @property
    def where(self) -> str:
        if self.channel.image is None:
            return ""
        planned = self.channel.z_range(self.region.name, self.index)
        return (
            naming.where(self.channel, self.index, self.record.z_range if self.record else planned)
            or "–"
        )

    @cached_property
    def cells(self) -> tuple[str, ...]:
        figures = ("", "")
        if self.record is not None and (result := self.record.result) is not None:
            figures = (
                f"{result.n_sources:,}",
                f"{result.chi2 / result.chi2_floor:.2f}" if result.chi2_floor > 0 else "",
            )
        return self.region.name, self.where, *figures, self.state


def rows_of(
    family: Sequence[ImageChannel],
    regions: Sequence[Drawn],
    on_show: Sequence[Place],
    settings: Settings,
    pending: Mapping[Place, Pending],
) -> list[Row]:
    """A row for each result, each run to come and each of the places on show."""
    indices: dict[tuple[ImageChannel, str], set[Index]] = {}
    kept = [(channel, key) for channel in family for key in channel.records]
    for channel, (name, index) in (*kept, *pending, *on_show):
        indices.setdefault((channel, name), set()).add(index)
    return [
        Row(
            channel,
            region,
            index,
            settings,
            channel.records.get((region.name, index)),
            pending.get((channel, (region.name, index))),
        )
        for region in regions
        for channel in family
        for index in sorted(indices.get((channel, region.name), ()), key=_stacks_first)
    ]


def _stacks_first(index: Index) -> list[int]:
    return [-1 if at is None else at for at in index]
