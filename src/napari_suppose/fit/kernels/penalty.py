"""What the hybrid search charges a cloud beside its χ²: a toll on light, and a repulsion.

The repulsion keeps filaments whole and even areas even. It is a cost on the slope of the sources'
density u: Σ log det(J + c²), where J is the local mean of ∇u ∇uᵀ and c the slope that noise could
fake. The logarithm charges much for a ripple along a filament or on a plateau, and little more for
an edge that the data insist on. Where u bends only gently, its curvature is charged too, or soft
slopes would turn into terraces. Each generation minimises the quadratic Σ ∇uᵀ T ∇u + b (∇²u)²
that touches this cost at the best cloud so far.
"""

from __future__ import annotations

from typing import NamedTuple

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.simd import LANES, larger, load, repeat, root, store, total
from napari_suppose.fit.kernels.stencils import bend_at, slope_at, smooth
from napari_suppose.jit import kernel

BLOCK = 4


class Penalty(NamedTuple):
    active: bool
    toll: Floats
    """On the mesh, half the cost of a unit of light. It keeps sources off bumps of noise."""
    tensor: Floats
    """On the mesh: T as (yy, xy, xx), and b."""
    down: int
    """From a node to the one below it. It is 0 in a spectrum, where nothing varies that way."""


class Strengths(NamedTuple):
    faked: Floats
    """On the mesh, c²."""
    along: Floats
    """On the mesh, the repulsion in the direction of least change."""
    across: float
    """In the direction of most change, as a share of `along`."""
    bending: float
    gentle: float
    """The curvature, relative to the density, up to which `bending` applies."""


@kernel
def adapt(
    penalty: Penalty, strengths: Strengths, caution: float, mesh: Floats, alpha: float, work: Floats
) -> None:
    """Set T and b from a cloud's mesh. `caution` scales both."""
    tensor, down, edge = penalty.tensor, penalty.down, 2 * mesh.shape[1]
    yy, xy, xx, bend = tensor[0], tensor[1], tensor[2], tensor[3]
    for i in range(edge, mesh.size - edge, LANES):
        curve, height = (
            (bend_at(mesh, i, down) + bend_at(mesh, i, 1)) * alpha,
            load(mesh, i) * alpha,
        )
        store(bend, i, curve * curve)
        store(yy, i, height * height)
    smooth(bend, down, work)
    smooth(yy, down, work)
    for i in range(edge, mesh.size - edge, LANES):
        curve, soft = load(bend, i), load(yy, i) * strengths.gentle**2
        gate = larger(soft / (soft + curve + 1e-15), 1e-6)  # denormal numbers are slow
        strength = gate * gate * (caution * strengths.bending)
        store(bend, i, strength / (load(strengths.faked, i) + curve))
        dy, dx = slope_at(mesh, i, down, 1) * alpha, slope_at(mesh, i, 1, down) * alpha
        store(yy, i, dy * dy)
        store(xy, i, dy * dx)
        store(xx, i, dx * dx)
    for part in range(3):
        smooth(tensor[part], down, work)
    for i in range(edge, mesh.size - edge, LANES):
        mean, skew = (load(yy, i) + load(xx, i)) * 0.5, (load(yy, i) - load(xx, i)) * 0.5
        shear, floor = load(xy, i), load(strengths.faked, i)
        split = root(skew * skew + shear * shear + floor * floor * 1e-6)
        along = load(strengths.along, i) * caution
        steep = along * strengths.across / (floor + mean + split)
        level = along / (floor + larger(mean - split, 0.0))
        turn, both = (steep - level) * 0.5 / split, (steep + level) * 0.5
        store(yy, i, both + turn * skew)
        store(xy, i, turn * shear)
        store(xx, i, both - turn * skew)
    for part in range(4):
        smooth(tensor[part], down, work)


@kernel
def roughness(penalty: Penalty, mesh: Floats, flux: Floats) -> float:
    """The quadratic, for sources of unit light. `flux` receives T ∇u and b ∇²u, for `add_push`."""
    tensor, down, edge, size = penalty.tensor, penalty.down, 2 * mesh.shape[1], mesh.size
    sums = repeat(0)
    for i in range(edge, size - edge, LANES):
        dy, dx = slope_at(mesh, i, down, 1), slope_at(mesh, i, 1, down)
        curve, shear = bend_at(mesh, i, down) + bend_at(mesh, i, 1), load(tensor, size + i)
        flux_y = load(tensor, i) * dy + shear * dx
        flux_x = load(tensor, 2 * size + i) * dx + shear * dy
        moment = load(tensor, 3 * size + i) * curve
        store(flux, i, flux_y)
        store(flux, size + i, flux_x)
        store(flux, 2 * size + i, moment)
        sums = sums + (flux_y * dy + flux_x * dx + moment * curve)
    return total(sums)


@kernel
def add_push(penalty: Penalty, potential: Floats, flux: Floats, alpha: float) -> None:
    """Turn the misfit's potential for unit light into the whole cost's, for light `alpha`."""
    down, edge, size = penalty.down, 2 * potential.shape[1], potential.size
    for i in range(edge, size - edge, LANES):
        push = slope_at(flux, i, down, 1) + slope_at(flux, size + i, 1, down)
        push = push - bend_at(flux, 2 * size + i, down) - bend_at(flux, 2 * size + i, 1)
        store(potential, i, (load(potential, i) + load(penalty.toll, i) - push * alpha) * alpha)


@kernel
def sum_peakedness(density: Floats, down: int, work: Floats, blocks: Floats) -> None:
    """Sum u·k and u² over blocks of nodes; k is the fall of u in its flattest direction.

    k is nothing on a filament or a plateau, and large on a punctum.
    """
    pitch = density.shape[1]
    for i in range(2 * pitch, density.size - 2 * pitch, LANES):
        yy, xx = bend_at(density, i, down), bend_at(density, i, 1)
        xy = (bend_at(density, i, down + 1) - bend_at(density, i, down - 1)) * 0.25
        skew = (yy - xx) * 0.5
        store(work, i, larger((yy + xx) * -0.5 - root(skew * skew + xy * xy + 1e-20), 0.0))
    for y in range(2, len(density) - 2):
        for x in range(pitch):
            blocks[0, y // BLOCK, x // BLOCK] += density[y, x] * work[y, x]
            blocks[1, y // BLOCK, x // BLOCK] += density[y, x] * density[y, x]
