"""Gradient steps on the positions of all sources at once, by L-BFGS."""

from __future__ import annotations

from typing import NamedTuple

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.basics import add_scaled, copy, dot
from napari_suppose.fit.kernels.objective import Scratch, Target, find_potential, score
from napari_suppose.fit.kernels.simd import LANES, larger, load, repeat, smaller, store, total
from napari_suppose.fit.kernels.sources import draw_all, slopes_at, value_at
from napari_suppose.jit import kernel

REMEMBERED = 4
_LONGEST_STEP = 1.0  # in nodes; beyond that a source's own gradient says nothing
_FIRST_STEP = 4.0  # the PSF's variance, in nodes²: about the Newton step of a lone spot
_TRIES = 6


class Memory(NamedTuple):
    """Arrays laid out like the cloud."""

    mobility: Floats
    """A first guess at the step that each coordinate takes for a unit of gradient."""
    gradient: Floats
    direction: Floats
    trial: Floats
    steps: Floats
    changes: Floats
    """How the gradient changed over each remembered step."""
    numbers: Floats
    """For each remembered step: its curvature, and its share of the direction."""


@kernel
def set_mobility(
    mobility: Floats, cloud: Floats, n: int, stiffness: Floats, alpha: float, limits: Floats
) -> None:
    """Let each source step in inverse proportion to the `stiffness` of the mesh under it."""
    for k in range(n):
        step = _FIRST_STEP / (alpha**2 * value_at(stiffness, cloud, k))
        mobility[2 * k] = step if limits[0, 0] < limits[1, 0] else 0.0
        mobility[2 * k + 1] = step


@kernel
def descend(
    target: Target,
    scratch: Scratch,
    memory: Memory,
    cloud: Floats,
    n: int,
    mesh: Floats,
    steps: int,
) -> tuple[float, float]:
    """Improve `cloud` and its `mesh` in place. Returns its cost and α."""
    draw_all(mesh, cloud, n)
    cost, alpha = score(target, scratch, mesh)
    find_potential(target, scratch, alpha)
    slopes_at(scratch.potential, cloud, n, memory.gradient)
    learnt, scale = 0, 1.0
    for _ in range(steps):
        _choose_direction(memory, learnt, scale)
        length = 1.0
        for _ in range(_TRIES):
            _step(cloud, memory.direction, length, target.limits, memory.trial)
            draw_all(mesh, memory.trial, n)
            new_cost, new_alpha = score(target, scratch, mesh)
            if new_cost < cost:
                break
            length *= 0.25
        else:
            draw_all(mesh, cloud, n)
            break
        cost, alpha = new_cost, new_alpha
        find_potential(target, scratch, alpha)
        slopes_at(scratch.potential, memory.trial, n, memory.direction)
        curvature, steepness = _remember(memory, learnt % REMEMBERED, cloud)
        if curvature > 0 and steepness > 0:
            memory.numbers[0, learnt % REMEMBERED] = curvature
            learnt, scale = learnt + 1, curvature / steepness
        else:
            learnt = 0
    return cost, alpha


@kernel
def _choose_direction(memory: Memory, learnt: int, scale: float) -> None:
    direction, curvatures, shares = memory.direction, memory.numbers[0], memory.numbers[1]
    oldest = max(0, learnt - REMEMBERED)
    copy(memory.gradient, direction)
    for age in range(learnt - 1, oldest - 1, -1):
        j = age % REMEMBERED
        shares[j] = dot(memory.steps[j], direction) / curvatures[j]
        add_scaled(direction, -shares[j], memory.changes[j])
    for i in range(0, direction.size, LANES):
        store(direction, i, load(direction, i) * load(memory.mobility, i) * repeat(scale))
    for age in range(oldest, learnt):
        j = age % REMEMBERED
        back = dot(memory.changes[j], direction) / curvatures[j]
        add_scaled(direction, shares[j] - back, memory.steps[j])


@kernel
def _step(cloud: Floats, direction: Floats, length: float, limits: Floats, trial: Floats) -> None:
    least, greatest = load(limits, 0), load(limits, LANES)
    for i in range(0, cloud.size, LANES):
        move = smaller(larger(load(direction, i), -_LONGEST_STEP), _LONGEST_STEP) * repeat(length)
        store(trial, i, smaller(larger(load(cloud, i) - move, least), greatest))


@kernel
def _remember(memory: Memory, j: int, cloud: Floats) -> tuple[float, float]:
    """Accept the trial cloud, whose gradient is in `memory.direction`."""
    steps, changes = memory.steps[j], memory.changes[j]
    curvature, steepness = repeat(0), repeat(0)
    for i in range(0, cloud.size, LANES):
        step = load(memory.trial, i) - load(cloud, i)
        change = load(memory.direction, i) - load(memory.gradient, i)
        store(steps, i, step)
        store(changes, i, change)
        store(cloud, i, load(memory.trial, i))
        store(memory.gradient, i, load(memory.direction, i))
        curvature = curvature + step * change
        steepness = steepness + change * change * load(memory.mobility, i)
    return total(curvature), total(steepness)
