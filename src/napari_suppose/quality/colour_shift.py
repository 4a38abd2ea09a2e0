"""The chromatic shift between two channels, measured on an image of multicolour beads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import spatial

from napari_suppose.arrays import Floats, Ints, Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.psf.beads.calibration import find_beads
from napari_suppose.psf.frame import as_array

_LARGEST_SHIFT = 10.0  # in FWHM
_SAME_BEAD = 0.7  # in FWHM, once the shift is taken out
_FEWEST_BEADS = 3
_FEWEST_FOR_GRADIENT = 8
_LEAST_PAIRED = 0.5  # of the beads in the channel that has fewer
_OUTLIER = 3.0  # times the median distance from the fit
_SIGNIFICANT = 5.0  # F ratio: of what a gradient explains to what it leaves


@dataclass(frozen=True)
class ColourShift:
    """Where a second channel shows a point, less where the first does, in pixels and planes.

    Attributes
    ----------
    offset : tuple of float
        The shift at `centre`, along each array axis: (rows, columns) or (planes, rows, columns).
    centre : tuple of float
        The row and column at which `offset` holds.
    gradient : tuple of (float, float)
        For each axis, how the shift changes from one row and from one column to the next, as it
        does if the colours differ in magnification. It is empty for a constant shift.
    n_beads : int
        How many beads it was measured on.
    scatter : float
        The RMS distance, in pixels within a plane, that it leaves between a bead's two colours.
    """

    offset: tuple[float, ...]
    centre: tuple[float, ...] = (0.0, 0.0)
    gradient: tuple[tuple[float, ...], ...] = ()
    n_beads: int = 0
    scatter: float = 0.0

    def at(self, positions: Floats) -> Floats:
        """Return the shift at (n, ndim) positions. A plane gets no shift along z."""
        shifts = np.tile(np.array(self.offset, float), (len(positions), 1))
        if self.gradient:
            shifts += (positions[:, -2:] - self.centre) @ np.transpose(self.gradient)
        return np.pad(shifts, ((0, 0), (1, 0)))[:, -positions.shape[1] :]


def measure_colour_shift(first: Any, second: Any) -> ColourShift:
    """Measure the shift between two channels of one image of multicolour beads.

    The beads must have been taken with the same objective, filters, pixels, z step and camera
    crop as the specimen. With eight or more, a shift that changes over the field is measured too.

    Parameters
    ----------
    first, second : array, shape (rows, columns) or (planes, rows, columns)
        The two channels. Stacks give the shift along z as well.

    Returns
    -------
    ColourShift
        Of the second channel from the first, for the `shift` of `colocalise`.

    Examples
    --------
    >>> shift = measure_colour_shift(beads[0], beads[1])
    >>> colocalise(green, red, 65, shift=shift).share_paired
    """
    images = as_array(first, "first"), as_array(second, "second")
    shape = tuple(images[0].shape)
    if shape != tuple(images[1].shape) or len(shape) not in (2, 3):
        raise SupposeError(
            f"The channels' shapes are {shape} and {tuple(images[1].shape)}. "
            "Give two channels of the same image or stack of beads."
        )
    (places, fwhm), (others, other_fwhm) = map(_beads, images, ("first", "second"))
    ours, theirs = _paired(places[:, -2:], others[:, -2:], max(fwhm, other_fwhm))
    if len(ours) < max(_FEWEST_BEADS, _LEAST_PAIRED * min(len(places), len(others))):
        raise SupposeError(
            f"The channels show {len(places)} and {len(others)} beads, but only {len(ours)} of "
            f"them are in both. Use an image of at least {_FEWEST_BEADS} multicolour beads, "
            "in focus and well apart."
        )
    return _fitted(places[ours], others[theirs] - places[ours])


def _beads(image: Sliceable, name: str) -> tuple[Floats, float]:
    """Return the (n, ndim) positions of one channel's beads, and their FWHM in pixels."""
    ndim = len(image.shape)
    try:
        places, fwhm, _ = find_beads(image, ndim)
    except SupposeError as error:
        raise SupposeError(
            f"No beads were found in the {name} channel. Use an image of multicolour beads."
        ) from error
    if ndim == 3:
        places = np.column_stack([[_depth(image, place, fwhm) for place in places], places])
        places = places[np.isfinite(places[:, 0])]
        if not len(places):
            raise SupposeError(
                f"The stack cuts off every bead of the {name} channel. Take one that reaches "
                "further above and below the focus, or give one plane."
            )
    return places, fwhm


def _depth(stack: Sliceable, place: Floats, fwhm: float) -> float:
    """Return the centroid along z of a bead's upper half, or NaN if the stack cuts that off."""
    window = (slice(max(round(at - fwhm / 2), 0), round(at + fwhm / 2) + 1) for at in place)
    profile = np.nansum(np.asarray(stack[(slice(None), *window)], float), axis=(1, 2))
    weights = np.maximum(profile - (profile.max() + profile.min()) / 2, 0)
    if weights[0] or weights[-1] or not weights.any():
        return np.nan
    return float(np.average(np.arange(len(weights)), weights=weights))


def _paired(places: Floats, others: Floats, fwhm: float) -> tuple[Ints, Ints]:
    """Return the indices of the beads that pair off under the shift that most pairs share."""
    tree = spatial.KDTree(others)
    near = spatial.KDTree(places).sparse_distance_matrix(
        tree, _LARGEST_SHIFT * fwhm, output_type="ndarray"
    )
    if not len(near):
        return near["i"], near["j"]
    shifts = others[near["j"]] - places[near["i"]]
    votes = spatial.KDTree(shifts).query_ball_point(shifts, _SAME_BEAD * fwhm, return_length=True)
    distances, nearest = tree.query(places + shifts[votes.argmax()])
    ours = np.flatnonzero(distances <= 2 * _SAME_BEAD * fwhm)
    return ours, nearest[ours]


def _fitted(places: Floats, shifts: Floats) -> ColourShift:
    """Fit a shift that is linear over the field if the beads bear that out, or else constant."""
    centre = places[:, -2:].mean(axis=0)
    design = np.column_stack([np.ones(len(places)), places[:, -2:] - centre])
    terms, kept, left = _robust_fit(design[:, :1], shifts)
    # Beads along a line, or in one corner, say nothing of the rest of the field.
    spread = np.linalg.svd(design[:, 1:], compute_uv=False)
    if len(places) >= _FEWEST_FOR_GRADIENT and spread[1] > spread[0] / 4:
        sloped, inliers, less = _robust_fit(design, shifts)
        before, after = (np.square(each[inliers]).sum() for each in (left, less))
        if (before - after) / 2 > _SIGNIFICANT * after / (inliers.sum() - 3):
            terms, kept, left = sloped, inliers, less
    return ColourShift(
        tuple(terms[0].tolist()),
        tuple(centre.tolist()),
        tuple(map(tuple, terms[1:].T.tolist())) if len(terms) > 1 else (),
        int(kept.sum()),
        float(np.sqrt(np.square(left[kept]).mean())),
    )


def _robust_fit(design: Floats, shifts: Floats) -> tuple[Floats, np.ndarray, Floats]:
    """Fit by least squares without clumps; return the terms, the beads kept and their errors."""
    left = shifts - np.median(shifts, axis=0)
    for _ in range(4):
        errors = np.linalg.norm(left[:, -2:], axis=1)
        kept = errors <= _OUTLIER * np.median(errors)
        terms = np.linalg.lstsq(design[kept], shifts[kept], None)[0]
        left = shifts - design @ terms
    return terms, kept, np.linalg.norm(left[:, -2:], axis=1)
