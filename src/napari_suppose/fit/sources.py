"""The density as a cloud of equally bright sources, spread through it as evenly as can be."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, MapFunction, Mask
from napari_suppose.fit.cells import Density
from napari_suppose.fit.grid import Grid, blocks, cell_of, moved
from napari_suppose.fit.hilbert import curve
from napari_suppose.fit.kernels.sources import as_volume, place
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.geometry.region import Region

_STIPPLE = 1 / 8  # in FWHM: a source holds no more light than the noise in a cell of this side
_FEWEST, _MOST = 200, 40  # in all, and for each pixel
_SPARE, _AT_LARGE = 200_000, (5, 5, 2)  # for each dimension, and then for each pixel
_PIECE = {1: (2**16,), 2: (128, 256), 3: (16, 64, 64)}  # the nodes that are drawn at once


def suggested_n(cells: Density, background: Floats, patch: Patch) -> float:
    """So many that one source is lost in the noise of a typical lit place, margin included."""
    density, grid = cells.density, cells.grid
    pixels, axes = int(np.count_nonzero(patch.fitted)), density.ndim - 1
    sample = density[tuple(slice(None, None, max(3, size // 200)) for size in density.shape)]
    lit = sample[sample > math.sqrt(patch.dilution)]
    typical = (float(np.median(lit)) if lit.size else 0) + float(background.mean())
    intensity = math.sqrt(_STIPPLE**density.ndim * patch.spot * (1 + patch.gain * max(typical, 0)))
    wanted = float(density.sum()) * cell_of(grid) / intensity
    most = min(_MOST * pixels, _SPARE * density.ndim + _AT_LARGE[axes] * pixels)
    return min(max(min(wanted, most), _FEWEST), MAX_SOURCES)


def draw(
    cells: Density,
    origin: tuple[int, ...],
    region: Region,
    n_inside: int | None,
    n_all: float,
    seed: int,
    each: MapFunction = map,
) -> tuple[Floats, Floats, float]:
    """The sources in the region and those around it, and the light of one.

    The cells' grid counts from the pixel `origin`. There are `n_inside` sources in the region or,
    if that is None, about `n_all` altogether.
    """
    ndim, pieces = len(origin), blocks(cells.density.shape, _PIECE[len(origin)])

    def parted(nodes: tuple[slice, ...]) -> tuple[Grid, Floats, Floats]:
        """The density in the region, and that around it."""
        grid, density = cells.part(nodes)
        grid = moved(grid, origin)
        box, mask = _covered(grid, region)
        if mask is True and density[box].shape == density.shape:
            return grid, density, np.zeros(0, np.float32)
        inside = np.zeros(density.shape, np.float32)
        inside[box] = density[box] * mask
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
        for side, (part, cloud) in enumerate(zip(parts, clouds, strict=True)):
            if len(out := cloud[first[number, side] : first[number + 1, side]]):
                _place(part, grid, light, due[number, side] % 1, out)

    list(each(fill, np.flatnonzero(np.diff(first, axis=0).any(axis=1))))
    return _confined(clouds[0], region), clouds[1], light


def _place(density: Floats, grid: Grid, light: float, due: float, out: Floats) -> None:
    axes = tuple((float(ticks.origin), float(ticks.spacing)) for ticks in grid)
    volume = as_volume(np.ascontiguousarray(density))
    count = place(volume, *curve(len(grid)), axes, light / cell_of(grid), due, out.ravel())
    if count < len(out):  # by rounding
        brightest = np.unravel_index(density.argmax(), density.shape)
        out[count:] = [ticks.places[at] for ticks, at in zip(grid, brightest, strict=True)]


def _covered(grid: Grid, region: Region) -> tuple[tuple[slice, ...], Mask | bool]:
    """The nodes in the region's box, and which of those lie on its pixels."""
    box = []
    for ticks, *ends in zip(grid, region.start, region.stop, strict=True):
        nodes = (math.ceil((end - 0.5 - ticks.origin) / ticks.spacing) for end in ends)
        box.append(slice(*(min(max(node, 0), ticks.count) for node in nodes)))
    if region.mask is None:
        return tuple(box), True
    pixels = (
        np.clip(ticks.places[nodes] - start + 0.5, 0, size - 1).astype(np.intp)
        for ticks, nodes, start, size in zip(grid, box, region.start, region.shape, strict=True)
    )
    return tuple(box), region.mask[np.ix_(*pixels)]


def _confined(cloud: Floats, region: Region) -> Floats:
    """The few whose light is centred outside a mask, brought into it."""
    if region.mask is not None and len(strays := np.flatnonzero(~region.holds(cloud))):
        nearest = ndimage.distance_transform_edt(~region.mask, None, False, True)
        pixels = np.floor(cloud[strays] + 0.5).astype(np.intp) - region.start
        centres = nearest[:, *pixels.T].T + region.start
        cloud[strays] = np.clip(cloud[strays], centres - 0.5, centres + 0.5 - 1e-6)
    return cloud
