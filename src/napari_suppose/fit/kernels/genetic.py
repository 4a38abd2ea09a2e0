"""The published operators: peeling, elite, selection, crossover and mutation.

Images have three axes, and a cloud is (n, 3) positions in their pixels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

RANDOM_MODULUS = 2**31 - 1
_CHANGED = -1.0  # in place of the cost of an individual that has yet to be scored


class Target(NamedTuple):
    """What a cloud is scored against."""

    stamps: Floats
    """The PSF on the pixels, for each of some shifts along each axis: (shifts..., pixels...)."""
    weights: Floats
    data: Floats
    """The image, less what is known of its background."""
    flux: float
    """If positive, there is no background and the model adds up to this. If not, α is fitted."""
    alpha: float = 0.0
    """If positive, it is given, as it is for tiles that must agree, and no background is fitted."""


class Population(NamedTuple):
    """A row for each individual. Its light is kept in step by redrawing the sources that move."""

    clouds: Floats
    lights: Floats
    costs: Floats


class Rules(NamedTuple):
    """The fields of `Search` that breeding needs."""

    elite: int
    crossover_rate: float
    mutation_rate: float
    mutation_fraction: float
    moves: Floats
    """Rows of three, in pixels: the furthest step, and the least and greatest position."""


@compiled
def uniform(state: Ints) -> float:
    """A random number in (0, 1), by Lehmer's generator.

    Each search owns its `state`, so that a result does not depend on which thread ran it.
    """
    state[0] = state[0] * 48271 % RANDOM_MODULUS
    return float(state[0] / RANDOM_MODULUS)


@compiled
def _locate(stamps: Floats, axis: int, at: float, size: int) -> tuple[int, int, int, int]:
    """The nearest shift, the pixel where its stamp starts, and the pixels that it covers."""
    shifts, length = stamps.shape[axis], stamps.shape[3 + axis]
    pixel, shift = divmod(int(np.floor(at * shifts + 0.5)), shifts)
    start = pixel - length // 2
    return shift, start, max(start, 0), min(start + length, size)


@compiled
def stamp(light: Floats, stamps: Floats, position: Floats, intensity: float) -> None:
    """Add the PSF at one position."""
    a, z0, z1, z2 = _locate(stamps, 0, position[0], light.shape[0])
    b, y0, y1, y2 = _locate(stamps, 1, position[1], light.shape[1])
    c, x0, x1, x2 = _locate(stamps, 2, position[2], light.shape[2])
    spot, factor, first, skipped = (
        stamps[a, b, c],
        np.float32(intensity),
        np.uint64(x1),
        np.uint64(x1 - x0),
    )
    for z in range(z1, z2):
        for y in range(y1, y2):
            for x in range(np.uint64(max(x2 - x1, 0))):
                light[z, y, first + x] += factor * spot[z - z0, y - y0, skipped + x]


@compiled
def stamp_all(light: Floats, stamps: Floats, cloud: Floats) -> None:
    for k in range(len(cloud)):
        stamp(light, stamps, cloud[k], 1.0)


@compiled
def score(target: Target, light: Floats) -> tuple[float, float, float]:
    """χ², and the α and the constant background that make it least."""
    weights, data, model = target.weights.ravel(), target.data.ravel(), light.ravel()
    n = m = d = mm = md = dd = seen = 0.0
    for i in range(len(model)):
        weight, value, wanted = np.float64(weights[i]), np.float64(model[i]), np.float64(data[i])
        n, m, d = n + weight, m + weight * value, d + weight * wanted
        mm, md = mm + weight * value * value, md + weight * value * wanted
        dd, seen = dd + weight * wanted * wanted, seen + value * (weight > 0)
    if target.flux > 0 or target.alpha > 0:
        alpha = target.alpha if target.alpha > 0 else target.flux / (seen + 1e-30)
        return dd - alpha * (2 * md - alpha * mm), alpha, 0.0
    mm, md, dd = mm - m * m / n, md - m * d / n, dd - d * d / n
    alpha = max(md / (mm + 1e-30), 1e-12)
    return dd - alpha * (2 * md - alpha * mm), alpha, (d - alpha * m) / n


@compiled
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


@compiled
def cross(stamps: Floats, population: Population, a: int, b: int, random: Ints) -> None:
    """Each source's position changes sides with probability ½."""
    one, other = population.clouds[a], population.clouds[b]
    for k in range(len(one)):
        differ = one[k, 2] != other[k, 2] or one[k, 1] != other[k, 1] or one[k, 0] != other[k, 0]
        if differ and uniform(random) < 0.5:
            for light, sign in ((population.lights[a], 1.0), (population.lights[b], -1.0)):
                stamp(light, stamps, one[k], -sign)
                stamp(light, stamps, other[k], sign)
            for axis in range(3):
                one[k, axis], other[k, axis] = other[k, axis], one[k, axis]
            population.costs[a] = population.costs[b] = _CHANGED


@compiled
def mutate(stamps: Floats, cloud: Floats, light: Floats, rules: Rules, random: Ints) -> None:
    """A fraction of the sources move by a random part of a step."""
    count = rules.mutation_fraction * len(cloud)
    for _ in range(max(1, int(count + 0.5)) if count > 0 else 0):
        source = cloud[int(uniform(random) * len(cloud))]
        stamp(light, stamps, source, -1.0)
        for axis in range(3):
            moved = source[axis] + rules.moves[0, axis] * (2 * uniform(random) - 1)
            source[axis] = min(max(moved, rules.moves[1, axis]), rules.moves[2, axis])
        stamp(light, stamps, source, 1.0)


@compiled
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def evolve(
    target: Target,
    parents: Population,
    children: Population,
    rules: Rules,
    random: Ints,
    generations: int,
) -> None:
    """Breed and score. The two populations change roles after every generation."""
    size = len(parents.costs)
    ranks, chosen = np.empty(size, np.int64), np.empty(size, np.int64)
    for _ in range(generations):
        select(parents.costs, rules.elite, ranks, chosen)
        for i in range(rules.elite, size):  # shuffled, so that neighbours are random pairs
            j = i + int(uniform(random) * (size - i))
            chosen[i], chosen[j] = chosen[j], chosen[i]
        for i in range(size):
            _copy(parents.clouds[chosen[i]].ravel(), children.clouds[i].ravel())
            _copy(parents.lights[chosen[i]].ravel(), children.lights[i].ravel())
            children.costs[i] = parents.costs[chosen[i]]
        for i in range(rules.elite, size - 1, 2):
            if uniform(random) < rules.crossover_rate:
                cross(target.stamps, children, i, i + 1, random)
        for i in range(rules.elite, size):
            if uniform(random) < rules.mutation_rate:
                mutate(target.stamps, children.clouds[i], children.lights[i], rules, random)
                children.costs[i] = _CHANGED
            if children.costs[i] == _CHANGED:
                children.costs[i] = max(score(target, children.lights[i])[0], 0.0)
        parents, children = children, parents


@compiled
def peel(target: Target, alpha: float, until_no_gain: bool, taken: Floats) -> int:
    """Subtract one source after another at the residual's maximum, and note it in `taken`.

    Returns the number of sources. With a background, the residual's mean does not count.
    """
    residual, fitted, least = target.data.copy(), target.weights.ravel(), np.inf
    values, rows, columns = residual.ravel(), residual.shape[1], residual.shape[2]
    for k in range(len(taken)):
        peak, highest, count, total, squares = 0, -np.inf, 0.0, 0.0, 0.0
        for i in range(len(values)):
            if fitted[i] > 0:
                count, total, squares = (
                    count + 1,
                    total + values[i],
                    squares + float(values[i]) ** 2,
                )
                if values[i] > highest:
                    peak, highest = i, values[i]
        norm = squares - (0.0 if target.flux > 0 else total * total / count)
        if until_no_gain and norm >= least:
            return k - 1
        least = norm
        taken[k, 0], taken[k, 1] = peak // (rows * columns), peak // columns % rows
        taken[k, 2] = peak % columns
        stamp(residual, target.stamps, taken[k], -alpha)
    return len(taken)
