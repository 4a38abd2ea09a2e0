"""From a density to equal sources, and from sources back to a density."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

# Steps by these irrational shares of a cell fill it evenly, however few are taken.
_GOLDEN, _PLASTIC = 0.6180340, (0.7548777, 0.5698403)


def as_volume(values: Floats) -> Floats:
    """A view with three axes, as the kernels take it."""
    return values[(None,) * (3 - values.ndim)]


@compiled
def place(density: Floats, path: Ints, frame: Floats, each: float, due: float, out: Floats) -> int:
    """Walk the grid in blocks, each along `path`, and drop a source after `each` of the density.

    `frame` has a column for each of three axes, and five rows: the first node's position, the
    spacing, the least and the greatest position to give, and a block's side. A share of a source is
    `due` at the start. The positions go to `out`, and their number is returned.
    """
    depth, rows, columns = density.shape
    ndim, count, per_light = out.shape[1], 0, 1 / each
    # Sources stand at the centre of the light that they are made of. Earlier nodes left some over,
    # with these first moments. That may lie far off, across a gap.
    owed_z = owed_y = owed_x = 0.0
    for front in range(0, depth, int(frame[4, 0])):
        for top in range(0, rows, int(frame[4, 1])):
            for left in range(0, columns, int(frame[4, 2])):
                for k in range(len(path)):
                    z, y, x = front + path[k, 0], top + path[k, 1], left + path[k, 2]
                    if z >= depth or y >= rows or x >= columns:
                        continue
                    light = density[np.uint64(z), np.uint64(y), np.uint64(x)] * per_light
                    n = min(int(due + light), len(out) - count)
                    if n > 0:
                        part = 1 / n
                        pull = part if count else 0.0
                        mean_z = z + min(max((owed_z - due * z) * pull, -1.0), 1.0)
                        mean_y = y + min(max((owed_y - due * y) * pull, -1.0), 1.0)
                        mean_x = x + min(max((owed_x - due * x) * pull, -1.0), 1.0)
                        step_y = _PLASTIC[0] if ndim > 2 else part
                        step_x = _PLASTIC[1] if ndim > 2 else _GOLDEN if ndim > 1 else part
                        step_x *= 1 - 2 * (k & 1)  # every other lattice is turned over
                        for i in range(n):
                            turn, row = i - (n - 1) / 2, np.uint64(count + i)
                            if ndim > 2:
                                at = frame[0, 0] + frame[1, 0] * (mean_z + turn * part)
                                out[row, -3] = min(max(at, frame[2, 0]), frame[3, 0])
                            if ndim > 1:
                                at = mean_y + turn * step_y - np.rint(turn * step_y)
                                at = frame[0, 1] + frame[1, 1] * at
                                out[row, -2] = min(max(at, frame[2, 1]), frame[3, 1])
                            at = mean_x + turn * step_x - np.rint(turn * step_x)
                            at = frame[0, 2] + frame[1, 2] * at
                            out[row, -1] = min(max(at, frame[2, 2]), frame[3, 2])
                        count, light, due = count + n, light + due - n, 0.0
                        owed_z = owed_y = owed_x = 0.0
                    due += light
                    owed_z, owed_y, owed_x = (
                        owed_z + light * z,
                        owed_y + light * y,
                        owed_x + light * x,
                    )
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
