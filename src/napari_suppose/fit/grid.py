"""Regular grids over the pixels, and linear maps between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints, MapFunction
from napari_suppose.fit.kernels.descent import TAPS, Stencil
from napari_suppose.fit.separable import Panels, Separable, panels_of
from napari_suppose.geometry.region import Region

_STRIP = 2**17  # nodes that stay in the cache
_BELL_REACH = 3.2
_LOBES = 3  # of Lanczos's kernel
Kernel = Callable[[Floats], Floats]


@dataclass(frozen=True)
class GridAxis:
    """Equally spaced nodes along one axis, in pixels."""

    origin: float
    spacing: float
    count: int

    @classmethod
    def covering(cls, low: float, high: float, spacing: float) -> GridAxis:
        """Return nodes from one end exactly to the other, no further apart than `spacing`."""
        if high == low:
            return cls(low, spacing, 1)
        steps = math.ceil((high - low) / spacing)
        return cls(low, (high - low) / steps, steps + 1)

    @property
    def places(self) -> Floats:
        return self.origin + self.spacing * np.arange(self.count)

    @property
    def last(self) -> float:
        return self.origin + self.spacing * (self.count - 1)


Grid = tuple[GridAxis, ...]


def pixel_grid(shape: Sequence[int]) -> Grid:
    return tuple(GridAxis(0.0, 1.0, size) for size in shape)


def coarser(grid: Grid, spacing: Iterable[float]) -> Grid:
    """Return a grid with the same ends, and about this spacing."""
    return tuple(
        GridAxis.covering(along.origin, along.last, step) if step > along.spacing else along
        for along, step in zip(grid, spacing, strict=True)
    )


def moved(grid: Grid, by: Iterable[float]) -> Grid:
    steps = zip(grid, map(float, by), strict=True)
    return tuple(GridAxis(along.origin + step, along.spacing, along.count) for along, step in steps)


def finer(grid: Grid) -> Grid:
    """Return the grid with each cell cut in two along each axis."""
    return tuple(GridAxis(t.origin - t.spacing / 4, t.spacing / 2, 2 * t.count) for t in grid)


def finer_index(nodes: tuple[slice, ...]) -> tuple[slice, ...]:
    """Return the index of the same cells in the `finer` grid."""
    return tuple(slice(2 * part.start, 2 * part.stop) for part in nodes)


def around(grid: Grid, box: Region, reach: Iterable[float]) -> tuple[Grid, tuple[slice, ...]]:
    """Return the nodes within `reach` of a box: in its pixels, and as an index into the grid."""
    index = []
    for along, start, stop, far in zip(grid, box.start, box.stop, reach, strict=True):
        first = max(0, math.floor((start - far - along.origin) / along.spacing))
        end = min(along.count, math.ceil((stop - 1 + far - along.origin) / along.spacing) + 1)
        index.append(slice(first, end))
    return moved(part_of(grid, tuple(index)), np.negative(box.start)), tuple(index)


def part_of(grid: Grid, index: tuple[slice, ...]) -> Grid:
    return tuple(
        GridAxis(along.origin + at.start * along.spacing, along.spacing, at.stop - at.start)
        for along, at in zip(grid, index, strict=True)
    )


def blocks(shape: Sequence[int], sides: Iterable[int]) -> list[tuple[slice, ...]]:
    """Return blocks that cover an array once. The last along each axis may be shorter."""
    spans = (pairwise([*range(0, n, side), n]) for n, side in zip(shape, sides, strict=True))
    return [tuple(slice(*ends) for ends in block) for block in product(*spans)]


def strips(values: np.ndarray) -> list[tuple[slice, ...]]:
    """Return blocks of whole rows, or planes, that stay in the cache and that threads can share."""
    return blocks(values.shape, [max(1, _STRIP * len(values) // values.size), *values.shape[1:]])


def shape_of(grid: Grid) -> tuple[int, ...]:
    return tuple(along.count for along in grid)


def cell_of(grid: Grid) -> float:
    """Return the number of pixels that one node stands for."""
    return math.prod(along.spacing for along in grid)


def smoothing(to: Grid, of: Grid, sigma: Iterable[float]) -> Separable:
    """Return the map to Gaussian means of values on one grid, at the nodes of another.

    `sigma` is in pixels. The means are level beyond the ends.
    """
    return Separable(map(_axis_map, to, of, sigma))


def trend(to: Grid, of: Grid, sigma: Iterable[float]) -> Separable:
    """Return a `smoothing` that keeps a slope up to the ends: local linear regression."""
    return Separable(map(partial(_axis_map, linear=True), to, of, sigma))


def interpolation(to: Grid, of: Grid) -> Separable:
    return smoothing(to, of, [0.0] * len(to))


def added(
    out: Floats,
    to: Grid,
    values: Floats,
    of: Grid,
    sigma: Sequence[float] | Floats,
    each: MapFunction,
    by: Callable[[Grid, Grid, Iterable[float]], Separable] = smoothing,
) -> Floats:
    """Add the values, mapped `by` a smoothing, to `out` strip by strip, and return it."""

    def add(strip: tuple[slice, ...]) -> None:
        out[strip] += by(part_of(to, strip), of, sigma)(values)

    list(each(add, strips(out)))
    return out


def blurring(grid: Grid, sigma: Iterable[float], of_finer: bool) -> tuple[Separable, Separable]:
    """Return a blur from this grid or the `finer` one, and its adjoint.

    Edges are mirrors, so both keep a level.
    """
    back = [_spreading(*axis, of_finer) for axis in zip(grid, sigma, strict=True)]
    return Separable.of(each.T / (1 + of_finer) for each in back), Separable.of(back)


def stencil_of(grid: Grid, sigma: Iterable[float]) -> Stencil:
    """Return the `blurring` of the finer grid of a plane or a spectrum, for the steps' kernel."""
    *above, across = (
        _spreading(replace(along, count=2 * TAPS), width, True)[2 * TAPS, TAPS // 2 :][:TAPS].copy()
        for along, width in zip(grid, sigma, strict=True)
    )
    if not above:
        return Stencil(np.zeros((1, TAPS), np.intp), np.eye(1, TAPS, dtype=np.float32), across)
    mirrored = np.pad(np.arange(grid[0].count), TAPS // 2, "symmetric")
    rows = mirrored[np.add.outer(np.arange(1, 2 * grid[0].count + 1) // 2, np.arange(TAPS))]
    return Stencil(rows, np.tile([above[0], above[0][::-1]], (grid[0].count, 1)), across)


def _spreading(along: GridAxis, sigma: float, to_finer: bool) -> Floats:
    """Return the matrix of a Gaussian blur from the nodes of an axis, onto them or their halves."""
    cuts = 1 + to_finer
    cells = np.eye(along.count, dtype=np.float32).repeat(cuts, axis=1)
    rest = math.sqrt((cuts * sigma / along.spacing) ** 2 - to_finer / 4)  # halves blur too
    return np.asarray(ndimage.gaussian_filter1d(cells, rest, radius=cuts * TAPS // 2 - to_finer).T)


def resampled(density: Floats, to: Grid, of: Grid) -> Floats:
    """Resample a density more finely, without blurring it or moving any of its light.

    Its root is what is interpolated, since that is the smoother, and its square is never negative.
    """
    if to == of:
        return density
    fine = Separable(map(_lanczos, to, of))(np.sqrt(density))
    fine *= fine
    near = coarser(of, sigma := [2 * along.spacing for along in of])
    wanted, found = smoothing(near, of, sigma)(density), smoothing(near, to, sigma)(fine)
    fine *= interpolation(to, near)(wanted / (found + 1e-20))
    return fine


def bell(t: Floats) -> Floats:
    """Return a Gaussian of t, over each row's greatest value so that no row vanishes."""
    squares = t * t - np.square(t).min(axis=1, keepdims=True)
    return np.asarray(np.exp(-0.5 * squares) * (squares < _BELL_REACH**2))


def tent(t: Floats) -> Floats:
    return np.maximum(1 - t, 0)


def means(to: Floats, of: Floats, kernel: Kernel, unit: float) -> Floats:
    """Return the weights of means at the places `to`, of those `of` or of a row of them for each.

    The kernel takes distances in `unit`s.
    """
    weights = kernel(np.abs(np.clip(to, of.min(), of.max())[:, None] - of) / unit)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@lru_cache(maxsize=512)
def _axis_map(to: GridAxis, of: GridAxis, sigma: float, linear: bool = False) -> Panels:
    """Return the matrix of a smoothing along one axis, or of an interpolation if `sigma` is 0."""
    kernel, unit, reach = (bell, sigma, _BELL_REACH) if sigma else (tent, of.spacing, 1)
    first, places = _taps(to, of, reach * unit)
    weights = means(to.places, places, kernel, unit)
    if linear:
        offsets = places - (centre := (weights * places).sum(axis=1, keepdims=True))
        spread = (weights * offsets * offsets).sum(axis=1, keepdims=True) + 1e-9
        weights *= 1 + offsets * (to.places[:, None] - centre) / spread
    return panels_of(weights, first, of.count)


@lru_cache(maxsize=64)
def _lanczos(to: GridAxis, of: GridAxis) -> Panels:
    """Return the matrix of Lanczos's interpolation along one axis."""
    first, places = _taps(to, of, _LOBES * of.spacing)
    weights = means(
        to.places, places, lambda t: np.sinc(t) * np.sinc(t / _LOBES) * (t < _LOBES), of.spacing
    )
    return panels_of(weights, first, of.count)


def _taps(to: GridAxis, of: GridAxis, reach: float) -> tuple[Ints, Floats]:
    """Return, for each node of `to`, the first node of `of` within reach, and the places of all."""
    taps = min(max(math.ceil(2 * reach / of.spacing), 2), of.count)
    middle = (to.places - of.origin) / of.spacing
    first = np.clip(np.ceil(middle - taps / 2), 0, of.count - taps).astype(np.int64)
    return first, of.places[first[:, None] + np.arange(taps)]
