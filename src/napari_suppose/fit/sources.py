"""The density as a cloud of equally bright sources, spread through it as evenly as can be."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.forward import as_volume
from napari_suppose.fit.grid import Grid, cell_of, coarser, smoothing
from napari_suppose.fit.kernels.sources import place
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.geometry.region import Region

K = dict(alpha=1.0, pn=2.0)
_FEWEST, _MOST_IN_A_NODE = 200, 10
_BLOCK_BITS = 12  # a block of the path has this many bits' worth of nodes


def suggested_n(density: Floats, grid: Grid, background: Floats, patch: Patch) -> float:
    """So many that one source is lost in the noise of a typical lit pixel, margin included."""
    width = np.array(patch.psf.fwhm)
    light = smoothing(coarser(grid, width), grid, 0.4 * width)(density)
    light = light[light > 1 / math.sqrt(patch.spot)]
    total = float(density.sum(dtype=float)) * cell_of(grid)
    typical = np.median(light) if light.size else np.float32(0)
    noise = math.sqrt(1 + patch.gain * max(typical + background.mean(), 0))
    # Rounding to whole sources is seen against the noise of a spot, not of a pixel.
    intensity = K["alpha"] * noise * math.sqrt(patch.spot) / 4
    return min(max(total / intensity, _FEWEST), _MOST_IN_A_NODE * density.size, MAX_SOURCES)


def draw(
    density: Floats, grid: Grid, region: Region, n_inside: int | None, n_all: float, seed: int
) -> tuple[Floats, Floats, float]:
    """The sources in the region and those around it, in the grid's pixels, and the light of one.

    There are `n_inside` in the region or, if that is None, about `n_all` altogether.
    """
    share = _covered(grid, region)
    whole = float(density.sum(dtype=float))
    own = float(np.sum(density * share, dtype=float))
    if n_inside is None:
        n_inside = math.floor(n_all * own / whole + 0.5) if whole else 0
    nothing = np.empty((0, len(grid)))
    if not own:
        n_inside = 0
    if not whole:
        return nothing, nothing, 0.0
    each = own / n_inside if n_inside else whole / n_all
    phase = 0.25 + np.random.default_rng(seed).random() / 2
    inside = _placed(density, share, grid, each, phase, n_inside)
    n_around = round((whole - own) / each)
    np.subtract(1, share, out=share)
    if n_around > MAX_SOURCES:  # a dim region beside a bright one: its margin cannot all be held
        n_around = MAX_SOURCES
    around = _placed(density, share, grid, each, phase, n_around)
    return _confined(inside, region), around, each * cell_of(grid)


def resized(cloud: Floats, n: int) -> Floats:
    """`n` sources: those of the cloud, less or plus a few spread evenly through its list."""
    return cloud.take(((np.arange(n) + 0.5) * (len(cloud) / max(n, 1))).astype(np.intp), axis=0)


def _placed(
    density: Floats, share: Floats, grid: Grid, each: float, phase: float, n: int
) -> Floats:
    cloud = np.empty((n, len(grid)))
    count = place(as_volume(density), as_volume(share), hilbert_path(len(grid)), each, phase, cloud)
    if count < n:  # by rounding
        cloud = resized(cloud[:count], n if count else 0)
    for along, ticks in zip(cloud.T, grid, strict=True):
        along *= ticks.spacing
        along += ticks.origin
    return cloud


def _covered(grid: Grid, region: Region) -> Floats:
    """1 on the nodes that lie on the region's pixels, and 0 elsewhere."""
    pixels = np.pad(region.pixels, 1).astype(np.float32)
    for axis, (ticks, start) in enumerate(zip(grid, region.start, strict=True)):
        nearest = np.floor(ticks.places - start + 1.5).astype(np.intp)
        pixels = pixels.take(nearest, axis, mode="clip")
    return pixels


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
        sum(((gray >> (bit * ndim + ndim - 1 - axis)) & 1) << bit for bit in range(bits))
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
