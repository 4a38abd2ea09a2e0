"""The thin fit: where it is tried, and how much it counts against the soft fit.

It takes several times as long as the soft fit, so it is made only where that has come out narrow.
The soft fit's ridges and spots start as the thin component, and the rest as the body. Both are then
fitted together, so cytoplasm, or the halo of a wrong PSF, is never drawn as fibres.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, ramp
from napari_suppose.camera.defects import minmax_filter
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
from napari_suppose.fit.likelihood import width_doubt
from napari_suppose.fit.parameters import AROUND, BODY, NEAR, SOFT, THIN, Round
from napari_suppose.fit.tiles.tiling import nodes_of
from napari_suppose.geometry.region import Region

_NARROW = 5  # in FWHM⁻²: between real specimens, soft spots or tubules, and thin shapes
_VOUCHED = 1.5  # in FWHM: how far from a narrow place the thin fit may count
_TOO_SHARP = 1.5, 1.0  # the residual that the PSF does not pass, in variances
_LIT = 5.0, 11.0  # the root mean square of the evidence around: a lone spot of 55 to 115 deviations
_FAINT = 0.06  # of the brightest place around: a lower ridge may be its halo, and starts as body
_EXPECTED = 7  # the thin component's energy, over that of the soft fit's slopes
_LINE_LIKE = 8.0, 9.7  # the same ratio: between the rings that a wrong PSF makes, and real lines
_RING = 2.5  # what is added to those for a ring around a hollow
_RUN_ON = 2  # rounds


def thin_places(soft: Descent) -> Iterator[tuple[Region, Floats]]:
    """Yield separate boxes, each with the most that a thin fit may count on the soft's samples."""
    (whole,), around, widths = soft.components, soft.prior.around, soft.patch.widths
    spacing = np.array([each.spacing for each in soft.samples])

    def within(pick: np.ufunc, values: Floats, reach: float) -> Floats:
        return minmax_filter(pick, values, len(spacing), round(reach * (widths / spacing).max()))

    # Light counts above the darkest place beside it, or what is thin would be lost on a body.
    above = whole.lit - within(np.minimum, whole.lit, 1) + whole.noise
    # In FWHM⁻², and about 1 for the PSF itself. By their slopes, lines that have merged stand out.
    narrow = around(whole.energy + 2 * whole.slopes) / around(above)
    # Under a PSF whose width is known, the thin fit can part lines that have merged into a band.
    least = _NARROW - (1 - width_doubt(soft.patch.psf)) / 2
    # A real ring may have been smoothed away as a hollow.
    narrow = np.maximum(narrow, (least + 1) * within(np.maximum, ramp(soft.hollows, (0.2, 0.5)), 1))
    if narrow.max() <= least:
        return
    # A seam or too wide a PSF is fitted better as thin too, but some of its misfit no specimen
    # could explain.
    narrow *= ramp(within(np.maximum, around(soft.beyond()), AROUND), _TOO_SHARP)
    possible = ramp(within(np.maximum, narrow, _VOUCHED), (least, least + 1))
    # With little light, chance would decide between the two fits, and differently in each frame.
    possible *= ramp(np.sqrt(around(np.square(soft.evidence))), _LIT)
    covered, before = within(np.maximum, possible, 1) > 0, None
    while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
        for box in (before := found):
            covered[box] = True
    for box in found:
        ends = np.rint([(at.start, at.stop) for at in box] * spacing[:, None]).astype(int).tolist()
        yield Region.of(tuple(slice(*each) for each in ends), soft.light.shape), possible


class ThinFit:
    """The fit of one box as thin things over a soft body."""

    def __init__(
        self, soft: Descent, grid: Grid, box: Region, possible: Floats, steps: int, strength: float
    ) -> None:
        """Start from a soft fit. `possible` is the most that this may count, on its samples."""
        # The soft fit first runs on here, or what it had yet to settle would pass for thinness.
        self._soft_fit = soft_fit = soft.within(box)
        soft_fit.doubt = 0  # so that it may turn hollow, as the thin fit may
        for _ in range(_RUN_ON):
            soft_fit.advance(SOFT.further, steps, strength)
        self._to_beat = np.square(soft_fit.scores(soft_fit))
        self._slopes = soft_fit.components[0].slopes
        own, nodes = nodes_of(grid, box, soft.patch.widths)
        self._nodes, self._pixels, ridges = finer_index(nodes), box.slices, _ridges(soft_fit)
        starts = {THIN: ridges, BODY: soft_fit.density - ridges}
        starts = {kind: resampled(each, own, soft_fit.grid) + 1e-3 for kind, each in starts.items()}
        self._descent = Descent(soft_fit.patch, own, starts, soft_fit.background)
        to_own = interpolation(moved(soft_fit.samples, box.start), soft.samples)
        self._possible, self._hollows = to_own(possible), to_own(soft.hollows)

    def advance(self, plan: Round, steps: int, strength: float) -> None:
        """Run one round."""
        self._descent.advance(plan, steps, strength)

    def judge(self, light: Floats, background: Floats) -> None:
        """Decide how much the thin fit counts, and mix its model into that of the soft fit.

        It counts in full where it lowers χ² by 1 for each spot. On a body the soft fit is free to
        follow the noise, so χ² alone would favour it: the thin fit gets credit where it needs only
        narrow lines and points, and none where it has to spread them into ribbons or rings.

        A PSF of the wrong width also lowers χ² by making rings of points and of solid bodies. So
        unless the width is known, the thin fit counts only near things that come out as lines.
        """
        thin, soft = self._descent, self._soft_fit
        around, (whole,), (ridges, _) = soft.prior.around, soft.components, thin.components
        lead = soft.of_pixels(self._to_beat - np.square(soft.scores(thin)))
        lead = soft.patch.spot * around(lead * whole.energy) / around(whole.energy)
        fine, broad = (around(ridges.lit * each) for each in (ridges.energy, self._slopes))
        thinness = fine / (broad + 1e-12)
        lead += np.maximum(thinness / _EXPECTED - 1, 0)
        hollow = minmax_filter(np.maximum, self._hollows, lead.ndim)
        explained = width_doubt(soft.patch.psf) * (1 - ramp(thinness - _RING * hollow, _LINE_LIKE))
        self._share = self._possible * np.clip(lead, 0, 1) * (1 - explained)
        share = soft.to_pixels(self._share)
        _mix(light[self._pixels], thin.light, share)
        _mix(background[self._pixels], thin.background, share)

    def blend(self, density: Floats, background: Floats, boost: float) -> None:
        """Mix the fit into a soft one on the `finer` grid, `boost` times as readily as judged."""
        fit, share = self._descent, np.minimum(boost * self._share, 1)
        # The body is drawn as its prior saw it, so never as thin.
        fine, (ridges, body) = finer(fit.grid), fit.components
        thin = ridges.unknowns + interpolation(fine, fit.grid)(body.density)
        _mix(density[self._nodes], thin, interpolation(fine, fit.samples)(share))
        _mix(background[self._pixels], fit.background, fit.to_pixels(share))

    def copy(self) -> ThinFit:
        """Copy the fit, with its momentum reset."""
        other = copy.copy(self)
        other._descent = self._descent.copy()
        return other


def _mix(into: Floats, other: Floats, share: Floats) -> None:
    into += share * (other - into)


def _ridges(soft: Descent) -> Floats:
    """Return the part of the density that is narrow and bright, above the level beside it."""
    density, grid, width = soft.density, soft.grid, np.array(soft.patch.widths)
    reach = np.rint(width / [along.spacing for along in grid]).astype(int)
    opened = ndimage.grey_opening(density, tuple(2 * reach - 1))
    brightest = ndimage.maximum_filter(density, 2 * AROUND * reach + 1)
    above = np.maximum(density - smoothing(grid, grid, 2 * NEAR * width)(opened), 0)
    return np.asarray(above * (density - opened > _FAINT * brightest))
