"""The fit of one box as thin things over a soft body, and how much it counts against the soft fit.

The ridges and spots of the soft fit start as the thin part, and the rest as the body. Both are then
fitted together, so cytoplasm, or the halo of a wrong PSF, is never drawn as fibres.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit import specimens
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.grid import (
    Grid,
    finer,
    finer_index,
    interpolation,
    moved,
    resampled,
    smoothing,
)
from napari_suppose.fit.specimens import AROUND, NEAR, ROUNDS
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.geometry.region import Region

_FAINT = 0.06  # of the brightest place around: a lower ridge may be its halo, and starts as body
_EXPECTED = 7  # a thin part's energy, over that of the soft fit's slopes


class Thin:
    def __init__(
        self, soft: Descent, grid: Grid, box: Region, possible: Floats, steps: int, strength: float
    ) -> None:
        """`possible` is the most that it may count, on the soft fit's samples."""
        # The soft fit first runs on here, or what it had yet to settle would pass for thinness.
        self._rival = rival = soft.within(box)
        for _ in range(ROUNDS):
            rival.advance(2 * steps, strength)
        self._to_beat, self._slopes = np.square(rival.scores(rival)), rival.parts[0].slopes
        own, nodes = nodes_of(grid, box, soft.patch.widths)
        self._nodes, self._pixels, ridges = finer_index(nodes), box.slices, _ridges(rival)
        starts = {specimens.THIN: ridges, specimens.BODY: rival.density - ridges}
        starts = {kind: resampled(start, own, rival.grid) + 1e-3 for kind, start in starts.items()}
        self._descent = Descent(rival.patch, own, starts, rival.background)
        self._possible = interpolation(moved(rival.samples, box.start), soft.samples)(possible)

    def advance(self, steps: int, strength: float) -> None:
        self._descent.advance(steps, strength)

    def judge(self, light: Floats, background: Floats) -> None:
        """Decide how much it counts, and mix its model into that of the soft fit.

        It counts in full where it lowers χ² by 1 for each spot. On a body the soft fit is free to
        follow the noise, so χ² alone would favour it: the thin fit gets credit where it needs only
        narrow lines and points, and none where it has to spread them into ribbons or rings.
        """
        thin, soft = self._descent, self._rival
        around, (whole,), (ridges, _) = soft.prior.around, soft.parts, thin.parts
        gain = soft.of_pixels(self._to_beat - np.square(soft.scores(thin)))
        gain = soft.patch.spot * around(gain * whole.energy) / around(whole.energy)
        fine, broad = (around(ridges.lit * each) for each in (ridges.energy, self._slopes))
        gain += np.maximum(fine / (_EXPECTED * broad + 1e-12) - 1, 0)
        self._share = self._possible * np.clip(gain, 0, 1)
        share = soft.to_pixels(self._share)
        _mix(light[self._pixels], thin.light, share)
        _mix(background[self._pixels], thin.background, share)

    def blend(self, density: Floats, background: Floats, boost: float) -> None:
        """Mix it into a soft fit on the `finer` grid, `boost` times as readily as was judged."""
        fit, share = self._descent, np.minimum(boost * self._share, 1)
        # The body is drawn as its prior saw it, so never as thin.
        fine, (ridges, body) = finer(fit.grid), fit.parts
        thin = ridges.unknowns + interpolation(fine, fit.grid)(body.density)
        _mix(density[self._nodes], thin, interpolation(fine, fit.samples)(share))
        _mix(background[self._pixels], fit.background, fit.to_pixels(share))

    def copy(self) -> Thin:
        """One that can go on by itself."""
        other = copy.copy(self)
        other._descent = self._descent.copy()
        return other


def _mix(into: Floats, other: Floats, share: Floats) -> None:
    into += share * (other - into)


def _ridges(soft: Descent) -> Floats:
    """The part of the density that is narrow and bright, above the level of what lies beside it."""
    density, grid, width = soft.density, soft.grid, np.array(soft.patch.widths)
    reach = np.rint(width / [ticks.spacing for ticks in grid]).astype(int)
    opened = ndimage.grey_opening(density, tuple(2 * reach - 1))
    brightest = ndimage.maximum_filter(density, 2 * AROUND * reach + 1)
    above = np.maximum(density - smoothing(grid, grid, 2 * NEAR * width)(opened), 0)
    return np.asarray(above * (density - opened > _FAINT * brightest))
