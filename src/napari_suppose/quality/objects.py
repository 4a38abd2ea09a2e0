"""The spots and bodies in a result: where each is, how bright, how large, and how near the next."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from itertools import compress
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy import spatial

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.quality.bodies import Body, measure_bodies
from napari_suppose.quality.peaks import SIGNIFICANT, MergeTree, contrast, glare, noise_excess
from napari_suppose.quality.photometry import SpotFitter, Spots
from napari_suppose.quality.points import find_points, peaked
from napari_suppose.quality.profile import AS_A_POINT
from napari_suppose.quality.scene import Scene
from napari_suppose.render import Picture, finest_width, smoothing_width
from napari_suppose.render.cloud import voxel_of
from napari_suppose.render.sharpness import Light

_LEAST_DIP = 0.15  # of a peak's height above the haze: a shallower dip does not divide a body
_POINT_REACH = 0.8  # in FWHM: of a point's label
_DISTINCT = 7.0  # in standard deviations: more than the highest lump of noise on a body
_SAME_PEAK = 0.9  # in FWHM: a point this near to a peak of the pixels accounts for that peak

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
    """The objects of one result, a row for each and the brightest first. Lengths are in `unit`."""

    positions: Floats
    """(n, ndim): the centres of their light, as array indices of the whole image."""
    brightness: Floats
    """The total light of each above its surroundings, in the image's counts.

    In a volume it is what the object would give one plane, if all of it were in focus there.
    """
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
    focal_shift: float = 1.0
    """The stage's travel per unit of true depth. Lengths along z have been divided by it."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def places(self) -> Floats:
        """The positions as x, y and z in `unit`, from the image's corner, as Fiji gives them."""
        return np.asarray((self.positions + 0.5) * self.voxel)[:, ::-1]

    @property
    def columns(self) -> list[str]:
        """The names of the columns of `rows`."""
        ndim = len(self.voxel)
        places = [f"{axis}_{self.unit}" for axis in "xyz"[:ndim]]
        sizes = [
            column
            for size in ("size", "size_z")[: self.sizes.shape[1]]
            for column in (f"{size}_{self.unit}", f"{size}_is_upper_limit")
        ]
        shifted = ["focal_shift"] if self.focal_shift != 1 else []
        return ["object", *places, "brightness", *sizes, f"nearest_{self.unit}", *shifted]

    def rows(self) -> list[dict[str, Cell]]:
        """Return a table, as `csv.DictWriter` or `pandas.DataFrame` takes it."""
        columns, rows = self.columns, []
        for i, place in enumerate(self.places.tolist()):
            sizes = zip(self.sizes[i].tolist(), self.unresolved[i].tolist(), strict=True)
            nearest = None if np.isnan(self.nearest[i]) else float(self.nearest[i])
            cells = [i + 1, *place, float(self.brightness[i]), *sum(sizes, ()), nearest]
            rows.append(dict(zip(columns, [*cells, self.focal_shift], strict=False)))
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
    """Find and measure the spots and bodies whose centres lie in a result's region.

    The sharp picture proposes and outlines them, but each must be borne out by the pixels: as a
    peak that stands out from the noise, or as a point that the PSF fits. Light is summed above the
    level of the surroundings, so a spot on a cell's body counts without the body. A filament or a
    strongly textured body comes out as its brighter stretches.

    Parameters
    ----------
    result : Result
        The fit of a plane or a volume, by either method.
    pixel_size_nm : float, optional
        Without it, lengths are in pixels.
    z_step_nm : float, optional
        The distance between a volume's planes. The default is the PSF's.

    Returns
    -------
    Objects

    Examples
    --------
    >>> objects = find_objects(result, pixel_size_nm=65)
    >>> len(objects), objects.rows()[0]
    """
    if result.psf.ndim == 1:
        raise SupposeError("The result is of a spectrum. Use line_table to list its lines.")
    unit, voxel = voxel_of(result.psf, pixel_size_nm, z_step_nm)
    scene = Scene.of(result)
    return _table(scene, *_search(scene), unit, voxel)


def _search(scene: Scene) -> tuple[Spots, list[Body]]:
    """Return the points and the bodies of a scene, its margin included."""
    tree = MergeTree.of(scene.smooth)
    fitter = SpotFitter(scene, noise_excess(scene, tree))
    at, peaks = tuple(tree.places.T), tree.places.astype(float)
    least = SIGNIFICANT * fitter.excess * scene.smooth_noise[at]
    clear = tree.prominence >= least
    rings = glare(scene, peaks[clear], contrast(scene, peaks[clear]))
    clear[clear] = tree.prominence[clear] >= rings
    points = find_points(fitter, peaks[clear], tree.merged(clear)[0])

    rise = tree.heights - scene.haze[at]
    kept = clear & (rise >= least / 2) & (tree.prominence >= _LEAST_DIP * rise)
    # A body is only the background of a distinct spot at its top, but not of a faint lump there.
    distinct = (points.snr > _DISTINCT) | (points.height > 2 * points.pedestal)
    chosen = kept.copy()
    chosen[kept] = scene.distances(peaks[kept], points.places[distinct]) > _SAME_PEAK
    # The top of a ramp is a peak too, but it does not rise above the plane around it.
    lowest = np.maximum(0.8 * least, tree.prominence / 3)
    bodies = [b for b in measure_bodies(scene, tree, kept, chosen) if b.height >= lowest[b.peak]]
    centres = np.reshape([body.place for body in bodies], (-1, scene.smooth.ndim))
    points = points[distinct | (scene.distances(points.places, centres) > _SAME_PEAK)]

    # Refitted among all the objects, a small body may prove to be a point too faint to pass above.
    count = len(points.places)
    spots = fitter.fit(np.vstack([points.places, centres]))
    tall = spots.height[count:] > np.array([body.height for body in bodies]) / 2
    pointlike = (spots.fits & spots.narrow)[count:] & tall & peaked(fitter, spots.places[count:])
    are_points = np.r_[np.ones(count, bool), pointlike] & (spots.light > 0)
    return spots[are_points], list(compress(bodies, ~pointlike))


def _table(
    scene: Scene, points: Spots, bodies: list[Body], unit: str, voxel: tuple[float, ...]
) -> Objects:
    """Number, label and size the objects whose centres lie in the region."""
    result, window = scene.result, scene.result.window
    places = np.vstack([points.places, *(body.place for body in bodies)])
    light = np.r_[points.light, [body.light for body in bodies]] * result.psf.focus_share
    positions = np.clip(scene.in_pixels(places), window.start, np.subtract(window.stop, 1))
    order = np.argsort(-light, kind="stable")
    order = order[result.region.holds(positions[order])]
    numbers = np.zeros(len(places), np.int32)
    numbers[order] = np.arange(1, len(order) + 1)

    labels, shadows, bins = _labelled(scene, points, bodies, numbers)
    sides = np.multiply(scene.picture.sides, voxel)
    # An ellipsoid fills two thirds of the cylinder around it.
    across, along = np.sqrt(4 * shadows / math.pi) * sides[-1], 1.5 * bins / shadows * sides[0]
    sizes = np.c_[across, along][order, : len(voxel) - 1]
    heights = np.r_[points.height, [body.height for body in bodies]]
    limits = _size_limits(scene, places[order], heights[order]) * voxel
    limits = np.c_[limits[:, -2:].mean(axis=1), limits[:, :-2]]
    as_a_point = np.r_[~points.widened, np.zeros(len(bodies), bool)][order, None]
    return Objects(
        positions[order],
        light[order],
        np.maximum(sizes, limits),
        (sizes < limits) | as_a_point,
        _nearest(positions[order] * voxel),
        scene.cropped(labels),
        unit,
        voxel,
        result.psf.focal_shift,
    )


def _labelled(
    scene: Scene, points: Spots, bodies: list[Body], numbers: Ints
) -> tuple[Ints, Floats, Floats]:
    """Return the labels, and how many bins each object covers as seen from above and in all."""
    count = len(points.places)
    labels, areas = np.zeros(scene.picture.data.shape, np.int32), np.ones((len(numbers), 2))
    for row, body in enumerate(bodies, count):
        labels[body.box][body.core] = numbers[row]
        shadow = body.core.any(axis=0) if body.core.ndim == 3 else body.core
        areas[row] = np.count_nonzero(shadow), np.count_nonzero(body.core)
    areas[:count] = _label_points(scene, points.places, numbers[:count], labels)
    return labels, areas[:, 0], areas[:, 1]


def _label_points(scene: Scene, places: Floats, numbers: Ints, labels: Ints) -> Floats:
    """Label the bins around each point that are above half its maximum and nearest to it.

    Returns for each point how many bins that covers, as seen from above and in all.
    """
    index, offsets = scene.bins_around(places, _POINT_REACH)
    values, away = scene.picture.data[index], np.linalg.norm(offsets, axis=-1)
    centre = away == away.min(axis=1, keepdims=True)
    tops = np.where(centre | (away < _POINT_REACH / 2), values, -np.inf).max(axis=1)
    rows, columns = np.nonzero(centre | (values > (tops + values.min(axis=1))[:, None] / 2))
    flat = np.ravel_multi_index(index, labels.shape)[rows, columns]
    by_distance = np.argsort(away[rows, columns], kind="stable")
    nearest = by_distance[np.unique(flat[by_distance], return_index=True)[1]]
    rows, flat, plane = rows[nearest], flat[nearest], math.prod(labels.shape[-2:])
    labels.flat[flat] = numbers[rows]
    shadows = np.unique(rows * plane + flat % plane) // plane
    counts = [np.bincount(each, minlength=len(places)) for each in (shadows, rows)]
    return np.asarray(np.maximum(np.transpose(counts), 1.0))


def _size_limits(scene: Scene, places: Floats, heights: Floats) -> Floats:
    """Return per object and axis the width in pixels under which it cannot be told from a point."""
    result, around = scene.result, scene.smooth[scene.index(places)] - heights
    limits = [
        finest_width(result, Light(height, level), result.psf.at(position))
        for height, level, position in zip(heights, around, scene.in_pixels(places), strict=True)
    ]
    drawn = AS_A_POINT * smoothing_width(result)
    return np.asarray(np.maximum(np.reshape(limits, places.shape), drawn))
