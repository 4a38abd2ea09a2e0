"""A density over a whole region: on one grid, and on the `finer` one only where it is thin."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_suppose.arrays import Floats, MapFunction
from napari_suppose.fit.grid import Grid, blocks, finer, finer_index, moved, part_of, shape_of

BLOCK = {1: (2**16,), 2: (128, 256), 3: (16, 64, 64)}
"""The nodes that are worked on at once, by the number of axes. They stay in the cache."""
EVEN_SHARE = 63
"""In `PackedDensity.shares`, the value of a finer node that is as bright as its cell's mean."""
_DROPPED_BITS = 15  # of a float32. Without its sign, 16 are left, which round by 0.2% at most


class Density:
    """A density that is being summed from tiles. The light of a node fills its cell."""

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

    def packed(self, origin: tuple[int, ...], each: MapFunction = map) -> PackedDensity:
        """Round the density for keeping. `origin` is the pixel that its grid counts from."""
        codes = np.zeros(self.density.shape, np.uint16)
        shares = np.zeros(shape_of(finer(self.grid)) if self._thin.any() else 0, np.uint8)

        def pack(nodes: tuple[slice, ...]) -> None:
            values = self.part(nodes)[1]
            if values.shape != codes[nodes].shape:
                values = _split_into_shares(values, shares[finer_index(nodes)])
            bits = np.abs(values).view(np.uint32)
            codes[nodes] = (bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS

        list(each(pack, blocks(codes.shape, BLOCK[codes.ndim])))
        return PackedDensity(moved(self.grid, origin), codes, shares if shares.size else None)

    @cached_property
    def _detail(self) -> Floats:
        """What the finer grid adds. It is 0 on average over each cell."""
        return np.zeros(shape_of(finer(self.grid)), np.float32)


@dataclass(frozen=True, eq=False)
class PackedDensity:
    """A finished density, in a quarter of the memory. Files hold it exactly as it is."""

    grid: Grid
    """In the pixels of the whole image."""
    codes: NDArray[np.uint16]
    """For each node, bits 15 to 30 of its value as a float32."""
    shares: NDArray[np.uint8] | None
    """On the `finer` grid, how each cell's light is divided. A cell that is all 0 here is even."""

    def values(self, nodes: tuple[slice, ...]) -> Floats:
        """Give the mean density in the cell of each of these nodes."""
        return np.left_shift(self.codes[nodes], _DROPPED_BITS, dtype=np.uint32).view(np.float32)

    def part(self, nodes: tuple[slice, ...], values: Floats | None = None) -> tuple[Grid, Floats]:
        """Give the density over some nodes, as finely as it is known, and its grid.

        `values` takes the place of the nodes' own `values`, so that some can be masked out.
        """
        grid, values = part_of(self.grid, nodes), self.values(nodes) if values is None else values
        if self.shares is None or not (shares := self.shares[finer_index(nodes)]).any():
            return grid, values
        even = reduce(np.bitwise_or, (shares[corner] for corner in corners(values.ndim))) == 0
        fine = _repeated(values / np.float32(EVEN_SHARE))
        fine *= shares + _repeated(even * np.uint8(EVEN_SHARE))
        return finer(grid), fine


def corners(ndim: int) -> list[tuple[slice, ...]]:
    """List the indices into a `finer` grid that each take one node from every cell."""
    return list(itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=ndim))


def _split_into_shares(fine: Floats, shares: NDArray[np.uint8]) -> Floats:
    """Fill in the shares of each cell and return its mean. Only lines and planes are ever thin.

    The running sum is what is rounded, so that a cell's shares add up to exactly its light.
    """
    sums = list(itertools.accumulate(fine[corner] for corner in corners(fine.ndim)))
    total, before = np.maximum(sums[-1], np.finfo(np.float32).tiny), np.zeros_like(sums[0])
    for corner, running in zip(corners(fine.ndim), sums, strict=True):
        rounded = np.rint(running / total * (EVEN_SHARE * len(sums)))
        shares[corner], before = rounded - before, rounded
    return np.asarray(np.where(sums[-1] < total, 0, total) / np.float32(len(sums)))


def _repeated(values: NDArray[Any]) -> NDArray[Any]:
    values = np.stack([values, values], -1).reshape(*values.shape[:-1], -1)  # repeat is slow here
    for axis in range(values.ndim - 1):
        values = values.repeat(2, axis)
    return values
