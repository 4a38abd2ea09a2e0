"""A banded matrix along one axis. Its row i is `weights[i]`, from column `first[i]` on."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

_LINES = 32  # that are turned on their side at once


@compiled
def along_middle(first: Ints, weights: Floats, source: Floats, target: Floats) -> None:
    for outer in range(len(source)):
        for row in range(len(first)):
            out, line, weight = target[outer, row], source[outer, first[row]], weights[row, 0]
            for i in range(len(out)):
                out[i] = weight * line[i]
            for tap in range(1, weights.shape[1]):
                weight, line = weights[row, tap], source[outer, first[row] + tap]
                for i in range(len(out)):
                    out[i] += weight * line[i]


@compiled
def along_last(first: Ints, weights: Floats, source: Floats, target: Floats) -> None:
    turned = np.empty((source.shape[1], _LINES), np.float32)
    sums = np.empty((len(first), _LINES), np.float32)
    for start in range(0, len(source), _LINES):
        count = min(_LINES, len(source) - start)
        for k in range(_LINES):
            line = source[start + min(k, count - 1)]
            for i in range(len(line)):
                turned[i, k] = line[i]
        for row in range(len(first)):
            for k in range(_LINES):
                sums[row, k] = 0
            for tap in range(weights.shape[1]):
                weight, column = weights[row, tap], np.uint64(first[row] + tap)
                for k in range(_LINES):
                    sums[row, k] += weight * turned[column, k]
        for k in range(count):
            line = target[start + k]
            for i in range(len(line)):
                line[i] = sums[i, k]
