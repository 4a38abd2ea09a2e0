"""The spots and bodies in a result: where each is, how bright, how large, and how near the next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy import spatial

from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.quality.bodies import Body, find_bodies, under
from napari_suppose.quality.photometry import weigh_spots
from napari_suppose.render import BIN_PX, Picture, finest_width
from napari_suppose.render.cloud import voxel_of
from napari_suppose.render.sharpness import Light, central_psf, typical_light

MAX_OBJECT_BINS = 2**25
"""The largest picture that is searched; it takes about a gigabyte."""
_BINS_PER_FWHM = 6
_FEWEST_BINS_PER_FWHM = 3

Cell: TypeAlias = int | float | bool | None


@dataclass(frozen=True)
class ObjectFilter:
    """Limits on the objects that are counted. None sets no limit, and both ends are included.

    Attributes
    ----------
    min_size, max_size : float or None
        The diameter across, as the table gives it, in the objects' own `unit`.
    min_brightness, max_brightness : float or None
        The total light, in the image's counts.

    Examples
    --------
    >>> puncta = objects.filtered(ObjectFilter(max_size=400, min_brightness=2000))
    """

    min_size: float | None = None
    max_size: float | None = None
    min_brightness: float | None = None
    max_brightness: float | None = None

    def __post_init__(self) -> None:
        for name, limit in asdict(self).items():
            if limit is not None and not (isinstance(limit, Real) and float(limit) >= 0):
                raise SupposeError(f"{name} is {limit!r}. Give a number of 0 or more, or none.")
        for measure in ("size", "brightness"):
            low, high = getattr(self, f"min_{measure}"), getattr(self, f"max_{measure}")
            if low is not None and high is not None and low > high:
                raise SupposeError(
                    f"The smallest {measure}, {low:g}, is above the largest, {high:g}, "
                    "so no object could pass. Swap them, or leave one out."
                )

    def passes(self, objects: Objects) -> Mask:
        """Return which of the objects lie within the limits."""
        sizes, light = objects.sizes[:, 0], objects.brightness
        return _between(sizes, self.min_size, self.max_size) & _between(
            light, self.min_brightness, self.max_brightness
        )


def _between(values: Floats, low: float | None, high: float | None) -> Mask:
    return (values >= (low or -math.inf)) & (values <= (math.inf if high is None else high))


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

    def filtered(self, filter: ObjectFilter) -> Objects:
        """Return the objects that pass a filter, numbered from 1 again.

        The labels follow, and `nearest` is the distance to the nearest object that is kept.
        """
        kept = filter.passes(self)
        if kept.all():
            return self
        numbers = np.append(0, np.cumsum(kept) * kept).astype(self.labels.data.dtype)
        return replace(
            self,
            positions=self.positions[kept],
            brightness=self.brightness[kept],
            sizes=self.sizes[kept],
            unresolved=self.unresolved[kept],
            nearest=_nearest(self.positions[kept] * self.voxel),
            labels=replace(self.labels, data=numbers[self.labels.data]),
        )


def _nearest(places: Floats) -> Floats:
    if len(places) < 2:
        return np.full(len(places), np.nan)
    return np.asarray(spatial.KDTree(places).query(places, k=2)[0][:, 1])


def find_objects(
    result: Result, pixel_size_nm: float | None = None, z_step_nm: float | None = None
) -> Objects:
    """Find and measure what stands out from the noise in a result's `picture`.

    An object is a peak that a deep dip parts from every higher one, or one that the image shows to
    be a point. Its light is summed above the level of its surroundings, so a spot on a cell's body
    counts without the body. A filament or a textured body comes out as its brighter stretches.

    Args:
        result: Of a plane or a volume.
        pixel_size_nm: Without it, lengths are in pixels.
        z_step_nm: The distance between a volume's planes. None is the PSF's.
    """
    if result.psf.ndim == 1:
        raise SupposeError("The result is of a spectrum. Use line_table to list its lines.")
    unit, voxel = voxel_of(result.psf, pixel_size_nm, z_step_nm)
    drawn, bodies = find_bodies(result, _bin_sides(result))
    return _table(result, bodies, drawn, unit, voxel)


def _finest_widths(result: Result, bodies: list[Body], positions: Floats) -> Iterator[Floats]:
    """A faint object's size is less sure than the typical one's."""
    typical, spot_peak = typical_light(result), central_psf(result).kernel.max()
    for body, image, background in zip(bodies, *under(result, positions), strict=True):
        peak = max(min(body.light * spot_peak, image - background), 0)
        lights, here = (typical, Light(peak, image - peak)), result.psf.at(body.centre)
        yield np.maximum(*(finest_width(result, light, here) for light in lights))


def _table(
    result: Result, bodies: list[Body], drawn: Picture, unit: str, voxel: tuple[float, ...]
) -> Objects:
    ndim, count = len(voxel), len(bodies)
    labels = np.zeros(drawn.data.shape, np.int32)
    sides = np.multiply(drawn.sides, voxel)
    sizes, least = np.empty((2, count, ndim - 1))
    positions = np.reshape([body.centre for body in bodies], (count, ndim))
    limits = _finest_widths(result, bodies, positions)
    for i, (body, limit) in enumerate(zip(bodies, limits, strict=True)):
        shadow = np.count_nonzero(body.core.any(axis=0) if ndim == 3 else body.core)
        sizes[i, 0] = math.sqrt(4 * shadow / math.pi) * sides[-1]
        least[i, 0] = limit[-2:].mean() * voxel[-1]
        if ndim == 3:
            # An ellipsoid fills two thirds of the cylinder around it.
            sizes[i, 1] = 1.5 * np.count_nonzero(body.core) / shadow * sides[0]
            least[i, 1] = limit[0] * voxel[0]
    light = np.array([body.light for body in bodies])
    # In the picture, a dim spot trades light with the body or the haze under it.
    for i, spot in enumerate(weigh_spots(result, positions)):
        if spot.is_point:
            least[i] = np.maximum(least[i], np.nextafter(sizes[i], np.inf))
        if spot.fits and sizes[i, 0] < least[i, 0]:
            light[i] = spot.light
    order = np.argsort(-light, kind="stable")
    for label, i in enumerate(order, start=1):
        labels[bodies[i].box][bodies[i].core] = label
    positions, light, sizes, least = positions[order], light[order], sizes[order], least[order]
    return Objects(
        positions,
        light,
        np.maximum(sizes, least),
        sizes < least,
        _nearest(positions * voxel),
        replace(drawn, data=labels),
        unit,
        voxel,
    )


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
