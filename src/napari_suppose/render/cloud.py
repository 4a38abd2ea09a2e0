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


@grid.within_memory
def histogram(result: Result, bin_px: BinSize = BIN_PX) -> Picture:
    """Count the light of the sources in bins.

    Parameters
    ----------
    result : Result
        Of a spectrum, a plane or a volume.
    bin_px : float or (planes, pixels, pixels)
        The side of a bin, in the image's pixels.

    Returns
    -------
    Picture
        In the image's own counts. It sums to ``result.n_sources * result.intensity``.

    Examples
    --------
    >>> superpixels = histogram(result, bin_px=0.25).data
    """
    picture = grid.blank_over(result.region, bin_px)
    grid.fill(_shown(result), picture, shared=False)
    return picture


@grid.within_memory
def spheres(result: Result, diameter_px: float, bin_px: BinSize = BIN_PX) -> Picture:
    """Draw each source as a solid sphere, as published; in a plane, as seen from above.

    What would spill over the picture's edge is folded back, so no light is lost and a filament
    that leaves the region does not fade.

    Parameters
    ----------
    result : Result
        Of a spectrum, a plane or a volume.
    diameter_px : float
        The sphere's diameter, in the image's pixels.
    bin_px : float or (planes, pixels, pixels)
        The side of a bin, in the image's pixels.

    Returns
    -------
    Picture
        On the grid of `histogram`, and with the same sum.

    Examples
    --------
    >>> published = spheres(result, diameter_px=100 / pixel_size_nm)
    """
    sides = grid.bin_sides(bin_px, result.psf.ndim)
    kernel = _sphere(diameter_px, sides, z_step_px(result.psf))
    picture = grid.blank_over(result.region, sides)
    grid.fill(_shown(result), picture)
    return replace(picture, data=_convolve(picture.data, kernel))


@grid.within_memory
def sources_window(
    result: Result,
    bin_px: BinSize,
    first_bin: tuple[int, ...],
    shape: tuple[int, ...],
    diameter_px: float | None = None,
) -> Floats:
    """Draw any box of the bins of `histogram` or, if a diameter is given, of `spheres`."""
    sides, window = grid.bin_sides(bin_px, len(shape)), Region(first_bin, shape)
    if diameter_px is None:
        grid.fill(_shown(result), counted := grid.blank(window, sides), shared=False)
        return counted.data
    kernel = _sphere(diameter_px, sides, z_step_px(result.psf))
    values, whole = grid.blank(window, sides).data, grid.bins_over(result.region, sides)
    if (part := window.cut_to(whole)) is not None:
        padded = part.grown(tuple(size // 2 + 1 for size in kernel.shape)).cut_to(whole) or part
        grid.fill(_shown(result), canvas := grid.blank(padded, sides))
        values[part.within(window)] = _convolve(canvas.data, kernel)[part.within(padded)]
    return values


def _shown(result: Result) -> Sources:
    """Choose the sources if the user set how many, or else the density that they sample.

    An automatic number is so high that the two differ by about one source in a bin.
    """
    if result.settings.n_sources is None or result.n_sources > _MOST_DRAWN:
        return result.state.sources
    return PointSources(result.positions, result.positions[:0], result.intensity)


def default_diameter_px(result: Result, pixel_size_nm: float | None) -> float:
    """Give the published 100 nm in pixels or, with no pixel size, its usual share of the FWHM."""
    return SPHERE_NM / pixel_size_nm if pixel_size_nm else 0.4 * min(result.psf.fwhm[-2:])


def slice_depth_nm(psf: PSF, z_step_nm: float | None = None) -> float | None:
    """Give the depth of a slice in the sample: the stage's step, allowing for the focal shift.

    A z step that is not given is the PSF's.
    """
    step = z_step_nm or psf.z_step_nm
    return step and step / psf.focal_shift


def z_step_px(psf: PSF) -> float:
    """Give a slice's depth in pixels' widths, or 1 if the PSF does not know its voxels."""
    step = slice_depth_nm(psf)
    return step / psf.pixel_size_nm if step and psf.pixel_size_nm else 1.0


def voxel_of(
    psf: PSF, pixel_size_nm: float | None, z_step_nm: float | None = None
) -> tuple[str, tuple[float, ...]]:
    """Give the unit that lengths are given in, and a voxel's size in it along each axis.

    It is "nm", or "px" if a size is missing. Along z, it is the `slice_depth_nm`.
    """
    size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    if psf.ndim < 3:
        return ("nm" if size else "px"), (size or 1.0,) * psf.ndim
    step = slice_depth_nm(psf, None if z_step_nm is None else check_z_step(z_step_nm, 3))
    return ("nm", (step, size, size)) if size and step else ("px", (z_step_px(psf), 1.0, 1.0))


def _sphere(diameter_px: float, sides: Sequence[float], z_step_px: float) -> Floats:
    """Make a kernel that sums to 1: a solid sphere, or its projection, averaged over each bin."""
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
