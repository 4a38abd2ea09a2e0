"""The spots and bodies in a result: where each is, how bright, how large, and how near the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import ndimage, spatial
from skimage import measure

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.quality.basins import divide
from napari_suppose.quality.photometry import light_of_points
from napari_suppose.render import BIN_PX, Picture, finest_width, picture
from napari_suppose.render.cloud import voxel_of
from napari_suppose.render.sharpness import Light, central_psf, typical_light

MAX_OBJECT_BINS = 2**25
"""The largest picture that is searched; it takes about a gigabyte."""
_BINS_PER_FWHM = 6
_FEWEST_BINS_PER_FWHM = 3
# These two are in standard deviations of a spot's light, and were tuned on simulated puncta.
_LEAST_LIGHT = 5.0
_LEAST_RISE = 1.3  # as the height of that much light, spread over half the PSF's width
_LEAST_DIP = 0.1  # of the peak's height
_DARK = 0.1  # of the least rise
_MARGIN = 0.8  # in FWHM: light is summed at least this far beyond an object's bright core
_MARGIN_IN_RADII = 2.25

Cell: TypeAlias = int | float | bool | None


@dataclass(frozen=True, eq=False)
class Objects:
    """A row for each object, the brightest first. Lengths are in `unit`."""

    positions: Floats
    """(n, ndim): the centres of their light, as array indices of the whole image."""
    brightness: Floats
    """The total light of each above its surroundings, in the image's counts."""
    sizes: Floats
    """(n, 1): the diameter at half maximum; in a volume (n, 2), with the extent along z."""
    unresolved: Mask
    """Where the data cannot tell a size from a point's. That size is then an upper limit."""
    nearest: Floats
    """The distance to the nearest other object; NaN for one that is alone."""
    labels: Picture
    """Object i is i + 1 where it is above half its maximum, and the rest is 0."""
    unit: str
    """Either "nm", or "px" if the size of a voxel is not known."""
    voxel: tuple[float, ...]
    """A voxel's size along each axis, in `unit`."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def places(self) -> Floats:
        """The positions as x, y and z in `unit`, from the image's corner, as Fiji gives them."""
        return np.asarray((self.positions + 0.5) * self.voxel)[:, ::-1]

    @property
    def columns(self) -> list[str]:
        """The keys of `rows`."""
        ndim = len(self.voxel)
        places = [f"{axis}_{self.unit}" for axis in "xyz"[:ndim]]
        sizes = [
            column
            for size in ("size", "size_z")[: self.sizes.shape[1]]
            for column in (f"{size}_{self.unit}", f"{size}_is_upper_limit")
        ]
        return ["object", *places, "brightness", *sizes, f"nearest_{self.unit}"]

    def rows(self) -> list[dict[str, Cell]]:
        """A table, as `csv.DictWriter` or `pandas.DataFrame` takes it."""
        columns, rows = self.columns, []
        for i, place in enumerate(self.places.tolist()):
            sizes = zip(self.sizes[i].tolist(), self.unresolved[i].tolist(), strict=True)
            nearest = None if np.isnan(self.nearest[i]) else float(self.nearest[i])
            cells = [i + 1, *place, float(self.brightness[i]), *sum(sizes, ()), nearest]
            rows.append(dict(zip(columns, cells, strict=True)))
        return rows


def find_objects(
    result: Result, pixel_size_nm: float | None = None, z_step_nm: float | None = None
) -> Objects:
    """Find and measure what stands out from the noise in a result's `picture`.

    An object is a peak that a dip parts from every higher one. Its light is summed above the level
    of its surroundings, so a spot on a cell's body counts without the body. A filament or a
    textured body comes out as its brighter stretches.

    Args:
        result: Of a plane or a volume.
        pixel_size_nm: Without it, lengths are in pixels.
        z_step_nm: The distance between a volume's planes. None is the PSF's.
    """
    if result.psf.ndim == 1:
        raise SupposeError("The result is of a spectrum. Use line_table to list its lines.")
    unit, voxel = voxel_of(result.psf, pixel_size_nm, z_step_nm)
    drawn = picture(result, _bin_sides(result), haze=False)
    psf = central_psf(result)
    fwhm, sides = np.array(psf.fwhm), np.array(drawn.sides)
    spot_norm, spot_peak = float(np.linalg.norm(psf.kernel)), float(psf.kernel.max())
    rise = _LEAST_RISE / spot_norm / np.prod(fwhm / 2)

    def least_rise(peaks: Ints, heights: Floats) -> Floats:
        noise = np.sqrt(result.noise.variance(_under(result, peaks * sides + drawn.origin)[0]))
        return np.asarray(np.maximum(rise * noise, _LEAST_DIP * heights))

    dark = _DARK * rise * math.sqrt(result.noise.floor)
    basins = divide(drawn.data, dark, least_rise)
    image, background = _under(result, basins.peaks * sides + drawn.origin)
    least_light = _LEAST_LIGHT * np.sqrt(result.noise.variance(image)) / spot_norm
    found, limits, typical = [], [], typical_light(result)
    for i, box in enumerate(ndimage.find_objects(basins.labels)):
        body = _measure(drawn, basins.labels, i + 1, box, basins.peaks[i], basins.saddles[i], fwhm)
        if body.light >= least_light[i]:
            # A faint object's size is less sure than the typical one's.
            peak = min(body.light * spot_peak, max(image[i] - background[i], 0))
            lights, here = (typical, Light(peak, image[i] - peak)), result.psf.at(body.centre)
            found.append(body)
            limits.append(np.maximum(*(finest_width(result, light, here) for light in lights)))
    return _table(result, found, limits, drawn, unit, voxel)


@dataclass(frozen=True, eq=False)
class _Body:
    """In the image's coordinates and counts."""

    centre: Floats
    light: float
    core: Mask
    """What is above half its maximum, within `box`."""
    box: tuple[slice, ...]


def _measure(
    drawn: Picture,
    labels: Ints,
    label: int,
    basin: tuple[slice, ...],
    peak: Ints,
    saddle: float,
    fwhm: Floats,
) -> _Body:
    """Aperture photometry, with an aperture that follows the object's shape within its basin."""
    top, step = float(drawn.data[tuple(peak)]), np.divide(drawn.sides, fwhm)
    ndim = len(step)
    bright = _joined(
        (labels[basin] == label) & (drawn.data[basin] >= (top + saddle) / 2), basin, peak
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
    rim = values[aperture & (distance > margin - step.max())]
    above = np.where(aperture, values - (np.median(rim) if rim.size else 0.0), 0)
    core = _joined(above >= above[tuple(peak - low)] / 2, box, peak)
    weights = np.maximum(above - above.max() / 4, 0)
    centre = np.add(ndimage.center_of_mass(weights) if weights.any() else peak - low, low)
    light = float(above.sum(dtype=float)) * math.prod(drawn.sides)
    return _Body(centre * drawn.sides + drawn.origin, light, core, box)


def _joined(mask: Mask, box: tuple[slice, ...], peak: Ints) -> Mask:
    """The part of a mask over a box that is connected to a peak."""
    parts = measure.label(mask)
    return np.asarray(mask & (parts == parts[tuple(peak - [part.start for part in box])]))


def _table(
    result: Result,
    bodies: list[_Body],
    limits: list[Floats],
    drawn: Picture,
    unit: str,
    voxel: tuple[float, ...],
) -> Objects:
    ndim, count = len(voxel), len(bodies)
    labels = np.zeros(drawn.data.shape, np.int32)
    sides = np.multiply(drawn.sides, voxel)
    sizes, least = np.empty((2, count, ndim - 1))
    for i, (body, limit) in enumerate(zip(bodies, limits, strict=True)):
        shadow = np.count_nonzero(body.core.any(axis=0) if ndim == 3 else body.core)
        sizes[i, 0] = math.sqrt(4 * shadow / math.pi) * sides[-1]
        least[i, 0] = limit[-2:].mean() * voxel[-1]
        if ndim == 3:
            # An ellipsoid fills two thirds of the cylinder around it.
            sizes[i, 1] = 1.5 * np.count_nonzero(body.core) / shadow * sides[0]
            least[i, 1] = limit[0] * voxel[0]
    positions = np.reshape([body.centre for body in bodies], (count, ndim))
    light = np.array([body.light for body in bodies])
    # In the picture, a dim spot trades light with the body or the haze under it.
    if (points := (sizes < least)[:, 0]).any():
        light = light_of_points(result, positions, light, points)
    order = np.argsort(-light, kind="stable")
    for label, i in enumerate(order, start=1):
        labels[bodies[i].box][bodies[i].core] = label
    positions, light, sizes, least = positions[order], light[order], sizes[order], least[order]
    nearest = np.full(count, np.nan)
    if count > 1:
        places = positions * voxel
        nearest = spatial.KDTree(places).query(places, k=2)[0][:, 1]
    return Objects(
        positions,
        light,
        np.maximum(sizes, least),
        sizes < least,
        nearest,
        replace(drawn, data=labels),
        unit,
        voxel,
    )


def _under(result: Result, positions: Floats) -> tuple[Floats, Floats]:
    """The image and the background at these places; the background where the image has no value."""
    pixels = np.floor(positions + 0.5).astype(np.intp) - result.region.start
    at = tuple(np.clip(pixels, 0, np.subtract(result.region.shape, 1)).T)
    image, background = result.image[at].astype(float), result.background[at]
    return np.where(np.isfinite(image), image, background), background


def _bin_sides(result: Result) -> tuple[float, ...]:
    """Halves, or a power of two of whole pixels: fine enough for a size, and no finer."""
    fwhm, shape = result.psf.fwhm, result.region.shape
    widths = [*fwhm[:-2], *[min(fwhm[-2:])] * 2]
    for per_fwhm, finest in ((_BINS_PER_FWHM, BIN_PX), (_FEWEST_BINS_PER_FWHM, 1.0)):
        sides = [max(finest, 2.0 ** math.floor(math.log2(width / per_fwhm))) for width in widths]
        if math.prod(shape) / math.prod(sides) <= MAX_OBJECT_BINS:
            return tuple(sides)
    raise SupposeError(
        f"The region has {math.prod(shape):,} pixels, too many to find objects in at once. "
        f"Fit regions of at most {MAX_OBJECT_BINS:,}."
    )
