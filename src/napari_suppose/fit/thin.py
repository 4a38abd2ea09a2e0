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
from napari_suppose.fit.specimens import FAR, NEAR
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.geometry.region import Region

_FAINT = 0.15  # of a ridge nearby: what is lower, or further out on its flank, starts as body
_OVERSHOOT = 0.3  # of the density: the soft fit overshoots by less at an edge, which is no fibre
_CREDIT = 0.8  # in χ² for each spot: for coming out e times as narrow as expected
_EXPECTED = 2.25  # times the root of the soft fit's narrowness


class Thin:
    def __init__(
        self, soft: Descent, grid: Grid, box: Region, possible: Floats, steps: int, strength: float
    ) -> None:
        """`possible` is the most that it may count, on the soft fit's samples."""
        # The soft fit first runs on here, or what it had yet to settle would pass for thinness.
        self._rival = rival = soft.within(box)
        for _ in range(rival.specimen.rounds):
            rival.advance(steps, strength)
        self._to_beat = np.square(rival.scores(rival))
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
        narrow lines and points, and loses it where it has to spread them into ribbons.
        """
        thin, soft = self._descent, self._rival
        around, (whole,), (ridges, _) = soft.prior.around, soft.parts, thin.parts
        gain = soft.of_pixels(self._to_beat - np.square(soft.scores(thin)))
        gain = soft.patch.spot * around(gain * whole.energy) / around(whole.energy)
        gain += _CREDIT * np.log(ridges.narrowness / np.sqrt(whole.narrowness) / _EXPECTED)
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
    top = ndimage.white_tophat(density, tuple(2 * reach - 1))
    highest = ndimage.maximum_filter(top, 2 * FAR * reach - 1)
    crests = top > np.maximum(_FAINT * highest, _OVERSHOOT * density)
    near, beside = (smoothing(grid, grid, sigma * width) for sigma in (NEAR, 2 * NEAR))
    on = np.minimum(near(crests.astype(np.float32)) / _FAINT, 1)
    under = beside(density * (1 - on)) / (beside(1 - on) + _FAINT)
    return np.asarray(on * np.maximum(density - under, 0))
