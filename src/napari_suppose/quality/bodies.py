"""Extended objects: their outlines in the sharp picture, and their light by aperture photometry."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import measure

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.quality.peaks import MergeTree
from napari_suppose.quality.scene import Scene, enlarged

_MARGIN = 0.8  # in FWHM: light is summed at least this far beyond the upper half of a peak
_MARGIN_IN_RADII = 1.5  # or this many of that half's radii, if that is more
_WIDEST_MARGIN = 6.0  # in FWHM
_WIDE = 5.0  # in FWHM: of a body that the haze may have taken a part of
_MOST_CONTACT = 0.35  # the share of its outline that a free-standing body has with its neighbours
_SUMMIT = 0.15  # of a body's width: its maximum is taken over this much, so that no lump sets it


@dataclass(frozen=True, eq=False)
class Body:
    """An object that is measured on the picture. Its place is in the scene's samples."""

    peak: int
    """The index of its peak in the merge tree."""
    place: Floats
    light: float
    height: float
    """The height of its peak in the smoothed pixels, above its surroundings."""
    core: Mask
    """The picture's bins in `box` that are above half its maximum."""
    box: tuple[slice, ...]


def measure_bodies(scene: Scene, tree: MergeTree, kept: Mask, chosen: Mask) -> Iterator[Body]:
    """Divide the samples among the `kept` peaks, and measure those of them that are `chosen`."""
    basins, passes = tree.merged(kept)
    # A body that only touches its neighbours rises from the haze. One that is hemmed in by them
    # stands on a larger body, and rises from the pass to the next.
    haze = np.minimum(scene.haze[tuple(tree.places.T)], passes)
    upper = scene.smooth >= np.append((tree.heights + haze) / 2, np.inf)[basins]
    wide = np.bincount(basins[upper], minlength=len(haze)) > np.prod(_WIDE * scene.fwhm)
    feet = np.where(wide, scene.haze.min(), haze)
    hemmed_in = _contact(scene.smooth, basins, (tree.heights + feet) / 2) > _MOST_CONTACT
    levels = (tree.heights + np.where(hemmed_in, passes, feet)) / 2
    above = scene.smooth >= np.append(levels, np.inf)[basins]
    crowns = measure.label((basins + 1) * above)
    boxes = ndimage.find_objects(crowns)
    for peak in np.flatnonzero(chosen).tolist():
        if label := crowns[tuple(tree.places[peak])]:
            box = boxes[label - 1]
            crown = np.argwhere(crowns[box] == label) + [part.start for part in box]
            if body := _measured(scene, basins, above, peak, tree.places[peak], crown):
                yield body


def _contact(values: Floats, basins: Ints, levels: Floats) -> Floats:
    """Return for each basin the share of its outline at its level that other basins make up."""
    level = np.append(levels, np.inf).astype(np.float32)[basins]
    inside, counts = values >= level, np.zeros((2, len(levels)))
    for axis in range(values.ndim):
        ends = [(slice(None),) * axis + (part,) for part in (slice(1, None), slice(-1))]
        for here, there in (ends, ends[::-1]):
            falls = values[there] < level[here]
            for row, beyond in enumerate((falls, ~falls & (basins[there] != basins[here]))):
                counts[row] += np.bincount(basins[here][inside[here] & beyond], None, len(levels))
    return np.asarray(counts[1] / np.maximum(counts.sum(axis=0), 1))


def _measured(
    scene: Scene, basins: Ints, crowns: Mask, peak: int, top: Ints, crown: Ints
) -> Body | None:
    """Sum the light within a margin around a peak's upper half, above a plane through the rim."""
    step, ndim = 1 / scene.fwhm, len(top)
    radius = math.sqrt(ndim + 2) * float((crown * step).std(axis=0).min())
    margin = min(max(_MARGIN, _MARGIN_IN_RADII * radius, step.max()), _WIDEST_MARGIN)
    reach = np.ceil(margin / step).astype(int)
    low = np.maximum(crown.min(axis=0) - reach, 0)
    box, own = tuple(map(slice, low, crown.max(axis=0) + reach + 1)), tuple((crown - low).T)
    sharp, smooth = scene.sharp[box], scene.smooth[box]
    outside = np.ones(sharp.shape, bool)
    outside[own] = False
    distance = ndimage.distance_transform_edt(outside, step)
    aperture = distance <= margin
    rim = aperture & (distance > min(0.7 * margin, distance.max() - step.max())) & ~crowns[box]
    if not rim.any():
        return None
    aperture &= basins[box] == peak
    planes = _planes(np.argwhere(rim) + low - top, np.column_stack([sharp[rim], smooth[rim]]))
    offsets = map(np.subtract, np.indices(sharp.shape, sparse=True), top - low)
    base = planes[0, 0] + sum(map(np.multiply, planes[1:, 0], offsets))
    above = np.where(aperture, sharp - base, 0)
    near = aperture & (distance <= max(_MARGIN / 2, step.max()))
    light = float(above.sum()) * math.prod(scene.samples.sides)
    if min(light, above[near].max()) <= 0:
        return None
    where = np.argwhere(above > above.max() / 4)
    weights = above[tuple(where.T)] - above.max() / 4
    fine = tuple(map(slice, low * scene.ratio, (low + sharp.shape) * scene.ratio))
    drawn = scene.picture.data[fine] - enlarged(np.where(near, base, np.inf), scene.ratio)
    upper = drawn[drawn >= drawn.max() / 4]
    rank = int((1 - _SUMMIT**ndim) * len(upper))
    core = drawn >= np.partition(upper, rank)[rank] / 2
    height = float(scene.smooth[tuple(top)] - planes[0, 1])
    return Body(peak, low + weights @ where / weights.sum(), light, height, core, fine)


def _planes(offsets: Ints, levels: Floats) -> Floats:
    """Fit a plane to each column of levels, without the places that neighbours raise in the first.

    Returns a column for each: its height at no offset, and its slope along each axis.
    """
    design, middle = np.column_stack([np.ones(len(offsets)), offsets]), len(offsets) // 2
    misfit, ridge = np.zeros(len(offsets)), 1e-9 * np.eye(design.shape[1])
    for _ in range(3):
        kept = design.T * (misfit <= 2 * np.partition(misfit, middle)[middle])
        planes = np.linalg.solve(kept @ design + ridge, kept @ levels)
        misfit = np.abs(levels[:, 0] - design @ planes[:, 0])
    return np.asarray(planes)
