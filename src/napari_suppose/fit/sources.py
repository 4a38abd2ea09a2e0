"""The light of a result as equally bright sources: given one by one, or drawn from a density."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.cells import BLOCK, Density, PackedDensity, corners
from napari_suppose.fit.grid import Grid, blocks, cell_of, part_of
from napari_suppose.fit.hilbert import curve
from napari_suppose.fit.kernels.sources import as_volume, place
from napari_suppose.fit.light import image_of, image_of_cells
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_STIPPLE = 1 / 8  # in FWHM: a source holds no more light than the noise in a cell of this side
_FEWEST, _MOST = 200, 40  # in all, and for each pixel
_SPARE, _AT_LARGE = 200_000, (5, 5, 2)  # for each dimension, and then for each pixel
_SPARSE = 16  # nodes for each source, past which a sample cannot show the finer grid


@dataclass(frozen=True, eq=False)
class PointSources:
    """Sources whose positions are the fit itself, as the genetic search finds them."""

    positions: Floats
    """(N, ndim): the sources inside the region, in the pixels of the whole image."""
    margin: Floats
    """The sources just outside the region, which explain the light that enters from there."""
    intensity: float
    """The light of one source."""

    @property
    def count(self) -> int:
        """The number of sources inside the region."""
        return len(self.positions)

    def sample(self, limit: int) -> Floats:
        """Give the positions of at most `limit` sources, spread as all of them are."""
        if self.count <= limit:
            return self.positions
        return self.positions[np.arange(limit) * self.count // limit]

    def over(self, box: Region) -> PointSources:
        """Give the light that lies in a box, whether of the region or of its margin."""
        everywhere = np.concatenate([self.positions, self.margin])
        inside = box.holds(everywhere)
        return PointSources(everywhere[inside], everywhere[~inside], self.intensity)

    def scaled(self, factor: float) -> PointSources:
        """Give the same sources in another unit of light."""
        return replace(self, intensity=self.intensity * factor)

    def image(self, psf: PSF, box: Region) -> Floats:
        """Blur the sources, with those of the margin, onto the pixels of a box."""
        everywhere = np.concatenate([self.positions, self.margin])
        return image_of(everywhere, psf, box) * np.float32(self.intensity)


@dataclass(frozen=True, eq=False)
class DensitySources:
    """The density of a gradient fit. Its sources are drawn when they are first asked for."""

    density: PackedDensity
    """Over the region and its margin, for each pixel."""
    unit: float
    """The light that a density of 1 stands for."""
    region: Region
    count: int
    """The number of sources inside the region."""
    weight: float
    """How much of the density one source holds."""
    seed: int
    _samples: dict[int, Floats] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(
        cls, density: PackedDensity, region: Region, count: int | None, total: float, seed: int
    ) -> DensitySources:
        """Plan `count` sources in the region or, if that is None, about `total` with the margin."""
        empty = cls(density, 1.0, region, 0, 0.0, seed)
        own, other = map(float, empty._cumulative[-1])
        if not own + other:
            return empty
        if count is None or not own:
            count = math.floor(total * own / (own + other) + 0.5)
        return replace(empty, count=count, weight=own / count if count else (own + other) / total)

    @property
    def intensity(self) -> float:
        """The light of one source."""
        return self.weight * self.unit

    @cached_property
    def positions(self) -> Floats:
        """(N, ndim): the sources inside the region, in the pixels of the whole image."""
        return _confined(self._draw(0, self.count, self.weight), self.region)

    @cached_property
    def margin(self) -> Floats:
        """The sources just outside the region. Beside a dim one, they cannot all be held."""
        count = round(self._cumulative[-1, 1] / self.weight) if self.weight else 0
        return self._draw(1, min(count, MAX_SOURCES), self.weight)

    def sample(self, limit: int) -> Floats:
        """Give the positions of at most `limit` sources, spread as all of them are."""
        if self.count <= limit:
            return self.positions
        if limit not in self._samples:
            fine = limit * _SPARSE > self.density.codes.size
            cloud = self._draw(0, limit, self.weight * self.count / limit, fine)
            self._samples[limit] = _confined(cloud, self.region)
        return self._samples[limit]

    def over(self, box: Region) -> DensitySources:
        """Give the light that lies in a box, for drawing in bins. `count` stays the region's."""
        return replace(self, region=box)

    def scaled(self, factor: float) -> DensitySources:
        """Give the same sources in another unit of light."""
        return replace(self, unit=self.unit * factor)

    def image(self, psf: PSF, box: Region) -> Floats:
        """Blur the density, with that of the margin, onto the pixels of a box."""
        return image_of_cells(self.density, (0,) * psf.ndim, psf, box) * np.float32(self.unit)

    def inside(self, nodes: tuple[slice, ...], whole: bool = False) -> Floats:
        """Give the density's `values` at some nodes, as far as their light is in the region.

        With `whole`, a cell that the edge of the region's box cuts counts in full.
        """
        region, values = self.region, self.density.values(nodes)
        grid = part_of(self.density.grid, nodes)
        if region.mask is not None:
            values *= region.mask[region.pixels_under(ticks.places for ticks in grid)]
        shares = _shares_within(grid, region)
        if whole or not any((each % 1).any() for each in shares):
            return _weighted(values, [np.ceil(each) for each in shares])
        grid, fine = self.density.part(nodes, values.copy())
        fine = _weighted(fine, _shares_within(grid, region))
        if fine.shape != values.shape:
            fine = np.mean([fine[corner] for corner in corners(fine.ndim)], axis=0)
        return np.minimum(fine, values)

    @cached_property
    def _blocks(self) -> list[tuple[slice, ...]]:
        return blocks(self.density.codes.shape, BLOCK[len(self.density.grid)])

    @cached_property
    def _cumulative(self) -> Floats:
        """(blocks + 1, 2): the density before each block, inside the region and outside it."""
        sums = np.zeros((len(self._blocks) + 1, 2))
        for row, nodes in zip(sums[1:], self._blocks, strict=True):
            inside = self.inside(nodes)
            row[:] = inside.sum(), (self.density.values(nodes) - inside).sum()
        return np.asarray(sums.cumsum(axis=0) * cell_of(self.density.grid))

    def _draw(self, outside: int, count: int, weight: float, fine: bool = True) -> Floats:
        """Spread `count` sources, each of this weight, evenly through one side's density."""
        if not count:
            return np.empty((0, len(self.density.grid)))
        phase = 0.25 + np.random.default_rng(self.seed).random() / 2
        due = self._cumulative[:, outside] / weight + phase
        first = np.minimum(due, count).astype(int)
        cloud = np.empty((first[-1], len(self.density.grid)))
        for number in np.flatnonzero(np.diff(first)):
            nodes = self._blocks[number]
            grid, values = part_of(self.density.grid, nodes), self.inside(nodes)
            if outside:
                values = self.density.values(nodes) - values
            if fine:
                grid, values = self.density.part(nodes, values)
            _place(values, grid, weight, due[number] % 1, cloud[first[number] : first[number + 1]])
        return cloud


Sources: TypeAlias = PointSources | DensitySources


def suggested_n(cells: Density, background: Floats, patch: Patch) -> float:
    """Choose so many sources, margin included, that one is lost in a typical place's noise."""
    density, grid = cells.density, cells.grid
    pixels, axes = int(np.count_nonzero(patch.fitted)), density.ndim - 1
    sample = density[tuple(slice(None, None, max(3, size // 200)) for size in density.shape)]
    lit = sample[sample > math.sqrt(patch.dilution)]
    typical = (float(np.median(lit)) if lit.size else 0) + float(background.mean())
    intensity = math.sqrt(_STIPPLE**density.ndim * patch.spot * (1 + patch.gain * max(typical, 0)))
    wanted = float(density.sum()) * cell_of(grid) / intensity
    most = min(_MOST * pixels, _SPARE * density.ndim + _AT_LARGE[axes] * pixels)
    return min(max(min(wanted, most), _FEWEST), MAX_SOURCES)


def _place(density: Floats, grid: Grid, light: float, due: float, out: Floats) -> None:
    axes = tuple((float(ticks.origin), float(ticks.spacing)) for ticks in grid)
    volume = as_volume(np.ascontiguousarray(density))
    count = place(volume, *curve(len(grid)), axes, light / cell_of(grid), due, out.ravel())
    if count < len(out):  # by rounding
        brightest = np.unravel_index(density.argmax(), density.shape)
        out[count:] = [ticks.places[at] for ticks, at in zip(grid, brightest, strict=True)]


def _shares_within(grid: Grid, region: Region) -> list[Floats]:
    """Give, along each axis, the share of each node's cell that lies in the region's box."""
    shares = []
    for ticks, start, stop in zip(grid, region.start, region.stop, strict=True):
        depth = np.minimum(ticks.places - start + 0.5, stop - 0.5 - ticks.places)
        shares.append(np.clip(0.5 + depth / ticks.spacing, 0, 1).round(6))
    return shares


def _weighted(values: Floats, shares: list[Floats]) -> Floats:
    """Multiply values in place by a share along each axis. Most shares are 1."""
    for axis, each in enumerate(shares):
        cut = np.flatnonzero(each < 1)
        np.moveaxis(values, axis, -1)[..., cut] *= each[cut]
    return values


def _confined(cloud: Floats, region: Region) -> Floats:
    """Move the few sources that cells on the region's edge have put outside it into it."""
    for along, start, stop in zip(cloud.T, region.start, region.stop, strict=True):
        low, high = start - 0.5, stop - 0.5 - 1e-6
        if len(beyond := np.flatnonzero((along < low) | (along > high))):  # mirrored: no pile
            along[beyond] = np.clip(2 * along[beyond].clip(low, high) - along[beyond], low, high)
    if region.mask is not None and len(strays := np.flatnonzero(~region.holds(cloud))):
        nearest = ndimage.distance_transform_edt(~region.mask, None, False, True)
        pixels = np.floor(cloud[strays] + 0.5).astype(np.intp) - region.start
        centres = nearest[:, *pixels.T].T + region.start
        cloud[strays] = np.clip(cloud[strays], centres - 0.5, centres + 0.5 - 1e-6)
    return cloud
