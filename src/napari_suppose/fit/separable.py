"""Linear maps that work axis by axis."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import cast

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels import banded

_DENSE = 12  # BLAS does this many products in the time that a band takes for one


class AxisMap:
    """A matrix that is applied along one axis. A narrow band of it costs only that band."""

    def __init__(self, columns: int, first: Ints, weights: Floats) -> None:
        """Its row i is `weights[i]`, from column `first[i]` on."""
        self.rows, self.columns, self._first = len(first), columns, first
        taps = weights.shape[1]
        self.dense = _DENSE * (taps + 4) >= columns
        if self.dense and taps < columns:
            band, weights = weights, np.zeros((self.rows, columns), np.float32)
            np.put_along_axis(weights, first[:, None] + np.arange(taps), band, axis=1)
        self.weights = np.ascontiguousarray(weights, np.float32)
        self.turned = np.ascontiguousarray(self.weights.T)

    @classmethod
    def of(cls, matrix: Floats) -> AxisMap:
        used, columns = matrix != 0, matrix.shape[1]
        first, end = used.argmax(axis=1), columns - used[:, ::-1].argmax(axis=1)
        taps = int((end - first).max(where=used.any(axis=1), initial=1))
        first = np.minimum(first, columns - taps)
        return cls(columns, first, np.take_along_axis(matrix, first[:, None] + np.arange(taps), 1))

    def __call__(self, values: Floats, axis: int) -> Floats:
        """`axis` counts from the end."""
        after = values.shape[axis:][1:]
        shape = (*values.shape[:axis], self.rows, *after)
        values = values.reshape(-1, self.columns, *([math.prod(after)] if after else []))
        if self.dense:
            return (self.weights @ values if after else values @ self.turned).reshape(shape)
        out = np.empty((len(values), self.rows, *values.shape[2:]), np.float32)
        apply = banded.along_middle if after else banded.along_last
        apply(self._first, self.weights, np.ascontiguousarray(values, np.float32), out)
        return out.reshape(shape)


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
        if [step.dense for step in steps] == [True, True]:
            self._both = steps[0].weights, steps[1].turned, steps[0].rows > steps[0].columns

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
