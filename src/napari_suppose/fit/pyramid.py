"""A grid, the one that is twice as fine, and a Gaussian blur that leads from either to the other."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.forward import as_volume
from napari_suppose.fit.grid import Grid, Ticks, shape_of
from napari_suppose.fit.kernels import pyramid as kernels

_OFFSETS = np.arange(-3.5, 0)  # of the outer four taps, in fine nodes
_NARROWEST = 0.8  # likewise: under it, the coarse cells would show


def finer(grid: Grid) -> Grid:
    """With each cell cut in two along each axis."""
    return tuple(Ticks(t.origin - t.spacing / 4, t.spacing / 2, 2 * t.count) for t in grid)


class Pyramid:
    def __init__(self, grid: Grid, sigma: tuple[float, ...]) -> None:
        """`sigma` is in pixels."""
        fine = finer(grid)
        self._shape, self._fine_shape = shape_of(grid), shape_of(fine)
        in_nodes = np.mean([s / ticks.spacing for s, ticks in zip(sigma, fine, strict=True)])
        taps = np.exp(-0.5 * np.square(_OFFSETS / max(in_nodes, _NARROWEST)))
        self._taps = (taps / taps.sum() / 2).astype(np.float32)
        spread = 2 * float(self._taps @ _OFFSETS**2)
        self.variance = tuple(spread * ticks.spacing**2 for ticks in fine)
        """Of the blur along each axis, in square pixels."""

    def reduce(self, fine: Floats) -> Floats:
        out = np.empty(self._shape, np.float32)
        kernels.reduce(as_volume(fine), self._taps, out.ndim, as_volume(out))
        return out

    def expand(self, coarse: Floats) -> Floats:
        out = np.empty(self._fine_shape, np.float32)
        kernels.expand(as_volume(coarse), self._taps, out.ndim, as_volume(out))
        return out
