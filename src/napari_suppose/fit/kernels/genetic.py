"""The genetic algorithm's operators: peeling, selection, crossover and mutation.

χ² is a sum over pixels, and moving one source changes only those around it. So each individual
keeps its residual, and each move is judged on a small window of it. Arrays have three axes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, register_jitable

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import Function, compiled

LANES = 8
"""Pixels that are handled in one instruction. A window is a whole number of such runs wide."""
Triple: TypeAlias = tuple[int, int, int]
# Odd factors, which turn one random state into the seeds of two other streams.
_FOR_CROSSOVER, _FOR_MUTATION = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD1B54A32D192ED03)
# A helper that is compiled into the kernel that calls it, since a call costs a fifth of a move.
_inlined = cast(
    "Callable[[Function], Function]",
    register_jitable(forceinline=True, fastmath=True, error_model="numpy"),
)


class Lattice(NamedTuple):
    """The sub-pixel positions that sources move between, and where the PSF's table holds each.

    A position is a whole number of lattice steps from the first pixel of a block's cut-out.
    """

    bits: Triple
    """A pixel is 2**bits steps long."""
    pixel_strides: Triple
    """Those of a cut-out, in values."""
    phase_strides: Triple
    """Those of the table, from one position within a pixel to the next."""
    table_strides: Triple
    """Those of the table, from one pixel to the next."""
    low: Triple
    """The least position that keeps a window within the cut-out."""
    high: Triple
    longest: Triple
    """The longest move that the table covers."""
    spacing: tuple[float, float, float]
    """The length of a step, in FWHM."""


class Rules(NamedTuple):
    """The fields of `Search` that breeding needs."""

    elite: int
    crossover_rate: float
    mutation_rate: float
    mutation_fraction: float
    step: Triple
    """The longest mutation, in lattice steps."""


class _Addresses(NamedTuple):
    """Where the arrays of one individual are. Passing arrays would count references to each."""

    residual: int
    weights: int
    evidence: int
    table: int
    runs: int
    n_runs: int


def _over_window(subtract: bool) -> Any:
    """Compile a loop over a window's runs, with d = PSF at `new` − PSF at `old`.

    The loop gives Σ w·r·d and Σ w·d², or subtracts d from r. Its arguments are addresses. It is
    written as vectors, since the compiler does not vectorise rows that are so short.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        residual, weights, old, new, runs, n_runs = arguments
        vector, index, fast = ir.VectorType(ir.FloatType(), LANES), n_runs.type, ["fast"]

        def at(address: Any, offset: Any, kind: Any = vector) -> Any:
            return builder.inttoptr(builder.add(address, offset), kind.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]
        with cgutils.for_range(builder, n_runs) as loop:
            row = builder.add(runs, builder.mul(loop.index, index(16)))
            pixel, entry = (builder.load(at(row, index(column), index)) for column in (0, 8))
            before, after = (builder.load(at(psf, entry), align=4) for psf in (old, new))
            change, left = builder.fsub(after, before), builder.load(at(residual, pixel), align=4)
            if subtract:
                builder.store(builder.fsub(left, change), at(residual, pixel), align=4)
            else:
                weighted = builder.fmul(change, builder.load(at(weights, pixel), align=4))
                for total, other in zip(sums, (left, change), strict=True):
                    product = builder.fmul(weighted, other, flags=fast)
                    builder.store(builder.fadd(builder.load(total), product, flags=fast), total)
        add_lanes = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector.element, [vector.element, vector]),
            f"llvm.vector.reduce.fadd.v{LANES}f32",
        )
        totals = [
            builder.call(add_lanes, [vector.element(0), builder.load(total)], fastmath=fast)
            for total in sums
        ]
        return context.make_tuple(builder, signature.return_type, totals)

    signature = types.UniTuple(types.float32, 2)(*[types.intp] * 6)
    return intrinsic(lambda _, a, b, c, d, e, f: (signature, emit))


_correlate, _subtract = _over_window(False), _over_window(True)


def _load(_: Any, address: Any) -> Any:
    """Compile the reading of the float32 at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.FloatType().as_pointer()))

    return types.float32(types.intp), emit


_read: Any = intrinsic(_load)


@_inlined
def _move(
    lattice: Lattice, at: _Addresses, old: Triple, new: Triple, home: Triple, judged: bool
) -> float:
    """Move a source in the residual. Returns by how much χ² fell, or 0 if the source stays.

    Noise alone changes a move's gain with a standard deviation of 2·√(Σ w·d²). A move that is
    `judged` is made only if its gain is above the place's threshold in those units, plus its
    tether times the distance from `home` in the direction of the move.
    """
    pixel = before = after = 0
    outward, squared_length = 0.0, 1e-18
    for axis in range(3):
        bits = lattice.bits[axis] & 31
        middle, mask = (old[axis] + new[axis]) >> (bits + 1), (1 << bits) - 1
        phase, stride = lattice.phase_strides[axis], lattice.table_strides[axis]
        step = (new[axis] - old[axis]) * lattice.spacing[axis]
        squared_length += step * step
        outward += step * ((old[axis] + new[axis]) / 2 - home[axis]) * lattice.spacing[axis]
        pixel += middle * lattice.pixel_strides[axis]
        before += (old[axis] & mask) * phase + (middle - (old[axis] >> bits)) * stride
        after += (new[axis] & mask) * phase + (middle - (new[axis] >> bits)) * stride
    residual, weights = at.residual + 4 * pixel, at.weights + 4 * pixel
    before, after = at.table + 4 * before, at.table + 4 * after
    overlap, norm = _correlate(residual, weights, before, after, at.runs, at.n_runs)
    gain = 2 * overlap - norm
    threshold, tether = _read(at.evidence + 8 * pixel), _read(at.evidence + 8 * pixel + 4)
    needed = threshold + tether * outward / np.sqrt(np.float32(squared_length))
    if judged and gain <= 2 * needed * np.sqrt(norm):
        return 0.0
    _subtract(residual, weights, before, after, at.runs, at.n_runs)
    return float(gain)


@_inlined
def _next(state: np.uint64) -> np.uint64:
    """The next 64 random bits, by Marsaglia's xorshift."""
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    return state ^ (state << np.uint64(17))


@_inlined
def _below(state: np.uint64, first_bit: int, n_bits: int, count: int) -> int:
    """A number in range(count), from some of the random bits."""
    return ((np.int64(state) >> first_bit & (1 << n_bits) - 1) * count) >> n_bits  # type: ignore[return-value]


@_inlined
def _position(cloud: Ints, k: int) -> Any:
    return np.int64(cloud[k, 0]), np.int64(cloud[k, 1]), np.int64(cloud[k, 2])


@compiled
def select(costs: Floats, elite: int, chosen: Ints) -> None:
    """Fill `chosen` with the parent of each member of the next generation, the elite first."""
    size = len(costs)
    ranks = np.empty(size, np.int64)
    for i in range(size):
        j = i
        while j > 0 and costs[ranks[j - 1]] > costs[i]:
            ranks[j] = ranks[j - 1]
            j -= 1
        ranks[j] = i
    # The offset leaves the worst individual no fitness, which spreads the others apart.
    offset, whole = 1 / costs[ranks[size - 1]], 1e-300
    for i in range(size):
        whole += 1 / costs[i] - offset
    filled = elite
    for rank in range(size):
        if rank < elite:
            chosen[rank] = ranks[rank]
        fitness = (1 / costs[ranks[rank]] - offset) / whole * (size - elite)
        for _ in range(min(int(fitness), size - filled)):
            chosen[filled] = ranks[rank]
            filled += 1
    for rank in range(size - filled):
        chosen[filled + rank] = ranks[rank]


@_inlined
def _cross(
    lattice: Lattice, at: _Addresses, homes: Ints, cloud: Ints, mate: Ints, random: np.uint64
) -> float:
    """Offer each source its position in the mate, with probability ½. Returns the fall in χ²."""
    total = 0.0
    for k in range(len(cloud)):
        old, new, random = _position(cloud, k), _position(mate, k), _next(random)
        offered = _below(random, 0, 1, 2) == 1 and old != new
        for axis in range(3):
            offered &= abs(old[axis] - new[axis]) <= lattice.longest[axis]
        if offered:
            gain = _move(lattice, at, old, new, _position(homes, k), True)
            if gain != 0:
                cloud[k, 0], cloud[k, 1], cloud[k, 2] = new
                total += gain
    return total


@_inlined
def _stepped(lattice: Lattice, step: Triple, old: Triple, axis: int, random: np.uint64) -> int:
    """A coordinate, moved by a random part of a step."""
    moved = old[axis] + _below(random, 13 * axis, 13, 2 * step[axis] + 1) - step[axis]
    return min(max(moved, lattice.low[axis]), lattice.high[axis])


@_inlined
def _mutate(
    lattice: Lattice, at: _Addresses, homes: Ints, cloud: Ints, rules: Rules, random: np.uint64
) -> float:
    """Offer a fraction of the sources a random step each. Returns the fall in χ²."""
    total = 0.0
    for _ in range(int(np.ceil(rules.mutation_fraction * len(cloud)))):
        random = _next(random)
        k = _below(random, 39, 25, len(cloud))
        old = _position(cloud, k)
        new = (
            _stepped(lattice, rules.step, old, 0, random),
            _stepped(lattice, rules.step, old, 1, random),
            _stepped(lattice, rules.step, old, 2, random),
        )
        gain = _move(lattice, at, old, new, _position(homes, k), True)
        if gain != 0:
            cloud[k, 0], cloud[k, 1], cloud[k, 2] = new
            total += gain
    return total


@_inlined
def _address(array: Any) -> Any:
    return np.intp(array.ctypes.data)


@_inlined
def _copy(source: Any, target: Any) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def evolve(
    lattice: Lattice,
    table: Floats,
    runs: Ints,
    rules: Rules,
    residual: Floats,
    weights: Floats,
    evidence: Floats,
    population: Ints,
    homes: Ints,
    members: tuple[int, int],
    origin: Triple,
    generations: int,
    random: np.uint64,
) -> int:
    """Breed the sources of one block, and put the fittest individual first.

    Returns the number of sources that it has elsewhere than the first individual had them.

    Parameters
    ----------
    table
        The PSF at each position within a pixel, flat, and counted from the first one's own pixel.
    runs
        (n, 2): the offsets in bytes of a window's runs, in the cut-out and in the table.
    residual
        The flat cut-out of the first individual's residual, in units of one source's light. It is
        replaced by the fittest one's.
    weights
        The inverse variances of the residual.
    evidence
        (pixels, 2), flat: the significance that a move there needs in standard deviations, and how
        much more for each FWHM that the source has strayed from its home.
    population
        (individuals, sources, 3) positions on the lattice of the whole canvas, changed in place.
    homes
        (the block's sources, 3): where each began, counted from the `origin`.
    members
        The block's first source, and the one past its last.
    origin
        The position of the cut-out's first pixel.
    random
        The seed, which is not 0.
    """
    size, (start, stop) = len(population), members
    n_sources = stop - start
    clouds = np.empty((2, size, n_sources, 3), population.dtype)
    residuals, costs = np.empty((2, size, len(residual)), np.float32), np.empty((2, size))
    shared_at = _address(weights), _address(evidence), _address(table), _address(runs), len(runs)
    chi2 = 1.0  # not 0, so that fitness is finite
    for pixel in range(len(residual)):
        chi2 += weights[pixel] * residual[pixel] * residual[pixel]
    for i in range(size):
        _copy(residual, residuals[0, i])
        at = _Addresses(_address(residuals[0, i]), *shared_at)
        costs[0, i], first, own = chi2, clouds[0, 0], clouds[0, i]
        for k in range(n_sources):
            for axis in range(3):  # each is brought within one move of the first individual's
                fittest, reach = population[0, start + k, axis], lattice.longest[axis]
                near = min(max(population[i, start + k, axis], fittest - reach), fittest + reach)
                own[k, axis] = min(max(near - origin[axis], lattice.low[axis]), lattice.high[axis])
            old, new = _position(first, k), _position(own, k)
            if old != new:
                costs[0, i] -= _move(lattice, at, old, new, old, False)

    chosen, parents = np.empty(size, np.int64), 0
    for _ in range(generations):
        children = 1 - parents
        select(costs[parents], rules.elite, chosen)
        for i in range(size):
            cloud, cost = clouds[children, i], costs[parents, chosen[i]]
            _copy(clouds[parents, chosen[i]].ravel(), cloud.ravel())
            _copy(residuals[parents, chosen[i]], residuals[children, i])
            at = _Addresses(_address(residuals[children, i]), *shared_at)
            random = _next(random)
            if i >= rules.elite and _below(random, 0, 20, 2**20) < rules.crossover_rate * 2**20:
                mate = clouds[parents, (chosen[i] + 1 + _below(random, 40, 20, size - 1)) % size]
                cost -= _cross(lattice, at, homes, cloud, mate, random * _FOR_CROSSOVER)
            if i >= rules.elite and _below(random, 20, 20, 2**20) < rules.mutation_rate * 2**20:
                cost -= _mutate(lattice, at, homes, cloud, rules, random * _FOR_MUTATION)
            costs[children, i] = max(cost, 1e-9)
        parents = children
    select(costs[parents], max(rules.elite, 1), chosen)
    best, n_moved = chosen[0], 0
    _copy(residuals[parents, best], residual)
    for i in range(size):
        cloud = clouds[parents, (best + i) % size]
        for k in range(n_sources):
            moved = False
            for axis in range(3):
                moved |= population[i, start + k, axis] != cloud[k, axis] + origin[axis]
                population[i, start + k, axis] = cloud[k, axis] + origin[axis]
            n_moved += moved and i == 0
    return n_moved


@compiled
def peel(residual: Floats, psf: Floats, cells: Ints, passes: int, taken: Ints) -> None:
    """Subtract sources from the residual, each at its maximum within a cell.

    The cells take turns, and in each pass give up an equal share of their sources.

    Parameters
    ----------
    psf
        The light of one source. It fits in the residual around any pixel of any cell.
    cells
        (n, 7): each cell's first pixel, the pixel past its last, and its number of sources.
    taken
        (sources, 3): it is filled with the pixel of each source, cell after cell.
    """
    depth, rows, columns = psf.shape
    for turn in range(passes):
        first = 0
        for cell in cells:
            due = (cell[6] * turn + passes // 2) // passes
            count = (cell[6] * (turn + 1) + passes // 2) // passes - due
            if count:
                highest, peak = -1e30, (cell[0], cell[1], cell[2])
                for z in range(cell[0], cell[3]):
                    for y in range(cell[1], cell[4]):
                        for x in range(cell[2], cell[5]):
                            if residual[z, y, x] > highest:
                                highest, peak = residual[z, y, x], (z, y, x)
                for k in range(first + due, first + due + count):
                    taken[k, 0], taken[k, 1], taken[k, 2] = peak
                top, left = peak[1] - rows // 2, np.uint64(peak[2] - columns // 2)
                for z in range(depth):
                    plane = peak[0] - depth // 2 + z
                    for y in range(rows):
                        for dx in range(np.uint64(columns)):
                            residual[plane, top + y, left + dx] -= np.float32(count) * psf[z, y, dx]
            first += cell[6]
