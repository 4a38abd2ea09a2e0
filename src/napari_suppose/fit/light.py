"""The light that sources put on the pixels of a region of any size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.forward import STEADY_SIDE, blur_for
from napari_suppose.fit.grid import Ticks, around, cell_of, shape_of
from napari_suppose.fit.kernels.sources import as_volume, bounds, spread_out
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_NODES_PER_FWHM = (6, 6, 4.5)  # of the grid that a cloud is spread on, in one to three dimensions


def image_of(positions: Floats, psf: PSF, region: Region) -> Floats:
    """The light that (n, ndim) sources, each of intensity 1, put on the region's box."""
    positions = np.ascontiguousarray(positions, float)
    low, high = bounds(positions) - region.start
    whole = []
    for size, fwhm, radius, *ends in zip(
        region.shape, psf.fwhm, psf.radius, low, high, strict=True
    ):
        # The grid reaches only as far as there are sources, in steps that let regions share it.
        beyond = min(max(-0.5 - ends[0], ends[1] - size + 0.5, 0), radius)
        reach = fwhm * (2 * math.ceil(beyond / fwhm / 2) + 0.5) + 0.5
        whole.append(Ticks.covering(-reach, size - 1 + reach, fwhm / _NODES_PER_FWHM[psf.ndim - 1]))
    density = np.zeros(shape_of(tuple(whole)), np.float32)
    origin, spacing = np.array([(ticks.origin, ticks.spacing) for ticks in whole]).T.copy()
    spread_out(positions, origin + region.start, spacing, as_volume(density))
    image = np.empty(region.shape, np.float32)
    for box in _boxes(region.shape, psf):
        grid, nodes = around(tuple(whole), box, [radius + 1 for radius in psf.radius])
        there = Region(tuple(np.add(region.start, box.start).tolist()), box.shape)
        blur = blur_for(psf, grid, there, tuple(-(spacing**2) / 4))  # the spline's variance
        image[box.slices] = blur(density[nodes]) / cell_of(grid)
    return image


def _boxes(shape: tuple[int, ...], psf: PSF) -> Iterator[Region]:
    """Parts that are small enough to blur at once."""
    spans = []
    for size, fwhm in zip(shape, psf.fwhm, strict=True):
        count = math.ceil(size / fwhm / (STEADY_SIDE if psf.varies else 64))
        spans.append(list(itertools.pairwise(size * i // count for i in range(count + 1))))
    for box in itertools.product(*spans):
        yield Region(tuple(low for low, _ in box), tuple(high - low for low, high in box))
