"""PSF photometry: the light of a spot in the pixels, and whether the PSF explains it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage, spatial

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.quality.scene import Scene
from napari_suppose.render.sharpness import central_psf

# Lengths are in FWHM. These were set on simulated puncta, discs and vesicles, with PSFs from 15%
# too narrow to 10% too wide.
_WINDOW, _GROUP_WINDOW = 1.5, 1.8  # half the side of the window around a spot, and around a group
_NEIGHBOURS, _NEIGHBOURHOOD = 8, 2.8  # how many other spots are fitted along, and how far off
_WIDER, _SHIFT = 0.08, 0.15  # one standard deviation of a spot's width and of its place
_FURTHEST_MOVE = 0.4
_MOST_WIDENING = 2.25  # in standard deviations
_MOST_MISFIT = 0.03  # what a spot may leave unexplained beyond the noise, as a share of its power
_MOST_LOSS = 5.0  # in χ²: by how much the result's own model may beat a true spot, by chance
_LEAST_GAIN = 12.0  # in χ²: by which a group of points must beat a round body
_LEAST_OVALNESS = 0.03  # the least error of a PSF's shape that may pass for a second point
_BODY_WIDTHS = (1.25, 1.6, 2.1)  # of the Gaussians that make up a round body's image
_TABLE_REACH, _TABLE_STEPS = 3.0, {2: 32, 3: 8}  # of the PSF's table, and its nodes to a FWHM
_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Spots:
    """The PSF, fitted at some places of a scene. Each array has a row for each."""

    places: Floats
    light: Floats
    height: Floats
    pedestal: Floats
    """The level, above the haze, of the slope that it stands on."""
    snr: Floats
    """The light over its standard deviation."""
    gain: Floats
    """By how much χ² around it is lower with the fitted spots than with the result's own model."""
    fits: Mask
    """The PSF explains the pixels around it, as it does not those at an edge."""
    narrow: Mask
    """It is no wider than a point may be, even if the PSF is a sixth too narrow."""
    widened: Mask
    """It is wider than the PSF, by more than the noise and the PSF's stated error."""

    def __getitem__(self, rows: Mask) -> Spots:
        return Spots(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class SpotFitter:
    """Linear least squares of the PSF over a local slope, at many places of a scene at once.

    Each spot has these terms: its light, its widening, and its shift along each axis. The slope may
    bend by about as much as it rises, so that the shoulder of a cell does not pass for a spot.
    """

    scene: Scene
    excess: float
    """The factor on the standard deviation of the noise that the fit allowed for."""

    def fit(self, places: Floats) -> Spots:
        """Fit a spot at each place, along with those at the places near it."""
        places = self._snapped(places)
        fitted = self._solve(places, places, self._near(places, places), _WINDOW)
        misfit, power, gain, pedestal, error, spread, light = fitted.T[:7]
        changes = fitted[:, 7:] / np.maximum(light, 1e-30)[:, None]
        # The prior draws the widening towards 0, by the share of its variance that is left.
        left = np.minimum(np.square(spread / np.maximum(light, spread)), 0.999)
        widening, scatter = changes[:, 0] / (1 - left), np.sqrt(left / (1 - left))
        moves = np.clip(changes[:, 1:] * _SHIFT, -_FURTHEST_MOVE, _FURTHEST_MOVE)
        return Spots(
            places + moves * self.scene.fwhm,
            light,
            light * self._top,
            pedestal,
            light / error,
            gain,
            (light > 0) & (np.maximum(misfit, -gain - _MOST_LOSS) < _MOST_MISFIT * power),
            widening <= _MOST_WIDENING * np.hypot(scatter, 1),
            widening > _MOST_WIDENING * np.hypot(scatter, self.scene.result.psf.error / _WIDER),
        )

    def beats_a_round_body(self, spots: Spots, groups: Ints, chosen: Ints) -> Mask:
        """Return for each chosen group whether its points fit clearly better than one body does."""
        sums = np.array([np.bincount(groups, spots.light * along) for along in spots.places.T])
        centres = self._snapped((sums[:, chosen] / np.bincount(groups, spots.light)[chosen]).T)
        places = self._snapped(spots.places)
        near = self._near(centres, places)
        as_points = self._solve(centres, places, near, _GROUP_WINDOW)[:, 0]
        others = np.where(np.append(groups, -1)[near] == chosen[:, None], -1, near)
        near = np.c_[len(places) + np.arange(len(centres)), -np.sort(-others, axis=1)]
        fitted = self._solve(centres, np.vstack([places, centres]), near, _GROUP_WINDOW, body=True)
        as_body, power = fitted.T[:2]
        error = max(self.scene.result.psf.error / 2, _LEAST_OVALNESS)
        return np.asarray(as_body - as_points > _LEAST_GAIN + error**2 * power)

    @cached_property
    def _steps(self) -> Ints:
        """The table's nodes to a sample, along each axis."""
        return np.asarray(np.ceil(_TABLE_STEPS[len(self.scene.fwhm)] / self.scene.fwhm), int)

    @cached_property
    def _spot(self) -> Floats:
        """The counts that a point of unit light gives a sample, at the table's nodes."""
        sides = np.array(self.scene.samples.sides)
        radii = np.ceil(_TABLE_REACH * self.scene.fwhm * self._steps)
        axes = (np.arange(-r, r + 1) * d for r, d in zip(radii, sides / self._steps, strict=True))
        binning = np.sqrt((1 - sides**-2) / 12) * self._steps
        spot = central_psf(self.scene.result).sample(*axes)
        return np.asarray(ndimage.gaussian_filter(spot, binning))

    @cached_property
    def _top(self) -> float:
        return float(self._spot.max())

    @cached_property
    def _table(self) -> Floats:
        """A row for each node: a spot of unit height, and its change as it widens and moves."""
        spot = self._spot / self._top
        nodes = np.ix_(*(np.arange(size) - size // 2 for size in spot.shape))
        slopes = np.gradient(spot)
        wider = -_WIDER * (spot.ndim * spot + sum(map(np.multiply, nodes, slopes)))
        moved = map(np.multiply, slopes, -_SHIFT * self.scene.fwhm * self._steps)
        return np.stack([spot, wider, *moved], axis=-1, dtype=np.float32).reshape(spot.size, -1)

    def _snapped(self, places: Floats) -> Floats:
        return np.asarray(np.rint(places * self._steps) / self._steps)

    def _near(self, centres: Floats, places: Floats) -> Ints:
        """Return the places that are fitted in each centre's window, nearest first; then -1."""
        distances, near = spatial.KDTree(places / self.scene.fwhm).query(
            centres / self.scene.fwhm, _NEIGHBOURS + 1, distance_upper_bound=_NEIGHBOURHOOD
        )
        return np.where(np.isfinite(distances), near, -1)

    def _solve(
        self, centres: Floats, places: Floats, near: Ints, reach: float, body: bool = False
    ) -> Floats:
        """Return what `_fitted` does for each centre, from batches that have as many spots each."""
        size, counts = self._table.shape[1], (near >= 0).sum(axis=1)
        radii = np.maximum(np.rint(reach * self.scene.fwhm), 2).astype(int)
        fitted = np.zeros((len(centres), 6 + size))
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            at_once = max(1, _VALUES_AT_ONCE // (count * size * np.prod(2 * radii + 1)))
            for some in np.split(rows, range(at_once, len(rows), at_once)):
                fitted[some] = self._fitted(centres[some], places[near[some, :count]], radii, body)
        return fitted

    def _fitted(self, centres: Floats, spots: Floats, radii: Ints, body: bool) -> Floats:
        """Fit (n, count, ndim) spots to the windows around n centres.

        Returns these columns: χ² beyond what noise may give; the power of the first spot, with that
        of a `body` around it; the gain in χ² over the result's model; the pedestal; the standard
        deviations of the first spot's light and widening; and its terms.
        """
        (n, count, ndim), size = spots.shape, self._table.shape[1]
        # Per axis, the windows' samples, shaped to broadcast into (n, *window).
        steps = np.ix_(*(np.arange(-radius, radius + 1) for radius in radii))
        middles = centres.T.reshape(ndim, n, *[1] * ndim)
        at = list(map(np.add, np.rint(middles).astype(np.intp), steps))
        values, residual, sigma = self._windows(at)
        known, stretch = np.isfinite(values), self._stretch(centres)
        values[~known] = 0
        slopes = list(map(np.divide, steps, radii))
        bends = [a * b - np.mean(a * b) for a, b in combinations_with_replacement(slopes, 2)]
        smooth: list[np.ndarray] = [np.ones(1), *slopes, *bends]
        background_end = count * size + len(smooth)
        if body:
            smooth += _round_shapes(
                list(map(np.divide, map(np.subtract, at, middles), self.scene.fwhm))
            )
        design = np.empty((n, count * size + len(smooth), values.shape[1]))
        shapes = self._table.take(self._nodes(at, spots, stretch), axis=0)
        for term in range(size):
            design[:, term : count * size : size] = shapes[..., term]
        for row, shape in enumerate(smooth, count * size):
            design[:, row] = np.broadcast_to(shape, (n, *(2 * radii + 1))).reshape(n, -1)
        design.swapaxes(1, 2)[~known] = 0

        terms, errors = _least_squares(design, values, count, ndim)
        squares = np.square(values - (terms[:, None] @ design)[:, 0])
        disc = np.ravel(sum(map(np.square, slopes)) <= 1)
        own, pixels = np.r_[0, background_end : design.shape[1]], known.sum(axis=1)
        return np.column_stack(
            [
                squares.sum(axis=1) - pixels - 3 * np.sqrt(2 * pixels),
                np.square(terms[:, None, own] @ design[:, own]).sum(axis=(1, 2)),
                np.nansum((np.square(residual) - squares) * (known & disc), axis=1),
                terms[:, count * size] * sigma,
                np.c_[errors, terms[:, :size]]
                * (sigma / self._top * stretch.prod(axis=1))[:, None],
            ]
        )

    def _windows(self, at: list[Ints]) -> tuple[Floats, Floats, Floats]:
        """Return (n, m) pixels and residuals in units of their window's noise, and that noise."""
        scene, n = self.scene, len(at[0])
        index = tuple(map(np.clip, at, [0] * len(at), np.subtract(scene.smooth.shape, 1)))
        level = scene.smooth[index].reshape(n, -1)
        variance = scene.result.noise.variance(level).mean(axis=1) / np.prod(scene.samples.sides)
        sigma = self.excess * np.sqrt(variance, dtype=float)
        values = scene.samples.data[index]
        for wanted, got in zip(at, index, strict=True):
            np.copyto(values, np.nan, where=wanted != got)
        values = values.reshape(n, -1) - scene.haze[index].reshape(n, -1).mean(axis=1)[:, None]
        return values / sigma[:, None], scene.residual[index].reshape(n, -1) / sigma[:, None], sigma

    def _nodes(self, at: list[Ints], spots: Floats, stretch: Floats) -> Ints:
        """Return the (n, count, m) rows of the table for each spot and sample of its window."""
        (n, count, ndim), nodes = spots.shape, np.zeros(1, np.intp)
        for axis, length in enumerate(self._spot.shape):
            offsets = at[axis][:, None] - spots[..., axis].reshape(n, count, *[1] * ndim)
            offsets *= (self._steps[axis] / stretch[:, axis]).reshape(n, 1, *[1] * ndim)
            along = np.rint(offsets).astype(np.intp) + length // 2
            nodes = nodes * length + np.clip(along, 0, length - 1)
        return nodes.reshape(n, count, -1)

    def _stretch(self, places: Floats) -> Floats:
        """Return how much wider than its table the PSF is at each place, along each axis."""
        region, variation = self.scene.result.region, self.scene.result.psf.variation
        if variation is None:
            return np.ones(places.shape)
        middle = (np.add(region.start, region.stop) - 1) / 2
        stretches = variation.stretch(np.vstack([middle, self.scene.in_pixels(places)]))
        widths = np.linalg.norm(stretches, axis=-1)
        return np.asarray(widths[1:] / widths[0])


def _least_squares(design: Floats, values: Floats, count: int, ndim: int) -> tuple[Floats, Floats]:
    """Solve a batch of fits whose rows are the terms of `count` spots, a level, slopes and bends.

    Returns all terms, and the standard deviations of the first two.
    """
    gram, moments = design @ design.mT, design @ values[..., None]
    size = ndim + 2
    bends = count * size + 1 + ndim + np.arange(ndim * (ndim + 1) // 2)
    # A first fit of the heights and slopes says how far a spot may change, and the slope bend.
    free = np.r_[np.arange(count) * size, count * size : bends[0], bends[-1] + 1 : design.shape[1]]
    rigid = np.linalg.inv(gram[:, free][..., free] + 1e-6 * np.eye(len(free)))
    first = (rigid @ moments[:, free])[..., 0]
    heights, slopes = first[:, :count], first[:, count + 1 : count + 1 + ndim]
    prior: Floats = np.empty((len(gram), len(gram[0])))
    prior[:, : count * size] = 1 / (np.square(heights) + 1).repeat(size, axis=1)
    prior[:, bends] = 1 / (np.square(slopes).sum(axis=1, keepdims=True) + 1e-6)
    prior[:, free] = 1e-6
    covariance = np.linalg.inv(gram + prior[:, None] * np.eye(len(gram[0])))
    # Close spots trade light as they move, but that casts little doubt on there being two.
    variances = np.minimum(covariance[:, 0, 0], 4 * rigid[:, 0, 0]), covariance[:, 1, 1]
    return (covariance @ moments)[..., 0], np.sqrt(np.abs(variances)).T


def _round_shapes(offsets: list[Floats]) -> list[Floats]:
    """Return Gaussians, at these offsets in FWHM, whose sums give the image of any round body."""
    across, along = (sum(map(np.square, some)) for some in (offsets[-2:], offsets[:-2]))
    widths = [(width, width) for width in _BODY_WIDTHS]
    if len(offsets) == 3:  # a ball widens the PSF by a smaller share along z
        widths += [(width, 1.0) for width in _BODY_WIDTHS]
    shapes = [np.exp2(-4 * (across / a**2 + along / b**2)) for a, b in widths]
    return shapes + [shapes[1] * offset for offset in offsets]
