"""The search of a result's picture for what stands out, and the outline and light of each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import ndimage
from skimage import measure

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.fit.result import Result
from napari_suppose.quality.basins import Basins, Watershed
from napari_suppose.quality.photometry import LEAST_LIGHT, weigh_spots
from napari_suppose.render import Picture, picture
from napari_suppose.render.sharpness import central_psf, smoothing_width

# These were tuned on simulated puncta, blobs and discs, alone and over a body.
_LEAST_RISE = 1.3  # as the height of so many deviations of light, over half the PSF's width
_LEAST_DIP = 0.3  # of the contrast: the fit's overshoot along a sharp edge stays under it
_AROUND = 2.0  # in FWHM: a peak's contrast is its height over the lowest place within this reach
_DARK = 0.1  # of the least rise
_GRAIN = 2.0  # times the height of one source: a lesser rise may be the cloud's own grain
_PAIR_GAPS = (0.7, 1.8)  # in FWHM: closer points cannot be parted, and further ones show a dip
_LEAST_GAIN = 8.0  # in χ²: what free places and lights gain on a true rod, by chance
_MARGIN = 0.8  # in FWHM: light is summed at least this far beyond an object's bright core
_MARGIN_IN_RADII = 2.25


@dataclass(frozen=True, eq=False)
class Body:
    """In the image's coordinates and counts."""

    centre: Floats
    light: float
    core: Mask
    """What is above half its maximum, within `box`."""
    box: tuple[slice, ...]


def find_bodies(result: Result, sides: tuple[float, ...]) -> tuple[Picture, list[Body]]:
    """The picture in bins of these sides, above its darkest level; and what stands out in it."""
    # With its haze: without, the edge of a wide body is left as a string of lumps.
    drawn, haze = picture(result, sides), result.background[result.used]
    darkest = np.float32(haze.min() if haze.size else 0)
    drawn = replace(drawn, data=np.maximum(drawn.data - darkest, 0))
    psf = central_psf(result)
    fwhm, spot_norm = np.array(psf.fwhm), float(np.linalg.norm(psf.kernel))
    rise_per_noise = _LEAST_RISE / spot_norm / np.prod(fwhm / 2)
    shed = Watershed(drawn.data, _DARK * rise_per_noise * math.sqrt(result.noise.floor))
    places = shed.peaks * drawn.sides + drawn.origin
    image, background = under(result, places)
    noise = np.sqrt(result.noise.variance(image))
    around = 2 * np.ceil(_AROUND * fwhm / drawn.sides).astype(int) + 1
    floors = ndimage.minimum_filter(drawn.data, around)[tuple(shed.peaks.T)]

    # The image vouches for a point, however shallow its dip. Any other peak needs a deep one.
    grain = _GRAIN * result.intensity / smoothing_width(result).prod()
    candidates = shed.standing_out(grain).peaks
    fits, points = np.zeros((2, len(places)), bool)
    for i, spot in zip(candidates, weigh_spots(result, places[candidates]), strict=True):
        fits[i], points[i] = spot.fits, spot.is_point
    deep = np.maximum(rise_per_noise * noise, _LEAST_DIP * (shed.heights - floors))
    least_rise = np.maximum(grain, np.where(points, 0, deep))
    above_haze = shed.heights + darkest - background >= rise_per_noise * noise

    def measured(basins: Basins) -> Iterator[tuple[int, Body | None]]:
        """Each basin's peak, and its body if that has light enough."""
        bases = np.maximum(basins.saddles, (floors * fits)[basins.peaks])
        parts = zip(basins.peaks, ndimage.find_objects(basins.labels), bases, strict=True)
        for label, (i, box, base) in enumerate(parts, start=1):
            body = _measure(drawn, basins.labels, label, box, shed.peaks[i], base, fwhm)
            # So many pixels' noise is in the best estimate of a Gaussian blob's light.
            pixels = spot_norm**-2 + 2 / math.log(2) * body.core.sum() * math.prod(drawn.sides)
            least = LEAST_LIGHT * noise[i] * math.sqrt(pixels) if above_haze[i] else math.inf
            yield i, body if body.light > (0 if fits[i] else least) else None

    bodies = dict(measured(shed.standing_out(least_rise)))
    # A peak that turns out to be nothing must not break up the body that it lies on.
    if faint := [i for i, body in bodies.items() if body is None]:
        least_rise[faint] = shed.heights[faint]
        bodies = dict(measured(shed.standing_out(least_rise)))
    return drawn, _pairs_parted(result, drawn, list(filter(None, bodies.values())))


def _measure(
    drawn: Picture,
    labels: Ints,
    label: int,
    basin: tuple[slice, ...],
    peak: Ints,
    base: float,
    fwhm: Floats,
) -> Body:
    """Aperture photometry, with an aperture that follows the object's shape within its basin."""
    top, step = float(drawn.data[tuple(peak)]), np.divide(drawn.sides, fwhm)
    ndim = len(step)
    bright = _joined(
        (labels[basin] == label) & (drawn.data[basin] >= (top + base) / 2), basin, peak
    )
    where = np.argwhere(bright) + [part.start for part in basin]
    radius = math.sqrt(ndim + 2) * float((where * step).std(axis=0).min())
    margin = max(_MARGIN, _MARGIN_IN_RADII * radius)
    reach = np.ceil(margin / step).astype(int)
    low = np.maximum(where.min(axis=0) - reach, 0)
    box = tuple(map(slice, low, where.max(axis=0) + reach + 1))
    values, owners = drawn.data[box], labels[box]
    outside = np.ones(values.shape, bool)
    outside[tuple((where - low).T)] = False
    distance = ndimage.distance_transform_edt(outside, step)
    aperture = (distance <= margin) & ((owners == label) | (owners == 0))
    rim = (distance <= margin) & (distance > margin - step.max())
    above = np.where(aperture, values - _slope(values, rim), 0)
    core = _joined(above >= above[tuple(peak - low)] / 2, box, peak)
    weights = np.maximum(above - above.max() / 4, 0)
    centre = np.add(ndimage.center_of_mass(weights) if weights.any() else peak - low, low)
    light = float(above.sum(dtype=float)) * math.prod(drawn.sides)
    return Body(centre * drawn.sides + drawn.origin, light, core, box)


def _slope(values: Floats, rim: Mask) -> Floats | float:
    """A plane through the rim, without the stretches of it that neighbours raise."""
    if not rim.any():
        return 0.0
    design, levels = np.column_stack([np.ones(rim.sum()), np.argwhere(rim)]), values[rim]
    off = levels - np.median(levels)
    for _ in range(3):
        kept = np.abs(off) <= 2 * np.median(np.abs(off))
        plane = np.linalg.lstsq(design[kept], levels[kept], None)[0]
        off = levels - design @ plane
    return np.asarray(
        plane[0] + sum(map(np.multiply, plane[1:], np.indices(rim.shape, sparse=True)))
    )


def _joined(mask: Mask, box: tuple[slice, ...], peak: Ints) -> Mask:
    """The part of a mask over a box that is connected to a peak."""
    parts = measure.label(mask)
    return np.asarray(mask & (parts == parts[tuple(peak - [part.start for part in box])]))


def _pairs_parted(result: Result, drawn: Picture, bodies: list[Body]) -> list[Body]:
    """Dim points a FWHM apart may be drawn as a rod. They are two if that fits better."""
    fwhm = np.array(central_psf(result).fwhm)
    halves = {body: pair for body in bodies if (pair := _halves(body, drawn, fwhm))}
    if not halves:
        return bodies
    whole = [body for body in bodies if body not in halves]
    places = np.array([part.centre for part in chain(*halves.values(), whole)])
    spots = iter(weigh_spots(result, places, 2 * len(halves)))
    for (body, pair), one, other in zip(halves.items(), spots, spots, strict=True):
        parted = one.is_point and other.is_point and one.gain + other.gain > 2 * _LEAST_GAIN
        whole += pair if parted else [body]
    return whole


def _halves(body: Body, drawn: Picture, fwhm: Floats) -> list[Body]:
    """The two points that a core would be, from its spread; none unless it is a short rod."""
    bins = np.argwhere(body.core) + [part.start for part in body.box]
    if len(bins) < 2:
        return []
    places = (bins * drawn.sides + drawn.origin) / fwhm
    middle = places.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(places.T))
    gap = 2 * math.sqrt(max(variances[-1] - variances[0], 0))
    if not _PAIR_GAPS[0] <= gap <= _PAIR_GAPS[1]:
        return []
    ahead = body.core.copy()
    ahead[body.core] = (places - middle) @ axes[:, -1] > 0
    return [
        Body((middle + side * gap / 2 * axes[:, -1]) * fwhm, body.light / 2, core, body.box)
        for side, core in ((1, ahead), (-1, body.core & ~ahead))
    ]


def under(result: Result, positions: Floats) -> tuple[Floats, Floats]:
    """The image and the background at these places; the background where the image has no value."""
    pixels = np.floor(positions + 0.5).astype(np.intp) - result.region.start
    at = tuple(np.clip(pixels, 0, np.subtract(result.region.shape, 1)).T)
    image, background = result.image[at].astype(float), result.background[at]
    return np.where(np.isfinite(image), image, background), background
