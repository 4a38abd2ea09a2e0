"""Linear maps that work axis by axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.products import LANES, along_axes

Panels = Ints
"""A matrix in the form that `along_axes` takes: a header, then the bits of its float32 weights."""


def panels_of(band: Floats, first: Ints | int = 0, columns: int = 0) -> Panels:
    """Pack a whole matrix, or the one whose row i is `band[i]` from column `first[i]` on."""
    (rows, taps), used = band.shape, band != 0
    columns, at = columns or taps, np.broadcast_to(np.add.outer(first, np.arange(taps)), band.shape)
    low = np.minimum.reduceat(at.min(axis=1, where=used, initial=columns), range(0, rows, LANES))
    high = np.maximum.reduceat(at.max(axis=1, where=used, initial=0), range(0, rows, LANES))
    width = int((high - low).max(initial=0)) + 1
    starts, (panel, lane) = np.minimum(low, columns - width), np.divmod(np.arange(rows), LANES)
    weights = np.zeros((len(starts), width, LANES), np.float32)
    origins = (panel * width - starts[panel]) * LANES + lane
    weights.put((origins[:, None] + at * LANES)[used], band[used])
    return _packed(rows, columns, False, width, starts, weights)


def folded_panels_of(matrix: Floats) -> Panels:
    """Pack a matrix that is the same when turned half round, if that makes its product quicker."""
    (rows, columns), half = matrix.shape, (matrix.shape[1] + 1) // 2
    count = -(-rows // (2 * LANES))
    if 2 * count * LANES > 1.5 * rows:
        return panels_of(matrix)
    near, far = matrix[: count * LANES, :half] / 2, matrix[: count * LANES, ::-1][:, :half] / 2
    weights = np.hstack([near + far, near - far], dtype=np.float32)
    weights[:, half - 1] /= 1 + columns % 2  # the middle value is added to itself
    panels = weights.reshape(count, LANES, -1).swapaxes(1, 2).copy()
    return _packed(rows, columns, True, half, np.zeros(count, int), panels)


def _packed(
    rows: int, columns: int, folded: bool, width: int, starts: Ints, weights: Floats
) -> Panels:
    header = np.zeros(LANES * -(-(4 + len(starts)) // LANES), np.int32)
    header[: 4 + len(starts)] = rows, columns, folded, width, *starts
    return np.concatenate([header, weights.view(np.int32).ravel()])


class Separable:
    """A linear map with one matrix for each of the last axes of an array. It gives float32."""

    def __init__(self, matrices: Iterable[Panels]) -> None:
        matrices = list(matrices)
        self.to, self._of = (tuple(int(matrix[side]) for matrix in matrices) for side in (0, 1))
        store = np.empty(2 * LANES + sum(map(len, matrices)), np.int32)
        # Weights that straddle two lines of the cache take longer to load.
        self.table = store[-store.ctypes.data // 4 % LANES :][: len(store) - LANES]
        """The whole map in one array, for the kernels. It holds no address, so it can be copied."""
        self.table[:2] = math.prod(self._of), len(matrices)
        if matrices:
            np.concatenate(matrices, out=self.table[LANES:])

    @classmethod
    def of(cls, matrices: Iterable[Floats]) -> Separable:
        return cls(map(panels_of, matrices))

    def __call__(self, values: Floats) -> Floats:
        batch = values.shape[: values.ndim - len(self._of)]
        assert values.shape == batch + self._of  # the kernel checks no index
        return along_axes(self.table, flat(values)).reshape(batch + self.to)


def stacked(maps: Sequence[Separable]) -> Ints:
    """Return the tables of several maps as the rows of one array."""
    tables = np.zeros((len(maps), max(len(each.table) for each in maps)), np.int32)
    for row, each in zip(tables, maps, strict=True):
        row[: len(each.table)] = each.table
    return tables


def flat(values: Floats) -> Floats:
    """Return the values as the kernels take them: flat, and in float32."""
    return np.asarray(values, np.float32).ravel()
