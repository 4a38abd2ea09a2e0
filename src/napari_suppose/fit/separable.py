"""Linear maps that work axis by axis."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import cast

import numpy as np

from napari_suppose.arrays import Floats

_BLOCK = 24  # rows or columns; BLAS is slow on fewer


class AxisMap:
    """A matrix that is applied along one axis, in blocks of rows so that a band costs little."""

    def __init__(self, shape: tuple[int, int], part: Callable[[slice], tuple[slice, Floats]]):
        """`part` gives the columns that some rows use, and their weights."""
        self.rows, self.columns = shape
        count = max(1, round(min(shape) / _BLOCK))
        spans = itertools.pairwise(self.rows * i // count for i in range(count + 1))
        parts = [(rows, *part(rows)) for rows in itertools.starmap(slice, spans)]
        if count == 1 or 3 * sum(weights.size for *_, weights in parts) > 2 * math.prod(shape):
            whole = np.zeros(shape, np.float32)
            for rows, columns, weights in parts:
                whole[rows, columns] = weights
            parts = [(slice(None), slice(None), whole)]
        self.blocks = [
            (rows, columns, weights.astype(np.float32, "C"), weights.T.astype(np.float32, "C"))
            for rows, columns, weights in parts
        ]

    @classmethod
    def of(cls, matrix: Floats) -> AxisMap:
        def part(rows: slice) -> tuple[slice, Floats]:
            used = np.asarray(matrix[rows].any(axis=0))
            columns = slice(used.argmax(), len(used) - used[::-1].argmax())
            return columns, matrix[rows, columns]

        return cls((len(matrix), matrix.shape[1]), part)

    def __call__(self, values: Floats, axis: int) -> Floats:
        """`axis` counts from the end."""
        after = values.shape[axis:][1:]
        out = np.empty((*values.shape[:axis], self.rows, *after), np.float32)
        if after:
            source = values.reshape(-1, self.columns, math.prod(after))
            target = out.reshape(len(source), self.rows, -1)
            for rows, columns, weights, _ in self.blocks:
                np.matmul(weights, source[:, columns], out=target[:, rows])
        else:
            lines, into = values.reshape(-1, self.columns), out.reshape(-1, self.rows)
            for rows, columns, _, turned in self.blocks:
                np.matmul(lines[:, columns], turned, out=into[:, rows])
        return out


class Separable:
    """One `AxisMap` for each of the last axes of a float32 array."""

    def __init__(self, maps: Iterable[AxisMap]) -> None:
        steps = list(maps)
        self._steps = list(enumerate(steps, start=-len(steps)))
        # The last axis is the dearest, so it is done while the array is smallest.
        if steps[0].rows > steps[0].columns:
            self._steps.reverse()
        # On a small plane, the calls themselves would take as long as the products.
        self._both = None
        if [len(step.blocks) for step in steps] == [1, 1]:
            down, across = (step.blocks[0] for step in steps)
            self._both = down[2], across[3], steps[0].rows > steps[0].columns

    @classmethod
    def of(cls, matrices: Iterable[Floats]) -> Separable:
        return cls(map(AxisMap.of, matrices))

    def __call__(self, values: Floats) -> Floats:
        if self._both and values.ndim == 2:
            down, across, grows = self._both
            product = down.dot(values.dot(across)) if grows else down.dot(values).dot(across)
            return cast("Floats", product)
        for axis, step in self._steps:
            values = step(values, axis)
        return values
