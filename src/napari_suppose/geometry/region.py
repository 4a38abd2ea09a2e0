"""The part of an image that is reconstructed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError


@dataclass(frozen=True, eq=False)
class Region:
    """A box of pixels and, unless all of them count, a mask of the box's shape."""

    start: tuple[int, ...]
    shape: tuple[int, ...]
    mask: Mask | None = None

    @classmethod
    def of(cls, roi: Roi, image_shape: tuple[int, ...]) -> Region:
        """Make the region that `roi` names, cut to the image and shrunk to the pixels it holds."""
        if roi is None:
            return cls((0,) * len(image_shape), tuple(image_shape))
        if isinstance(roi, Region):
            region = roi
        elif isinstance(roi, slice):
            region = _from_slices((roi,), image_shape)
        elif isinstance(roi, tuple | list) and all(isinstance(part, slice) for part in roi):
            region = _from_slices(tuple(roi), image_shape)
        else:
            region = _from_mask(roi, image_shape)
        inside = region.cut_to(cls.of(None, image_shape))
        if inside is None:
            raise SupposeError(
                f"The region (roi) holds no pixel of the image, whose shape is {image_shape}. "
                "Draw it over the image."
            )
        return inside

    @property
    def stop(self) -> tuple[int, ...]:
        return tuple(start + size for start, size in zip(self.start, self.shape, strict=True))

    @property
    def slices(self) -> tuple[slice, ...]:
        """The box, as an index into the whole image."""
        return tuple(map(slice, self.start, self.stop))

    @property
    def pixels(self) -> Mask:
        """Which pixels of the box belong to the region."""
        return np.ones(self.shape, dtype=bool) if self.mask is None else self.mask

    def within(self, outer: Region) -> tuple[slice, ...]:
        """Give the box as an index into an array that covers the box of `outer`."""
        return tuple(
            slice(start - origin, stop - origin)
            for start, stop, origin in zip(self.start, self.stop, outer.start, strict=True)
        )

    def counted_from(self, outer: Region) -> Region:
        """Give the same region in the pixels of an array that covers the box of `outer`."""
        return Region(tuple(part.start for part in self.within(outer)), self.shape, self.mask)

    def part(self, box: Region) -> Region:
        """Convert a box that counts from this region's first pixel to the whole image's pixels."""
        return Region(tuple(a + b for a, b in zip(self.start, box.start, strict=True)), box.shape)

    def grown(self, by: tuple[int, ...]) -> Region:
        """Give the box with this many more pixels on each side of each axis."""
        return Region(
            tuple(start - more for start, more in zip(self.start, by, strict=True)),
            tuple(size + 2 * more for size, more in zip(self.shape, by, strict=True)),
        )

    def cut_to(self, box: Region) -> Region | None:
        """Give the part that lies in another region's box, or None if there is none."""
        start = tuple(map(max, self.start, box.start))
        shape = tuple(min(a, b) - s for a, b, s in zip(self.stop, box.stop, start, strict=True))
        if min(shape) <= 0:
            return None
        if self.mask is None:
            return Region(start, shape)
        mask = self.mask[Region(start, shape).within(self)]
        if not mask.any():
            return None
        axes = range(mask.ndim)
        used = [np.flatnonzero(mask.any(axis=tuple(set(axes) - {axis}))) for axis in axes]
        mask = mask[tuple(slice(along[0], along[-1] + 1) for along in used)]
        start = tuple(s + int(along[0]) for s, along in zip(start, used, strict=True))
        return Region(start, mask.shape, None if mask.all() else mask.copy())

    def pixels_under(self, axes: Iterable[Floats]) -> tuple[np.ndarray, ...]:
        """Index the box's nearest pixel to each point of a grid, given its places on each axis."""
        offsets = (places - start + 0.5 for places, start in zip(axes, self.start, strict=True))
        pixels = (at.round(6).clip(0, n - 1) for at, n in zip(offsets, self.shape, strict=True))
        return np.ix_(*(each.astype(np.intp) for each in pixels))

    def holds(self, positions: Floats) -> Mask:
        """Mark which of these (n, ndim) positions fall on a pixel of the region."""
        inside = np.ones(len(positions), dtype=bool)
        for along, start, stop in zip(positions.T, self.start, self.stop, strict=True):
            inside &= (along >= start - 0.5) & (along < stop - 0.5)
        if self.mask is not None:
            index = np.floor(positions[inside].astype(float) + 0.5).astype(np.intp) - self.start
            inside[inside] = self.mask[tuple(index.T)]
        return inside


Roi: TypeAlias = Region | tuple[slice, ...] | slice | Mask | None


def _from_slices(slices: tuple[slice, ...], image_shape: tuple[int, ...]) -> Region:
    if len(slices) != len(image_shape) or any(part.step not in (None, 1) for part in slices):
        raise SupposeError(
            f"roi is {slices}, but the image has {len(image_shape)} axes. "
            "Give one slice for each, without a step."
        )
    try:
        ends = [part.indices(size) for part, size in zip(slices, image_shape, strict=True)]
    except TypeError:
        raise SupposeError(f"roi is {slices}. Give its ends as whole numbers.") from None
    return Region(tuple(a for a, _, _ in ends), tuple(b - a for a, b, _ in ends))


def _from_mask(roi: object, image_shape: tuple[int, ...]) -> Region:
    mask = np.asarray(roi) if hasattr(roi, "shape") else None
    if mask is None or mask.dtype != bool or mask.shape != tuple(image_shape):
        found = repr(roi)[:60] if mask is None else f"a {mask.dtype} array of shape {mask.shape}"
        raise SupposeError(
            f"roi is {found}. Give a tuple of slices, or a boolean mask of the image's shape, "
            f"{image_shape}."
        )
    return Region((0,) * mask.ndim, mask.shape, mask)
