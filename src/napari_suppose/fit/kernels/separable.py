"""Linear maps between a grid of nodes and the pixels, as sums of separable terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.simd import LANES, lane, load, load4, quad, repeat, store
from napari_suppose.jit import kernel


class Band(NamedTuple):
    """Banded matrices: row i of term r is `weights[r, i]`, from column `first[i]` on."""

    first: Ints
    weights: Floats


class Separable(NamedTuple):
    """The map X → Σ_r (down_r · X · across_rᵀ)ᵀ."""

    down: Band
    across: Band


@kernel
def apply(matrix: Separable, source: Floats, target: Floats, work: Floats) -> None:
    """`work` has two rows, each of at least ``source.shape[1] * target.shape[1]`` values."""
    width, pitch = source.shape[1], target.shape[1]
    for term in range(len(matrix.down.weights)):
        _combine_rows(matrix.down, term, source, width, work[0], False)
        for i in range(len(matrix.down.first) * width, pitch * width, LANES):
            store(work, i, repeat(0))
        _transpose(work[0], pitch, width, work[1])
        _combine_rows(matrix.across, term, work[1], pitch, target, term > 0)


@kernel
def _combine_rows(
    band: Band, term: int, source: Floats, width: int, target: Floats, add: bool
) -> None:
    for row in range(len(band.first)):
        weights = band.weights[term, row]
        start = band.first[row] * width
        # Two vectors at a time hide the latency of the additions. With an odd number of vectors
        # in a row, the last one is computed twice.
        for column in range(0, width, 2 * LANES):
            gap = min(LANES, width - LANES - column)
            out, at = row * width + column, start + column
            left = load(target, out) if add else repeat(0)
            right = load(target, out + gap) if add else repeat(0)
            for tap in range(len(weights)):
                weight = repeat(weights[np.uint64(tap)])
                left = left + weight * load(source, at)
                right = right + weight * load(source, at + gap)
                at += width
            store(target, out, left)
            store(target, out + gap, right)


@kernel
def _transpose(source: Floats, rows: int, columns: int, target: Floats) -> None:
    for row in range(0, rows, 4):
        for column in range(0, columns, 4):
            at = row * columns + column
            a, b = load4(source, at), load4(source, at + columns)
            c, d = load4(source, at + 2 * columns), load4(source, at + 3 * columns)
            for k in range(4):
                turned = quad(lane(a, k), lane(b, k), lane(c, k), lane(d, k))
                store(target, (column + k) * rows + row, turned)
