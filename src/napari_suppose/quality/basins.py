"""A picture divided among its peaks, with the peaks that do not stand out merged into the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import measure, segmentation

from napari_suppose.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Basins:
    labels: Ints
    """Basin i is i + 1, and 0 is dark."""
    peaks: Ints
    """Which of the watershed's peaks is the highest of each."""
    saddles: Floats
    """The highest pass from each to another basin; 0 where there is none."""


class Watershed:
    """Every peak of a picture that is brighter than `dark`, and the passes between them."""

    def __init__(self, values: Floats, dark: float) -> None:
        lit = values > dark
        markers, count = measure.label(
            lit & (values == ndimage.maximum_filter(values, 3)), return_num=True
        )
        marked = np.flatnonzero(markers)
        tops = marked[np.unique(markers.reshape(-1)[marked], return_index=True)[1]]
        self.peaks: Ints = np.column_stack(np.unravel_index(tops, values.shape))
        self.heights: Floats = values.reshape(-1)[tops]
        self._labels = segmentation.watershed(-values, markers, mask=lit)
        self._pairs, self._passes = _passes(values, self._labels, count)

    def standing_out(self, least_rise: Floats | float) -> Basins:
        """The peaks that rise so far above their pass to a higher one. They take in the rest."""
        lowest_pass, count = self.heights - least_rise, len(self.peaks)
        owner = list(range(count))

        def root(basin: int) -> int:
            while owner[basin] != basin:
                owner[basin] = owner[owner[basin]]
                basin = owner[basin]
            return basin

        saddles = np.zeros(count)
        for (first, second), level in zip(self._pairs.tolist(), self._passes.tolist(), strict=True):
            lower, higher = sorted((root(first), root(second)), key=self.heights.__getitem__)
            if lower == higher:
                continue
            if level > lowest_pass[lower]:
                owner[lower] = higher
            else:
                saddles[[lower, higher]] = np.maximum(saddles[[lower, higher]], level)
        roots = np.array([root(basin) for basin in range(count)], dtype=np.intp)
        kept = np.flatnonzero((roots == np.arange(count)) & (lowest_pass >= 0))
        numbers = np.zeros(count, np.int32)
        numbers[kept] = np.arange(1, len(kept) + 1)
        return Basins(np.append(np.int32(0), numbers[roots])[self._labels], kept, saddles[kept])


def _passes(values: Floats, labels: Ints, count: int) -> tuple[Ints, Floats]:
    """Each pair of basins that touch, counted from 0, and the pass between them; highest first."""
    keys, levels = [], []
    for axis in range(values.ndim):
        names, heights = np.moveaxis(labels, axis, 0), np.moveaxis(values, axis, 0)
        meet = (names[1:] != names[:-1]) & (names[1:] > 0) & (names[:-1] > 0)
        one, other = (side[meet].astype(np.int64) - 1 for side in (names[1:], names[:-1]))
        keys.append(np.minimum(one, other) * count + np.maximum(one, other))
        levels.append(np.minimum(heights[1:][meet], heights[:-1][meet]))
    key, level = np.concatenate(keys), np.concatenate(levels)
    order = np.argsort(-level, kind="stable")
    highest = order[np.sort(np.unique(key[order], return_index=True)[1])]
    return np.column_stack(np.divmod(key[highest], max(count, 1))), level[highest]
