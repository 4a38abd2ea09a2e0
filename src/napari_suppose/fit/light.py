"""The light that sources, or their density, put on the pixels of a region."""

from __future__ import annotations

import math

import numpy as np

from napari_suppose.arrays import Floats, MapFunction
from napari_suppose.fit.cells import Density, PackedDensity
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.grid import GridAxis, around, blocks, cell_of, moved
from napari_suppose.fit.kernels.sources import as_volume, spread_out
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_NODES_PER_FWHM = (6, 6, 4.5)  # of the grid that a cloud is spread on, in one to three dimensions
_SIDE = 64  # in FWHM: of the parts that are blurred at once


def image_of(positions: Floats, psf: PSF, region: Region) -> Floats:
    """Blur (n, ndim) sources, each of intensity 1, onto the pixels of the region's box."""
    positions = np.ascontiguousarray(positions, float)
    whole = []
    for along, start, size, fwhm, radius in zip(
        positions.T, region.start, region.shape, psf.fwhm, psf.radius, strict=True
    ):
        low, high = along.min(initial=start) - start, along.max(initial=start) - start
        # The grid reaches only as far as there are sources, in steps that let regions share it.
        beyond = min(max(-0.5 - low, high - size + 0.5, 0), radius)
        reach = fwhm * (2 * math.ceil(beyond / fwhm / 2) + 0.5) + 0.5
        whole.append(
            GridAxis.covering(-reach, size - 1 + reach, fwhm / _NODES_PER_FWHM[psf.ndim - 1])
        )
    cells = Density(tuple(whole))
    origin, spacing = np.array([(ticks.origin, ticks.spacing) for ticks in whole]).T.copy()
    spread_out(positions, origin + region.start, spacing, as_volume(cells.density))
    light = image_of_cells(cells, region.start, psf, region, spread=-1 / 4)  # the spline's variance
    return np.asarray(light / np.float32(cell_of(cells.grid)))


def image_of_cells(
    cells: Density | PackedDensity,
    origin: tuple[int, ...],
    psf: PSF,
    region: Region,
    each: MapFunction = map,
    spread: float = 1 / 12,
) -> Floats:
    """Blur a density whose grid counts from the pixel `origin` onto the region's box.

    `spread` is the variance of a node's light, in cells.
    """
    image = np.zeros(region.shape, np.float32)

    def fill(block: tuple[slice, ...]) -> None:
        there = region.part(Region.of(block, region.shape))
        near = there.counted_from(Region(origin, ()))
        nodes = around(cells.grid, near, [radius + 1 for radius in psf.radius])[1]
        grid, density = cells.part(nodes)
        if density.max():
            variance = tuple(spread * ticks.spacing**2 for ticks in grid)
            blur = blur_for(psf, moved(grid, np.negative(near.start)), there, variance)
            image[block] = blur(density)

    counts = np.ceil(np.divide(region.shape, psf.fwhm) / _SIDE)
    list(each(fill, blocks(region.shape, np.ceil(region.shape / counts).astype(int).tolist())))
    return image
