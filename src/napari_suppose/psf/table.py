"""A profile that is a table of values, with a cubic spline between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats

PerAxis: TypeAlias = float | Sequence[float]
"""One number for all the axes, or one for each."""

_MARGIN = 6  # zeros around a table, in which its spline dies away


@dataclass(frozen=True, eq=False)
class Sampled:
    """A table of values, `spacing` pixels apart, whose middle is the origin."""

    values: Floats
    spacing: float | tuple[float, ...] = 1.0
    lean: tuple[float, float] = (0.0, 0.0)
    """Of a 3-D table: the pixels that it is moved along y and x for each plane from the origin."""
    kind: Literal["sampled"] = "sampled"

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing along each axis."""
        return per_axis(self.spacing, self.values.ndim)

    @property
    def reach(self) -> tuple[float, ...]:
        reach = np.multiply(self.steps, np.subtract(self.values.shape, 1)) / 2
        if any(self.lean):
            reach[1:] += reach[0] * np.abs(self.lean)
        return tuple(map(float, reach))

    def __call__(self, *offsets: Floats) -> Floats:
        if not any(self.lean):
            return self._upright(*offsets)
        z, y, x = offsets
        if not _is_grid(offsets):
            return self._upright(z, y - self.lean[0] * z, x - self.lean[1] * z)
        planes = np.split(z, len(z))
        return np.concatenate(
            [self._upright(at, y - self.lean[0] * at, x - self.lean[1] * at) for at in planes]
        )

    def _upright(self, *offsets: Floats) -> Floats:
        spline = self._spline
        indices = [
            np.asarray(x) / step + (size - 1) / 2
            for x, step, size in zip(offsets, self.steps, spline.shape, strict=True)
        ]
        if not _is_grid(indices):
            places = np.broadcast_arrays(*indices)
            return np.asarray(ndimage.map_coordinates(spline, places, prefilter=False))
        for index in indices:  # each step turns the first axis into the last
            weights = cubic(np.arange(len(spline))[:, None] - index.ravel())
            spline = np.tensordot(spline, weights, (0, 0))
        return spline

    def stretched(self, factor: PerAxis) -> Self:
        steps = tuple(map(float, np.multiply(self.steps, factor)))
        times = per_axis(factor, len(steps))
        lean = (
            (self.lean[0] * times[1] / times[0], self.lean[1] * times[2] / times[0])
            if any(self.lean)
            else self.lean
        )
        return replace(self, spacing=steps[0] if len(set(steps)) == 1 else steps, lean=lean)

    def upside_down(self) -> Self:
        """Return a 3-D table with its planes in the other order."""
        return replace(self, values=self.values[::-1].copy(), lean=(-self.lean[0], -self.lean[1]))

    @cached_property
    def _spline(self) -> Floats:
        return np.asarray(ndimage.spline_filter(np.pad(self.values, _MARGIN)))


def per_axis(value: PerAxis, ndim: int) -> tuple[float, ...]:
    return tuple(map(float, np.broadcast_to(value, ndim)))


def fade(distance: Floats, start: float) -> Floats:
    """Return a taper that is 1 up to `start` and 0 from a distance of 1. A hard edge would ring."""
    return np.asarray(np.sin(np.pi / 2 * np.clip((1 - distance) / (1 - start), 0, 1)) ** 2)


def _is_grid(offsets: Sequence[Floats]) -> bool:
    """Return whether each offset varies along its own axis alone, as `np.ix_` makes them."""
    return all(x.ndim == len(offsets) and x.size == x.shape[at] for at, x in enumerate(offsets))


def cubic(x: Floats) -> Floats:
    """Return the cubic B-spline."""
    return np.asarray((np.maximum(2 - abs(x), 0) ** 3 - 4 * np.maximum(1 - abs(x), 0) ** 3) / 6)
