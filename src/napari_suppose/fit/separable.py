"""Linear maps that work axis by axis."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.products import LANES, along_axes

Panels = tuple[Ints, Floats]
"""A matrix: its part of the table that `along_axes` takes, and the weights that this points to."""


def panels_of(band: Floats, first: Ints | int = 0, columns: int = 0) -> Panels:
    """Of a whole matrix, or of the one whose row i is `band[i]` from column `first[i]` on."""
    (rows, taps), used = band.shape, band != 0
    columns, at = columns or taps, np.broadcast_to(np.add.outer(first, np.arange(taps)), band.shape)
    low = np.minimum.reduceat(at.min(axis=1, where=used, initial=columns), range(0, rows, LANES))
    high = np.maximum.reduceat(at.max(axis=1, where=used, initial=0), range(0, rows, LANES))
    width = int((high - low).max(initial=0)) + 1
    starts, (panel, lane) = np.minimum(low, columns - width), np.divmod(np.arange(rows), LANES)
    weights = np.zeros((len(starts), width, LANES), np.float32)
    origins = (panel * width - starts[panel]) * LANES + lane
    weights.put((origins[:, None] + at * LANES)[used], band[used])
    return np.array([rows, columns, weights.ctypes.data, width, *starts], np.int64), weights


class Separable:
    """One matrix for each of the last axes of an array. It gives float32."""

    def __init__(self, matrices: Iterable[Panels]) -> None:
        self._matrices = list(matrices)
        tables = [table for table, _ in self._matrices]
        self.to, self._of = (tuple(int(table[side]) for table in tables) for side in (0, 1))
        self.table = np.concatenate([[math.prod(self._of)], *tables], dtype=np.int64)
        """It is good for as long as this object lives."""

    @classmethod
    def of(cls, matrices: Iterable[Floats]) -> Separable:
        return cls(map(panels_of, matrices))

    def __call__(self, values: Floats) -> Floats:
        batch = values.shape[: values.ndim - len(self._of)]
        assert values.shape == batch + self._of  # the kernel checks no index
        return along_axes(self.table, flat(values)).reshape(batch + self.to)


def flat(values: Floats) -> Floats:
    """As the kernels take it."""
    return np.asarray(values, np.float32).ravel()
