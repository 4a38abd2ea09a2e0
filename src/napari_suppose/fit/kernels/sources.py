"""Sources on the mesh: each is spread over 4 x 4 nodes by a cubic B-spline."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.basics import clear
from napari_suppose.fit.kernels.simd import Vector, lane, load4, quad, store, total
from napari_suppose.jit import kernel

_STREAMS = 8


@kernel
def _weights(t: float) -> Vector:
    cubic = quad(-1 / 6, 0.5, -0.5, 1 / 6) * t + quad(0.5, -1, 0.5, 0)
    return (cubic * t + quad(-0.5, 0, 0.5, 0)) * t + quad(1 / 6, 2 / 3, 1 / 6, 0)


@kernel
def _slopes(t: float) -> Vector:
    return (quad(-0.5, 1.5, -1.5, 0.5) * t + quad(1, -2, 1, 0)) * t + quad(-0.5, 0, 0.5, 0)


@kernel
def _locate(cloud: Floats, k: int, pitch: int) -> tuple[int, float, float]:
    """The first of a source's nodes, and its fractions of a node spacing along y and x."""
    y, x = cloud[np.uint64(2 * k)], cloud[np.uint64(2 * k + 1)]
    row, column = int(y), int(x)
    return (row - 1) * pitch + column - 1, y - np.float32(row), x - np.float32(column)


@kernel
def draw_one(mesh: Floats, cloud: Floats, k: int, light: float) -> None:
    pitch = mesh.shape[1]
    at, y, x = _locate(cloud, k, pitch)
    down, across = _weights(y), _weights(x) * light
    for row in range(4):
        store(mesh, at + row * pitch, load4(mesh, at + row * pitch) + across * lane(down, row))


@kernel
def draw_all(mesh: Floats, cloud: Floats, n: int) -> None:
    clear(mesh)
    # Neighbours in the list are neighbours on the mesh, and a load that overlaps a recent store
    # stalls. Several distant runs of the list are therefore drawn in turn.
    run = -(-n // _STREAMS)
    for step in range(run):
        for stream in range(_STREAMS):
            if stream * run + step < n:
                draw_one(mesh, cloud, stream * run + step, 1.0)


@kernel
def _down(field: Floats, at: int, weights: Vector) -> Vector:
    pitch = field.shape[1]
    upper = load4(field, at) * lane(weights, 0) + load4(field, at + pitch) * lane(weights, 1)
    lower = load4(field, at + 2 * pitch) * lane(weights, 2)
    return upper + lower + load4(field, at + 3 * pitch) * lane(weights, 3)


@kernel
def value_at(field: Floats, cloud: Floats, k: int) -> float:
    at, y, x = _locate(cloud, k, field.shape[1])
    return total(_down(field, at, _weights(y)) * _weights(x))


@kernel
def slopes_at(field: Floats, cloud: Floats, n: int, slopes: Floats) -> None:
    """The field's gradient at each source, laid out like the cloud."""
    for k in range(n):
        at, y, x = _locate(cloud, k, field.shape[1])
        slopes[np.uint64(2 * k)] = total(_down(field, at, _slopes(y)) * _weights(x))
        slopes[np.uint64(2 * k + 1)] = total(_down(field, at, _weights(y)) * _slopes(x))
