"""The published genetic operators: elite, selection, crossover and mutation."""

from __future__ import annotations

from typing import NamedTuple

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.basics import copy, uniform
from napari_suppose.fit.kernels.objective import Scratch, Target, score
from napari_suppose.fit.kernels.sources import draw_one
from napari_suppose.jit import kernel


class Population(NamedTuple):
    """A row for each individual. Its mesh is kept in step by re-drawing the sources that move."""

    clouds: Floats
    meshes: Floats
    costs: Floats
    alphas: Floats


class Rules(NamedTuple):
    """The fields of `Search` that breeding needs; `step` is in nodes."""

    elite: int
    crossover_rate: float
    mutation_rate: float
    mutation_fraction: float
    step: float


_CHANGED = -1.0  # in place of the cost of an individual that has yet to be scored


@kernel
def select(costs: Floats, elite: int, ranks: Ints, chosen: Ints) -> None:
    """Fill `chosen` with the parent of each member of the next generation, the elite first."""
    size = len(costs)
    for i in range(size):
        j = i
        while j > 0 and costs[ranks[j - 1]] > costs[i]:
            ranks[j] = ranks[j - 1]
            j -= 1
        ranks[j] = i
    # The offset leaves the worst individual no fitness, which spreads the others apart.
    offset = 1 / (costs[ranks[size - 1]] + 1e-30)
    whole = 1e-300
    for i in range(size):
        whole += 1 / (costs[i] + 1e-30) - offset
    filled = elite
    for rank in range(size):
        if rank < elite:
            chosen[rank] = ranks[rank]
        fitness = (1 / (costs[ranks[rank]] + 1e-30) - offset) / whole * (size - elite)
        for _ in range(min(int(fitness), size - filled)):
            chosen[filled] = ranks[rank]
            filled += 1
    for rank in range(size - filled):
        chosen[filled + rank] = ranks[rank]


@kernel
def cross(population: Population, a: int, b: int, n: int, random: Ints) -> None:
    """Each source's position changes sides with probability ½."""
    one, other = population.clouds[a], population.clouds[b]
    for k in range(n):
        differ = one[2 * k] != other[2 * k] or one[2 * k + 1] != other[2 * k + 1]
        if differ and uniform(random) < 0.5:
            for mesh, light in ((population.meshes[a], 1.0), (population.meshes[b], -1.0)):
                draw_one(mesh, one, k, -light)
                draw_one(mesh, other, k, light)
            for i in range(2 * k, 2 * k + 2):
                one[i], other[i] = other[i], one[i]
            population.costs[a] = population.costs[b] = _CHANGED


@kernel
def mutate(cloud: Floats, mesh: Floats, n: int, rules: Rules, limits: Floats, random: Ints) -> None:
    """A fraction of the sources move by a random part of a step."""
    count = rules.mutation_fraction * n
    for _ in range(max(1, int(count + 0.5)) if count > 0 else 0):
        k = int(uniform(random) * n)
        draw_one(mesh, cloud, k, -1.0)
        for axis in range(2):
            moved = cloud[2 * k + axis] + rules.step * (2 * uniform(random) - 1)
            cloud[2 * k + axis] = min(max(moved, limits[0, axis]), limits[1, axis])
        draw_one(mesh, cloud, k, 1.0)


@kernel
def breed(
    parents: Population,
    children: Population,
    n: int,
    rules: Rules,
    limits: Floats,
    order: Ints,
    random: Ints,
) -> None:
    """Make the next generation. `order` is a work array of two rows."""
    size, chosen = len(parents.costs), order[1]
    select(parents.costs, rules.elite, order[0], chosen)
    for i in range(rules.elite, size):  # shuffled, so that neighbours are random pairs
        j = i + int(uniform(random) * (size - i))
        chosen[i], chosen[j] = chosen[j], chosen[i]
    for i in range(size):
        copy(parents.clouds[chosen[i]], children.clouds[i])
        copy(parents.meshes[chosen[i]], children.meshes[i])
        children.costs[i], children.alphas[i] = parents.costs[chosen[i]], parents.alphas[chosen[i]]
    for i in range(rules.elite, size - 1, 2):
        if uniform(random) < rules.crossover_rate:
            cross(children, i, i + 1, n, random)
    for i in range(rules.elite, size):
        if uniform(random) < rules.mutation_rate:
            mutate(children.clouds[i], children.meshes[i], n, rules, limits, random)
            children.costs[i] = _CHANGED


@kernel
def evolve(
    target: Target,
    scratch: Scratch,
    parents: Population,
    children: Population,
    n: int,
    rules: Rules,
    order: Ints,
    random: Ints,
    generations: int,
) -> None:
    """Breed and score. The two populations change roles after every generation."""
    for _ in range(generations):
        breed(parents, children, n, rules, target.limits, order, random)
        for i in range(len(children.costs)):
            if children.costs[i] == _CHANGED:
                children.costs[i], children.alphas[i] = score(target, scratch, children.meshes[i])
        parents, children = children, parents
