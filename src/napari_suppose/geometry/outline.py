"""The shapes that a user draws or segments, and the pixels that they hold."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import skimage
from numpy.typing import NDArray
from scipy.ndimage import find_objects

from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.region import Region

OutlineKind: TypeAlias = Literal["rectangle", "ellipse", "polygon"]

_ROUNDING_PX = 0.02  # napari keeps vertices as float32


@dataclass(frozen=True)
class Outline:
    """A closed shape in the image's (row, column) coordinates, pixel centres at whole numbers.

    As in napari, a rectangle is its four corners in order, and an ellipse those of the rectangle
    around it. Either may be turned or sheared. Equal outlines compare equal.
    """

    kind: OutlineKind
    vertices: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        count = len(self.vertices)
        if count < 3 or (self.kind != "polygon" and count != 4):
            raise SupposeError(
                f"The {self.kind} has {count} vertices. A rectangle or an ellipse needs its four "
                "corners, and a polygon at least three."
            )
        if not np.isfinite(self.vertices).all():
            raise SupposeError(f"A vertex of the {self.kind} is not a number. Draw it again.")

    @classmethod
    def of(cls, kind: OutlineKind, vertices: Floats) -> Outline:
        """Make an outline from an (n, 2) array of vertices."""
        return cls(kind, tuple((float(row), float(column)) for row, column in vertices))

    @classmethod
    def box(cls, top: float, left: float, height: float, width: float) -> Outline:
        """Make the rectangle around `height` × `width` pixels that start at (top, left)."""
        corners = np.array([(0, 0), (0, width), (height, width), (height, 0)], dtype=float)
        return cls.of("rectangle", corners + np.array([top, left]) - 0.5)

    def is_close(self, other: Outline) -> bool:
        """Whether it is the same shape as another, but for the rounding of coordinates."""
        alike = self.kind == other.kind and len(self.vertices) == len(other.vertices)
        return alike and np.allclose(self.vertices, other.vertices, rtol=0, atol=_ROUNDING_PX)

    def region(self, image_shape: tuple[int, ...]) -> Region:
        """Find the pixels of a 2-D image whose centres lie inside."""
        # Rounding keeps a shape that came through world coordinates on the same pixels.
        vertices = np.round(np.array(self.vertices), 6)
        ellipse = self.kind == "ellipse"
        start = np.clip(np.ceil(vertices.min(axis=0)), 0, image_shape).astype(int)
        stop = np.clip(np.ceil(vertices.max(axis=0)), 0, image_shape).astype(int)
        shape = tuple(int(size) for size in stop - start)
        sides = vertices - np.roll(vertices, 1, axis=0)
        upright = self.kind == "rectangle" and (sides == 0).any(axis=1).all()
        mask = None
        if min(shape) > 0 and not upright:
            mask = (_in_ellipse if ellipse else _in_polygon)(vertices - start, shape)
        return Region.of(Region(tuple(int(first) for first in start), shape, mask), image_shape)


def _in_ellipse(corners: Floats, shape: tuple[int, ...]) -> Mask:
    half_axes = np.column_stack([corners[1] - corners[0], corners[3] - corners[0]]) / 2
    if abs(np.linalg.det(half_axes)) < 1e-9:
        return np.zeros(shape, dtype=bool)
    (a, b), (c, d) = np.linalg.inv(half_axes)
    centre = corners.mean(axis=0)
    x = np.arange(shape[1]) - centre[1]
    rows = np.arange(shape[0]) - centre[0]
    return np.array([(a * y + b * x) ** 2 + (c * y + d * x) ** 2 <= 1 for y in rows])


def _in_polygon(vertices: Floats, shape: tuple[int, ...]) -> Mask:
    """Fill a polygon by the even-odd rule: along a row, each side that is crossed switches."""
    switches = np.zeros((shape[0], shape[1] + 1), dtype=bool)
    for (y0, x0), (y1, x1) in zip(vertices, np.roll(vertices, 1, axis=0), strict=True):
        first, last = np.clip(np.ceil(sorted((y0, y1))), 0, shape[0]).astype(int)
        if first < last:
            rows = np.arange(first, last)
            crossings = x0 + (rows - y0) * (x1 - x0) / (y1 - y0)
            switches[rows, np.clip(np.ceil(crossings), 0, shape[1]).astype(int)] ^= True
    return np.logical_xor.accumulate(switches, axis=1)[:, :-1]


@dataclass(frozen=True)
class LabelMask:
    """The exact pixels of one label in a plane or a volume, holes and all.

    Masks of the same pixels are equal. They take one bit for each pixel of their box.

    Attributes
    ----------
    start, shape : tuple of int
        The box around the label, in the pixels of the whole image.
    bits : bytes
        The box's pixels in C order, as `numpy.packbits` packs them.
    """

    start: tuple[int, ...]
    shape: tuple[int, ...]
    bits: bytes = field(repr=False)
    kind: ClassVar[Literal["label"]] = "label"

    def __post_init__(self) -> None:
        n_bytes = math.ceil(math.prod(self.shape) / 8)
        if not len(self.start) == len(self.shape) in (2, 3) or len(self.bits) != n_bytes:
            raise SupposeError(f"The label's pixels do not fill its box of {self.shape}.")

    def __repr__(self) -> str:
        return f"LabelMask({self.start}, {self.shape}, {self.digest})"

    @classmethod
    def of(cls, mask: Mask, start: tuple[int, ...] | None = None) -> LabelMask:
        """Make a label from a boolean array whose first pixel is `start` in the whole image."""
        box = Region(start or (0,) * mask.ndim, mask.shape)
        if (region := Region(box.start, box.shape, mask).cut_to(box)) is None:
            raise SupposeError("The label holds no pixel.")
        return cls(region.start, region.shape, np.packbits(region.pixels).tobytes())

    @property
    def pixels(self) -> Mask:
        """Which pixels of the box belong to the label."""
        bits = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=math.prod(self.shape))
        return bits.view(bool).reshape(self.shape)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 that tells this mask from any other."""
        return hashlib.sha256(f"{self.start}{self.shape}".encode() + self.bits).hexdigest()

    @cached_property
    def vertices(self) -> tuple[tuple[float, float], ...]:
        """The (row, column) contour of the label's largest part as seen from above, for display."""
        flat = np.asarray(self.pixels.reshape(-1, *self.shape[-2:]).any(axis=0))
        outer = max(contours_of(flat), key=lambda line: np.ptp(line, axis=0).prod())
        return tuple(map(tuple, (outer[:-1] + self.start[-2:]).tolist()))

    def region(self, image_shape: tuple[int, ...]) -> Region:
        """Give the label's pixels in an image with as many axes as the label has."""
        if len(image_shape) != len(self.shape):
            raise SupposeError(
                f"The labels have {len(self.shape)} axes, and what is fitted has "
                f"{len(image_shape)}. Fit the stack as a volume, or give labels of one plane."
            )
        return Region.of(Region(self.start, self.shape, self.pixels), image_shape)


def label_masks(labels: NDArray[Any]) -> dict[int, LabelMask]:
    """Split a label image into its labels.

    Parameters
    ----------
    labels : ndarray of whole numbers, shape (rows, columns) or (slices, rows, columns)
        0 is the background, and each other value one region.

    Returns
    -------
    dict of int to LabelMask
        In rising order of the labels.
    """
    labels = np.asarray(labels)
    values = np.unique(labels) if labels.dtype.kind in "buif" else np.array([np.nan])
    if labels.ndim not in (2, 3) or not np.all(np.isfinite(values) & (values >= 0)):
        raise SupposeError(
            f"The labels are {labels.dtype} values of shape {labels.shape}. Give a plane or a "
            "volume of whole numbers from 0, in which 0 is the background."
        )
    if np.any(values != np.floor(values, dtype=float)):
        raise SupposeError("The labels are not whole numbers. Give a label image, not a picture.")
    values = values[values > 0]
    # Renumbered from 1, since `find_objects` makes a list as long as the highest label.
    numbers = np.searchsorted(values, labels, side="right")
    return {
        int(value): LabelMask.of(numbers[box] == number, tuple(part.start for part in box))
        for number, (value, box) in enumerate(zip(values, find_objects(numbers), strict=True), 1)
    }


def contours_of(mask: Mask) -> list[Floats]:
    """Trace the closed (row, column) lines between the pixels of a 2-D mask and the others."""
    padded = np.pad(mask, 1)
    return [line - 1 for line in skimage.measure.find_contours(padded, 0.5, "high")]
