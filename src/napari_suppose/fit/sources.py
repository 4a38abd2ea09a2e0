"""The density as a cloud of equally bright sources, spread through it as evenly as can be."""

from __future__ import annotations

import itertools
import math
from functools import cache

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.fit.cells import Cells, moved
from napari_suppose.fit.grid import Grid, cell_of
from napari_suppose.fit.kernels.sources import as_volume, place
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.threads import Each
from napari_suppose.geometry.region import Region

_INTENSITY = 1 / 8  # of the noise in a spot's light; brighter sources show as stipple
_FEWEST, _SPARE = 200, 200_000  # spare: for each dimension
# For each pixel, in one to three dimensions: at most, and once the spare ones are used up.
_MOST, _AT_LARGE = (40, 40, 20), (5, 5, 2)
_PIECE = {1: (2**16,), 2: (128, 256), 3: (16, 64, 64)}  # the nodes that are drawn at once
_BLOCK_BITS = 12  # a block of the path has this many bits' worth of nodes


def suggested_n(cells: Cells, background: Floats, patch: Patch) -> float:
    """So many that one source is lost in the noise of a typical lit spot, margin included."""
    density, grid = cells.density, cells.grid
    sample = density[tuple(slice(None, None, max(3, size // 200)) for size in density.shape)]
    lit = sample[sample > math.sqrt(patch.dilution)]
    typical = (float(np.median(lit)) if lit.size else 0) + float(background.mean())
    intensity = _INTENSITY * math.sqrt(patch.spot * (1 + patch.gain * max(typical, 0)))
    wanted = float(density.sum()) * cell_of(grid) / intensity
    pixels, axes = background.size, density.ndim - 1
    most = min(_MOST[axes] * pixels, _SPARE * density.ndim + _AT_LARGE[axes] * pixels)
    return min(max(min(wanted, most), _FEWEST), MAX_SOURCES)


def draw(
    cells: Cells,
    origin: tuple[int, ...],
    region: Region,
    n_inside: int | None,
    n_all: float,
    seed: int,
    each: Each = map,
) -> tuple[Floats, Floats, float]:
    """The sources in the region and those around it, and the light of one.

    The cells' grid counts from the pixel `origin`. There are `n_inside` sources in the region or,
    if that is None, about `n_all` altogether.
    """
    ndim, shape = len(origin), cells.density.shape
    spans = [
        [slice(at, min(at + side, size)) for at in range(0, size, side)]
        for size, side in zip(shape, _PIECE[ndim], strict=True)
    ]
    pieces = list(itertools.product(*spans))

    def parted(nodes: tuple[slice, ...]) -> tuple[Grid, Floats, Floats]:
        """The density in the region, and that around it."""
        grid, density = cells.part(nodes)
        grid, inside = moved(grid, origin), np.zeros(density.shape, np.float32)
        box, mask = _covered(grid, region)
        np.copyto(inside[box], density[box], where=mask)
        return grid, inside, density - inside

    def light_in(nodes: tuple[slice, ...]) -> list[float]:
        grid, *parts = parted(nodes)
        return [float(part.sum()) * cell_of(grid) for part in parts]

    before = np.cumsum([[0.0, 0.0], *each(light_in, pieces)], axis=0)
    own, other = map(float, before[-1])
    if not own + other:
        return np.empty((0, ndim)), np.empty((0, ndim)), 0.0
    if n_inside is None or not own:
        n_inside = math.floor(n_all * own / (own + other) + 0.5)
    light = own / n_inside if n_inside else (own + other) / n_all
    # Beside a dim region, a bright margin cannot all be held.
    counts = n_inside, min(round(other / light), MAX_SOURCES)
    due = before / light + (0.25 + np.random.default_rng(seed).random() / 2)
    first = np.minimum(due, counts).astype(int)
    clouds = [np.empty((n, ndim)) for n in first[-1]]

    def fill(number: int) -> None:
        grid, *parts = parted(pieces[number])
        for side, bounds in enumerate((region, None)):
            if len(out := clouds[side][first[number, side] : first[number + 1, side]]):
                _place(parts[side], grid, light, due[number, side] % 1, bounds, out)

    list(each(fill, np.flatnonzero(np.diff(first, axis=0).any(axis=1))))
    return _confined(clouds[0], region), clouds[1], light


def resized(cloud: Floats, n: int) -> Floats:
    """`n` sources: those of the cloud, less or plus a few spread evenly through its list."""
    return cloud.take(((np.arange(n) + 0.5) * (len(cloud) / max(n, 1))).astype(np.intp), axis=0)


def _place(
    density: Floats, grid: Grid, light: float, due: float, bounds: Region | None, out: Floats
) -> None:
    ndim = len(grid)
    frame = np.array([[0.0], [0.0], [-1e30], [1e30], [2 ** (_BLOCK_BITS // ndim)]]).repeat(3, 1)
    frame[:2, -ndim:] = [ticks.origin for ticks in grid], [ticks.spacing for ticks in grid]
    if bounds:
        frame[2:4, -ndim:] = np.subtract([bounds.start, bounds.stop], [[0.5], [0.5 + 1e-6]])
    volume = as_volume(density)
    count = place(volume, hilbert_path(ndim), frame, light / cell_of(grid), due, out)
    if count < len(out):  # by rounding
        brightest = frame[0] + frame[1] * np.unravel_index(volume.argmax(), volume.shape)
        out[count:] = brightest[-ndim:]


def _covered(grid: Grid, region: Region) -> tuple[tuple[slice, ...], Mask | bool]:
    """The nodes in the region's box, and which of those lie on its pixels."""
    box, pixels = [], []
    for ticks, start, size in zip(grid, region.start, region.shape, strict=True):
        nearest = np.floor(ticks.places - start + 0.5).astype(np.intp)
        box.append(slice(*np.searchsorted(nearest, [0, size]).tolist()))
        pixels.append(nearest[box[-1]])
    return tuple(box), True if region.mask is None else region.mask[np.ix_(*pixels)]


def _confined(cloud: Floats, region: Region) -> Floats:
    """The few that the edge of a node's cell has carried out of a mask, brought back."""
    if region.mask is not None and len(strays := np.flatnonzero(~region.holds(cloud))):
        nearest = ndimage.distance_transform_edt(~region.mask, None, False, True)
        pixels = np.floor(cloud[strays] + 0.5).astype(np.intp) - region.start
        centres = nearest[:, *pixels.T].T + region.start
        cloud[strays] = np.clip(cloud[strays], centres - 0.5, centres + 0.5 - 1e-6)
    return cloud


@cache
def hilbert_path(ndim: int) -> Ints:
    """(n, 3): the nodes of a block in the order of Hilbert's curve, by Skilling's method.

    Any stretch of it is compact, so equal steps of light along it spread sources evenly.
    """
    bits = _BLOCK_BITS // ndim
    gray = np.arange(2**_BLOCK_BITS)
    gray ^= gray >> 1
    axes = [
        np.sum([((gray >> (bit * ndim + ndim - 1 - axis)) & 1) << bit for bit in range(bits)], 0)
        for axis in range(ndim)
    ]
    for bit in range(1, bits):
        lower = (1 << bit) - 1
        for axis in reversed(range(ndim)):
            high = (axes[axis] >> bit) & 1
            swapped = (axes[0] ^ axes[axis]) & lower * (1 - high)
            axes[0] = axes[0] ^ (lower * high) ^ swapped
            axes[axis] = axes[axis] ^ swapped
    return np.column_stack([np.zeros_like(gray)] * (3 - ndim) + axes)
