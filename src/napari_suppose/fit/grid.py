"""Regular grids over the pixels, and linear maps between them that work axis by axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels import banded
from napari_suppose.geometry.region import Region


@dataclass(frozen=True)
class Ticks:
    """Equally spaced nodes along one axis, in pixels."""

    origin: float
    spacing: float
    count: int

    @classmethod
    def covering(cls, low: float, high: float, spacing: float) -> Ticks:
        """From one end exactly to the other, no further apart than `spacing`."""
        if high == low:
            return cls(low, spacing, 1)
        steps = math.ceil((high - low) / spacing)
        return cls(low, (high - low) / steps, steps + 1)

    @property
    def places(self) -> Floats:
        return self.origin + self.spacing * np.arange(self.count)

    @property
    def last(self) -> float:
        return self.origin + self.spacing * (self.count - 1)


Grid = tuple[Ticks, ...]


def pixel_grid(shape: Sequence[int]) -> Grid:
    return tuple(Ticks(0.0, 1.0, size) for size in shape)


def coarser(grid: Grid, spacing: Iterable[float]) -> Grid:
    """A grid with the same ends."""
    return tuple(
        Ticks.covering(ticks.origin, ticks.last, step) if step > ticks.spacing else ticks
        for ticks, step in zip(grid, spacing, strict=True)
    )


def around(grid: Grid, box: Region, reach: Iterable[float]) -> tuple[Grid, tuple[slice, ...]]:
    """The nodes within `reach` of a box: in the box's pixels, and as an index into the grid."""
    own, index = [], []
    for ticks, start, stop, far in zip(grid, box.start, box.stop, reach, strict=True):
        first = max(0, math.floor((start - far - ticks.origin) / ticks.spacing))
        end = min(ticks.count, math.ceil((stop - 1 + far - ticks.origin) / ticks.spacing) + 1)
        own.append(Ticks(ticks.origin + first * ticks.spacing - start, ticks.spacing, end - first))
        index.append(slice(first, end))
    return tuple(own), tuple(index)


def part_of(grid: Grid, index: tuple[slice, ...]) -> Grid:
    return tuple(
        Ticks(ticks.origin + at.start * ticks.spacing, ticks.spacing, at.stop - at.start)
        for ticks, at in zip(grid, index, strict=True)
    )


def shape_of(grid: Grid) -> tuple[int, ...]:
    return tuple(ticks.count for ticks in grid)


def cell_of(grid: Grid) -> float:
    """The pixels that one node stands for."""
    return math.prod(ticks.spacing for ticks in grid)


class AxisMap:
    """A matrix that is applied along one axis. A narrow band of it costs only that band."""

    def __init__(self, matrix: Floats) -> None:
        self.rows, self.columns = matrix.shape
        used = matrix != 0
        first, last = used.argmax(axis=1), self.columns - used[:, ::-1].argmax(axis=1)
        taps = int((last - first).max(where=used.any(axis=1), initial=1))
        self._first, self.dense = None, 16 * taps >= self.columns  # BLAS is that much quicker
        if not self.dense:
            self._first = np.minimum(first, self.columns - taps)
            matrix = np.take_along_axis(matrix, self._first[:, None] + np.arange(taps), axis=1)
        self.weights = np.ascontiguousarray(matrix, np.float32)
        self.turned = self.weights.T.copy()

    def __call__(self, values: Floats, axis: int) -> Floats:
        """`axis` counts from the end."""
        if self._first is None and axis > -3:
            return values @ self.turned if axis == -1 else self.weights @ values
        after = values.shape[axis:][1:]
        shape = (*values.shape[:axis], self.rows, *after)
        values = values.reshape(-1, self.columns, *([math.prod(after)] if after else []))
        if self._first is None:
            return (self.weights @ values).reshape(shape)
        out = np.empty((len(values), self.rows, *values.shape[2:]), np.float32)
        apply = banded.along_middle if after else banded.along_last
        apply(self._first, self.weights, np.ascontiguousarray(values), out)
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
        if len(steps) == 2 and steps[0].dense and steps[1].dense:
            self._both = steps[0].weights, steps[1].turned, steps[0].rows > steps[0].columns

    def __call__(self, values: Floats) -> Floats:
        if self._both and values.ndim == 2:
            down, across, grows = self._both
            product = down.dot(values.dot(across)) if grows else down.dot(values).dot(across)
            return cast("Floats", product)
        for axis, step in self._steps:
            values = step(values, axis)
        return values


def bell_matrix(to: Floats, of: Floats, sigma: float) -> Floats:
    """Gaussian means of the values at `of`. Beyond their ends, those at the nearest end."""
    squares = np.square((np.clip(to, of[0], of[-1])[:, None] - of) / sigma)
    squares -= squares.min(axis=1, keepdims=True)
    weights = np.exp(-0.5 * squares, out=np.zeros_like(squares), where=squares < 10)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def tent_matrix(to: Floats, of: Ticks) -> Floats:
    """Linear interpolation, level beyond the ends."""
    at = np.clip(to, of.origin, of.last)
    return np.maximum(0, 1 - np.abs(at[:, None] - of.places) / of.spacing)


@lru_cache(maxsize=512)
def _axis_map(to: Ticks, of: Ticks, sigma: float) -> AxisMap:
    places = to.places
    return AxisMap(bell_matrix(places, of.places, sigma) if sigma else tent_matrix(places, of))


def smoothing(to: Grid, of: Grid, sigma: Iterable[float]) -> Separable:
    """Gaussian means of values on one grid, at the nodes of another. `sigma` is in pixels."""
    return Separable(map(_axis_map, to, of, sigma))


def interpolation(to: Grid, of: Grid) -> Separable:
    return smoothing(to, of, [0.0] * len(to))


def sharpened(values: Floats) -> Floats:
    """By as much as `interpolation` blurs. Their sum is kept, and none becomes negative."""
    for axis in range(values.ndim):
        values = np.moveaxis(values, axis, 0).copy(order="K")
        room = np.minimum(values[1:], values[:-1]) / 2
        flow = np.clip((values[1:] - values[:-1]) / 12, -room, room)
        values[1:] += flow
        values[:-1] -= flow
        values = np.moveaxis(values, 0, axis)
    return values


@lru_cache(maxsize=32)
def low_pass(shape: tuple[int, ...], highest: tuple[float, ...]) -> Separable:
    """Of pixels, to these frequencies in cycles a pixel. Its edge is soft, so it rings little."""
    maps = []
    for size, frequency in zip(shape, highest, strict=True):
        turns = 2 * min(frequency, 0.5) * np.subtract.outer(np.arange(size), np.arange(size))
        weights = np.sinc(turns) * np.sinc(turns / 6) * (np.abs(turns) < 6)
        maps.append(AxisMap(weights / weights.sum(axis=1, keepdims=True)))
    return Separable(maps)


def cubic_interpolation(to: Grid, of: Grid) -> Separable:
    """Catmull-Rom's, which blurs less than `interpolation` but can overshoot."""
    return Separable(map(_cubic_map, to, of))


@lru_cache(maxsize=64)
def _cubic_map(to: Ticks, of: Ticks) -> AxisMap:
    t = np.abs(np.clip(to.places, of.origin, of.last)[:, None] - of.places) / of.spacing
    weights = np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
    return AxisMap(weights / weights.sum(axis=1, keepdims=True))
