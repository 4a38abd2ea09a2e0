"""Where a record lies among the frames, slices and channels of its stack."""

from __future__ import annotations

from typing import NamedTuple

from napari_suppose.io.saved.records import RegionRecord


class Place(NamedTuple):
    """One plane of an export: its frame, slice and channel, counted from 0."""

    frame: tuple[tuple[str, int], ...]
    """The name and index of each axis that is neither Z nor the channels'."""
    z: int
    """Of a volume, 0: its result's own coordinates give the slice."""
    channel: int

    def __str__(self) -> str:
        words = {"T": "t", "R": "position"}
        frame = [f"{words.get(axis, 'plane')} {at + 1}" for axis, at in self.frame]
        return ", ".join([*frame, f"channel {self.channel + 1}"])


def named(plane: tuple[int, ...], plane_axes: str) -> list[tuple[str, int]]:
    """Pair each index of a plane with its axis's name. A volume's plane has no index for Z."""
    fitting = (
        axes for axes in (plane_axes, plane_axes.replace("Z", "")) if len(axes) == len(plane)
    )
    return list(zip(next(fitting, "Q" * len(plane)), plane, strict=True))


def place_of(record: RegionRecord, plane_axes: str) -> Place:
    indices = named(record.plane, plane_axes)
    by_name, taken = dict(indices), "ZC" if record.channel is None else "Z"
    return Place(
        tuple((axis, at) for axis, at in indices if axis not in taken),
        by_name.get("Z", 0),
        by_name.get("C", 0) if record.channel is None else record.channel,
    )
