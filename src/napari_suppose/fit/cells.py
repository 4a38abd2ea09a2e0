"""A density over a whole region: on one grid, and on the `finer` one only where it is thin."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, finer, finer_index, part_of, shape_of


class Density:
    """The light of a node fills its cell."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.density = np.zeros(shape_of(grid), np.float32)
        self._thin = np.zeros(shape_of(grid), bool)

    def add(self, nodes: tuple[slice, ...], values: Floats, share: Floats) -> None:
        """Add a share of a density that is on these nodes, or on the finer ones."""
        if values.shape != share.shape:
            fine = values
            for axis in range(values.ndim):
                low, high = (values[(slice(None),) * axis + (slice(k, None, 2),)] for k in (0, 1))
                values = (low + high) / 2
            self._detail[finer_index(nodes)] += _repeated(share) * (fine - _repeated(values))
            self._thin[nodes] = True
        self.density[nodes] += share * values

    def part(self, nodes: tuple[slice, ...]) -> tuple[Grid, Floats]:
        """The density over some nodes, as finely as it is known. Do not write to it."""
        grid, density = part_of(self.grid, nodes), self.density[nodes]
        if not self._thin[nodes].any():
            return grid, density
        density = _repeated(density)
        density += self._detail[finer_index(nodes)] * (density > 0)
        return finer(grid), np.maximum(density, 0, out=density)

    @cached_property
    def _detail(self) -> Floats:
        """What the finer grid adds. It is 0 on average over each cell."""
        return np.zeros(shape_of(finer(self.grid)), np.float32)


def _repeated(values: Floats) -> Floats:
    values = np.stack([values, values], -1).reshape(*values.shape[:-1], -1)  # repeat is slow here
    for axis in range(values.ndim - 1):
        values = values.repeat(2, axis)
    return values
