"""What a fit leaves unexplained, in a few numbers that are net of what noise alone could do.

They are taken in the windows that hold most detail, and the windows then vote. That bounds the
cost, and one speck or seam does not speak for the whole image.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import fft, ndimage

from napari_suppose.arrays import Floats, MapFunction
from napari_suppose.fit.likelihood import misfit_share
from napari_suppose.fit.result import Result
from napari_suppose.geometry.axes import FWHM_PER_SIGMA

_WINDOWS = 12
_AT_ONCE = 2**18  # pixels that one thread takes
_WINDOW_SIDE = {1: 100, 2: 12, 3: 12}  # in FWHM
_CUT_OFF = (0.8, 1.15)  # in cycles a FWHM: an objective passes nothing beyond 1.03
_SIGNIFICANT = 4.0  # in standard deviations
_FILTERED = 0.35  # of the noise: white noise leaves more than this at the finest frequencies
_FAINTEST_BANDS = 0.003  # of the light: every camera has bands, and these leave no mark
_FEWEST_TOPS = 12  # pixels
_FAINTEST_VOTE = 8.0  # a window with less signal has nothing to say


@dataclass(frozen=True)
class Misfit:
    signal_to_noise: float
    """Of the sources' typical light, summed over one PSF."""
    unexplained: float
    """The coarse part of the residual, as a share of the sources' light."""
    chi2: float
    """Over what the noise and the PSF's error explain."""
    too_sharp: float
    """The share of the image's detail that is finer than the PSF can give."""
    banded: float
    """The share of the residual's power that is constant along rows or columns."""
    grain: float
    """The residual's power at the finest frequencies, over what was taken for noise."""

    @property
    def filtered(self) -> bool:
        return self.grain < _FILTERED


def misfit_of(result: Result, model: Floats, each: MapFunction = map) -> Misfit:
    boxes = _windows(result, model)
    count = max(1, _AT_ONCE // model[boxes[0]].size)
    groups = [boxes[first : first + count] for first in range(0, len(boxes), count)]
    measures = np.hstack(list(each(partial(_measures, result, model), groups)))
    signal_to_noise, unexplained, chi2, too_sharp, banded, finest, hot, tops = measures
    # Spots that are far too sharp lose their tops as hot pixels, which elsewhere fall at random.
    if not result.n_saturated and tops.sum() >= max(_FEWEST_TOPS, 0.6 * hot.sum()):
        too_sharp[:] = 1
    voters = signal_to_noise >= min(_FAINTEST_VOTE, signal_to_noise.max())

    def middle(values: Floats) -> float:
        return float(np.sort(values[voters])[(voters.sum() - 1) // 2])

    return Misfit(
        middle(signal_to_noise),
        math.sqrt(middle(unexplained)),
        middle(chi2),
        middle(too_sharp),
        float(np.sort(banded)[3 * len(banded) // 4]),
        middle(finest),
    )


def _measures(result: Result, model: Floats, boxes: list[tuple[slice, ...]]) -> Floats:
    """A column for each window: what `Misfit` holds, then its hot pixels and those atop a spot."""
    fwhm = result.psf.fwhm
    image, model, background = (
        np.stack([each[box] for box in boxes]) for each in (result.image, model, result.background)
    )
    used = np.stack([result.used[box] for box in boxes])
    axes, bands = tuple(range(1, model.ndim)), _bands(model.shape[1:], fwhm)

    def total(values: np.ndarray) -> Floats:
        return np.asarray(values.reshape(len(boxes), -1).sum(axis=1).astype(float) + 1e-30)

    # First in the noise of the dark, which float32 can hold, and then in that of each pixel.
    unit = np.float64(math.sqrt(result.noise.floor))
    above, left = ((each / unit).astype("f4") for each in (model - background, image - model))
    left[~used] = 0
    scale = used / np.sqrt(result.noise.in_units(0, unit).variance(model / unit), dtype="f4")
    light, residual = above * scale, left * scale
    bulge = fft.idctn(fft.dctn(above, axes=axes) * bands.detail, axes=axes)
    detail = bulge * scale
    power = np.square(fft.dctn(residual, norm="ortho", axes=axes)).reshape(len(boxes), -1)
    means = np.einsum("bi,wi->bw", bands.means, power) / (total(used) / used[0].size)
    coarse, edge, fine, finest = np.where(bands.counts[:, None] > 0, means, 1.0)
    spot = math.sqrt(math.prod(1.5 * width for width in fwhm))

    signal_to_noise = spot * total(above * light) / (total(np.abs(above) * used) + 1e-9)
    unexplained = np.maximum(coarse - 2, 0) * bands.counts[0] / total(light * light)
    chi2 = total(residual * residual) / total(used + np.square(result.psf.error * light))

    # A thin thing leaves a crest between two troughs, as a narrower PSF would change the model.
    details = total(detail * detail)
    excess = np.maximum(finest, 1)  # of the noise that there is over that which was allowed for
    # The fit also allows for the PSF's error, so on a bright body it leaves faint detail alone.
    share = misfit_share(result.psf)
    body = share * np.maximum(light - 2 * np.abs(detail), 0)
    allowance = 1 + total(body * body) / total(used)
    excess = excess * allowance
    # Smoothing leaves some of that too, up to about twice the noise of a spot.
    allowed = 2 * total(np.abs(detail)) / spot + _SIGNIFICANT * np.sqrt(details)
    narrowing = (total(detail * residual) - allowed * np.sqrt(excess)) / details
    # A soft thing can be fitted with any PSF, but for what lies beyond that PSF's cut-off.
    # Noise is as strong there as at the finest frequencies, unless a filter has weakened those.
    noise = np.minimum(fine * np.maximum(fine / (finest + 1e-30), 1), 2 * excess)
    noise[finest < _FILTERED] = 1
    chance = 1 + _SIGNIFICANT * math.sqrt(sum(2 / n for n in bands.counts[1:3] if n))
    beyond = np.maximum(edge - chance * noise - (allowance - 1) / 4, 0) * bands.counts[1]
    too_sharp = np.maximum(narrowing, np.sqrt(beyond / (details + beyond)))

    hot = np.zeros_like(used)
    if result.n_hot >= _FEWEST_TOPS:
        pixels = result.region.pixels
        hot = np.stack([pixels[box] for box in boxes]) & ~used & np.isfinite(image)
    counts = total(hot), total(hot & (bulge > 1))
    banded = _banded(left, above * used, scale, fwhm)
    return np.array([signal_to_noise, unexplained, chi2, too_sharp, banded, finest, *counts])


def _banded(residual: Floats, light: Floats, scale: Floats, fwhm: tuple[float, ...]) -> Floats:
    """`scale` puts the other two in each pixel's noise."""
    shares = np.zeros(len(residual))
    if len(fwhm) == 1:
        return shares
    # Bright places count for less: a filament along a row leaves a misfit that is no band.
    near = ndimage.maximum_filter(light * scale, [1, *(2 * round(1.5 * w) + 1 for w in fwhm)])
    trust = np.square(scale) / (1 + np.square(0.1 * near))
    faintest = np.square(_FAINTEST_BANDS * light.max(tuple(range(1, light.ndim)), keepdims=True))
    for axis, across in ((-2, -1), (-1, -2)):
        # Differences across the lines, since what is smooth there makes no filament.
        steps, pairs = np.diff(residual, axis=across), trust.swapaxes(0, across)
        weights = np.minimum(pairs[1:], pairs[:-1]).swapaxes(0, across)
        lines = np.square((weights * steps).sum(axis)) / (weights.sum(axis) + 1e-30)
        power = (weights * (steps * steps + faintest)).reshape(len(shares), -1).sum(axis=1) + 1e-30
        by_chance = fwhm[axis] / residual.shape[axis]
        shares = np.maximum(shares, lines.reshape(len(shares), -1).sum(axis=1) / power - by_chance)
    return shares


def _windows(result: Result, model: Floats) -> list[tuple[slice, ...]]:
    """Boxes of one shape."""
    fwhm, ndim = np.array(result.psf.fwhm), model.ndim
    counts = np.maximum(np.round(model.shape / (_WINDOW_SIDE[ndim] * fwhm)), 1).astype(int)
    sides = model.shape // counts

    def windowed(values: np.ndarray) -> np.ndarray:
        """With the axes that count the windows first."""
        values = values[tuple(map(slice, counts * sides))].reshape(np.c_[counts, sides].ravel())
        return values.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2))

    chosen = np.zeros(1, int)
    if counts.prod() > 1:
        used, within = windowed(result.used), tuple(range(-ndim, 0))
        sparse = (slice(None),) * ndim + tuple(
            slice(None, None, max(1, round(width))) for width in fwhm
        )
        steps = np.diff(windowed(model)[sparse].astype(float)) * used[sparse][..., 1:]
        chosen = np.flatnonzero(used.any(within) | (not used[sparse].any()))
        chosen = chosen[np.argsort(np.abs(steps).sum(within).flat[chosen])[-_WINDOWS:]]
    corners = np.transpose(np.unravel_index(chosen, counts)) * sides
    return [tuple(map(slice, corner, corner + sides)) for corner in corners]


@dataclass(frozen=True, eq=False)
class _Bands:
    """Of a window's cosine transform."""

    detail: Floats
    """The filter that gives how an image changes as its PSF narrows."""
    means: Floats
    """(4, n): weights for the mean over what is coarse, at the cut-off, fine and finest."""
    counts: Floats
    """The frequencies in each; 0 for a band with too few."""


@lru_cache(maxsize=32)
def _bands(shape: tuple[int, ...], fwhm: tuple[float, ...]) -> _Bands:
    axes = np.ix_(*(np.arange(size) / size / 2 for size in shape))
    scaled = [along * width for along, width in zip(axes, fwhm, strict=True)]
    radius = np.sqrt(sum(along**2 for along in scaled))
    in_plane = np.sqrt(sum(along**2 for along in axes[-2:])) + 0 * radius
    edge = (radius > _CUT_OFF[0]) & (radius < _CUT_OFF[1])
    if len(shape) > 1:  # seams and bands lie along the rows or the columns
        edge &= np.minimum(*scaled[-2:]) > 0.15
    outside = radius > _CUT_OFF[1] + 0.15
    fine, finest = outside & (in_plane > 0.3) & (in_plane <= 0.42), outside & (in_plane > 0.42)
    masks = np.reshape([radius < 0.5, edge, fine if fine.sum() > 20 else finest, finest], (4, -1))
    masks[2:] &= masks[2:].sum(axis=1, keepdims=True) > 20
    counts = masks.sum(axis=1)
    curvature = np.square(2 * np.pi * radius / FWHM_PER_SIGMA)
    detail, means = -8 * np.expm1(-curvature / 8), masks / np.maximum(counts, 1)[:, None]
    return _Bands(detail.astype("f4"), means.astype("f4"), counts)
