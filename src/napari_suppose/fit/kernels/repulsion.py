"""The repulsion between sources, which keeps filaments whole and even areas even.

It is a cost on the slope of the sources' density u: Σ log det(J + c²), where J is the local mean
of ∇u ∇uᵀ and c the slope that noise could fake. The logarithm charges much for a ripple along a
filament or on a plateau, and little more for an edge that the data insist on. Each generation
minimises the quadratic Σ ∇uᵀ T ∇u that touches that cost at the best cloud so far.
"""

from __future__ import annotations

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.jit import kernel
from napari_suppose.fit.kernels.simd import LANES, Vector, larger, load, repeat, root, store, total

# Central differences, smoothed crosswise so that no direction of a filament is favoured.
_SIDE, _MIDDLE = 0.085, 0.33


@kernel
def _slope(field: Floats, at: int, along: int, across: int) -> Vector:
    ahead, behind = at + along, at - along
    sides = load(field, ahead - across) + load(field, ahead + across)
    sides = sides - load(field, behind - across) - load(field, behind + across)
    return sides * _SIDE + (load(field, ahead) - load(field, behind)) * _MIDDLE


@kernel
def _bend(field: Floats, at: int, pitch: int, flat: bool) -> Vector:
    """The Laplacian."""
    sideways = load(field, at - 1) + load(field, at + 1) - load(field, at) * 2
    if flat:
        return sideways
    return sideways + load(field, at - pitch) + load(field, at + pitch) - load(field, at) * 2


@kernel
def _smooth(field: Floats, work: Floats) -> None:
    pitch = field.shape[1]
    for source, target, step in ((field, work, pitch), (work, field, 1)):
        for i in range(2 * pitch, field.size - 2 * pitch, LANES):
            far = load(source, i - 2 * step) + load(source, i + 2 * step)
            near = load(source, i - step) + load(source, i + step)
            store(target, i, far * 0.0625 + near * 0.25 + load(source, i) * 0.375)


@kernel
def adapt(
    tensor: Floats,
    mesh: Floats,
    alpha: float,
    faked: Floats,
    along: Floats,
    across: float,
    stiff: float,
    gentle: float,
    flat: bool,
    work: Floats,
) -> None:
    """Set T, as (yy, xy, xx), from a cloud's mesh. `faked` is c².

    `along` and `across` are the strengths in the directions of least and most change.
    """
    pitch = mesh.shape[1]
    yy, xy, xx, bend = tensor[0], tensor[1], tensor[2], tensor[3]
    for i in range(2 * pitch, mesh.size - 2 * pitch, LANES):
        curve, height = _bend(mesh, i, pitch, flat) * alpha, load(mesh, i) * alpha
        store(bend, i, curve * curve)
        store(yy, i, height * height)
    _smooth(bend, work)
    _smooth(yy, work)
    for i in range(2 * pitch, mesh.size - 2 * pitch, LANES):
        curve, soft = load(bend, i), load(yy, i) * gentle**2
        gate = soft / (soft + curve + 1e-15)
        store(bend, i, gate * gate * stiff / (load(faked, i) + curve))
    _smooth(bend, work)
    for i in range(2 * pitch, mesh.size - 2 * pitch, LANES):
        dy = _slope(mesh, i, pitch, 1) * (0.0 if flat else alpha)
        dx = _slope(mesh, i, 1, pitch) * alpha
        store(yy, i, dy * dy)
        store(xy, i, dy * dx)
        store(xx, i, dx * dx)
    for part in range(3):
        _smooth(tensor[part], work)
    for i in range(2 * pitch, mesh.size - 2 * pitch, LANES):
        mean, skew = (load(yy, i) + load(xx, i)) * 0.5, (load(yy, i) - load(xx, i)) * 0.5
        shear, floor = load(xy, i), load(faked, i)
        split = root(skew * skew + shear * shear + floor * floor * 1e-6)
        steep = load(along, i) * across / (floor + mean + split)
        level = load(along, i) / (floor + larger(mean - split, 0.0))
        turn, both = (steep - level) * 0.5 / split, (steep + level) * 0.5
        store(yy, i, (both + turn * skew) * (0.0 if flat else 1.0))
        store(xy, i, turn * shear)
        store(xx, i, both - turn * skew)
    for part in range(3):
        _smooth(tensor[part], work)


@kernel
def roughness(tensor: Floats, mesh: Floats, flux: Floats) -> float:
    """Σ ∇uᵀ T ∇u for sources of unit light. `flux` receives T ∇u, for `add_push`."""
    pitch, size = mesh.shape[1], mesh.size
    sums, flat = repeat(0), len(mesh) < 10
    for i in range(2 * pitch, size - 2 * pitch, LANES):
        dy, dx = _slope(mesh, i, pitch, 1), _slope(mesh, i, 1, pitch)
        shear = load(tensor, size + i)
        down = load(tensor, i) * dy + shear * dx
        right = load(tensor, 2 * size + i) * dx + shear * dy
        store(flux, i, down)
        store(flux, size + i, right)
        curve = _bend(mesh, i, pitch, flat)
        moment = load(tensor, 3 * size + i) * curve
        store(flux, 2 * size + i, moment)
        sums = sums + (down * dy + right * dx + moment * curve)
    return total(sums)


@kernel
def add_push(potential: Floats, flux: Floats, toll: Floats, alpha: float) -> None:
    """Turn the misfit's potential for unit light into the whole cost's, for light `alpha`."""
    pitch, size = potential.shape[1], potential.size
    for i in range(2 * pitch, size - 2 * pitch, LANES):
        push = _slope(flux, i, pitch, 1) + _slope(flux, size + i, 1, pitch)
        push = push - _bend(flux, 2 * size + i, pitch, len(potential) < 10)
        store(potential, i, (load(potential, i) + load(toll, i) - push * alpha) * alpha)
