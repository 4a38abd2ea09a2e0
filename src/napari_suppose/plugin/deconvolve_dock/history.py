"""What runs and removals have replaced, so that they can be undone."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field, replace

from napari_suppose.fit.result import State
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing
from napari_suppose.plugin.deconvolve_dock.fit_request import Place
from napari_suppose.plugin.deconvolve_dock.regions import Drawn

_DEPTH = 10


@dataclass(eq=False)
class Change:
    """One press of Run or Remove, or one spell of the live preview."""

    name: str
    records: dict[Place, RegionRecord | None] = field(default_factory=dict)
    """What each place held before."""
    pictures: dict[State, Drawing] = field(default_factory=dict)
    """Of those records. Drawing a large one again would take seconds."""
    regions: list[Drawn] = field(default_factory=list)
    """Those whose shapes it deleted."""


class History:
    def __init__(self) -> None:
        self._changes: deque[Change] = deque(maxlen=_DEPTH)

    @property
    def last(self) -> Change | None:
        return self._changes[-1] if self._changes else None

    @property
    def names(self) -> set[str]:
        """Those of the regions that can still come back."""
        shapes = {region.name for change in self._changes for region in change.regions}
        return shapes | {name for change in self._changes for _, (name, _) in change.records}

    def put(self, change: Change, place: Place, record: RegionRecord | None) -> None:
        """Give a place a new result, or none, as a part of this change."""
        channel, key = place
        self.add(change)
        if place not in change.records and (old := channel.drawings.get(("picture", key))):
            change.pictures[old.state] = old
        change.records.setdefault(place, channel.keep(key, record))

    def add(self, change: Change) -> None:
        if change in self._changes:
            self._changes.remove(change)
        self._changes.append(change)

    def undo(self) -> Change:
        """Put the results back. The shapes of the change's regions are left to the caller."""
        change = self._changes.pop()
        for (channel, key), record in change.records.items():
            channel.keep(key, record)
            if record and record.result and record.result.state in change.pictures:
                channel.drawings["picture", key] = change.pictures[record.result.state]
        undone = replace(change)
        # A run that is still going on adds to the same change.
        change.records, change.pictures, change.regions = {}, {}, []
        return undone

    def rename(self, channels: Collection[ImageChannel], old: str, new: str) -> None:
        for change in self._changes:
            change.regions = [replace(r, name=new) if r.name == old else r for r in change.regions]
            for channel, (name, index) in list(change.records):
                if channel in channels and name == old:
                    record = change.records.pop((channel, (old, index)))
                    change.records[channel, (new, index)] = record and replace(record, name=new)

    def keep_only(self, channels: Collection[ImageChannel]) -> None:
        """Let go of the results of images that have been closed."""
        for change in list(self._changes):
            if not channels or any(channel not in channels for channel, _ in change.records):
                self._changes.remove(change)
