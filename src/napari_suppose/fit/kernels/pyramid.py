"""Between a plane and one that is twice as fine, by eight symmetric taps along each axis.

`reduce` takes means, and `expand` is its adjoint times two for each axis. Edges are mirrors.
`taps` holds the outer four, the outermost first; they sum to ½. A spectrum is a plane of one row.
"""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.jit import compiled


@compiled
def reduce(fine: Floats, taps: Floats, out: Floats) -> None:
    rows, columns = out.shape
    a, b, c, d, last = taps[0], taps[1], taps[2], taps[3], len(fine) - 1
    line = np.empty(2 * columns + 6, np.float32)
    inner = line[3:]
    for y in range(rows):
        inner[: 2 * columns] = 0
        for k in range(4):
            above, below, tap = 2 * y - 3 + k, 2 * y + 4 - k, taps[k]
            one = fine[min(max(above, -1 - above), last)]
            other = fine[max(min(below, 2 * last + 1 - below), 0)]
            for i in range(2 * columns):
                inner[i] += tap * (one[i] + other[i])
        for i in range(3):
            line[2 - i], line[2 * columns + 3 + i] = line[3 + i], line[2 * columns + 2 - i]
        row = out[y]
        for i in range(columns):
            row[i] = (
                a * (line[2 * i] + line[2 * i + 7])
                + b * (line[2 * i + 1] + line[2 * i + 6])
                + c * (line[2 * i + 2] + line[2 * i + 5])
                + d * (line[2 * i + 3] + line[2 * i + 4])
            )


@compiled
def expand(coarse: Floats, taps: Floats, out: Floats) -> None:
    rows, columns = coarse.shape
    a, b, c, d = taps[0] + taps[0], taps[1] + taps[1], taps[2] + taps[2], taps[3] + taps[3]
    line, wide = np.empty(columns + 4, np.float32), np.empty((rows + 4, 2 * columns), np.float32)
    for y in range(rows + 4):
        source, row = coarse[max(min(max(y - 2, 1 - y), 2 * rows + 1 - y, rows - 1), 0)], wide[y]
        for i in range(columns):
            line[i + 2] = source[i]
        for i in range(2):
            line[1 - i], line[columns + 2 + i] = line[2 + i], line[columns + 1 - i]
        for i in range(columns):
            row[2 * i] = a * line[i] + c * line[i + 1] + d * line[i + 2] + b * line[i + 3]
            row[2 * i + 1] = b * line[i + 1] + d * line[i + 2] + c * line[i + 3] + a * line[i + 4]
    for y in range(len(out)):
        middle, side, row = y // 2 + 2, 2 * (y % 2) - 1, out[y]
        far, near, here = wide[middle + 2 * side], wide[middle + side], wide[middle]
        back = wide[middle - side]
        for i in range(2 * columns):
            row[i] = a * far[i] + b * back[i] + c * near[i] + d * here[i]
