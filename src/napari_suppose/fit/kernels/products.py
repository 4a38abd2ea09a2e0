"""Products with a matrix along each axis in turn.

BLAS has none for a band, and its threads would fight with the tiles'. A matrix is cut into panels
of `LANES` rows, and each panel keeps only the run of columns in which it is not zero.

A full matrix that is the same when turned half round, as a Fourier series about the middle of a
grid is, is folded: it takes the sums and the differences of opposite values, at half the cost.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.extending import intrinsic

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.jit import compiled

LANES = 16
_LINES = 16 if "+avx512f" in codegen.get_host_cpu_features() else 6  # as registers allow


class Filter(NamedTuple):
    """A product with a series, between the tables that lead `into` it and `back`."""

    into: Ints
    gains: Floats
    """The first row acts on each term itself, and the others on a `mirrored` one."""
    mirrored: Ints
    back: Ints


def _panel_times(lines: int, folded: bool) -> Any:
    """Emit ``out[i · pitch + lane] = Σ weights[k, lane] · values[k · stride + i]`` for i < lines.

    A `folded` product has two such sums, one after the other in both arrays. It stores their sum
    at `out`, and their difference with its lanes reversed at `mirror`. It is written as vectors,
    since the compiler would not keep the sums in registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        weights, values, out, mirror, taps, stride, pitch = arguments
        vector, index = ir.VectorType(ir.FloatType(), LANES), taps.type
        order = ir.VectorType(ir.IntType(32), LANES)

        def at(address: Any, offset: Any, kind: Any) -> Any:
            floats = builder.inttoptr(address, ir.FloatType().as_pointer())
            return builder.bitcast(builder.gep(floats, [offset]), kind.as_pointer())

        def summed(first: Any) -> list[Any]:
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(lines)]
            with cgutils.for_range(builder, builder.add(first, taps), first) as k:
                lanes = at(weights, builder.mul(k.index, index(LANES)), vector)
                column = builder.load(lanes, align=4)
                for i, total in enumerate(sums):
                    offset = builder.add(builder.mul(k.index, stride), index(i))
                    value = builder.load(at(values, offset, vector.element))
                    one = builder.insert_element(vector(None), value, index(0))
                    every = builder.shuffle_vector(one, one, order(None))
                    term = builder.fmul(every, column, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            return [builder.load(total) for total in sums]

        even, odd = summed(index(0)), summed(taps) if folded else []
        for i, total in enumerate(even):
            line = builder.mul(pitch, index(i))
            if folded:
                less, backwards = builder.fsub(total, odd[i]), order([*range(LANES)][::-1])
                less = builder.shuffle_vector(less, less, backwards)
                builder.store(less, at(mirror, line, vector), 4)
            builder.store(
                builder.fadd(total, odd[i]) if folded else total, at(out, line, vector), 4
            )

    return intrinsic(lambda _, a, b, c, d, e, f, g: (types.void(*[types.intp] * 7), emit))


_many, _one = _panel_times(_LINES, False), _panel_times(1, False)
_many_folded, _one_folded = _panel_times(_LINES, True), _panel_times(1, True)


@compiled
def _folded(values: Floats, columns: int, lines: int) -> Floats:
    """Return the sums of opposite rows of each (columns, lines), and then their differences."""
    half, batch = (columns + 1) // 2, len(values) // (columns * lines)
    out = np.empty(batch * 2 * half * lines, np.float32)
    for part in range(batch):
        for k in range(half):
            near = np.uintp((part * columns + k) * lines)
            far = np.uintp((part * columns + columns - 1 - k) * lines)
            even = np.uintp((2 * part * half + k) * lines)
            odd = np.uintp(((2 * part + 1) * half + k) * lines)
            for i in range(np.uintp(lines)):
                one, other = values[near + i], values[far + i]
                out[even + i], out[odd + i] = one + other, one - other
    return out


@compiled
def along_axes(table: Ints, values: Floats) -> Floats:
    """Apply each matrix along the first axis of what the one before left. That axis then goes last.

    Arrays are flat, and may hold several of the size `table[0]`. `table[1]` counts the matrices.
    Each has a header (its rows, its columns, whether it is folded, its panels' width, and each
    panel's first column) and then its panels' weights. Each section starts at a multiple of LANES.
    """
    batch, at = len(values) // table[0], LANES
    for _ in range(table[1]):
        rows, columns = int(table[at]), int(table[at + 1])
        folded, taps = int(table[at + 2]), int(table[at + 3])
        panels, lines = -(-rows // (LANES << folded)), len(values) // (batch * columns)
        first, size = at + LANES * -(-(4 + panels) // LANES), (taps << folded) * LANES
        if folded:
            values, columns = _folded(values, columns, lines), 2 * taps
        step = 1 if lines < _LINES else _LINES
        # A line's last panel runs over into the next line, so it is written before the first.
        out = np.empty(batch * lines * rows + LANES, np.float32)
        for part in range(batch):
            for start in range(0, lines, step):
                line = min(start, lines - step)
                for panel in range(panels - 1, -1, -1):
                    weights = np.intp(table.ctypes.data) + 4 * (first + panel * size)
                    column = part * columns + table[at + 4 + panel]
                    source = np.intp(values.ctypes.data) + 4 * (column * lines + line)
                    row = np.intp(out.ctypes.data) + 4 * (part * lines + line) * rows
                    target, mirror = row + 4 * panel * LANES, row + 4 * (rows - (panel + 1) * LANES)
                    if folded and step == 1:
                        _one_folded(weights, source, target, mirror, taps, lines, rows)
                    elif folded:
                        _many_folded(weights, source, target, mirror, taps, lines, rows)
                    elif step == 1:
                        _one(weights, source, target, mirror, taps, lines, rows)
                    else:
                        _many(weights, source, target, mirror, taps, lines, rows)
        values, at = out[:-LANES], first + panels * size
    return values


@compiled
def filtered(by: Filter, values: Floats) -> Floats:
    series = along_axes(by.into, values)
    passed = np.empty_like(series)
    for i in range(len(series)):
        passed[i] = by.gains[0, i] * series[i]
    for k in range(len(by.mirrored)):
        for i in range(len(series)):
            passed[i] += by.gains[k + 1, i] * series[by.mirrored[k, i]]
    return along_axes(by.back, passed)
