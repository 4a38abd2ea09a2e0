"""The grid of bins that every picture is drawn on, and how sources fall into it.

Along each axis, bin i reaches from i · side − 0.5 to (i + 1) · side − 0.5 in the image's
coordinates, so the pictures of several regions fit together.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, wraps
from numbers import Real
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.grid import Grid, GridAxis, blocks
from napari_suppose.fit.separable import Panels, Separable, panels_of
from napari_suppose.fit.sources import DensitySources, Sources
from napari_suppose.geometry.region import Region

BIN_PX = 0.5
MAX_BINS = 2**28
"""The most bins in a picture: a gigabyte."""
SHARING_VARIANCE = 1 / 6
"""How far `share` spreads light along an axis, in bins squared."""
_SOURCES_AT_ONCE = 2**15
_NODES_AT_ONCE = {1: (2**14,), 2: (256, 256), 3: (32, 64, 64)}
_P = ParamSpec("_P")
_T = TypeVar("_T")

BinSize: TypeAlias = float | Sequence[float]
"""A bin's side in pixels, and in a volume as many planes; or (planes, pixels, pixels)."""


@dataclass(frozen=True, eq=False)
class Picture:
    """Values on a regular grid that lies over the image.

    Its `data` has as many axes as the image, and `origin` and `bin_px` place it on that.
    """

    data: NDArray[Any]
    bin_px: float
    """The side of a bin, in the image's pixels."""
    origin: tuple[float, ...]
    """The image coordinates of the centre of the first bin."""
    bin_planes: float | None = None
    """In a volume, a bin's depth in planes, if that is not `bin_px`."""

    @classmethod
    def of_pixels(cls, values: Floats, region: Region) -> Picture:
        """Wrap values that cover a region's box at the image's own pixel size."""
        return cls(np.asarray(values, dtype=np.float32), 1.0, tuple(map(float, region.start)))

    @property
    def sides(self) -> tuple[float, ...]:
        """Per axis, the side of a bin in the image's samples."""
        first = self.bin_px if self.bin_planes is None else self.bin_planes
        return (first, *[self.bin_px] * (self.data.ndim - 1))

    @property
    def axes(self) -> tuple[Floats, ...]:
        """Per axis, the image coordinates of the bins' centres."""
        return tuple(
            first + side * np.arange(size)
            for first, side, size in zip(self.origin, self.sides, self.data.shape, strict=True)
        )

    def at(self, positions: Floats) -> Floats:
        """Interpolate its values linearly at (n, ndim) image coordinates."""
        indices = (positions - np.asarray(self.origin)) / self.sides
        return np.asarray(ndimage.map_coordinates(self.data, indices.T, order=1, mode="nearest"))


def within_memory(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a function that draws refuse clearly when its picture does not fit in memory."""

    @wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return function(*args, **kwargs)
        except MemoryError:
            raise SupposeError(
                "There is not enough memory for a picture with so many bins. Use a larger bin "
                "(bin_px) or a smaller region."
            ) from None

    return guarded


def bin_sides(bin_px: BinSize, ndim: int) -> tuple[float, ...]:
    """Check a bin's size, and give its side along each axis."""
    sides: list[Any] = list(bin_px) if isinstance(bin_px, tuple | list) else [bin_px] * ndim
    for side in sides:
        if check_length("bin_px", side, "the side of a bin") > 1e6:
            raise SupposeError(f"bin_px is {side}, far larger than any image. Give it in pixels.")
    if len(sides) != ndim or len(set(sides[-2:])) != 1:
        raise SupposeError(
            f"bin_px is {bin_px}. Give one number, or for a volume (planes, pixels, pixels)."
        )
    return tuple(map(float, sides))


def check_length(name: str, value: object, meaning: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise SupposeError(f"{name} is {value!r}. Give {meaning} as a positive number of pixels.")
    return float(value)


def bins_over(region: Region, sides: Sequence[float]) -> Region:
    """Find the box of bins that covers a region's box."""
    # The slack keeps rounding from adding an empty bin where an edge falls on the region's.
    first = [math.floor(at / side + 1e-9) for at, side in zip(region.start, sides, strict=True)]
    ends = [math.ceil(at / side - 1e-9) for at, side in zip(region.stop, sides, strict=True)]
    return Region(tuple(first), tuple(b - a for a, b in zip(first, ends, strict=True)))


def check_count(bins: Region, sides: Sequence[float]) -> None:
    if math.prod(map(int, bins.shape)) > MAX_BINS:
        raise SupposeError(
            f"bin_px is {sides[-1]:g}, which gives this region more than {MAX_BINS:,} bins. "
            "Use a larger bin or a smaller region."
        )


def blank(bins: Region, sides: Sequence[float]) -> Picture:
    """Make a picture of zeros on a box of bins."""
    check_count(bins, sides)
    origin = [float((k + 0.5) * side - 0.5) for k, side in zip(bins.start, sides, strict=True)]
    planes = None if sides[0] == sides[-1] else sides[0]
    return Picture(np.zeros(bins.shape, dtype=np.float32), sides[-1], tuple(origin), planes)


def blank_over(region: Region, bin_px: BinSize) -> Picture:
    sides = bin_sides(bin_px, len(region.shape))
    return blank(bins_over(region, sides), sides)


def grid_of(picture: Picture) -> Grid:
    """Give the grid of a picture's bin centres."""
    return tuple(map(GridAxis, picture.origin, picture.sides, picture.data.shape))


def falling_on(picture: Picture, positions: Floats) -> Floats:
    """Select the positions that lie in one of the picture's bins."""
    for axis, (centres, side) in enumerate(zip(picture.axes, picture.sides, strict=True)):
        along = positions[:, axis]
        inside = (along >= centres[0] - side / 2) & (along < centres[-1] + side / 2)
        if not inside.all():
            positions = positions.compress(inside, axis=0)
    return positions


def fill(sources: Sources, picture: Picture, shared: bool = True) -> None:
    """Fill a blank picture with the light of the sources that lie on it, in counts for each bin.

    If it is `shared`, light goes to the nearest bins on either side, so that its centre is kept.
    """
    if isinstance(sources, DensitySources):
        _add_density(sources, picture, shared)
        return
    (share if shared else count)(falling_on(picture, sources.positions), picture)
    picture.data[...] *= sources.intensity


def _add_density(sources: DensitySources, picture: Picture, shared: bool) -> None:
    """Integrate each node's cell over the bins that it overlaps, block by block."""
    density = sources.density
    bins = grid_of(picture)
    under, ends = [], []
    for nodes, axis, start, stop in zip(
        density.grid, bins, sources.region.start, sources.region.stop, strict=True
    ):
        low = max(axis.origin - axis.spacing / 2, start - 0.5)
        high = min(axis.last + axis.spacing / 2, stop - 0.5)
        ends.append((low, high))
        first, last = ((at - nodes.origin) / nodes.spacing + 0.5 for at in (low, high))
        under.append(range(nodes.count)[max(math.floor(first), 0) : max(math.ceil(last), 0)])
    for block in blocks([len(span) for span in under], _NODES_AT_ONCE[len(bins)]):
        spans = [span[part] for span, part in zip(under, block, strict=True)]
        index = tuple(slice(span.start, span.stop) for span in spans)
        if (values := sources.inside(index, whole=True)).any():
            cells, values = density.part(index, values)
            reached, maps = zip(*map(partial(_overlaps, shared), bins, cells, ends), strict=True)
            picture.data[reached] += Separable(maps)(values) * np.float32(sources.unit)


@lru_cache(maxsize=128)  # the blocks in a row share theirs
def _overlaps(
    shared: bool, bins: GridAxis, cells: GridAxis, ends: tuple[float, float]
) -> tuple[slice, Panels]:
    """Find the bins that some cells reach between two ends, and each cell's length in each bin."""
    width = cells.spacing / bins.spacing
    start = (cells.origin - bins.origin) / bins.spacing - width / 2
    low = min(max(math.floor(start), 0), bins.count - 1)
    high = min(max(math.ceil(start + width * cells.count), low), bins.count - 1)
    centres = np.arange(low, high + 1)[:, None]
    taps = min(math.ceil(2 / width) + 1, cells.count)
    first = np.clip(np.floor((centres - 1 - start) / width), 0, cells.count - taps).astype(int)
    within = np.subtract(ends, bins.origin) / bins.spacing
    edges = np.clip(start + width * (first + np.arange(taps + 1)), *within) - centres
    if shared:  # the integral of a tent, which is level on the outer side of the outermost bins
        near = np.clip(edges, -1, 1)
        outer = np.where(near < 0, centres == 0, centres == bins.count - 1)
        integral = near - ~outer * near * np.abs(near) / 2
    else:
        integral = np.clip(edges, -0.5, 0.5)
    lengths = np.diff(integral) * bins.spacing
    return slice(low, high + 1), panels_of(lengths, first[:, 0], cells.count)


def count(positions: Floats, picture: Picture) -> None:
    """Add 1 to the bin of each source."""
    for places in _in_bins(positions, picture):
        nearest = tuple((along + 0.5).astype(np.intp) for along in places)
        index = np.ravel_multi_index(nearest, picture.data.shape)
        np.add.at(picture.data.reshape(-1), index, np.float32(1))


def share(positions: Floats, picture: Picture) -> None:
    """Share 1 among the bins around each source, the more to the nearer."""
    shape = picture.data.shape
    for places in _in_bins(positions, picture):
        neighbours = []
        for axis, (along, size) in enumerate(zip(places, shape, strict=True)):
            below = along.astype(np.intp)
            past = (along - below).astype(np.float32)
            stride = math.prod(shape[axis + 1 :])
            above = np.minimum(below + 1, size - 1)
            neighbours.append([(below * stride, 1 - past), (above * stride, past)])
        for corner in itertools.product(*neighbours):
            offsets, shares = zip(*corner, strict=True)
            np.add.at(picture.data.reshape(-1), sum(offsets), math.prod(shares))


def _in_bins(positions: Floats, picture: Picture) -> Iterator[list[Floats]]:
    """Yield each axis's fractional indices into a picture, in batches that stay in the cache."""
    grid = list(zip(picture.origin, picture.sides, picture.data.shape, strict=True))
    for start in range(0, len(positions), _SOURCES_AT_ONCE):
        some = positions[start : start + _SOURCES_AT_ONCE].T.astype(float, order="C")
        yield [
            np.clip((along - first) / side, 0, size - 1)
            for along, (first, side, size) in zip(some, grid, strict=True)
        ]
