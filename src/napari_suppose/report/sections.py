"""The flat views of a result: its plane, or of a volume an xy view above an xz section."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.render import Picture


@dataclass(frozen=True, eq=False)
class FlatView:
    """A 2-D view of a picture, and where it lies."""

    data: Floats
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top, in the width of a pixel."""
    name: str = ""
    """Such as "xy at plane 9"; empty for a plane. Planes are counted from 1."""

    @property
    def aspect(self) -> float:
        left, right, bottom, top = self.extent
        return (bottom - top) / (right - left)


def brightest_place(result: Result) -> tuple[int, ...]:
    """Find the index along each axis that holds the most light. Sections are cut through it."""
    region = result.region
    if not result.n_sources:
        return tuple((np.add(region.start, region.stop) // 2).tolist())
    some = result.sample_positions(20_000)
    return tuple(
        start + int(np.histogram(along, size, (start - 0.5, start + size - 0.5))[0].argmax())
        for along, start, size in zip(some.T, region.start, region.shape, strict=True)
    )


def sections(
    picture: Picture, through: tuple[int, ...] = (), z_step_px: float = 1.0, project: bool = False
) -> list[FlatView]:
    """Cut a picture into flat views. `project` makes a volume's xy view its maximum along z."""
    edges = [
        (float(centres[0] - side / 2), float(centres[-1] + side / 2))
        for centres, side in zip(picture.axes, picture.sides, strict=True)
    ]
    (top, bottom), columns = edges[-2:]
    if picture.data.ndim == 2:
        return [FlatView(picture.data, (*columns, bottom, top))]
    if project:
        xy, name = np.fmax.reduce(picture.data), "xy, maximum along z"
    else:
        xy, name = _cut(picture, 0, through[0]), f"xy at plane {through[0] + 1}"
    first, last = (z * z_step_px for z in edges[0])
    return [
        FlatView(xy, (*columns, bottom, top), name),
        FlatView(
            _cut(picture, 1, through[1]), (*columns, last, first), f"xz at y = {through[1]} px"
        ),
    ]


def _cut(picture: Picture, axis: int, index: int) -> Floats:
    """Average the bins within one of the image's planes or rows, or take the nearest bin."""
    offsets = np.abs(picture.axes[axis] - index)
    return np.asarray(picture.data.compress(offsets <= max(0.49, offsets.min()), axis).mean(axis))
