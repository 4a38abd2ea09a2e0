"""The fit as a thin specimen, in a box of a patch that has been fitted as a soft one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import specimens
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.grid import Grid, around, interpolation, part_of, pixel_grid
from napari_suppose.fit.pyramid import finer
from napari_suppose.geometry.region import Region


@dataclass(frozen=True, eq=False)
class ThinBox:
    pixels: tuple[slice, ...]
    nodes: tuple[slice, ...]
    descent: Descent
    outside: Floats
    """The light that comes from beyond its nodes, which it holds as background."""

    @classmethod
    def of(cls, soft: Descent, grid: Grid, start: Floats, box: Region) -> ThinBox:
        """`start` is the soft fit on the grid. It also stays as the light from around the box."""
        own, nodes = around(grid, box, [0.5] * len(grid))
        beyond = np.ones_like(start)
        beyond[nodes] = 0
        outside = soft.blur(soft.density * interpolation(soft.grid, grid)(beyond))[box.slices]
        level = soft.background[box.slices] + outside
        descent = Descent(soft.patch.cut(box), own, specimens.THIN, start[nodes].copy(), level)
        return cls(box.slices, nodes, descent, outside)

    @property
    def light(self) -> Floats:
        return self.descent.light + self.outside

    @property
    def background(self) -> Floats:
        return self.descent.background - self.outside

    def copy(self) -> ThinBox:
        return replace(self, descent=self.descent.copy())

    def blend(
        self, density: Floats, background: Floats, grid: Grid, share: Floats, of: Grid
    ) -> None:
        """Mix it into the soft fit on the `finer` grid, by a `share` that is on the grid `of`."""
        nodes = tuple(slice(2 * part.start, 2 * part.stop) for part in self.nodes)
        on_nodes = interpolation(part_of(finer(grid), nodes), of)(share)
        density[nodes] += on_nodes * (self.descent.unknowns - density[nodes])
        on_pixels = interpolation(part_of(pixel_grid(background.shape), self.pixels), of)(share)
        background[self.pixels] += on_pixels * (self.background - background[self.pixels])
