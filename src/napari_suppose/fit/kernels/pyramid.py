"""Between a grid and one that is twice as fine, by eight symmetric taps along each axis.

`reduce` takes means, and `expand` is its adjoint times two for each axis. Edges are mirrors.
`taps` holds the outer four, the outermost first. They sum to ½.
"""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.jit import compiled


@compiled
def reduce(fine: Floats, taps: Floats, ndim: int, out: Floats) -> None:
    """Both arrays have three axes, of which the last `ndim` count."""
    depth, rows, columns = out.shape
    a, b, c, d = taps[0], taps[1], taps[2], taps[3]
    plane, line = np.empty(fine.shape[1:], np.float32), np.empty(2 * columns + 6, np.float32)
    for z in range(depth):
        if ndim == 3:
            _reduce_rows(fine.reshape(len(fine), -1), z, taps, plane.reshape(-1))
        source = plane if ndim == 3 else fine[z]
        for y in range(rows):
            if ndim > 1:
                _reduce_rows(source, y, taps, line[3:])
            else:
                for i in range(2 * columns):
                    line[i + 3] = source[y, i]
            for i in range(3):
                line[2 - i], line[2 * columns + 3 + i] = line[3 + i], line[2 * columns + 2 - i]
            row = out[z, y]
            for i in range(columns):
                row[i] = (
                    a * (line[2 * i] + line[2 * i + 7])
                    + b * (line[2 * i + 1] + line[2 * i + 6])
                    + c * (line[2 * i + 2] + line[2 * i + 5])
                    + d * (line[2 * i + 3] + line[2 * i + 4])
                )


@compiled
def expand(coarse: Floats, taps: Floats, ndim: int, out: Floats) -> None:
    """Both arrays have three axes, of which the last `ndim` count."""
    columns = coarse.shape[2]
    a, b, c, d = taps[0] + taps[0], taps[1] + taps[1], taps[2] + taps[2], taps[3] + taps[3]
    plane, line = np.empty(coarse.shape[1:], np.float32), np.empty(columns + 4, np.float32)
    for z in range(len(out)):
        if ndim == 3:
            _expand_rows(coarse.reshape(len(coarse), -1), z, taps, plane.reshape(-1))
        source = plane if ndim == 3 else coarse[z]
        for y in range(out.shape[1]):
            if ndim > 1:
                _expand_rows(source, y, taps, line[2:])
            else:
                for i in range(columns):
                    line[i + 2] = source[y, i]
            for i in range(2):
                line[1 - i], line[columns + 2 + i] = line[2 + i], line[columns + 1 - i]
            row = out[z, y]
            for i in range(columns):
                row[2 * i] = a * line[i] + c * line[i + 1] + d * line[i + 2] + b * line[i + 3]
                row[2 * i + 1] = (
                    b * line[i + 1] + d * line[i + 2] + c * line[i + 3] + a * line[i + 4]
                )


@compiled
def _reduce_rows(rows: Floats, at: int, taps: Floats, out: Floats) -> None:
    for i in range(rows.shape[1]):
        out[i] = 0
    for k in range(4):
        one, other = _mirrored(2 * at - 3 + k, len(rows)), _mirrored(2 * at + 4 - k, len(rows))
        tap = taps[k]
        for i in range(rows.shape[1]):
            out[i] += tap * (rows[one, i] + rows[other, i])


@compiled
def _expand_rows(rows: Floats, at: int, taps: Floats, out: Floats) -> None:
    middle, side, n = at // 2, 2 * (at % 2) - 1, len(rows)
    near, far = _mirrored(middle + side, n), _mirrored(middle + 2 * side, n)
    here, back = _mirrored(middle, n), _mirrored(middle - side, n)
    a, b, c, d = taps[0] + taps[0], taps[1] + taps[1], taps[2] + taps[2], taps[3] + taps[3]
    for i in range(rows.shape[1]):
        out[i] = a * rows[far, i] + b * rows[back, i] + c * rows[near, i] + d * rows[here, i]


@compiled
def _mirrored(index: int, size: int) -> np.uint64:
    return np.uint64(min(max(index, -1 - index), 2 * size - 1 - index))
