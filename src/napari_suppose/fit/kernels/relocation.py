"""The mutation that moves stranded sources to where light is missing.

Gradient steps cannot carry a source across a dark gap; this can.
"""

from __future__ import annotations

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.basics import uniform
from napari_suppose.fit.kernels.sources import value_at
from napari_suppose.jit import kernel

_BOLDNESS = 0.7  # the share of a place's surplus or lack that one mutation makes good
_SCATTER = 0.3  # in nodes: a copy that lay exactly on its original could never leave it


@kernel
def relocate(
    cloud: Floats,
    n: int,
    potential: Floats,
    single: Floats,
    crowd: Floats,
    alpha: float,
    limits: Floats,
    leavers: Ints,
    places: Floats,
    random: Ints,
) -> None:
    """Move sources from where the potential is high to where it is low.

    `single` is how much one source of unit light raises the potential under itself, and `crowd`
    how much all of them together do. `leavers` and `places` are work arrays.
    """
    n_leavers = n_places = 0
    surplus, lack = uniform(random), uniform(random)
    for k in range(n):
        cost = value_at(potential, cloud, k) / alpha**2
        own = value_at(single, cloud, k)
        if abs(cost) < 0.5 * own:  # moving a whole source would overshoot
            continue
        share = min(1.0, _BOLDNESS * abs(cost) / (max(value_at(crowd, cloud, k), own) + 1e-20))
        if cost > 0:
            surplus += share
            if surplus >= 1:
                surplus -= 1
                leavers[n_leavers] = k
                n_leavers += 1
        else:
            lack += share
            if lack >= 1:
                lack -= 1
                places[2 * n_places], places[2 * n_places + 1] = cloud[2 * k], cloud[2 * k + 1]
                n_places += 1
    n_places = _add_empty_places(potential, single, crowd, alpha, limits, places, n_places, n)
    for move in range(max(n_leavers, n_places)):
        k = leavers[move] if move < n_leavers else int(uniform(random) * n)
        other = int(uniform(random) * n)
        for axis in range(2):
            place = places[2 * move + axis] if move < n_places else cloud[2 * other + axis]
            place += _SCATTER * (2 * uniform(random) - 1)
            cloud[2 * k + axis] = min(max(place, limits[0, axis]), limits[1, axis])


@kernel
def _add_empty_places(
    potential: Floats,
    single: Floats,
    crowd: Floats,
    alpha: float,
    limits: Floats,
    places: Floats,
    count: int,
    most: int,
) -> int:
    """Add the nodes that lack at least a whole source and have none nearby to copy."""
    top, bottom = int(limits[0, 0]), int(limits[1, 0])
    for y in range(top, bottom + 1):
        for x in range(int(limits[0, 1]), int(limits[1, 1]) + 1):
            here = potential[y, x]
            if here > -single[y, x] * alpha**2 or crowd[y, x] > single[y, x] or count == most:
                continue
            lowest = min(potential[y, x - 1], potential[y, x + 1])
            if top < bottom:
                lowest = min(lowest, potential[y - 1, x], potential[y + 1, x])
            if here < lowest:
                places[2 * count], places[2 * count + 1] = y, x
                count += 1
    return count
