"""What the Deconvolve dock tells the evidence panel about the chosen result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.fit.result import Result
from napari_suppose.render import Picture

if TYPE_CHECKING:
    from napari.layers import Image, Shapes


@dataclass(frozen=True, eq=False)
class Overlay:
    """A picture to lay over the image. It replaces the last one of the same name."""

    name: str
    picture: Picture
    colormap: str
    contrast_limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Subject:
    """One region's result, and the ways to reach its place in the viewer."""

    name: str
    result: Result
    """At the Detail on show."""
    plane: Sliceable | None
    """The whole 2-D plane that was fitted; None if its image is no longer open."""
    pixel_size_nm: float | None
    source_name: str
    """The name of the image's file or layer."""
    show: Callable[[Overlay], Image]
    """Lays a picture over the image, on the result's own plane, and returns its layer."""
    add_shapes: Callable[[str], Shapes]
    """Adds an empty Shapes layer of this name, in the image's units."""
    to_pixels: Callable[[Shapes, Floats], Floats]
    """Takes vertices of a Shapes layer to (n, 2) pixel coordinates of the plane."""
    diameter_px: float | None = None
    """The sphere that the result is drawn with; None for the default."""
