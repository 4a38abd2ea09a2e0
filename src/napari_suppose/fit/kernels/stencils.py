"""Differences and smoothing on the mesh. `along`, `across` and `down` are steps of the index."""

from __future__ import annotations

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.simd import LANES, Vector, load, store
from napari_suppose.jit import kernel

# Central differences, smoothed crosswise so that no direction of a filament is favoured.
_SIDE, _MIDDLE = 0.085, 0.33


@kernel
def slope_at(field: Floats, at: int, along: int, across: int) -> Vector:
    ahead, behind = at + along, at - along
    sides = load(field, ahead - across) + load(field, ahead + across)
    sides = sides - load(field, behind - across) - load(field, behind + across)
    return sides * _SIDE + (load(field, ahead) - load(field, behind)) * _MIDDLE


@kernel
def bend_at(field: Floats, at: int, along: int) -> Vector:
    return load(field, at - along) + load(field, at + along) - load(field, at) * 2


@kernel
def smooth(field: Floats, down: int, work: Floats) -> None:
    pitch = field.shape[1]
    work[1], work[-2] = 0, 0  # the second pass reads just beyond the rows that the first writes
    for source, target, step in ((field, work, down), (work, field, 1)):
        for i in range(2 * pitch, field.size - 2 * pitch, LANES):
            far = load(source, i - 2 * step) + load(source, i + 2 * step)
            near = load(source, i - step) + load(source, i + step)
            store(target, i, far * 0.0625 + near * 0.25 + load(source, i) * 0.375)
