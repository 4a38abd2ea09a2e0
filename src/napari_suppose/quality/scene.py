"""The pixels and the sharp picture of a result, prepared for the search for objects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, spatial

from napari_suppose.arrays import Floats, Ints
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.geometry.region import Region
from napari_suppose.render import BIN_PX, Picture, light_in_bins, smoothing_width
from napari_suppose.render.grid import SHARING_VARIANCE, bins_over
from napari_suppose.render.sharpness import central_psf

MAX_OBJECT_BINS = 2**25
"""The largest picture that is searched; it takes about a gigabyte."""
_BINS_PER_FWHM, _FEWEST_BINS_PER_FWHM = 6, 3
_SMOOTHING = 0.7  # in FWHM: nearly a matched filter, but it leaves deeper dips between neighbours


@dataclass(frozen=True, eq=False)
class Scene:
    """A result over its region and margin. Values are in counts per pixel of the image.

    A *sample* is a pixel, or a block of pixels where the PSF is oversampled. All arrays but
    `picture` have one value for each sample, and places are indices into them.
    """

    result: Result
    samples: Picture
    """The image; NaN where it has no value."""
    smooth: Floats
    """The image after a filter that suppresses noise, and with no gaps."""
    smooth_noise: Floats
    """The standard deviation of `smooth`, if the noise is as the fit took it to be."""
    haze: Floats
    """The fit's background."""
    picture: Picture
    """The sharp picture with its haze, in bins that divide the samples."""
    sharp: Floats
    """The mean of `picture` over each sample."""
    fwhm: Floats
    """The PSF's width along each axis, in samples."""
    residual: Floats
    """The image less the result's model; NaN outside the region's box."""

    @classmethod
    def of(cls, result: Result) -> Scene:
        """Bin and filter the pixels of a result, and draw its picture."""
        psf, fine = central_psf(result), _bin_sides(result)
        sides = np.where(psf.fwhm >= 2 * fine * _FEWEST_BINS_PER_FWHM, 2 * fine, fine)
        sides = np.maximum(np.r_[sides[:-2], [sides[-2:].min()] * 2], 1).astype(int)
        blocks = bins_over(result.window, sides.tolist())
        box = Region(tuple(blocks.start * sides), tuple(blocks.shape * sides))
        fwhm, ratio = np.divide(psf.fwhm, sides), (sides / fine).astype(int)

        def padded(values: Floats, region: Region, **how: Any) -> Floats:
            room = np.c_[np.subtract(region.start, box.start), np.subtract(box.stop, region.stop)]
            return np.asarray(np.pad(values.astype(np.float32), room, **how))

        pixels = padded(result.window_image, result.window, constant_values=np.nan)
        known = np.isfinite(pixels)
        share = _binned(known.astype(np.float32), sides)
        sums = _binned(np.where(known, pixels, 0), sides)
        origin = tuple((box.start + (sides - 1) / 2).tolist())
        samples = np.divide(sums, share, out=np.full_like(sums, np.nan), where=share > 0)

        # The model stands in for clipped and hot pixels, or a clipped spot would be a ring.
        model = padded(result.model, result.region, constant_values=np.nan)
        known = np.isfinite(pixels := np.where(known, pixels, model))
        share = _binned(known.astype(np.float32), sides)
        haze = _binned(
            padded(result.background, result.region, mode="reflect", reflect_type="odd"), sides
        )
        sigma = _SMOOTHING * fwhm / FWHM_PER_SIGMA
        reached = ndimage.gaussian_filter(share, sigma, mode="constant") + 1e-6
        above = _binned(np.where(known, pixels, 0), sides) - share * haze
        smooth = ndimage.gaussian_filter(above, sigma, mode="constant") / reached
        smooth += ndimage.gaussian_filter(haze, sigma, mode="nearest")
        # Fewer pixels are averaged beside an edge or a gap.
        variance = result.noise.variance(smooth) * _noise_gain(sigma) / sides.prod() / reached

        light = light_in_bins(result, tuple(fine.tolist()), box)
        width = np.square(smoothing_width(result) / FWHM_PER_SIGMA / fine) - SHARING_VARIANCE
        drawn = ndimage.gaussian_filter(light.data, np.sqrt(np.maximum(width, 0)))
        drawn /= np.float32(fine.prod())
        drawn += enlarged(haze, ratio)
        return cls(
            result,
            Picture(samples, float(sides[-1]), origin, float(sides[0])),
            smooth,
            np.sqrt(variance),
            haze,
            replace(light, data=drawn),
            _binned(drawn, ratio),
            fwhm,
            samples - _binned(model, sides),
        )

    @property
    def ratio(self) -> Ints:
        """The number of the picture's bins to a sample, along each axis."""
        return np.divide(self.samples.sides, self.picture.sides).astype(int)

    def index(self, places: Floats) -> tuple[Ints, ...]:
        """Return the index of the samples that are nearest to (n, ndim) places."""
        last = np.subtract(self.smooth.shape, 1)
        return tuple(np.clip(np.rint(places).astype(np.intp), 0, last).T)

    def in_pixels(self, places: Floats) -> Floats:
        """Convert places to the coordinates of the whole image."""
        return np.asarray(places * self.samples.sides + self.samples.origin)

    def distances(self, places: Floats, others: Floats, rank: int = 1) -> Floats:
        """Return the distance in FWHM from each place to the nearest other, or the next nearest."""
        tree = spatial.KDTree(others / self.fwhm)
        return np.asarray(tree.query(places / self.fwhm, [rank])[0][:, 0])

    def cropped(self, values: np.ndarray) -> Picture:
        """Return values on the picture's bins, without the margin around the region."""
        drawn = self.picture
        bins = bins_over(self.result.region, drawn.sides)
        low = bins.start - np.rint(np.add(drawn.origin, 0.5) / drawn.sides - 0.5).astype(int)
        origin = tuple((drawn.origin + low * drawn.sides).tolist())
        data = np.ascontiguousarray(values[tuple(map(slice, low, low + bins.shape))])
        return replace(drawn, data=data, origin=origin)

    def bins_around(self, places: Floats, reach: float) -> tuple[tuple[Ints, ...], Floats]:
        """Return the picture's bins within `reach` FWHM of each place, as an (n, m) index.

        With it come their (n, m, ndim) offsets from the place, in FWHM.
        """
        fwhm = self.fwhm * self.ratio
        radii = np.ceil(reach * fwhm).astype(int)
        steps = np.indices(2 * radii + 1).reshape(len(radii), -1).T - radii
        steps = steps[np.linalg.norm(steps / np.maximum(reach * fwhm, 1), axis=1) <= 1]
        centres = ((places + 0.5) * self.ratio - 0.5)[:, None]
        last = np.subtract(self.picture.data.shape, 1)
        bins = np.clip(np.rint(centres).astype(np.intp) + steps, 0, last)
        return tuple(np.moveaxis(bins, -1, 0)), (bins - centres) / fwhm


def enlarged(values: np.ndarray, ratio: Ints) -> np.ndarray:
    """Repeat each value `ratio` times along each axis."""
    for axis in reversed(range(values.ndim)):
        values = values.repeat(ratio[axis], axis)
    return values


def _binned(values: Floats, sides: Ints) -> Floats:
    for axis, side in enumerate(sides.tolist()):
        if side > 1:
            parts = [values[(slice(None),) * axis + (slice(k, None, side),)] for k in range(side)]
            values = sum(parts[1:], parts[0]) / np.float32(side)
    return values


def _noise_gain(sigma: Floats) -> float:
    """Return the factor by which a Gaussian filter scales the variance of white noise."""
    impulse = np.eye(1, 41, 20)[0]
    return math.prod(float(np.square(ndimage.gaussian_filter1d(impulse, s)).sum()) for s in sigma)


def _bin_sides(result: Result) -> Floats:
    """Return halves, or a power of two of whole pixels: fine enough for a size, and no finer."""
    fwhm, shape = result.psf.fwhm, result.region.shape
    widths = np.array([*fwhm[:-2], *[min(fwhm[-2:])] * 2])
    for per_fwhm, finest in ((_BINS_PER_FWHM, BIN_PX), (_FEWEST_BINS_PER_FWHM, 1.0)):
        sides = np.maximum(finest, 2.0 ** np.floor(np.log2(widths / per_fwhm)))
        if math.prod(shape) / sides.prod() <= MAX_OBJECT_BINS:
            return np.asarray(sides)
    raise SupposeError(
        f"The region has {math.prod(shape):,} pixels, too many to find objects in at once. "
        f"Fit regions of at most {MAX_OBJECT_BINS:,}."
    )
