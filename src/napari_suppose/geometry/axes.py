"""The spatial axes of an array, by name, and the size of a voxel along each."""

from __future__ import annotations

import math
from dataclasses import dataclass

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class SpatialAxes:
    """The spatial axes of an array. Positions and widths are given in the order of `names`."""

    names: str
    """A letter for each axis: YX for a plane, and ZYX for a volume."""
    indices: tuple[int, ...]
    """Where each axis lies among the array's axes."""
    voxel_nm: tuple[float | None, ...]
    """A voxel's size along each; None where it is not known."""

    @classmethod
    def among(cls, axes: str, **voxel_nm: float | None) -> SpatialAxes:
        """Find the spatial axes among these, given sizes such as ``x=65, y=65, z=200``."""
        names = "".join(name for name in "ZYX" if name in axes)
        sizes = tuple(voxel_nm.get(name.lower()) for name in names)
        return cls(names, tuple(map(axes.index, names)), sizes)

    @property
    def lateral(self) -> SpatialAxes:
        """The axes of one plane."""
        first = self.names.count("Z")
        return SpatialAxes(self.names[first:], self.indices[first:], self.voxel_nm[first:])

    @property
    def pixel_size_nm(self) -> float | None:
        """The lateral size: a voxel's width."""
        return self.voxel_nm[self.names.index("X")]

    @property
    def z_step_nm(self) -> float | None:
        return self.voxel_nm[self.names.index("Z")] if "Z" in self.names else None
