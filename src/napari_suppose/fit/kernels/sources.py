"""From a density to equal sources, and from sources back to a density."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

# Steps by these irrational shares of a cell fill it evenly, however few are taken.
_EVEN = np.array([[0.6180340, 0, 0], [0.7548777, 0.5698403, 0], [0.8191725, 0.6710436, 0.5497005]])


def as_volume(values: Floats) -> Floats:
    """A view with three axes, as the kernels take it."""
    return values[(None,) * (3 - values.ndim)]


@compiled
def place(
    density: Floats, path: Ints, intensity: float, phase: float, origin: Floats, out: Floats
) -> int:
    """Walk the grid and drop a source after each `intensity` of the density.

    The grid is walked block by block, each along `path`. `origin` is the first node's position and
    the spacing, as two rows. The positions go to `out`, and their number is returned.
    """
    depth, rows, columns = density.shape
    skipped, count, due, per_light = 3 - out.shape[1], 0, phase, 1 / intensity
    owed = np.zeros(3)  # the first moment of the light that is still due, about the present node
    last_z = last_y = last_x = 0
    for front in range(0, depth, path[:, 0].max() + 1):
        for top in range(0, rows, path[:, 1].max() + 1):
            for left in range(0, columns, path[:, 2].max() + 1):
                for k in range(len(path)):
                    z, y, x = front + path[k, 0], top + path[k, 1], left + path[k, 2]
                    if z >= depth or y >= rows or x >= columns or density[z, y, x] == 0:
                        continue
                    owed[0] += due * (last_z - z)
                    owed[1] += due * (last_y - y)
                    owed[2] += due * (last_x - x)
                    last_z, last_y, last_x = z, y, x
                    due += density[z, y, x] * per_light
                    n = min(int(due), len(out) - count)
                    for axis in range(skipped, 3) if n else range(0):
                        # They stand at the centre of the light that they are made of, some of
                        # which earlier nodes left over. That may lie far off, across a gap.
                        node = z if axis == 0 else y if axis == 1 else x
                        mean = node + (min(max(owed[axis] / n, -1.0), 1.0) if count else 0.0)
                        column, owed[axis] = axis - skipped, 0.0
                        step, total = _EVEN[1 - skipped, column - 1], 0.0
                        for i in range(n):
                            turn = (i + 0.5) / n if column == 0 else (count + i) * step
                            out[count + i, column] = turn - int(turn)
                            total += turn - int(turn)
                        mean -= total / n
                        for i in range(n):
                            at = (mean + out[count + i, column]) * origin[1, column]
                            out[count + i, column] = origin[0, column] + at
                    count, due = count + n, due - n
    return count


@compiled
def spread_out(positions: Floats, origin: Floats, spacing: Floats, density: Floats) -> None:
    """Share each source among three nodes an axis, by a quadratic B-spline. Others are skipped."""
    skipped = 3 - positions.shape[1]
    weights, first = np.ones((3, 3), np.float32), np.zeros(3, np.uint64)
    for k in range(len(positions)):
        inside = True
        for axis in range(skipped, 3):
            at = (positions[k, axis - skipped] - origin[axis - skipped]) / spacing[axis - skipped]
            if not 0.5 <= at < density.shape[axis] - 1.5:
                inside = False
                break
            node = int(at + 0.5)
            t = at - node
            first[axis] = node - 1
            weights[axis, 0], weights[axis, 1] = 0.5 * (0.5 - t) ** 2, 0.75 - t * t
            weights[axis, 2] = 0.5 * (0.5 + t) ** 2
        if inside:
            for c in range(1 if skipped > 0 else 3):
                for b in range(1 if skipped > 1 else 3):
                    weight = weights[0, c] * weights[1, b]
                    z, y = first[0] + np.uint64(c), first[1] + np.uint64(b)
                    for a in range(3):
                        density[z, y, first[2] + np.uint64(a)] += weight * weights[2, a]


@compiled
def bounds(positions: Floats) -> Floats:
    """The least and the greatest along each axis, as two rows. numpy takes ten times as long."""
    ends = np.empty((2, positions.shape[1]))
    for axis in range(positions.shape[1]):
        low, high = 1e300, -1e300
        for k in range(len(positions)):
            low, high = min(low, positions[k, axis]), max(high, positions[k, axis])
        ends[0, axis], ends[1, axis] = low, high
    return ends
