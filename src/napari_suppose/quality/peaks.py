"""The peaks of an image that stand out from its noise, found by their topographic prominence."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.fit.kernels.jit import compiled
from napari_suppose.fit.result import Result
from napari_suppose.quality.scene import Scene

SIGNIFICANT = 5.0
"""By how many standard deviations of the noise an object must stand out."""
# The median prominence in smoothed white noise, in standard deviations, is a + b / FWHM.
_MEDIAN_PIT = {2: (0.48, 0.34), 3: (0.33, 0.29)}
_MEDIAN_SCATTER = 3.0  # over the root of their number: how far off that median may be by chance
_SKEW = 1.5  # the peaks of a maximum projection of noise are this much more prominent than its pits
_FEWEST_PITS = 8
_SPOTTED = 2.2  # peaks that are this much more prominent than the pits are the specimen's
_LEAST_GRAIN = 0.45  # the power at the finest frequencies over the noise; 1 in a raw image
_STEEPEST = 10.0  # how much more a raw image's specimen may put into the next band of frequencies
_GRAIN_SIDE = 256  # in pixels
_MEDIAN_SQUARE = 0.455  # of a normal value
_AROUND = 2.0  # in FWHM: a peak's contrast is its height over the lowest place within this reach
_GLARE = 0.1  # of a peak's height, a FWHM away: what the rings of an imperfect PSF may reach
_GLARING = 8  # the nearest peaks whose glare is allowed for


@dataclass(frozen=True, eq=False)
class MergeTree:
    """The local maxima of an array, highest first, and how their basins join as the level falls."""

    basins: Ints
    """For each sample, the peak that it reaches by going uphill."""
    places: Ints
    heights: Floats
    passes: Floats
    """The highest level at which each peak is connected to a higher one."""
    sides: Ints
    """(n, 2): the basins that meet at that pass, the peak's own side first."""

    @classmethod
    def of(cls, values: Floats) -> MergeTree:
        """Build the tree. Samples that share a corner are neighbours."""
        padded = np.pad(values, 1, constant_values=-np.inf)
        strides = np.cumprod((*padded.shape[1:], 1)[::-1])[::-1]
        steps = (np.indices((3,) * values.ndim).reshape(values.ndim, -1).T - 1) @ strides
        order = np.argsort(-padded, axis=None)[: values.size]
        basins = np.full(padded.shape, -1, np.int32)
        tops, passes, sides = _flood(order, steps, basins.reshape(-1))
        return cls(
            basins[(slice(1, -1),) * values.ndim],
            np.column_stack(np.unravel_index(tops, padded.shape)) - 1,
            padded.flat[tops],
            np.append(np.median(values), padded.flat[passes[1:]]),
            sides,
        )

    @property
    def prominence(self) -> Floats:
        """How far each peak rises above its pass, and the highest above the median."""
        return np.asarray(self.heights - self.passes)

    def merged(self, kept: Mask) -> tuple[Ints, Floats]:
        """Give every other peak's basin to the one beyond its pass.

        Returns the peak that each sample then belongs to, or -1; and for each kept peak the highest
        pass out of its enlarged basin.
        """
        owners = np.append(np.where(kept, np.arange(len(kept)), self.sides[:, 1]), -1)
        while not np.array_equal(further := owners[owners], owners):
            owners = further
        passes = np.append(self.passes, 0)
        np.maximum.at(passes, owners[self.sides[kept]], self.passes[kept, None])
        return owners.astype(np.int32)[self.basins], passes[:-1]


@compiled
def _flood(order: Ints, steps: Ints, basins: Ints) -> tuple[Ints, Ints, Ints]:
    """Visit flat indices from the highest down, with a union-find over the basins."""
    rank = np.empty(len(basins), np.int32)
    tops, passes = np.zeros_like(order), np.zeros_like(order)
    parents = np.zeros(len(order), np.int32)
    sides = np.full((len(order), 2), -1, np.int32)
    count = 0
    for visit, here in enumerate(order):
        rank[here], uphill = visit, -1
        for step in steps:
            if basins[here + step] >= 0 and (uphill < 0 or rank[here + step] < rank[uphill]):
                uphill = here + step
        if uphill < 0:
            basins[here] = parents[count] = count
            tops[count] = here
            count += 1
            continue
        own = basins[uphill]
        basins[here] = own
        for step in steps:
            other = basins[here + step]
            if other < 0 or other == own:
                continue
            first, second = _root(parents, own), _root(parents, other)
            if first != second:
                lower = max(first, second)
                parents[lower], passes[lower] = min(first, second), here
                sides[lower, int(lower != first)], sides[lower, int(lower == first)] = own, other
    return tops[:count].copy(), passes[:count].copy(), sides[:count].copy()


@compiled
def _root(parents: Ints, basin: int) -> int:
    while parents[basin] != basin:
        parents[basin] = parents[parents[basin]]
        basin = parents[basin]
    return basin


def noise_excess(scene: Scene, tree: MergeTree) -> float:
    """Return how many times stronger than the fit allowed for the image's noise is.

    Noise that has been smoothed or projected has peaks like spots. But it also has pits that are
    about as deep as those peaks are high, which a specimen of spots has not. So the typical pit
    gives the noise, if the image has lost a camera's grain and its peaks do not outdo its pits.
    Few pits give it only roughly, and it is taken at the most that they allow.
    """
    if _is_raw(scene.result):
        return 1.0
    pits = MergeTree.of(-scene.smooth)
    pit, peak = (
        np.median(each.prominence / scene.smooth_noise[tuple(each.places.T)])
        for each in (pits, tree)
    )
    if len(pits.heights) < _FEWEST_PITS or peak >= _SPOTTED * pit:
        return 1.0
    base, slope = _MEDIAN_PIT[scene.smooth.ndim]
    # Where the typical peak outdoes the typical pit, the highest peaks do so by as much again.
    excess = float(pit * np.clip(peak / pit, 1, _SKEW) ** 2 / (base + slope / scene.fwhm.mean()))
    return max(excess * (1 + _MEDIAN_SCATTER / math.sqrt(len(pits.heights))), 1.0)


def _is_raw(result: Result) -> bool:
    """Return whether the finest frequencies hold white noise, about as strong as the fit took."""
    image = result.window_image
    middle = (slice(max(n - _GRAIN_SIDE, 0) // 2, (n + _GRAIN_SIDE) // 2) for n in image.shape)
    image = image[tuple(middle)].astype(float)
    steps = np.diff(np.unique(image[np.isfinite(image)]))
    rounding, powers = steps.min(initial=np.inf) ** 2 / 12, []
    for half in (1, 2):  # differences of twice this order
        fine = np.diff(np.diff(image, 2 * half, -1), 2 * half, -2) / math.comb(4 * half, 2 * half)
        if not (known := np.isfinite(fine)).any():
            return True
        variance = result.noise.variance(image[..., half:-half, half:-half])
        powers.append(np.median(((np.square(fine) / _MEDIAN_SQUARE - rounding) / variance)[known]))
    return bool(powers[1] > max(_LEAST_GRAIN, powers[0] / _STEEPEST))


def glare(scene: Scene, places: Floats, heights: Floats) -> Floats:
    """Return at each place the height that the rings around a higher one of them may have."""
    if len(places) < 2:
        return np.zeros(len(places))
    scaled = places / scene.fwhm
    distances, near = spatial.KDTree(scaled).query(scaled, min(_GLARING + 1, len(places)))
    rings = _GLARE * heights[near] / np.square(np.maximum(distances, 1))
    return np.asarray(np.max(rings * (heights[near] > heights[:, None]), axis=1))


def contrast(scene: Scene, places: Floats) -> Floats:
    """Return how far the smoothed pixels at these places lie above the lowest near them."""
    sides = 2 * np.ceil(_AROUND * scene.fwhm).astype(int) + 1
    return np.asarray(
        (scene.smooth - ndimage.minimum_filter(scene.smooth, sides))[scene.index(places)]
    )
