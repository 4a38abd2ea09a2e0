"""Finding bright spots whose size is not known beforehand."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import feature

from napari_suppose.arrays import Floats, Mask
from napari_suppose.psf.frame import Frame, spread

MAX_SPOTS = 1000
_SIGNIFICANT = 6.0  # in standard deviations of the filtered noise
_FINE = 0.7  # a sigma, in pixels
_SIGMAS = 0.5 * 2 ** (np.arange(14) / 2)


@dataclass(frozen=True, eq=False)
class Peaks:
    """Spots that stand out at some size, the strongest first."""

    positions: Floats
    sigma: Floats
    strength: Floats
    """The filter's response, which is in proportion to a spot's height."""
    significance: Floats

    def __len__(self) -> int:
        return len(self.sigma)

    def __getitem__(self, which: Mask | slice | np.ndarray) -> Peaks:
        return Peaks(*(field[which] for field in vars(self).values()))


def spots_of_any_size(frame: Frame, finest: float = 0.0) -> Peaks:
    """Find each clear spot once, at the size that suits it best, from a sigma of `finest` up."""
    found = [
        _peaks(level, frame.step, sigma, bin_px)
        for level, sigma, bin_px in _pyramid(frame)
        if sigma >= finest
    ]
    peaks = Peaks(*(np.concatenate([vars(p)[name] for p in found]) for name in vars(found[0])))
    peaks = peaks[np.argsort(-peaks.strength, kind="stable")]
    tree, alone = KDTree(peaks.positions), np.ones(len(peaks), dtype=bool)
    for index, near in enumerate(tree.query_ball_point(peaks.positions, 3 * peaks.sigma)):
        alone[index] &= min(near) == index
        if peaks.sigma[index] < _SIGMAS[-1] and alone[index]:
            alone[[other for other in near if other > index]] = False
    # What is strongest at the largest size is larger still: uneven light, and no spot.
    return peaks[alone & (peaks.sigma < _SIGMAS[-1])]


def typical_sigma(peaks: Peaks) -> float:
    """Return the median sigma of the spots, weighted mildly towards the significant ones."""
    order = np.argsort(peaks.sigma, kind="stable")
    votes = np.cumsum(np.sqrt(peaks.significance[order]) - math.sqrt(_SIGNIFICANT - 0.5))
    return float(peaks.sigma[order][np.searchsorted(votes, 0.5 * votes[-1])])


def photon_size(peaks: Peaks) -> float:
    """Return the usual height of the spots that are a single pixel, if most are; else 0."""
    specks = peaks.strength[peaks.sigma == _SIGMAS[0]]
    if 2 * len(specks) <= len(peaks):
        return 0.0
    return float(np.median(specks) / _response(np.pad([[1.0]], 3), _SIGMAS[0]).max())


def spots_of_size(frame: Frame, sigma: float) -> Peaks:
    """Return the spots of about this size, without the rings and ripples around bright ones."""
    # In a dense field the spots themselves would pass for noise, but not at the finest size.
    most_noise = 3 * spread(_response(frame.values, _FINE)) * _FINE / (0.8 * sigma)
    flat_tops = ndimage.binary_dilation(frame.saturated)
    # A filter narrower than the spots tells close ones apart.
    peaks = _peaks(frame.values, frame.step, 0.8 * sigma, 1, most_noise, flat_tops)
    if not len(peaks):
        return peaks
    rows, columns = np.round(peaks.positions).astype(int).T
    own = frame.valid[rows, columns] | ndimage.binary_dilation(frame.valid)[rows, columns]
    # The flat top of a saturated spot has several peaks along its rim.
    patches = ndimage.label(flat_tops)[0][rows, columns]
    first = np.zeros(len(peaks), dtype=bool)
    first[np.unique(patches, return_index=True)[1]] = True
    own &= first | (patches == 0)
    near = KDTree(peaks.positions).query_ball_point(peaks.positions, 9 * sigma)
    own &= peaks.strength > 0.06 * peaks.strength[[min(others) for others in near]]
    own &= peaks.strength > 0.04 * np.median(peaks.strength[:5])
    return peaks[own]


def _pyramid(frame: Frame) -> Iterator[tuple[Floats, float, int]]:
    """Yield the image for each sigma with its binning, which saves time on large spots."""
    level, bin_px = frame.values, 1
    for sigma in _SIGMAS:
        if sigma / bin_px > 2.5:
            rows, columns = (size // 2 for size in level.shape)
            level = level[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2).mean(axis=(1, 3))
            bin_px *= 2
        if min(level.shape) < 4:
            return
        yield level, float(sigma), bin_px


def _response(level: Floats, sigma: float) -> Floats:
    """Return a difference of Gaussians that is tuned to spots of this `sigma`."""
    inner, outer = (ndimage.gaussian_filter(level, factor * sigma) for factor in (0.8, 1.25))
    return np.asarray(inner - outer)


def _peaks(
    level: Floats,
    step: float,
    sigma: float,
    bin_px: int,
    most_noise: float = math.inf,
    flat_tops: Mask | None = None,
) -> Peaks:
    """Return the round maxima of `_response` that stand clear of the noise."""
    response = _response(level, sigma / bin_px)
    # Noise under one grey level shows as rare single counts, which `spread` would miss.
    noise = max(min(spread(response), most_noise), 0.075 * step / sigma)
    # A symmetric spot between pixels has equal peaks side by side, of which this keeps one.
    y, x = feature.peak_local_max(
        response,
        min_distance=2,
        footprint=np.ones((3, 3)),
        threshold_abs=_SIGNIFICANT * noise,
        exclude_border=False,
        num_peaks=4 * MAX_SPOTS,
    ).T

    padded = np.pad(response, 1, mode="reflect")
    around = np.array([[padded[y + i, x + j] for j in range(3)] for i in range(3)], dtype=float)
    yy = around[0, 1] + around[2, 1] - 2 * around[1, 1]
    xx = around[1, 0] + around[1, 2] - 2 * around[1, 1]
    xy = (around[0, 0] + around[2, 2] - around[0, 2] - around[2, 0]) / 4
    # Edges, rings and filaments curve in one direction only.
    is_round = yy * xx - xy**2 > 0.09 * (yy + xx) ** 2
    if flat_tops is not None:
        is_round |= flat_tops[y, x]
    positions = (np.column_stack([y, x]) + 0.5) * bin_px - 0.5
    return Peaks(positions, np.full(len(y), sigma), around[1, 1], around[1, 1] / noise)[is_round]
