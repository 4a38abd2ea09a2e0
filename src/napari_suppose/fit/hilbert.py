"""Hilbert's curve. Any stretch of it is compact, so equal steps along it are spread evenly."""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_suppose.arrays import Floats, Ints

_BLOCK_BITS, _CELL_BITS = 12, 8  # of the nodes in a block, and of the steps through a node's cell


@cache
def curve(ndim: int) -> tuple[Ints, Floats]:
    """Trace the curve through a block. It ends beside the next one's start along the last axis.

    The first array is (nodes, 4): z, y, x, and which way the curve takes through that cell. The
    second is (ways, steps + 2, 3): the integral along each way of the offset from the node.
    """
    nodes, bits, finer = np.arange(2**_BLOCK_BITS), _BLOCK_BITS // ndim, _CELL_BITS // ndim

    def within(cells: Ints, more: int) -> Ints:
        steps = np.arange(1 << more * ndim)
        return _places(cells[:, None] * len(steps) + steps, bits + more, ndim) % (1 << more)

    corners = within(nodes, 1) @ 2 ** np.arange(ndim)
    _, examples, ways = np.unique(corners @ 8 ** np.arange(2**ndim), True, True)
    offsets = (within(examples, finer) + 0.5) / 2**finer - 0.5
    integrals = np.pad(offsets.cumsum(axis=1) / offsets.shape[1], [(0, 0), (1, 1), (3 - ndim, 0)])
    path = np.pad(np.column_stack([_places(nodes, bits, ndim), ways]), [(0, 0), (3 - ndim, 0)])
    return path.astype(np.uint16), integrals


def _places(steps: Ints, bits: int, ndim: int) -> Ints:
    """Find where some steps lead in a cube of side 2 ** bits, by Skilling's method."""
    gray = steps ^ (steps >> 1)
    axes = [
        np.sum([((gray >> (bit * ndim + ndim - 1 - axis)) & 1) << bit for bit in range(bits)], 0)
        for axis in range(ndim)
    ]
    for bit in range(1, bits):
        lower = (1 << bit) - 1
        for axis in reversed(range(ndim)):
            high = (axes[axis] >> bit) & 1
            swapped = (axes[0] ^ axes[axis]) & lower * (1 - high)
            axes[0] = axes[0] ^ (lower * high) ^ swapped
            axes[axis] = axes[axis] ^ swapped
    return np.stack(axes[::-1], axis=-1)
