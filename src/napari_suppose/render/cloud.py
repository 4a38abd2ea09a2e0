"""The sources alone, as a histogram or drawn with spheres. The bins sum to their light."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
from scipy import ndimage

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.fit.sources import PointSources, Sources
from napari_suppose.geometry.region import Region
from napari_suppose.psf.limits import check_z_step
from napari_suppose.psf.model import PSF
from napari_suppose.render import grid
from napari_suppose.render.grid import BIN_PX, BinSize, Picture

SPHERE_NM = 100.0
MAX_SPHERE_BINS = 512
"""The widest sphere, in bins."""
_MOST_DRAWN = 500_000
_LARGEST_DIRECT_KERNEL = 125
_MOST_SPHERE_SAMPLES = 2**22


def light_in_bins(result: Result, bin_px: BinSize = BIN_PX, box: Region | None = None) -> Picture:
    """Give the light of any result in each bin, unsmoothed and without the background.

    It comes from the density if there is one. Light is shared between neighbouring bins so that
    its centre is kept, which adds `grid.SHARING_VARIANCE`. The bins sum to the sources' light.
    A `box`, such as `result.window`, takes the region's place, and gets the margin's light too.
    """
    sources, picture = result.state.sources, grid.blank_over(box or result.region, bin_px)
    grid.fill(sources.over(box) if box else sources, picture)
    return picture


def histogram(result: Result, bin_px: BinSize = BIN_PX) -> Picture:
    """The light in each bin, in the image's own counts."""
    picture = grid.blank_over(result.region, bin_px)
    grid.fill(_shown(result), picture, shared=False)
    return picture


def spheres(result: Result, diameter_px: float, bin_px: BinSize = BIN_PX) -> Picture:
    """Each source drawn as a solid sphere, on the histogram's grid; in a plane, seen from above.

    What would spill over the picture's edge is folded back, so no light is lost and a filament
    that leaves the region does not fade.
    """
    sides = grid.bin_sides(bin_px, result.psf.ndim)
    kernel = _sphere(diameter_px, sides, z_step_px(result.psf))
    picture = grid.blank_over(result.region, sides)
    grid.fill(_shown(result), picture)
    return replace(picture, data=_convolve(picture.data, kernel))


def sources_window(
    result: Result,
    bin_px: BinSize,
    first_bin: tuple[int, ...],
    shape: tuple[int, ...],
    diameter_px: float | None = None,
) -> Floats:
    """Draw any box of bins of the histogram or, if a diameter is given, of the spheres.

    Spheres reach past the region's edge here, and are not folded back.
    """
    sides, bins = grid.bin_sides(bin_px, len(shape)), Region(first_bin, shape)
    if diameter_px is None:
        grid.fill(_shown(result), window := grid.blank(bins, sides), shared=False)
        return window.data
    kernel = _sphere(diameter_px, sides, z_step_px(result.psf))
    padded = bins.grown(tuple(size // 2 + 1 for size in kernel.shape))
    grid.fill(_shown(result), window := grid.blank(padded, sides))
    return _convolve(window.data, kernel)[bins.within(padded)]


def _shown(result: Result) -> Sources:
    """Choose the sources themselves or, if they are very many, the density that they sample."""
    if result.n_sources > _MOST_DRAWN:
        return result.state.sources
    return PointSources(result.positions, result.positions[:0], result.intensity)


def draw(
    positions: Floats,
    intensity: float,
    bin_px: BinSize,
    first_bin: tuple[int, ...],
    shape: tuple[int, ...],
    diameter_px: float | None = None,
    z_step_px: float = 1.0,
) -> Floats:
    """One window of a picture without edges: a histogram, or spheres if a diameter is given."""
    sides, bins = grid.bin_sides(bin_px, len(shape)), Region(first_bin, shape)
    if diameter_px is None:
        window = grid.blank(bins, sides)
        grid.count(grid.falling_on(window, positions), window)
        return np.asarray(window.data * np.float32(intensity))
    kernel = _sphere(diameter_px, sides, z_step_px)
    padded = bins.grown(tuple(size // 2 + 1 for size in kernel.shape))
    window = grid.blank(padded, sides)
    grid.share(grid.falling_on(window, positions), window)
    return _convolve(window.data, kernel * intensity)[bins.within(padded)]


def default_diameter_px(result: Result, pixel_size_nm: float | None) -> float:
    """The published 100 nm sphere; without a pixel size, its usual share of a PSF's width."""
    return SPHERE_NM / pixel_size_nm if pixel_size_nm else 0.4 * min(result.psf.fwhm[-2:])


def z_step_px(psf: PSF) -> float:
    """How many pixels' widths lie between planes; 1 if the PSF does not know its voxels."""
    return psf.z_step_nm / psf.pixel_size_nm if psf.z_step_nm and psf.pixel_size_nm else 1.0


def voxel_of(
    psf: PSF, pixel_size_nm: float | None, z_step_nm: float | None = None
) -> tuple[str, tuple[float, ...]]:
    """The unit that lengths are given in, and a voxel's size in it along each axis.

    It is "nm", or "px" if a size is missing. A z step that is not given is the PSF's.
    """
    size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    if psf.ndim < 3:
        return ("nm" if size else "px"), (size or 1.0,) * psf.ndim
    step = psf.z_step_nm if z_step_nm is None else check_z_step(z_step_nm, 3)
    return ("nm", (step, size, size)) if size and step else ("px", (z_step_px(psf), 1.0, 1.0))


def _sphere(diameter_px: float, sides: Sequence[float], z_step_px: float) -> Floats:
    """A solid sphere, or its projection on fewer axes, averaged over each bin and summing to 1."""
    diameter = grid.check_length("diameter_px", diameter_px, "the sphere's diameter")
    ndim = len(sides)
    across = diameter / np.multiply(sides, (z_step_px, 1, 1)[-ndim:])
    if across.max() > MAX_SPHERE_BINS or across.prod() > _MOST_SPHERE_SAMPLES:
        raise SupposeError(
            f"diameter_px is {diameter:g}, which is too many bins of {sides[-1]:g} pixels. "
            "Use a smaller sphere or a larger bin."
        )
    # Sharing a source among bins has already spread it; a sphere's variance is r²/5.
    radii = np.sqrt(np.maximum((across / 2) ** 2 - 5 * grid.SHARING_VARIANCE, 0.25))
    sizes = [2 * math.ceil(radius - 0.5) + 1 for radius in radii]
    samples = next((n for n in (15, 3) if math.prod(sizes) * n**ndim <= _MOST_SPHERE_SAMPLES), 1)
    offsets = [
        ((np.arange(size * samples) + 0.5) / samples - size / 2) / radius
        for size, radius in zip(sizes, radii, strict=True)
    ]
    inside = np.maximum(1 - sum(along**2 for along in np.ix_(*offsets)), 0)
    depth = np.where(inside > 0, inside ** ((3 - ndim) / 2), 0)
    by_bin = depth.reshape([n for size in sizes for n in (size, samples)])
    kernel = by_bin.sum(axis=tuple(range(1, 2 * ndim, 2)))
    return np.asarray(kernel / kernel.sum())


def _convolve(data: Floats, kernel: Floats) -> Floats:
    if kernel.size <= _LARGEST_DIRECT_KERNEL and np.less_equal(kernel.shape, data.shape).all():
        return np.asarray(ndimage.convolve(data, kernel, mode="reflect"))
    padded = np.pad(data, [(size // 2,) * 2 for size in kernel.shape], mode="symmetric")
    spread = scipy.signal.oaconvolve(padded, kernel.astype(np.float32), mode="valid")
    return np.asarray(np.maximum(spread, 0))
