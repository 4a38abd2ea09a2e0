"""From a density to equal sources, and from sources back to a density."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

_GAP = 2.0  # in nodes: light that is left over from further off lies across a gap


def as_volume(values: Floats) -> Floats:
    """A view with three axes, as the kernels take it."""
    return values[(None,) * (3 - values.ndim)]


@compiled
def place(
    density: Floats,
    path: Ints,
    ways: Floats,
    axes: tuple[tuple[float, float], ...],
    each: float,
    due: float,
    out: Floats,
) -> int:
    """Walk the grid along Hilbert's `curve`, and put a source at the centre of `each` of density.

    `axes` holds the first node's position and the spacing. A share of a source is `due` at the
    start. The coordinates go to the flat array `out`, and the number of sources is returned.
    """
    depth, rows, columns = density.shape
    ndim, side, steps = len(axes), path[-1, 2] + 1, ways.shape[1] - 2
    (z0, dz), (y0, dy), (x0, dx) = axes[0], axes[ndim // 3], axes[ndim - 1]
    filled, per_light = 0, 1 / each
    owed_z = owed_y = owed_x = 0.0  # the first moment of what is due, about the last lit node
    last_z = last_y = last_x = -1
    for front in range(0, depth, side):
        for top in range(0, rows, side):
            for left in range(0, columns, side):
                for k in range(len(path)):
                    z, y, x = front + path[k, 0], top + path[k, 1], left + path[k, 2]
                    if z >= depth or y >= rows or x >= columns:
                        continue
                    light = density[np.uint64(z), np.uint64(y), np.uint64(x)] * per_light
                    if light == 0:
                        continue
                    if last_x < 0:
                        last_z, last_y, last_x = z, y, x
                    owed_z = min(max(owed_z + due * (last_z - z), -_GAP), _GAP)
                    owed_y = min(max(owed_y + due * (last_y - y), -_GAP), _GAP)
                    owed_x = min(max(owed_x + due * (last_x - x), -_GAP), _GAP)
                    last_z, last_y, last_x, way, pace = z, y, x, path[k, 3], steps / light
                    due += light
                    while due >= 1 and filled < len(out):
                        due -= 1
                        along = max(steps - due * pace, 0.0)
                        step = np.uint32(along)
                        after, late = step + np.uint32(1), (along - step) * light
                        early = light - late
                        if ndim > 2:
                            moment = early * ways[way, step, 0] + late * ways[way, after, 0]
                            out[np.uint64(filled)] = z0 + dz * (z + owed_z + moment)
                            owed_z, filled = -moment, filled + 1
                        if ndim > 1:
                            moment = early * ways[way, step, 1] + late * ways[way, after, 1]
                            out[np.uint64(filled)] = y0 + dy * (y + owed_y + moment)
                            owed_y, filled = -moment, filled + 1
                        moment = early * ways[way, step, 2] + late * ways[way, after, 2]
                        out[np.uint64(filled)] = x0 + dx * (x + owed_x + moment)
                        owed_x, filled = -moment, filled + 1
    return filled // ndim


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
