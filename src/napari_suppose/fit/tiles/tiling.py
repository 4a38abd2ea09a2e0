"""How a large window is cut into overlapping tiles, and how their fits are blended."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, GridAxis, around
from napari_suppose.geometry.region import Region

PIXEL_MARGIN = 2.5  # in FWHM: the pixels around a tile that are fitted along with it
NODE_MARGIN = 1.25  # in FWHM: how far beyond the fitted pixels light may lie
_BLEND = 0.5  # the share of a tile's margin over which it fades into its neighbour


@dataclass(frozen=True, eq=False)
class Tile:
    """One tile, as two boxes in the pixels of the whole window."""

    core: Region
    """The cores cover the window once."""
    window: Region
    """What is fitted: the core with a margin."""

    def share(self, grid: Grid) -> Floats:
        """Return how much this tile counts on a grid over its window. All shares add up to 1."""
        ramps = []
        for along, core, window in zip(grid, self.core.slices, self.window.slices, strict=True):
            start, stop, low, high = core.start, core.stop, window.start, window.stop
            before, after = _BLEND * (start - low), _BLEND * (high - stop)
            corners = [start - before, start + before, stop - after, stop + after]
            heights = [low == start, 1.0, 1.0, high == stop]
            ramps.append(np.interp(along.places + (low + 0.5), corners, heights).astype(np.float32))
        return np.asarray(reduce(np.multiply, np.ix_(*ramps)))


def nodes_of(grid: Grid, box: Region, fwhm: Sequence[float]) -> tuple[Grid, tuple[slice, ...]]:
    """Return the nodes that light a box: in the box's pixels, and as an index into the grid."""
    return around(grid, box, (NODE_MARGIN * width + 0.5 for width in fwhm))


def tiles_of(
    shape: Sequence[int], region: Region, fwhm: Sequence[float], side: float, margins: float
) -> list[Tile]:
    """Return those tiles of a window that bear on the region in it. They are about equal.

    A core is at most `side` long and has a margin of `margins`, both in FWHM.
    """
    spans, by = [], tuple(math.ceil(margins * width) for width in fwhm)
    for size, width, margin in zip(shape, fwhm, by, strict=True):
        count = max(1, math.ceil((size - 2 * margin) / max(side * width, 4 * margin)))
        inner = [margin + (size - 2 * margin) * i // count for i in range(1, count)]
        spans.append([slice(*ends) for ends in itertools.pairwise([0, *inner, size])])
    cores = (Region.of(core, tuple(shape)) for core in itertools.product(*spans))
    tiles = (Tile(core, Region.of(core.grown(by), tuple(shape))) for core in cores)
    return [tile for tile in tiles if region.cut_to(tile.window) is not None]


def mean_history(histories: Sequence[Sequence[float]]) -> Floats:
    """Return the tiles' mean χ² round by round, each staying at its last."""
    longest = max(map(len, histories), default=0)
    padded = [[*each, *[each[-1]] * (longest - len(each))] for each in histories if len(each)]
    return np.mean(padded, axis=0) if padded else np.empty(0)


def grid_over(shape: Sequence[int], fwhm: Sequence[float], spacing: Sequence[float]) -> Grid:
    """Return nodes over an image and beyond it, whose cells fit it exactly.

    Every region takes its nodes from these, so a point is sampled alike in all that hold it.
    """
    grid = []
    for size, width, step in zip(shape, fwhm, spacing, strict=True):
        count = math.ceil(size / step - 1e-9)
        step = size / count
        beyond = math.ceil(NODE_MARGIN * width / step)
        grid.append(GridAxis((0.5 - beyond) * step - 0.5, step, count + 2 * beyond))
    return tuple(grid)
