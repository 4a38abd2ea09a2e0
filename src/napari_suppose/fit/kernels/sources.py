"""From a density to equal sources, and from sources back to a density."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

# Steps by these irrational shares of a cell fill it evenly, however few are taken.
_EVEN = (0.5497004779, 0.7548776662, 0.5698402910)
_FLAT, _SHARED = 2 / 3, 1 / 4  # the variance over three nodes: of even light, and of one point
_LEAST_GATHERED = 0.2  # undoes the blur of spreading a node's sources over its cell


@compiled
def place(
    density: Floats, share: Floats, path: Ints, intensity: float, phase: float, out: Floats
) -> int:
    """Walk the grid and drop a source after each `intensity` of ``share · density``.

    The grid is walked block by block, each along `path`. `share` covers the grid, or has a single
    value. Positions go to `out`, in nodes, and their number is returned.
    """
    depth, rows, columns = density.shape
    skipped, side = 3 - out.shape[1], path[:, 2].max() + 1
    count, due, whole = 0, phase, share.size == 1
    centre, spread, owed = np.empty(3), np.empty(3), np.zeros(3)
    for front in range(0, depth, path[:, 0].max() + 1):
        for top in range(0, rows, path[:, 1].max() + 1):
            for left in range(0, columns, side):
                for k in range(len(path)):
                    z, y, x = front + path[k, 0], top + path[k, 1], left + path[k, 2]
                    if z >= depth or y >= rows or x >= columns:
                        continue
                    light = density[z, y, x] * (1.0 if whole else share[z, y, x]) / intensity
                    n = min(int(due + light), len(out) - count)
                    if n == 0:
                        due += light
                        owed[0], owed[1] = owed[0] + light * z, owed[1] + light * y
                        owed[2] += light * x
                        continue
                    _gather(density, z, y, x, centre, spread)
                    for axis in range(skipped, 3):
                        # They stand at the centre of the light that they are made of, some of
                        # which earlier nodes left over. That may lie far off, across a gap.
                        shift = (owed[axis] - due * centre[axis]) / n if count else 0.0
                        mean, within = centre[axis] + min(max(shift, -1.0), 1.0), 0.0
                        for i in range(n):  # in opposite pairs, to keep that centre
                            turn = (count + i // 2) * _EVEN[axis]
                            within = -within if i % 2 else (turn - int(turn) - 0.5) * (i < n - 1)
                            out[count + i, axis - skipped] = mean + spread[axis] * within
                        owed[axis] = (due + light - n) * centre[axis]
                    count, due = count + n, due + light - n
    return count


@compiled
def _gather(density: Floats, z: int, y: int, x: int, centre: Floats, spread: Floats) -> None:
    """Where a node's sources belong, and over how much of its cell.

    A point between nodes is shared among them. Where the light around a node is that narrow, its
    sources go back to their common centre, so the grid does not limit the sharpness.
    """
    total = mean_z = mean_y = mean_x = square_z = square_y = square_x = np.float32(0)
    for c in range(max(z - 1, 0), min(z + 2, density.shape[0])):
        for b in range(max(y - 1, 0), min(y + 2, density.shape[1])):
            line = density[c, b]
            before, after = line[max(x - 1, 0)], line[min(x + 1, len(line) - 1)]
            light, dz, dy = before + line[x] + after, np.float32(c - z), np.float32(b - y)
            total += light
            mean_z, square_z = mean_z + dz * light, square_z + dz * dz * light
            mean_y, square_y = mean_y + dy * light, square_y + dy * dy * light
            mean_x, square_x = mean_x + after - before, square_x + after + before
    nodes, means, squares = (z, y, x), (mean_z, mean_y, mean_x), (square_z, square_y, square_x)
    for axis in range(3):
        mean = means[axis] / total
        narrow = min(max((_FLAT - squares[axis] / total + mean * mean) / (_FLAT - _SHARED), 0), 1)
        gathered = _LEAST_GATHERED + (1 - _LEAST_GATHERED) * narrow * narrow
        centre[axis], spread[axis] = nodes[axis] + gathered * mean, 1 - narrow * narrow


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
