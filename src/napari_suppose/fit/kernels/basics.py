"""Whole-array arithmetic on padded arrays, and random numbers."""

from __future__ import annotations

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.simd import LANES, load, repeat, store, total
from napari_suppose.jit import kernel

RANDOM_MODULUS = 2**31 - 1


@kernel
def clear(array: Floats) -> None:
    for i in range(0, array.size, LANES):
        store(array, i, repeat(0))


@kernel
def copy(source: Floats, target: Floats) -> None:
    for i in range(0, source.size, LANES):
        store(target, i, load(source, i))


@kernel
def multiply(a: Floats, b: Floats, product: Floats) -> None:
    for i in range(0, a.size, LANES):
        store(product, i, load(a, i) * load(b, i))


@kernel
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for i in range(0, source.size, LANES):
        store(target, i, load(target, i) + repeat(factor) * load(source, i))


@kernel
def dot(a: Floats, b: Floats) -> float:
    sums = repeat(0)
    for i in range(0, a.size, LANES):
        sums = sums + load(a, i) * load(b, i)
    return total(sums)


@kernel
def uniform(state: Ints) -> float:
    """A random number in (0, 1), by Lehmer's generator.

    Each search owns its `state`, so that a result does not depend on which thread ran it.
    """
    state[0] = state[0] * 48271 % RANDOM_MODULUS
    return float(state[0] / RANDOM_MODULUS)
