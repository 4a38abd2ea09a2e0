"""Point-like objects, which the sharp picture proposes and the pixels have to bear out."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse, spatial

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.quality.peaks import SIGNIFICANT, glare
from napari_suppose.quality.photometry import SpotFitter, Spots
from napari_suppose.quality.scene import Scene, enlarged

# Lengths are in FWHM. These were set on simulated puncta, filaments, rods and discs.
_LEAST_RISE = 3.0  # in standard deviations: of a peak that is worth a fit
_LEAST_FALL = 0.3  # of its steepest: how far a point's image falls along any line, within a FWHM
_DISTINCT = 0.7  # only a lone pair of points can be told apart at a smaller gap
_CLOSE = 1.45  # closer points need not show a dip between them in the pixels
_BETWEEN = 1.8  # a point whose two neighbours are nearer may not be a peak of the pixels
_BRIGHT, _MOST_BRIGHT = 25.0, 3  # more close points of so many standard deviations are a body
_ROD_GAPS = (0.5, 1.8)  # points this far apart may be drawn as a rod


def find_points(fitter: SpotFitter, peaks: Floats, basins: Ints) -> Spots:
    """Return the points that the pixels bear out.

    `peaks` are those of the smoothed pixels that stand out, and `basins` divides the samples among
    them. Close points in one basin have no dip between them, so a body could look the same.
    """
    scene = fitter.scene
    places = _proposed(scene, fitter.excess)
    places = np.vstack([places, peaks[scene.distances(peaks, places) > _DISTINCT]])
    tops = peaked(fitter, places)
    first, second = (scene.distances(places, places[tops], rank) for rank in (1, 2))
    spots = fitter.fit(places[tops | ((first > _DISTINCT) & (second < _BETWEEN))])
    clear = (spots.snr >= SIGNIFICANT) & (spots.height > glare(scene, spots.places, spots.height))
    spots = spots[clear]
    # The rod that a close pair is drawn as may have a third lump in its middle.
    spots = spots[scene.distances(spots.places, spots.places, 3) > _DISTINCT]
    halves, rods = _rods(scene, spots)
    spots = fitter.fit(np.vstack([spots.places[~rods], halves]))

    # Two points replace a rod only if they fit better than it does.
    halved = np.arange(len(spots.gain)) >= np.count_nonzero(~rods)
    sound = spots.fits & spots.narrow & ~(halved & (spots.gain < 0))
    clear = spots.snr >= SIGNIFICANT - 1
    spots, sound = spots[clear], sound[clear]
    return spots[_accepted(fitter, spots, sound, basins[scene.index(spots.places)])]


def _accepted(fitter: SpotFitter, spots: Spots, sound: Mask, basins: Ints) -> Mask:
    """Return which spots are points. Close ones in the same basin stand or fall together."""
    scene = fitter.scene
    pairs = spatial.KDTree(spots.places / scene.fwhm).query_pairs(_CLOSE, output_type="ndarray")
    pairs = pairs[basins[pairs[:, 0]] == basins[pairs[:, 1]]]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(basins),) * 2)
    groups = sparse.csgraph.connected_components(links, directed=False)[1]

    def any_in_group(members: Mask) -> Mask:
        return np.bincount(groups, members) > 0

    sizes, passed = np.bincount(groups), ~any_in_group(~sound)
    # A rod, or in bright light any body, may be drawn as beads that fit as well as points do.
    touching = scene.distances(spots.places, spots.places, 2) < _DISTINCT
    passed &= (sizes <= 2) | ~any_in_group(touching)
    passed &= (sizes <= _MOST_BRIGHT) | ~any_in_group(spots.snr > _BRIGHT)
    if len(several := np.flatnonzero(passed & (sizes > 1))):
        passed[several] = fitter.beats_a_round_body(spots, groups, several)
    return np.asarray(passed[groups])


def peaked(fitter: SpotFitter, places: Floats) -> Mask:
    """Return where the pixels fall to one side or both along every line, unlike a filament's."""
    scene, ndim = fitter.scene, places.shape[1]
    lines = np.indices((5,) * ndim).reshape(ndim, -1).T - 2.0
    lines = lines[: len(lines) // 2]
    lines = lines[np.abs(lines).max(axis=1) == 2]
    steps = lines / np.linalg.norm(lines, axis=1, keepdims=True) * scene.fwhm
    centre, ahead, behind = (
        ndimage.map_coordinates(
            scene.smooth, np.moveaxis(places[:, None] + step, -1, 0), order=1, mode="nearest"
        )
        for step in (np.zeros((1, ndim)), steps, -steps)
    )
    least = np.maximum(
        _LEAST_FALL * (centre - (ahead + behind) / 2).max(axis=1),
        _LEAST_RISE * fitter.excess * scene.smooth_noise[scene.index(places)],
    )
    return np.asarray((centre - np.minimum(ahead, behind)).min(axis=1) > least)


def _proposed(scene: Scene, excess: float) -> Floats:
    """Return the places of the sharp picture's narrow peaks."""
    drawn = scene.picture.data
    sides = 2 * np.ceil(0.75 * scene.fwhm).astype(int) + 1
    under = ndimage.grey_opening(scene.sharp, sides)
    rising = enlarged(scene.sharp - under > _LEAST_RISE * excess * scene.smooth_noise, scene.ratio)
    bins = np.argwhere(rising & (drawn == ndimage.maximum_filter(drawn, 3)))
    # Bins that tie make one peak.
    ties = spatial.KDTree(bins).query_pairs(1, p=np.inf, output_type="ndarray")
    places = (np.delete(bins, ties[:, 1], axis=0) + 0.5) / scene.ratio - 0.5
    return np.asarray(places)


def _rods(scene: Scene, spots: Spots) -> tuple[Floats, Mask]:
    """Return the two ends of each lone spot that is drawn as a short rod, and those spots."""
    scaled = spots.places / scene.fwhm
    alone = scene.distances(spots.places, spots.places, 2) > _CLOSE
    rods = alone & (spots.widened | ~spots.fits)
    index, offsets = scene.bins_around(spots.places[rods], 1.3)
    values = scene.picture.data[index]
    core = values >= (values.max(axis=1) + values.min(axis=1))[:, None] / 2
    weights = (core / core.sum(axis=1, keepdims=True))[..., None]
    middles = (weights * offsets).sum(axis=1)
    offsets -= middles[:, None]
    variances, axes = np.linalg.eigh((weights * offsets).mT @ offsets)
    gaps = 2 * np.sqrt(variances[:, -1] - variances[:, 0])
    long = (gaps >= _ROD_GAPS[0]) & (gaps <= _ROD_GAPS[1])
    middles, halves = (scaled[rods] + middles)[long], (gaps[:, None] / 2 * axes[..., -1])[long]
    rods[rods] = long
    return np.vstack([middles - halves, middles + halves]) * scene.fwhm, rods
