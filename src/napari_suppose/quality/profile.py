"""The image and the result along a line, with the widths and distances of their peaks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.render import default_diameter_px

_STEPS_PER_FWHM = 40
_LANES = 9  # parallel lines that the image is averaged over
_LEAST_PROMINENCE = 0.1  # of the highest peak
_GRAIN = 2.5  # a peak of the result rises by this many standard deviations of the sources' count


@dataclass(frozen=True)
class Peak:
    """A maximum of a profile. Lengths are in the profile's `unit`."""

    position: float
    height: float
    fwhm: float | None
    """Twice the one half-width if a neighbour hides the other; None if both are hidden."""


@dataclass(frozen=True, eq=False)
class Trace:
    """Counts per pixel above the fitted background; NaN outside the region."""

    values: Floats
    peaks: tuple[Peak, ...]

    @property
    def gaps(self) -> list[float]:
        """The distance from each peak to the next."""
        return [after.position - before.position for before, after in pairwise(self.peaks)]


@dataclass(frozen=True, eq=False)
class LineProfile:
    """Two traces over the same `distance` from the line's start."""

    distance: Floats
    original: Trace
    result: Trace
    unit: str
    """Of every length: "nm", or "px" if the pixel size is not known."""
    band: float
    """The width, across the line, that both traces are averaged over."""
    diameter: float
    """Of the sphere that each source is drawn with. The result's widths include it."""


def line_profile(
    result: Result,
    start: Sequence[float] | Floats,
    end: Sequence[float] | Floats,
    pixel_size_nm: float | None = None,
    diameter_px: float | None = None,
) -> LineProfile:
    """The profile between two (row, column) points, averaged over a band one PSF wide."""
    scale = 1.0 if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    if diameter_px is None:
        diameter_px = default_diameter_px(result, pixel_size_nm)
    diameter_px = checks.between("diameter_px", diameter_px, 1e-3, 1e3, "Give it in pixels.")
    first, along, distance = _steps(result, start, end)
    band = float(np.mean(result.psf.fwhm))
    across = np.array([-along[1], along[0]])
    lanes = ((np.arange(_LANES) + 0.5) / _LANES - 0.5) * band
    points = first + distance[:, None, None] * along + lanes[:, None] * across
    inside = result.region.holds(points.reshape(-1, 2)).reshape(-1, _LANES)
    if not inside[:, _LANES // 2].any():
        raise _outside()
    covered = np.where(inside[:, _LANES // 2], inside.mean(axis=1), np.nan)

    original = (_image_at(result, points) * inside).mean(axis=1) / covered
    offsets = result.positions - first
    near = offsets[np.abs(offsets @ across) <= band / 2] @ along
    sharp = _density(near, distance, diameter_px) * result.intensity / band / covered
    # Averaging over the band leaves this much of the noise, and a lesser bump is not a peak.
    noise = math.sqrt(float(np.median(result.noise.variance(result.background))) / band)
    # A sum of few sources is grainy. Its variance is its height times this.
    grain = 1.2 / diameter_px * result.intensity / band
    return LineProfile(
        distance * scale,
        Trace(original, _peaks(distance * scale, original, lambda _: 4 * noise)),
        Trace(
            sharp, _peaks(distance * scale, sharp, lambda foot: _GRAIN * math.sqrt(grain * foot))
        ),
        "px" if pixel_size_nm is None else "nm",
        band * scale,
        diameter_px * scale,
    )


def _steps(
    result: Result, start: Sequence[float] | Floats, end: Sequence[float] | Floats
) -> tuple[Floats, Floats, Floats]:
    """The line's start, its direction, and even steps along the part that is near the region."""
    first, last = (np.asarray(point, dtype=float) for point in (start, end))
    if result.psf.ndim != 2 or first.shape != (2,) or last.shape != (2,):
        raise SupposeError(
            f"start is {checks.shown(start)} and end is {checks.shown(end)}. A line profile needs "
            "the result of an image, and two points as (row, column)."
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
    """The image less its background, by cubic interpolation of only the pixels near the points."""
    indices = points.reshape(-1, 2) - result.region.start
    low = np.clip(np.floor(indices.min(axis=0)).astype(int) - 4, 0, None)
    window = tuple(map(slice, low, np.ceil(indices.max(axis=0)).astype(int) + 5))
    image = result.image[window]
    # A saturated pixel is shown as it was taken; only one with no value is filled in.
    filled = image if np.isfinite(image).all() else _filled(image)
    above = filled - result.background[window]
    values = ndimage.map_coordinates(above, (indices - low).T, output=float, mode="nearest")
    return np.asarray(values.reshape(points.shape[:-1]))


def _filled(image: Floats) -> Floats:
    nearest = ndimage.distance_transform_edt(
        ~np.isfinite(image), return_distances=False, return_indices=True
    )
    return np.asarray(image[tuple(nearest)])


def _density(places: Floats, distance: Floats, diameter: float) -> Floats:
    """Sources per pixel of length, each spread as a solid sphere projected on the line."""
    step = distance[1] - distance[0]
    reach = int(diameter / 2 / step)
    edges = distance[0] + step * (np.arange(-reach, len(distance) + reach + 1) - 0.5)
    sphere = np.maximum(1 - (np.arange(-reach, reach + 1) * step * 2 / diameter) ** 2, 0)
    counts = np.histogram(places, edges)[0]
    return np.asarray(np.convolve(counts, sphere / sphere.sum(), mode="valid") / step)


def _peaks(distance: Floats, values: Floats, least: Callable[[float], float]) -> tuple[Peak, ...]:
    """`least` says how far a peak must rise above a foot of a given height."""
    known = np.isfinite(values)
    # Bridging the gaps, not zeroing them, makes no peak of a filament cut by the region's edge.
    curve = np.interp(distance, distance[known], values[known])
    if curve.max() <= 0:
        return ()
    lowest = _LEAST_PROMINENCE * curve.max()
    maxima, about = signal.find_peaks(curve, height=lowest, prominence=lowest)
    rises = zip(maxima, about["prominences"], strict=True)
    tops = [top for top, rise in rises if rise >= least(max(curve[top] - rise, 0))]
    bounds = [0, *tops, len(curve) - 1]
    peaks = []
    for before, top, after in zip(bounds, tops, bounds[2:], strict=False):
        sides = [_half_width(values[before : top + 1][::-1]), _half_width(values[top : after + 1])]
        found = [side * (distance[1] - distance[0]) for side in sides if side is not None]
        fwhm = 2 * float(np.mean(found)) if found else None
        peaks.append(Peak(float(distance[top]), float(curve[top]), fwhm))
    return tuple(peaks)


def _half_width(flank: Floats) -> float | None:
    """How many steps from its first value a flank falls to half of it."""
    half = flank[0] / 2
    below = np.flatnonzero(~(flank > half))
    if not below.size or np.isnan(flank[below[0]]):
        return None
    step = below[0]
    return float(step - (half - flank[step]) / (flank[step - 1] - flank[step]))
