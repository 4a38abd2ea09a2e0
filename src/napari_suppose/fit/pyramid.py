"""A grid, the one that is twice as fine, and a Gaussian blur between the two."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import Grid, Ticks, shape_of
from napari_suppose.fit.kernels import pyramid as kernels

_OFFSETS = np.arange(-3.5, 0)  # of the outer four taps, in fine nodes


def finer(grid: Grid) -> Grid:
    """With each cell cut in two along each axis."""
    return tuple(Ticks(t.origin - t.spacing / 4, t.spacing / 2, 2 * t.count) for t in grid)


def finer_index(nodes: tuple[slice, ...]) -> tuple[slice, ...]:
    """The same cells, as an index into the `finer` grid."""
    return tuple(slice(2 * part.start, 2 * part.stop) for part in nodes)


class Pyramid:
    """For a spectrum or a plane. `sigma` is the blur's, in pixels."""

    def __init__(self, grid: Grid, sigma: tuple[float, ...]) -> None:
        fine = finer(grid)
        self._shape, self._fine_shape = shape_of(grid), shape_of(fine)
        in_nodes = np.mean([s / ticks.spacing for s, ticks in zip(sigma, fine, strict=True)])
        taps = np.exp(-0.5 * np.square(_OFFSETS / in_nodes))
        self.taps = (taps / taps.sum() / 2).astype(np.float32)
        spread = 2 * float(self.taps @ _OFFSETS**2)
        self.variance = tuple(spread * ticks.spacing**2 for ticks in fine)
        """Of the blur along each axis, in square pixels."""

    def reduce(self, fine: Floats) -> Floats:
        out = np.empty(self._shape, np.float32)
        kernels.reduce(_as_plane(fine), self.taps, _as_plane(out))
        return out

    def expand(self, coarse: Floats) -> Floats:
        """The adjoint of `reduce`, scaled to keep an even density."""
        out = np.empty(self._fine_shape, np.float32)
        kernels.expand(_as_plane(coarse), self.taps, _as_plane(out))
        return out


def _as_plane(values: Floats) -> Floats:
    return values if values.ndim == 2 else values[None]
