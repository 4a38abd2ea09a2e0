"""The shapes that a user draws, and the pixels that they hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.region import Region

OutlineKind: TypeAlias = Literal["rectangle", "ellipse", "polygon"]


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
        """From an (n, 2) array."""
        return cls(kind, tuple((float(row), float(column)) for row, column in vertices))

    @classmethod
    def box(cls, top: float, left: float, height: float, width: float) -> Outline:
        """The rectangle around `height` × `width` pixels, the first of which is (top, left)."""
        corners = np.array([(0, 0), (0, width), (height, width), (height, 0)], dtype=float)
        return cls.of("rectangle", corners + np.array([top, left]) - 0.5)

    def region(self, image_shape: tuple[int, ...]) -> Region:
        """The pixels of a 2-D image whose centres lie inside."""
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
    """Along each row, every side that is crossed switches between outside and inside."""
    switches = np.zeros((shape[0], shape[1] + 1), dtype=bool)
    for (y0, x0), (y1, x1) in zip(vertices, np.roll(vertices, 1, axis=0), strict=True):
        first, last = np.clip(np.ceil(sorted((y0, y1))), 0, shape[0]).astype(int)
        if first < last:
            rows = np.arange(first, last)
            crossings = x0 + (rows - y0) * (x1 - x0) / (y1 - y0)
            switches[rows, np.clip(np.ceil(crossings), 0, shape[1]).astype(int)] ^= True
    return np.logical_xor.accumulate(switches, axis=1)[:, :-1]
