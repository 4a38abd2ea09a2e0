"""A banded matrix along one axis. Its row i is `weights[i]`, from column `first[i]` on."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled


@compiled
def along_middle(first: Ints, weights: Floats, source: Floats, target: Floats) -> None:
    for outer in range(len(source)):
        for row in range(len(first)):
            out = target[outer, row]
            for i in range(len(out)):
                out[i] = 0
            for tap in range(weights.shape[1]):
                weight, line = weights[row, tap], source[outer, first[row] + tap]
                for i in range(len(out)):
                    out[i] += weight * line[i]


@compiled
def along_last(first: Ints, weights: Floats, source: Floats, target: Floats) -> None:
    for outer in range(len(source)):
        line, out = source[outer], target[outer]
        for row in range(len(first)):
            total, start = np.float32(0), np.uint64(first[row])
            for tap in range(weights.shape[1]):
                total += weights[row, tap] * line[start + np.uint64(tap)]
            out[row] = total
