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
_SEAM = 2.1  # sound fits and those under too wide a PSF gave up to 1.9
_FEWEST_TOPS = 12  # pixels
_FAINTEST_VOTE = 8.0  # a window with less signal has nothing to say


@dataclass(frozen=True)
class Misfit:
    """The measures of a fit's residual that its verdict rests on."""

    signal_to_noise: float
    """That of the sources' typical light, summed over one PSF."""
    unexplained: float
    """The coarse part of the residual, as a share of the sources' light."""
    chi2: float
    """χ² over what the noise and the PSF's error explain."""
    too_sharp: float
    """The share of the image's detail that is finer than the PSF can give."""
    too_sharp_across: float
    """The share that is too fine within the planes. No aberration makes such detail."""
    grain: float
    """The residual's power at the finest frequencies, over what was taken for noise."""
    shifted_rows: float
    """The share of the residual's power that a shift of every other row explains."""
    banded: float
    """The share of the residual's power that is constant along rows or columns."""
    has_seam: bool
    """The residual jumps across one straight line."""

    @property
    def filtered(self) -> bool:
        """Whether the finest frequencies hold too little for a camera's noise."""
        return self.grain < _FILTERED


def misfit_of(result: Result, model: Floats, each: MapFunction = map) -> Misfit:
    """Measure the residual between a result's image and this `model` of it."""
    boxes = _windows(result, model)
    count = max(1, _AT_ONCE // model[boxes[0]].size)
    groups = [boxes[first : first + count] for first in range(0, len(boxes), count)]
    parts = list(each(partial(_measures, result, model), groups))
    windows = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
    seams, signal = windows["seam"] > _SEAM, windows["signal_to_noise"]
    for name in ("too_sharp", "too_sharp_across", "tops"):
        windows[name][seams] = 0  # a seam is sharper than any PSF
    # Spots that are far too sharp lose their tops as hot pixels, which elsewhere fall at random.
    tops, hot = windows["tops"].sum(), windows["hot"].sum()
    if not result.n_saturated and tops >= max(_FEWEST_TOPS, 0.6 * hot):
        windows["too_sharp"][:] = 1
    voters = signal >= min(_FAINTEST_VOTE, signal.max())

    def median(name: str) -> float:
        return float(np.sort(windows[name][voters])[(voters.sum() - 1) // 2])

    return Misfit(
        median("signal_to_noise"),
        math.sqrt(median("unexplained")),
        median("chi2"),
        median("too_sharp"),
        median("too_sharp_across"),
        median("grain"),
        median("shifted_rows"),
        banded=float(np.sort(windows["banded"])[3 * len(boxes) // 4]),
        has_seam=bool(seams.mean() >= 1 / 4),
    )


def _measures(result: Result, model: Floats, boxes: list[tuple[slice, ...]]) -> dict[str, Floats]:
    """Return for each window what `Misfit` holds, its hot pixels, and those of them atop a spot."""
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
    coarse, edge, fine, finest, lateral = np.where(bands.counts[:, None] > 0, means, 1.0)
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
    beyond, across = (
        np.maximum(band - chance * noise - (allowance - 1) / 4, 0) * count
        for band, count in ((edge, bands.counts[1]), (lateral, bands.counts[4]))
    )

    hot = np.zeros_like(used)
    if result.n_hot >= _FEWEST_TOPS:
        hot = ~used & np.isfinite(image)
        if (mask := result.region.mask) is not None:
            hot &= np.stack([mask[box] for box in boxes])
    return {
        "signal_to_noise": signal_to_noise,
        "unexplained": unexplained,
        "chi2": chi2,
        "too_sharp": np.maximum(narrowing, np.sqrt(beyond / (details + beyond))),
        "too_sharp_across": np.sqrt(across / (details + across)),
        "grain": finest,
        "shifted_rows": _shifted_rows(residual, above, scale),
        "banded": _banded(left, above * used, scale, fwhm),
        "seam": _seam(residual),
        "hot": total(hot),
        "tops": total(hot & (bulge > 1)),
    }


def _seam(residual: Floats) -> Floats:
    """Return for each window how far one line between rows or columns stands out from the next.

    Across a seam the residual jumps from one line to the next. A thin filament, a spot or a hot row
    has two flanks, and so two such lines.
    """
    ratios = np.zeros(len(residual))
    if residual.ndim == 2 or min(residual.shape[-2:]) < 4:
        return ratios
    for across in (-2, -1):
        squares = np.square(np.diff(residual, axis=across)).swapaxes(1, across)
        # Noise gives 2; as much again keeps a window with little in it from a chance ratio.
        lines = np.sort(squares.reshape(*squares.shape[:2], -1).mean(axis=2) + 2)
        ratios = np.maximum(ratios, lines[:, -1] / lines[:, -2])
    return ratios


def _shifted_rows(residual: Floats, light: Floats, scale: Floats) -> Floats:
    """Return for each window the share of the residual's power that a zigzag of its rows explains.

    Rows that are shifted in turn leave the slope of the light along them, with alternating sign.
    Columns are tried too, for an image that has been turned.
    """
    shares = np.zeros(len(residual))
    if residual.ndim == 2 or min(residual.shape[-2:]) < 4:
        return shares
    flat, dot = residual.reshape(len(shares), -1), partial(np.einsum, "wi,wi->w", dtype=float)
    for along, across in ((-1, -2), (-2, -1)):
        zigzag = np.gradient(light, axis=along) * scale
        zigzag.swapaxes(0, across)[::2] *= -1
        zigzag = zigzag.reshape(flat.shape)
        explained = np.square(dot(zigzag, flat)) / (dot(zigzag, zigzag) * dot(flat, flat) + 1e-30)
        shares = np.maximum(shares, explained - _SIGNIFICANT**2 / flat.shape[1])
    return shares


def _banded(residual: Floats, light: Floats, scale: Floats, fwhm: tuple[float, ...]) -> Floats:
    """Return for each window the share of the residual that is constant along rows or columns.

    `scale` converts the residual and the light to units of each pixel's noise.
    """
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
        # Chance makes more of a line where few of its pixels are trusted.
        lines -= fwhm[axis] * np.square(weights * steps).sum(axis) / (weights.sum(axis) + 1e-30)
        shares = np.maximum(shares, lines.reshape(len(shares), -1).sum(axis=1) / power)
    return shares


def _windows(result: Result, model: Floats) -> list[tuple[slice, ...]]:
    """Return the boxes, all of one shape, in which the model holds most detail."""
    fwhm, ndim = np.array(result.psf.fwhm), model.ndim
    counts = np.maximum(np.round(model.shape / (_WINDOW_SIDE[ndim] * fwhm)), 1).astype(int)
    sides = model.shape // counts

    def windowed(values: np.ndarray) -> np.ndarray:
        """Cut values into windows, with the axes that count the windows first."""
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
    """Bands of frequencies in a window's cosine transform."""

    detail: Floats
    """The filter that gives how an image changes as its PSF narrows."""
    means: Floats
    """(5, n): weights for the mean over each band.

    The bands are coarse, at the cut-off, fine, finest, and past the cut-off within the planes.
    """
    counts: Floats
    """The number of frequencies in each band; 0 for a band with too few."""


@lru_cache(maxsize=32)
def _bands(shape: tuple[int, ...], fwhm: tuple[float, ...]) -> _Bands:
    axes = np.ix_(*(np.arange(size) / size / 2 for size in shape))
    scaled = [along * width for along, width in zip(axes, fwhm, strict=True)]
    radius = np.sqrt(sum(along**2 for along in scaled))
    in_plane = np.sqrt(sum(along**2 for along in axes[-2:])) + 0 * radius
    # Seams and bands lie along the rows or the columns.
    off_axis = len(shape) == 1 or np.minimum(*scaled[-2:]) > 0.15
    edge = (radius > _CUT_OFF[0]) & (radius < _CUT_OFF[1]) & off_axis
    outside = radius > _CUT_OFF[1] + 0.15
    fine, finest = outside & (in_plane > 0.3) & (in_plane <= 0.42), outside & (in_plane > 0.42)
    sideways = np.sqrt(sum(along**2 for along in scaled[-2:])) + 0 * radius
    lateral = (sideways > 0.95) & (radius < _CUT_OFF[1] + 0.1) & off_axis
    masks = np.reshape(
        [radius < 0.5, edge, fine if fine.sum() > 20 else finest, finest, lateral], (5, -1)
    )
    masks[2:] &= masks[2:].sum(axis=1, keepdims=True) > 20
    counts = masks.sum(axis=1)
    curvature = np.square(2 * np.pi * radius / FWHM_PER_SIGMA)
    detail, means = -8 * np.expm1(-curvature / 8), masks / np.maximum(counts, 1)[:, None]
    return _Bands(detail.astype("f4"), means.astype("f4"), counts)
