"""Colocalisation of two channels in one region: of their objects, and of their pictures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial
from skimage import measure

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.quality.colour_shift import ColourShift
from napari_suppose.quality.objects import Cell, ObjectFilter, Objects, find_objects
from napari_suppose.render import Picture, picture
from napari_suppose.render.specimen import under_bins

_WITHIN = 0.5  # in FWHM of the wider PSF: the distance that pairs objects, unless one is given
_CHANCE_SAMPLES = 2**16  # over all objects; each gets at least _FEWEST_SAMPLES
_FEWEST_SAMPLES = 16


@dataclass(frozen=True, eq=False)
class Colocalisation:
    """How two channels lie to each other in one region. A figure that is undefined is NaN.

    Attributes
    ----------
    first, second : Objects
        The objects that were compared, each where its own channel shows it.
    distances, second_distances : ndarray, shapes (n_first,) and (n_second,)
        From each object's centre to the nearest in the other channel, in `unit`, with the
        shift between the colours taken out. They are NaN if the other channel has no object.
    within : float
        The distance, in `unit`, up to which an object counts as paired.
    chance, second_chance : float
        The share of each channel's objects that would be paired if they lay anywhere in the region.
    pearson : float
        The correlation of the two sharp pictures over the region.
    manders : (float, float)
        M1, the share of the light in the first channel's objects that lies in the second's; and M2.
    """

    first: Objects
    second: Objects
    distances: Floats
    second_distances: Floats
    within: float
    chance: float
    second_chance: float
    pearson: float
    manders: tuple[float, float]

    @property
    def unit(self) -> str:
        """The unit of every length: "nm", or "px" if the size of a voxel is not known."""
        return self.first.unit

    @property
    def n_paired(self) -> int:
        """The number of the first channel's objects that have one of the second `within` reach."""
        return int(np.count_nonzero(self.distances <= self.within))

    @property
    def share_paired(self) -> float:
        """The share of the first channel's objects that are paired. Compare it with `chance`."""
        return self.n_paired / len(self.first) if len(self.first) else math.nan

    def row(self) -> dict[str, Cell]:
        """Return the figures as one row of a table, with None for those that are undefined."""
        n_second, back = len(self.second), int(np.sum(self.second_distances <= self.within))
        median = float(np.median(self.distances)) if len(self.first) else math.nan
        row = {
            f"within_{self.unit}": self.within,
            "n_first": len(self.first),
            "n_paired": self.n_paired,
            "share_paired": self.share_paired,
            "share_by_chance": self.chance,
            "n_second": n_second,
            "n_second_paired": back,
            "second_share_paired": back / n_second if n_second else math.nan,
            "second_share_by_chance": self.second_chance,
            f"median_distance_{self.unit}": median,
            "pearson": self.pearson,
            "manders_first": self.manders[0],
            "manders_second": self.manders[1],
        }
        return {key: None if math.isnan(value) else value for key, value in row.items()}


def colocalise(
    first: Result,
    second: Result,
    pixel_size_nm: float | None = None,
    z_step_nm: float | None = None,
    *,
    within: float | None = None,
    shift: ColourShift | Sequence[float] | None = None,
    filter: ObjectFilter | None = None,
    objects: tuple[Objects, Objects] | None = None,
) -> Colocalisation:
    """Measure how the objects and the light of two channels lie to each other.

    Parameters
    ----------
    first, second : Result
        The fits of two channels over the same region of a plane or a volume.
    pixel_size_nm, z_step_nm : float, optional
        As for `find_objects`. Without them, lengths are in pixels.
    within : float, optional
        The distance between centres up to which objects are paired, in nm, or in pixels if their
        size is not known. The default is half the FWHM of the wider PSF.
    shift : ColourShift or sequence of float, optional
        Where the second channel shows a point, less where the first does, in pixels and planes
        along the array's axes. It is taken out. `measure_colour_shift` measures it on beads.
    filter : ObjectFilter, optional
        Limits on the objects of both channels.
    objects : (Objects, Objects), optional
        The two results' objects, if they have been found already. Their unit is then used.

    Returns
    -------
    Colocalisation

    Examples
    --------
    >>> found = colocalise(green, red, pixel_size_nm=65, within=80)
    >>> found.share_paired, found.chance
    """
    region, ndim = first.region, first.psf.ndim
    _check_regions(region, second.region)
    shift = _checked_shift(shift, ndim)
    ours, theirs = objects or (
        find_objects(first, pixel_size_nm, z_step_nm),
        find_objects(second, pixel_size_nm, z_step_nm or first.psf.z_step_nm),
    )
    if ours.unit != theirs.unit or not np.allclose(ours.voxel, theirs.voxel, rtol=0.01):
        raise SupposeError(
            "The two channels' objects were measured in different voxels. "
            "Give the same pixel size and z step for both."
        )
    if filter is not None:
        ours, theirs = ours.filtered(filter), theirs.filtered(filter)
    voxel = np.array(ours.voxel)
    if within is None:
        within = _WITHIN * voxel[-1] * max(*first.psf.fwhm[-2:], *second.psf.fwhm[-2:])
    advice = f"Give the distance, in {ours.unit}, up to which two objects count as together."
    if (within := checks.number("within", within, advice)) <= 0:
        raise SupposeError(f"within is {within:g}, but it must be above 0. {advice}")
    places = ours.positions * voxel
    others = (theirs.positions - shift.at(theirs.positions)) * voxel
    return Colocalisation(
        ours,
        theirs,
        _distances(places, others),
        _distances(others, places),
        within,
        _share_near(others, within, region, voxel),
        _share_near(places, within, region, voxel),
        *_coefficients(first, second, ours.labels, theirs.labels, shift),
    )


def _check_regions(one: Region, other: Region) -> None:
    if len(one.shape) == 1:
        raise SupposeError("The results are of spectra. Colocalisation needs planes or volumes.")
    if one.slices != other.slices or not np.array_equal(one.pixels, other.pixels):
        raise SupposeError(
            "The two results cover different regions. Fit both channels with the same region."
        )


def _checked_shift(shift: ColourShift | Sequence[float] | None, ndim: int) -> ColourShift:
    if isinstance(shift, ColourShift):
        return shift
    if shift is None:
        return ColourShift((0.0,) * ndim)
    advice = "Give it in pixels, as (rows, columns), or for a stack (planes, rows, columns)."
    if np.shape(shift) not in ((2,), (3,)):
        raise SupposeError(f"shift is {checks.shown(shift)}. {advice}")
    return ColourShift(tuple(checks.number("shift", along, advice) for along in shift))


def _distances(places: Floats, others: Floats) -> Floats:
    if not len(others):
        return np.full(len(places), np.nan)
    return np.asarray(spatial.KDTree(others).query(places)[0])


def _share_near(places: Floats, within: float, region: Region, voxel: Floats) -> float:
    """Return the share of the region that lies within a distance of any of the places.

    Each place's ball is sampled, as far as it lies in the region's box, and a sample counts for the
    place that it is nearest to. Unlike a grid over the region, that is precise for small shares.
    """
    if not len(places):
        return 0.0
    start, stop = ((np.array(corner) - 0.5) * voxel for corner in (region.start, region.stop))
    low, high = np.clip(places - within, start, stop), np.clip(places + within, start, stop)
    count = max(_CHANCE_SAMPLES // len(places), _FEWEST_SAMPLES)
    owners = np.repeat(np.arange(len(places)), count)
    samples = np.random.default_rng(0).uniform(low[owners], high[owners])
    distances, nearest = spatial.KDTree(places).query(samples)
    hits = (distances <= within) & (nearest == owners) & region.holds(samples / voxel)
    covered = (high - low).prod(axis=1) @ hits.reshape(-1, count).mean(axis=1)
    return min(float(covered / voxel.prod() / np.count_nonzero(region.pixels)), 1.0)


def _coefficients(
    first: Result, second: Result, labels: Picture, other_labels: Picture, shift: ColourShift
) -> tuple[float, tuple[float, float]]:
    """Return Pearson's r and Manders' M1 and M2, on the grid of the first channel's labels."""
    region, sides = first.region, labels.sides
    inside = under_bins(region.pixels, region, labels)
    inside &= _moved(replace(labels, data=inside.astype(np.float32)), labels, shift, 1) > 0.999
    ours = picture(first, sides).data
    theirs = _moved(picture(second, sides), labels, shift, 1)
    pearson = math.nan
    if inside.any() and np.ptp(ours[inside]) > 0 and np.ptp(theirs[inside]) > 0:
        pearson = measure.pearson_corr_coeff(ours.astype(float), theirs.astype(float), inside)[0]
    masks = inside & (labels.data > 0), inside & (_moved(other_labels, labels, shift, 0) > 0)
    lights = (
        picture(first, sides, haze=False).data,
        _moved(picture(second, sides, haze=False), labels, shift, 1),
    )
    m1, m2 = (
        float(measure.manders_coloc_coeff(np.maximum(light, 0), other, own))
        if own.any()
        else math.nan
        for light, own, other in zip(lights, masks, masks[::-1], strict=True)
    )
    return pearson, (m1, m2)


def _moved(source: Picture, onto: Picture, shift: ColourShift, order: int) -> Floats:
    """Resample a picture of the second channel on the first channel's bins, without the shift."""
    # The map from one grid's indices to the other's is affine, so a corner and its steps give it.
    corners = onto.origin + np.vstack([np.zeros(len(onto.sides)), np.diag(onto.sides)])
    indices = (corners + shift.at(corners) - source.origin) / source.sides
    matrix, offset = (indices[1:] - indices[0]).T, indices[0]
    return np.asarray(
        ndimage.affine_transform(
            source.data, matrix, offset, onto.data.shape, order=order, mode="grid-constant"
        )
    )
