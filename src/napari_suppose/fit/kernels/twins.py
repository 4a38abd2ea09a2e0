"""Twins: the hybrid search moves sources two at a time, and parts each pair at the end.

Sources can gather in clumps two nodes apart and still draw a flat mesh, so no cost keeps them from
it, and a sharp rendering would show beads. Twins therefore step half a node each way, along any
direction in which the density is flat. That cancels the ripple, and leaves the centre of light,
the width of thin lines and puncta as they are.
"""

from __future__ import annotations

import math

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.simd import LANES, load, store
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.kernels.stencils import slope_at, smooth
from napari_suppose.jit import kernel

_STEP = 0.46  # in nodes
_FLAT = 0.09  # the squared slope, relative to the density, at which the step is halved


@kernel
def part_twins(cloud: Floats, twins: Floats, fields: Floats, work: Floats) -> None:
    """Fill `twins` with two sources for each one of `cloud`. `fields` is four empty meshes."""
    pitch, n = work.shape[1], len(cloud) // 2
    draw_all(work, cloud, n)
    for i in range(2 * pitch, work.size - 2 * pitch, LANES):
        dy, dx, height = slope_at(work, i, pitch, 1), slope_at(work, i, 1, pitch), load(work, i)
        store(fields[0], i, dy * dy)
        store(fields[1], i, dy * dx)
        store(fields[2], i, dx * dx)
        store(fields[3], i, height * height)
    for part in range(4):
        smooth(fields[part], pitch, work)
    for k in range(n):
        yy, xy, xx, square = fields[:, int(cloud[2 * k] + 0.5), int(cloud[2 * k + 1] + 0.5)]
        mean, skew = (yy + xx) / 2, (yy - xx) / 2
        split = math.sqrt(skew * skew + xy * xy) + 1e-20
        cos = math.sqrt(max(0.0, 0.5 + 0.5 * skew / split))  # of the steepest direction, from y
        sin = math.copysign(math.sqrt(max(0.0, 1 - cos * cos)), xy)
        level = _FLAT * square + 1e-20
        along = _STEP / (1 + ((mean - split) / level) ** 2)
        across = _STEP / (1 + ((mean + split) / level) ** 2) * (1 if k & 1 else -1)
        for axis, step in enumerate((across * cos - along * sin, across * sin + along * cos)):
            twins[2 * k, axis] = cloud[2 * k + axis] + step
            twins[2 * k + 1, axis] = cloud[2 * k + axis] - step
