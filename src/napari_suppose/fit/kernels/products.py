"""Products with a matrix along each axis in turn.

BLAS has none for a band, and its threads would fight with the tiles'. A matrix is cut into panels
of `LANES` rows, and each panel keeps only the run of columns in which it is not zero.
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


def _panel_times(lines: int) -> Any:
    """``out[i · pitch + lane] = Σ weights[k, lane] · values[k · stride + i]``, for i < `lines`.

    It is written as vectors, since the compiler would not keep the sums in registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        weights, values, out, taps, stride, pitch = arguments
        vector, index = ir.VectorType(ir.FloatType(), LANES), taps.type

        def at(address: Any, offset: Any, kind: Any) -> Any:
            floats = builder.inttoptr(address, ir.FloatType().as_pointer())
            return builder.bitcast(builder.gep(floats, [offset]), kind.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(lines)]
        with cgutils.for_range(builder, taps) as k:
            column = builder.load(at(weights, builder.mul(k.index, index(LANES)), vector), align=4)
            for i, total in enumerate(sums):
                offset = builder.add(builder.mul(k.index, stride), index(i))
                value = builder.load(at(values, offset, vector.element))
                one = builder.insert_element(vector(None), value, index(0))
                even = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))
                product = builder.fmul(even, column, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for i, total in enumerate(sums):
            builder.store(builder.load(total), at(out, builder.mul(pitch, index(i)), vector), 4)

    return intrinsic(lambda _, a, b, c, d, e, f: (types.void(*[types.intp] * 6), emit))


_many, _one = _panel_times(_LINES), _panel_times(1)


@compiled
def along_axes(table: Ints, values: Floats) -> Floats:
    """Apply each matrix along the first axis of what the one before left. That axis then goes last.

    Arrays are flat, and may hold several of the size `table[0]`. `table[1]` counts the matrices.
    Each has a header (its rows and columns, its panels' width, and each panel's first column) and
    then its panels' weights. Every section starts at a multiple of `LANES`.
    """
    batch, at = len(values) // table[0], LANES
    for _ in range(table[1]):
        rows, columns, taps = np.intp(table[at]), np.intp(table[at + 1]), np.intp(table[at + 2])
        panels, lines = -(-rows // LANES), len(values) // (batch * columns)
        first = at + LANES * -(-(3 + panels) // LANES)
        address = np.intp(table.ctypes.data) + 4 * first
        step = 1 if lines < _LINES else _LINES
        # A line's last panel runs over into the next line, so it is written before the first.
        out = np.empty(batch * lines * rows + LANES, np.float32)
        for part in range(batch):
            for start in range(0, lines, step):
                line = min(start, lines - step)
                for panel in range(panels - 1, -1, -1):
                    weights, column = address + 4 * panel * taps * LANES, table[at + 3 + panel]
                    source = values.ctypes.data + 4 * ((part * columns + column) * lines + line)
                    target = out.ctypes.data + 4 * ((part * lines + line) * rows + panel * LANES)
                    if step == 1:
                        _one(weights, source, target, taps, lines, rows)
                    else:
                        _many(weights, source, target, taps, lines, rows)
        values, at = out[:-LANES], first + panels * taps * LANES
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
