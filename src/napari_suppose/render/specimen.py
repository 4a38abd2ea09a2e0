"""The default picture: all of the specimen's light, as sharp as the data support."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.fit.grid import Grid, interpolation, moved, part_of, pixel_grid
from napari_suppose.fit.result import Result
from napari_suppose.fit.separable import Panels, Separable, panels_of
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.geometry.region import Region
from napari_suppose.render import grid
from napari_suppose.render.grid import BIN_PX, BinSize, Picture
from napari_suppose.render.sharpness import smoothing_width

MIN_BIN_PX = 0.01
"""The finest bin of a plane or a volume. The time to smooth a bin grows as bins shrink."""
_REACH = 4.0  # of the smoothing, in standard deviations


@grid.within_memory
def picture(result: Result, bin_px: BinSize | None = None, haze: bool = True) -> Picture:
    """Draw the specimen on a finer grid, in the image's own grey values.

    An even area has the value that it has in the image, so a mean over any outline can be compared
    with the original's, and the sum times a bin's area in pixels is the light.

    Parameters
    ----------
    result : Result
        Of a spectrum, a plane or a volume, by either method.
    bin_px : float or (planes, pixels, pixels), optional
        The side of a bin. None is half a pixel, or whole ones if that would be too many.
    haze : bool
        Include the background: the dark level, and smooth or out-of-focus light.

    Returns
    -------
    Picture
        Its float32 `data` covers the region's box, and is 0 outside the region.

    Examples
    --------
    >>> sharp = picture(deconvolve(image, psf)).data
    """
    region = result.region
    if bin_px is None:
        bin_px = BIN_PX
        while math.prod(size / bin_px for size in region.shape) > grid.MAX_BINS:
            bin_px *= 2
    sides = grid.bin_sides(bin_px, len(region.shape))
    return _drawn(result, grid.bins_over(region, sides), sides, haze, outside=0.0)


@grid.within_memory
def picture_window(
    result: Result,
    bin_px: BinSize,
    first_bin: tuple[int, ...],
    shape: tuple[int, ...],
    haze: bool = True,
) -> Floats:
    """Draw any box of the bins of `picture`, with NaN wherever nothing was fitted."""
    sides, window = grid.bin_sides(bin_px, len(shape)), Region(first_bin, shape)
    values = np.full(shape, np.nan, dtype=np.float32)
    if (part := grid.bins_over(result.region, sides).cut_to(window)) is not None:
        values[part.within(window)] = _drawn(result, part, sides, haze, outside=np.nan).data
    return values


def fitted_pixels(result: Result) -> Mask | None:
    """Mark the fitted pixels of the region's box; None is all. A stopped fit may lack tiles."""
    if result.stop_reason == "stopped" and (unread := np.isnan(result.image)).any():
        return result.region.pixels & ~unread
    return result.region.mask


def under_bins(mask: Mask, region: Region, picture: Picture) -> Mask:
    """Sample a mask over a region's box at the centre of each bin."""
    return np.asarray(mask[region.pixels_under(picture.axes)])


def _drawn(
    result: Result, bins: Region, sides: Sequence[float], haze: bool, outside: float
) -> Picture:
    """Draw a box of bins that lies within those of the region."""
    region, window = result.region, result.window
    grid.check_count(bins, sides)
    if len(sides) > 1 and min(sides) < MIN_BIN_PX:
        raise SupposeError(
            f"bin_px is {min(sides):g}, far finer than any detail that a result holds. Use a bin "
            f"of at least {MIN_BIN_PX} pixels; the usual one is {BIN_PX}."
        )
    variance = (smoothing_width(result) / FWHM_PER_SIGMA / sides) ** 2
    kernels = [_gaussian(max(along - grid.SHARING_VARIANCE, 0)) for along in variance]
    reach = tuple(len(kernel) // 2 + 1 for kernel in kernels)
    # The margin's light counts too, so that the region's edge is drawn as it is in a larger one.
    padded = bins.grown(reach).cut_to(grid.bins_over(window, sides)) or bins
    canvas, inner = grid.blank(padded, sides), bins.within(padded)
    grid.fill(result.state.sources.over(window), canvas)
    values = _smoothed(canvas.data, kernels, inner)
    # Of a volume's light, a stack records only the share that falls on its planes.
    recorded = result.psf.share_within(result.stack_depth) if result.stack_depth else 1
    values *= recorded / math.prod(sides)

    # Beside an edge fewer sources are within reach, and an even area must not fade there.
    for axis, (kernel, part) in enumerate(zip(kernels, inner, strict=True)):
        reached = _smoothed(_even_shares(canvas, window, axis), [kernel], (part,))
        values /= reached.reshape(-1, *[1] * (values.ndim - axis - 1)).astype(np.float32)
    axes = part_of(grid.grid_of(canvas), inner)
    if haze:
        values += _interpolated(result.background, region, axes)
    drawn = replace(canvas, data=values, origin=tuple(axis.origin for axis in axes))
    if (mask := fitted_pixels(result)) is not None:
        values[~under_bins(mask, region, drawn)] = outside
    return drawn


def _gaussian(variance: float) -> Floats:
    """Make weights with this variance in bins, which sampling a narrow Gaussian would not have."""
    if variance < 1 / 3:
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = math.ceil(_REACH * math.sqrt(variance))
    weights = np.exp(-0.5 * np.arange(-reach, reach + 1) ** 2 / variance)
    return np.asarray(weights / weights.sum())


def _smoothed(values: Floats, kernels: Sequence[Floats], inner: tuple[slice, ...]) -> Floats:
    """Convolve each axis, and keep the `inner` bins. What would spill over is folded back."""
    axes = zip(kernels, values.shape, inner, strict=True)
    return Separable(_folding(tuple(k), size, at.start, at.stop) for k, size, at in axes)(values)


@lru_cache(maxsize=32)
def _folding(kernel: tuple[float, ...], size: int, start: int, stop: int) -> Panels:
    """Make the rows `start` to `stop` of the matrix that convolves an axis with mirrors as ends."""
    rows, reach, taps = np.arange(stop - start), len(kernel) // 2, min(len(kernel), size)
    first, band = np.clip(rows + start - reach, 0, size - taps), np.zeros((len(rows), taps))
    for offset, weight in enumerate(kernel, start - reach):
        column = (rows + offset) % (2 * size)
        band[rows, np.minimum(column, 2 * size - 1 - column) - first] += weight
    return panels_of(band, first, size)


def _even_shares(canvas: Picture, region: Region, axis: int) -> Floats:
    """Give each bin's share of even light along an axis: 1, unless the region ends within it."""
    size = canvas.data.shape[axis]
    ends = np.array([region.start[axis], region.stop[axis]]) - 0.5 - canvas.origin[axis]
    ends = np.clip(ends / canvas.sides[axis], -0.5, size - 0.5)
    past = np.arange(1, size)[:, None] - ends
    ramp = np.clip(past, 0, 1) ** 2 / 2 + np.maximum(past - 1, 0)
    return np.asarray(np.diff(ramp[:, 0] - ramp[:, 1], prepend=0, append=ends[1] - ends[0]))


def _interpolated(values: Floats, region: Region, bins: Grid) -> Floats:
    """Interpolate values over a region's box linearly, at a grid of image coordinates."""
    pixels = moved(pixel_grid(region.shape), region.start)
    near = tuple(
        slice(
            max(math.floor(to.origin - of.origin), 0), min(int(to.last - of.origin) + 2, of.count)
        )
        for to, of in zip(bins, pixels, strict=True)
    )
    return interpolation(bins, part_of(pixels, near))(np.nan_to_num(values[near]))
