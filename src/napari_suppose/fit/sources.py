"""The density as a cloud of equally bright sources, spread through it as evenly as can be."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.fit.grid import Grid, cell_of
from napari_suppose.fit.kernels.sources import as_volume, place
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.geometry.region import Region

_INTENSITY = 1 / 8  # of the noise in a spot's light; brighter sources show as stipple
_FEWEST, _SPARE = 200, 200_000  # spare: for each dimension
# For each pixel, in one to three dimensions: at most, and once the spare ones are used up.
_MOST, _AT_LARGE = (40, 40, 20), (5, 5, 2)
_BLOCK_BITS = 12  # a block of the path has this many bits' worth of nodes


def suggested_n(density: Floats, grid: Grid, background: Floats, patch: Patch) -> float:
    """So many that one source is lost in the noise of a typical lit spot, margin included."""
    sample = density[(slice(None, None, 3),) * density.ndim]
    lit = sample[sample > math.sqrt(patch.dilution)]
    typical = (float(np.median(lit)) if lit.size else 0) + float(background.mean())
    intensity = _INTENSITY * math.sqrt(patch.spot * (1 + patch.gain * max(typical, 0)))
    wanted = float(density.sum(dtype=float)) * cell_of(grid) / intensity
    pixels, axes = background.size, density.ndim - 1
    most = min(_MOST[axes] * pixels, _SPARE * density.ndim + _AT_LARGE[axes] * pixels)
    return min(max(min(wanted, most), _FEWEST), MAX_SOURCES)


def draw(
    density: Floats, grid: Grid, region: Region, n_inside: int | None, n_all: float, seed: int
) -> tuple[Floats, Floats, float]:
    """The sources in the region and those around it, in the grid's pixels, and the light of one.

    There are `n_inside` in the region or, if that is None, about `n_all` altogether. The density is
    used up.
    """
    box, mask = _covered(grid, region)
    outside = density.copy()
    outside[box] *= np.logical_not(mask)
    density -= outside
    own, other = (float(part.sum(dtype=float)) for part in (density, outside))
    if not own + other:
        return np.empty((0, len(grid))), np.empty((0, len(grid))), 0.0
    if n_inside is None or not own:
        n_inside = math.floor(n_all * own / (own + other) + 0.5)
    each = own / n_inside if n_inside else (own + other) / n_all
    phase = 0.25 + np.random.default_rng(seed).random() / 2
    origin = np.array([(ticks.origin, ticks.spacing) for ticks in grid]).T.copy()
    # Beside a dim region, a bright margin cannot all be held.
    around = _placed(outside, origin, each, phase, min(round(other / each), MAX_SOURCES))
    del outside  # it is as large as the sources, which come next
    inside = _placed(density, origin, each, phase, n_inside)
    return _confined(inside, region), around, each * cell_of(grid)


def resized(cloud: Floats, n: int) -> Floats:
    """`n` sources: those of the cloud, less or plus a few spread evenly through its list."""
    return cloud.take(((np.arange(n) + 0.5) * (len(cloud) / max(n, 1))).astype(np.intp), axis=0)


def _placed(density: Floats, origin: Floats, each: float, phase: float, n: int) -> Floats:
    cloud = np.empty((n, density.ndim))
    path = hilbert_path(density.ndim)
    count = place(as_volume(density), path, each, phase, origin, cloud) if n else 0
    return cloud if count == n else resized(cloud[:count], n if count else 0)  # short by rounding


def _covered(grid: Grid, region: Region) -> tuple[tuple[slice, ...], Mask | bool]:
    """The nodes in the region's box, and which of those lie on its pixels."""
    box, pixels = [], []
    for ticks, start, size in zip(grid, region.start, region.shape, strict=True):
        nearest = np.floor(ticks.places - start + 0.5).astype(np.intp)
        box.append(slice(*np.searchsorted(nearest, [0, size]).tolist()))
        pixels.append(nearest[box[-1]])
    return tuple(box), True if region.mask is None else region.mask[np.ix_(*pixels)]


def _confined(cloud: Floats, region: Region) -> Floats:
    """The few that the edge of a node's cell has carried out of the region, brought back."""
    for along, start, stop in zip(cloud.T, region.start, region.stop, strict=True):
        np.clip(along, start - 0.5, stop - 0.5 - 1e-6, out=along)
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
