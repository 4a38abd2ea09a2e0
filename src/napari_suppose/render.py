"""The histogram of a cloud, and the cloud drawn with spheres. Both keep its light."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import ndimage, signal

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region

BIN_PX = 0.5
SPHERE_NM = 100.0
MAX_BINS = 2**28
"""The most bins in a picture: a gigabyte."""
MAX_SPHERE_BINS = 512
"""The widest sphere, in bins."""
_SOURCES_AT_ONCE = 2**18
_LARGEST_DIRECT_KERNEL = 121


@dataclass(frozen=True, eq=False)
class Picture:
    """Values on a regular grid that lies over the image.

    Bins are counted from the image's corner, not the region's, so the pictures of several
    regions fit together.
    """

    data: Floats
    bin_px: float
    """The side of a bin, in the image's pixels."""
    origin: tuple[float, ...]
    """The image coordinates of the centre of the first bin."""

    @classmethod
    def of_pixels(cls, values: Floats, region: Region) -> Picture:
        """Values that cover a region's box at the image's own pixel size."""
        return cls(np.asarray(values, dtype=np.float32), 1.0, tuple(map(float, region.start)))

    @property
    def axes(self) -> tuple[Floats, ...]:
        """Per axis, the image coordinates of the bins' centres."""
        return tuple(
            first + self.bin_px * np.arange(size)
            for first, size in zip(self.origin, self.data.shape, strict=True)
        )

    def at(self, positions: Floats) -> Floats:
        """Its values at (n, ndim) image coordinates, interpolated linearly."""
        indices = (positions - np.asarray(self.origin)) / self.bin_px
        return np.asarray(ndimage.map_coordinates(self.data, indices.T, order=1, mode="nearest"))


def histogram(result: Result, bin_px: float = BIN_PX) -> Picture:
    """The light in each bin, in the image's own counts."""
    picture = _blank(result.region, bin_px)
    _count(result.positions, picture)
    picture.data[...] *= result.intensity
    return picture


def spheres(result: Result, diameter_px: float, bin_px: float = BIN_PX) -> Picture:
    """Each source drawn as a solid sphere seen from above, on the histogram's grid.

    What would spill over the picture's edge is folded back, so no light is lost and a filament
    that leaves the region does not fade.
    """
    kernel = _sphere(diameter_px, bin_px, result.psf.ndim) * result.intensity
    shared = shared_histogram(result.positions, result.region, bin_px)
    return Picture(_convolve(shared.data, kernel), shared.bin_px, shared.origin)


def draw(
    positions: Floats,
    intensity: float,
    bin_px: float,
    first_bin: tuple[int, ...],
    shape: tuple[int, ...],
    diameter_px: float | None = None,
) -> Floats:
    """One window of a picture without edges: a histogram, or spheres if a diameter is given.

    Bin i reaches from i · bin_px − 0.5 to (i + 1) · bin_px − 0.5 in the image's coordinates.
    """
    _check_length("bin_px", bin_px, "the side of a bin")
    kernel = None if diameter_px is None else _sphere(diameter_px, bin_px, len(shape))
    pad = 0 if kernel is None else len(kernel) // 2 + 1
    first, size = np.subtract(first_bin, pad), np.add(shape, 2 * pad)
    low, high = first * bin_px - 0.5, (first + size) * bin_px - 0.5
    near = positions[((positions >= low) & (positions < high)).all(axis=1)]
    window = Picture(np.zeros(size, dtype=np.float32), bin_px, tuple(low + bin_px / 2))
    if kernel is None:
        _count(near, window)
        return window.data * np.float32(intensity)
    _share(near, window)
    return _convolve(window.data, kernel * intensity)[(slice(pad, -pad),) * len(shape)]


def default_diameter_px(result: Result, pixel_size_nm: float | None) -> float:
    """The published 100 nm sphere; without a pixel size, its usual share of a PSF's width."""
    return SPHERE_NM / pixel_size_nm if pixel_size_nm else 0.4 * min(result.psf.fwhm)


def shared_histogram(positions: Floats, region: Region, bin_px: float) -> Picture:
    """Sources counted in bins, each shared among its neighbours so that its centre is kept."""
    picture = _blank(region, bin_px)
    _share(positions, picture)
    return picture


def _count(positions: Floats, picture: Picture) -> None:
    last = np.array(picture.data.shape) - 1
    for place in _in_bins(positions, picture):
        nearest = np.clip(np.floor(place + 0.5).astype(np.intp), 0, last)
        index = np.ravel_multi_index(tuple(nearest.T), picture.data.shape)
        np.add.at(picture.data.reshape(-1), index, np.float32(1))


def _share(positions: Floats, picture: Picture) -> None:
    shape = picture.data.shape
    for place in _in_bins(positions, picture):
        sides = []
        for axis, size in enumerate(shape):
            along = np.clip(place[:, axis], 0, size - 1)
            below = along.astype(np.intp)
            past = (along - below).astype(np.float32)
            stride = math.prod(shape[axis + 1 :])
            above = np.minimum(below + 1, size - 1)
            sides.append([(below * stride, 1 - past), (above * stride, past)])
        for corner in itertools.product(*sides):
            offsets, shares = zip(*corner, strict=True)
            np.add.at(picture.data.reshape(-1), sum(offsets), math.prod(shares))


def _blank(region: Region, bin_px: float) -> Picture:
    _check_length("bin_px", bin_px, "the side of a bin")
    if bin_px > 1e6:
        raise SupposeError(f"bin_px is {bin_px:g}, far larger than any image. Give it in pixels.")
    if math.prod(size / bin_px for size in region.shape) > MAX_BINS:
        raise SupposeError(
            f"bin_px is {bin_px:g}, which gives this region more than {MAX_BINS:,} bins. "
            "Use a larger bin or a smaller region."
        )
    # The slack keeps rounding from adding an empty bin where an edge falls on the region's.
    first = [math.floor(start / bin_px + 1e-9) for start in region.start]
    ends = [math.ceil(stop / bin_px - 1e-9) for stop in region.stop]
    data = np.zeros(np.subtract(ends, first), dtype=np.float32)
    return Picture(data, float(bin_px), tuple(float((k + 0.5) * bin_px - 0.5) for k in first))


def _check_length(name: str, value: object, meaning: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise SupposeError(f"{name} is {value!r}. Give {meaning} as a positive number of pixels.")


def _in_bins(positions: Floats, picture: Picture) -> Iterator[Floats]:
    """The positions as fractional indices of a picture, a few at a time to bound the memory."""
    for start in range(0, len(positions), _SOURCES_AT_ONCE):
        some = positions[start : start + _SOURCES_AT_ONCE]
        yield (some - np.asarray(picture.origin)) / picture.bin_px


def _sphere(diameter_px: float, bin_px: float, ndim: int) -> Floats:
    """A solid sphere's projection, averaged over each bin and summing to 1."""
    _check_length("diameter_px", diameter_px, "the sphere's diameter")
    _check_length("bin_px", bin_px, "the side of a bin")
    if diameter_px / bin_px > MAX_SPHERE_BINS:
        raise SupposeError(
            f"diameter_px is {diameter_px:g}, which is over {MAX_SPHERE_BINS} bins of {bin_px:g} "
            "pixels. Use a smaller sphere or a larger bin."
        )
    # Sharing a source among bins has already spread it by a variance of 1/6; a sphere's is r²/5.
    squared = (diameter_px / bin_px / 2) ** 2 - 5 / 6
    if squared <= 0.25:
        return np.ones((1,) * ndim)
    reach = math.ceil(math.sqrt(squared) - 0.5)
    size, samples = 2 * reach + 1, 15 if reach < 16 else 3
    x = (np.arange(size * samples) + 0.5) / samples - size / 2
    inside = np.maximum(squared - sum(along**2 for along in np.ix_(*[x] * ndim)), 0)
    depth = np.where(inside > 0, inside ** ((3 - ndim) / 2), 0)
    kernel = depth.reshape((size, samples) * ndim).sum(axis=tuple(range(1, 2 * ndim, 2)))
    return np.asarray(kernel / kernel.sum())


def _convolve(data: Floats, kernel: Floats) -> Floats:
    if kernel.size <= _LARGEST_DIRECT_KERNEL and len(kernel) <= min(data.shape):
        return np.asarray(ndimage.convolve(data, kernel, mode="reflect"))
    padded = np.pad(data, len(kernel) // 2, mode="symmetric")
    spread = signal.oaconvolve(padded, kernel.astype(np.float32), mode="valid")
    return np.asarray(np.maximum(spread, 0))
