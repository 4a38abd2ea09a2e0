"""What the Deconvolve dock tells the evidence panel about the chosen result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.fit.result import Result
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.render import Picture

if TYPE_CHECKING:
    from napari.layers import Image, Shapes


@dataclass(frozen=True, eq=False)
class Overlay:
    """A picture to lay over the image."""

    name: str
    picture: Picture
    colormap: str
    """Or "labels", for whole numbers that name objects."""
    contrast_limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Subject:
    """One region's result, and the ways to reach its place in the viewer."""

    name: str
    result: Result
    """At the Detail on show."""
    plane: Sliceable | None
    """The whole plane or volume that was fitted; None if its image is no longer open."""
    pixel_size_nm: float | None
    source_name: str
    """The name of the image's file or layer."""
    show: Callable[[Overlay], Image]
    """Lays a picture over the image, on the result's own plane, and returns its layer."""
    ready_shapes: Callable[[str, Shapes | None], Shapes]
    """Gives a Shapes layer of this name to draw lines in: the old one, if that suits the result."""
    to_pixels: Callable[[Shapes, Floats], Floats]
    """Takes vertices of a Shapes layer to (n, ndim) coordinates of the plane or volume."""
    diameter_px: float | None = None
    channel: str = ""
    place: str = ""
    """Which plane of a stack it is, such as "z 9, t 2", counted from 1."""
    z_step_nm: float | None = None
    folder: Path | None = None
    """Where a dialog for saving starts."""
    record: RegionRecord | None = None
    haze: bool = True
    """Whether the picture on show holds the background."""

    @property
    def title(self) -> str:
        """A region may have a result in each channel and plane, so its name alone does not tell."""
        return ", ".join(filter(None, (self.name, self.channel, self.place)))

    @property
    def stem(self) -> str:
        """A name for the files that are about it."""
        parts = (Path(self.source_name).stem, self.channel, self.place, self.name)
        return " ".join(filter(None, parts))
