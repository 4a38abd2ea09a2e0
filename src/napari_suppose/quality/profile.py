"""The image and the result along a line, with the widths and distances of their peaks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.render import finest_width, picture_window, smoothing_width
from napari_suppose.render.cloud import voxel_of
from napari_suppose.render.sharpness import RAYLEIGH_DIP, Light

_STEPS_PER_FWHM = 40
_LANES = 9  # parallel lines that the image is averaged over
_LEAST_PROMINENCE = 0.1  # of the highest peak
_LEAST_RISE = 4.0  # in standard deviations of the noise
_SEEN = 0.2  # the share of its rise that a peak keeps on its background
AS_A_POINT = 1.3  # times the picture's smoothing: a point may be drawn this wide
_BINS_PER_WIDTH = 6  # of the picture's smoothing
_BINS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Peak:
    """A maximum of a profile. Lengths are in the profile's `unit`."""

    position: float
    height: float
    fwhm: float | None
    """Its width. If a neighbour hides one flank, the other counts twice; if both, it is None."""
    unresolved: bool = False
    """The data cannot tell its width from a point's, and `fwhm` is an upper limit."""


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve of a profile, in counts per pixel and NaN outside the region, with its peaks."""

    values: Floats
    peaks: tuple[Peak, ...]

    @property
    def gaps(self) -> list[float]:
        """The distance from each peak to the next."""
        return [after.position - before.position for before, after in pairwise(self.peaks)]


@dataclass(frozen=True, eq=False)
class LineProfile:
    """The traces of the image and the result, over the same `distance` from the line's start."""

    distance: Floats
    original: Trace
    result: Trace
    unit: str
    """The unit of every length: "nm", or "px" if the pixel size is not known."""
    band: float
    """The width, across the line, that both traces are averaged over."""
    diameter: float
    """The FWHM, along the line, that the picture is smoothed by. Its widths include that."""


def line_profile(
    result: Result,
    start: Sequence[float] | Floats,
    end: Sequence[float] | Floats,
    pixel_size_nm: float | None = None,
    *,
    haze: bool = False,
) -> LineProfile:
    """Read the image and its `picture` along a line, averaged over a band one PSF wide.

    Parameters
    ----------
    result : Result
        The fit of a plane or a volume.
    start, end : sequence of float
        The line's ends as (row, column), or in a volume (plane, row, column), in the pixels of the
        whole image. The band lies along the planes.
    pixel_size_nm : float, optional
        Without it, lengths are in pixels.
    haze : bool
        Add the fitted background to the traces and heights. Widths are always above it.

    Returns
    -------
    LineProfile

    Examples
    --------
    >>> profile = line_profile(result, (8, 16), (16, 8), pixel_size_nm=68)
    >>> [peak.fwhm for peak in profile.result.peaks], profile.result.gaps
    """
    unit, voxel = voxel_of(result.psf, pixel_size_nm)
    first, along, steps = _steps(result, start, end)
    psf = result.psf.at(first + along * steps.mean())
    band = float(np.mean(psf.fwhm[-2:]))
    angle = math.atan2(along[-2], along[-1])
    across = np.array([0.0, math.cos(angle), -math.sin(angle)])[-len(along) :]
    lanes = ((np.arange(_LANES) + 0.5) / _LANES - 0.5) * band
    points = first + steps[:, None, None] * along + lanes[:, None] * across
    inside = result.region.holds(points.reshape(-1, len(along))).reshape(-1, _LANES)
    if not inside[:, _LANES // 2].any():
        raise _outside()
    lanes_inside = np.where(inside[:, _LANES // 2], inside.sum(axis=1), np.nan)
    smoothing = smoothing_width(result)
    original, sharp, under = (
        np.where(inside, values, 0).sum(axis=1) / lanes_inside
        for values in (
            _image_at(result, points),
            _picture_at(result, points, smoothing),
            _background_at(result, points),
        )
    )
    scale = float(np.linalg.norm(along * voxel))
    distance, background = steps * scale, float(np.nanmedian(result.background))

    def least_rise(foot: float) -> float:
        # Averaging over the band leaves this much of the noise, and a lesser bump is not a peak.
        return _LEAST_RISE * math.sqrt(float(result.noise.variance(background + foot)) / band)

    def along_the_line(widths: Floats) -> float:
        return scale / float(np.linalg.norm(along / widths))

    def with_limit(peak: Peak) -> Peak:
        """Give an upper limit in place of a width that the peak's own light cannot support."""
        step = np.searchsorted(distance, peak.position)
        finest = finest_width(result, Light(float(original[step]), float(under[step])), psf)
        limit = along_the_line(np.maximum(finest, AS_A_POINT * smoothing))
        # However faint it is, nothing is wider than its own image.
        for seen in as_taken:
            if seen.fwhm and abs(seen.position - peak.position) <= seen.fwhm / 2:
                limit = min(limit, seen.fwhm)
        if peak.fwhm is None or peak.fwhm >= limit:
            return peak
        return replace(peak, fwhm=limit, unresolved=True)

    def trace(values: Floats, peaks: Iterable[Peak]) -> Trace:
        if haze:
            values = values + under
            peaks = (
                replace(p, height=float(values[np.searchsorted(distance, p.position)]))
                for p in peaks
            )
        return Trace(values, tuple(peaks))

    taken = _tops(original, under, least_rise)
    as_taken = _peaks(distance, original, list(taken))
    drawn = _tops(sharp, under, least_rise)
    # The fit overshoots along a sharp edge, so a shallow peak must show in the image too.
    reach = along_the_line(np.array(psf.fwhm)) / 2
    near = ([top for top in drawn if abs(distance[top] - distance[at]) <= reach] for at in taken)
    vouched = {max(tops, key=sharp.__getitem__) for tops in near if tops}
    sure = [
        top
        for top, rise in drawn.items()
        if top in vouched or rise >= (1 - RAYLEIGH_DIP) * sharp[top]
    ]
    return LineProfile(
        distance,
        trace(original, as_taken),
        trace(sharp, map(with_limit, _peaks(distance, sharp, sure))),
        unit,
        band * voxel[-1],
        along_the_line(smoothing),
    )


def profile_rows(profiles: Mapping[str, LineProfile]) -> list[dict[str, float | None]]:
    """Return the profiles of several channels along one line as a table, with a row for each step.

    The keys of `profiles` name the channels. The columns are ``distance_nm`` (or ``_px``), and for
    each channel ``NAME as taken`` and ``NAME sharp``. They hold None outside the channel's region.
    """
    if not profiles:
        raise SupposeError("There is no line profile to save yet. Draw a line across a result.")
    finest = max(profiles.values(), key=lambda profile: len(profile.distance))
    columns = {f"distance_{finest.unit}": finest.distance}
    for name, profile in profiles.items():
        for kind, trace in (("as taken", profile.original), ("sharp", profile.result)):
            columns[f"{name} {kind}"] = np.interp(
                finest.distance, profile.distance, trace.values, np.nan, np.nan
            )
    return [
        {key: None if math.isnan(value) else value for key, value in zip(columns, row, strict=True)}
        for row in np.column_stack(list(columns.values())).tolist()
    ]


def _steps(
    result: Result, start: Sequence[float] | Floats, end: Sequence[float] | Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the line's start, its direction, and even steps along its part near the region."""
    first, last = (np.asarray(point, dtype=float) for point in (start, end))
    ndim = result.psf.ndim
    if ndim == 1 or first.shape != (ndim,) or last.shape != (ndim,):
        raise SupposeError(
            f"start is {checks.shown(start)} and end is {checks.shown(end)}. A line profile needs "
            "two points as (row, column) in a plane, or as (plane, row, column) in a volume."
        )
    length = math.dist(first, last)
    if not 1 <= length < math.inf:
        raise SupposeError(f"The line is {length:.2g} pixels long. Draw one across a structure.")
    along = (last - first) / length
    region = result.region
    middle = float((np.add(region.start, region.stop) / 2 - first) @ along)
    reach = math.hypot(*region.shape) / 2 + 1
    low, high = max(0.0, middle - reach), min(length, middle + reach)
    if high <= low:
        raise _outside()
    count = math.ceil((high - low) * _STEPS_PER_FWHM / min(result.psf.fwhm)) + 1
    return first, along, np.linspace(low, high, count)


def _outside() -> SupposeError:
    return SupposeError("The line lies outside this region. Draw it across the result.")


def _image_at(result: Result, points: Floats) -> Floats:
    """Return the image less its background at some points, by cubic interpolation."""
    last = np.subtract(result.region.shape, 1)
    indices = np.clip(points.reshape(-1, len(last)) - result.region.start, 0, last)
    low = np.clip(np.floor(indices.min(axis=0)).astype(int) - 4, 0, None)
    window = tuple(map(slice, low, np.ceil(indices.max(axis=0)).astype(int) + 5))
    image = result.image[window]
    # A saturated pixel is shown as it was taken; only one with no value is filled in.
    filled = image if np.isfinite(image).all() else _filled(image)
    above = filled - result.background[window]
    values = ndimage.map_coordinates(above, (indices - low).T, output=float, mode="nearest")
    return np.asarray(values.reshape(points.shape[:-1]))


def _background_at(result: Result, points: Floats) -> Floats:
    indices = np.moveaxis(points - result.region.start, -1, 0)
    return np.asarray(ndimage.map_coordinates(result.background, indices, float, 1, "nearest"))


def _filled(image: Floats) -> Floats:
    nearest = ndimage.distance_transform_edt(
        ~np.isfinite(image), return_distances=False, return_indices=True
    )
    return np.asarray(image[tuple(nearest)])


def _picture_at(result: Result, points: Floats, smoothing: Floats) -> Floats:
    """Return the picture without its haze at some points, drawn in fine bins around them."""
    ndim = len(smoothing)
    sides = np.array([*smoothing[:-2], *[smoothing[-2:].min()] * 2]) / _BINS_PER_WIDTH
    indices = (points.reshape(-1, ndim) + 0.5) / sides - 0.5
    first = np.floor(indices.min(axis=0)).astype(int)
    bins = Region(tuple(first), tuple(np.ceil(indices.max(axis=0)).astype(int) + 1 - first))
    if math.prod(bins.shape) > _BINS_AT_ONCE and len(points) > 1:
        halves = np.array_split(points, 2)
        return np.concatenate([_picture_at(result, half, smoothing) for half in halves])
    window = picture_window(result, tuple(sides), bins.start, bins.shape, haze=False)
    known = np.isfinite(window)
    light, weight = (
        ndimage.map_coordinates(values, (indices - first).T, float, order=1, mode="nearest")
        for values in (np.where(known, window, 0), known.astype(np.float32))
    )
    return np.asarray((light / np.maximum(weight, 1e-6)).reshape(points.shape[:-1]))


def _tops(values: Floats, under: Floats, least: Callable[[float], float]) -> dict[int, float]:
    """Return the step of each peak, and how far it rises above its foot.

    `least` says how far it must, for a foot of a given height. What is a peak only once the
    background `under` it is taken off, as the edge of a wide body is, does not count.
    """
    steps, known = np.arange(len(values)), np.isfinite(values)
    # Bridging the gaps, not zeroing them, makes no peak of a filament cut by the region's edge.
    curve, whole = (np.interp(steps, steps[known], v[known]) for v in (values, values + under))
    if curve.max() <= 0:
        return {}
    lowest = _LEAST_PROMINENCE * curve.max()
    maxima, about = signal.find_peaks(curve, height=lowest, prominence=lowest)
    starts, ends = signal.peak_widths(curve, maxima)[2:]
    summits, seen = signal.find_peaks(whole, prominence=0)
    return {
        int(top): float(rise)
        for top, rise, start, end in zip(maxima, about["prominences"], starts, ends, strict=True)
        if rise >= least(max(curve[top] - rise, 0))
        and (seen["prominences"][(start <= summits) & (summits <= end)] >= _SEEN * rise).any()
    }


def _peaks(distance: Floats, values: Floats, tops: list[int]) -> list[Peak]:
    bounds = [0, *tops, len(values) - 1]
    peaks = []
    for before, top, after in zip(bounds, tops, bounds[2:], strict=False):
        sides = [_half_width(values[before : top + 1][::-1]), _half_width(values[top : after + 1])]
        found = [side * (distance[1] - distance[0]) for side in sides if side is not None]
        fwhm = 2 * float(np.mean(found)) if found else None
        peaks.append(Peak(float(distance[top]), float(values[top]), fwhm))
    return peaks


def _half_width(flank: Floats) -> float | None:
    """Return after how many steps a flank has fallen to half of its first value."""
    half = flank[0] / 2
    below = np.flatnonzero(~(flank > half))
    if not below.size or np.isnan(flank[below[0]]):
        return None
    step = below[0]
    return float(step - (half - flank[step]) / (flank[step - 1] - flank[step]))
