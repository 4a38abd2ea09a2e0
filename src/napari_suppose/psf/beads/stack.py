"""A 3-D PSF from z-stacks of beads: each is found, centred and scaled, and all are averaged.

The spots are found and judged in the stack seen from above, as in a plane. Then the column of
voxels around each gives its depth, its length and its shape.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Mask, Sliceable
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf import volume
from napari_suppose.psf.beads.misfit import MIN_ERROR, UNSEEN_FIELD
from napari_suppose.psf.beads.selection import ELONGATED, Candidate, kept, usual_covariance
from napari_suppose.psf.frame import (
    Frame,
    above_median,
    check_stack,
    planes_of,
    prepare,
    without_specks,
)
from napari_suppose.psf.limits import check_widths
from napari_suppose.psf.measured import NOT_NEEDED
from napari_suppose.psf.table import Sampled

_END = 1.5  # in FWHM, from the first or the last plane
_CORE = 1.5  # in FWHM: the part in which shapes are compared
_LONG = 1.35  # times the usual length: two beads, one above the other
_VOXELS = 3 * 10**7  # in all the beads' columns: more would add time and no accuracy
_MOST_BEADS = 60
_LEAN_PIXELS = 32  # around the brightest spot, before the beads' width is known
_LEAN_BEADS, _LEAN_REACH = 8, 3.0  # how many beads the lean is measured on; how far out, in FWHM


@dataclass(frozen=True, eq=False)
class Average:
    """The mean bead."""

    profile: Sampled
    error: float
    offsets: Floats
    """(n, 3): where the voxels of the beads' cores lie from their centres."""
    values: Floats
    """(n,): those voxels, as shares of their bead's height."""


@dataclass(frozen=True, eq=False)
class _Column:
    """The voxels above and below one bead, less their background and over its height."""

    bead: Candidate
    values: Floats
    valid: Mask
    centre: Floats
    widths: Floats
    noise: float
    lean: tuple[float, float]
    """The lean that was taken out of the voxels."""

    def centred(self, radius: tuple[int, ...]) -> tuple[Floats, Mask]:
        valid = volume.recentred(self.valid.astype(np.float32), self.centre, radius, order=1)
        return volume.recentred(self.values, self.centre, radius), valid > 0.99


def from_above(stack: Sliceable, name: str, saturation: float | None) -> Frame:
    """Return the stack's brightest value in each pixel, without specks."""
    check_stack(stack.shape, name)
    top = np.full(stack.shape[-2:], np.nan)

    def planes() -> Iterator[Floats]:
        for plane in planes_of(stack):
            np.fmax(top, plane, out=top)
            yield plane

    clean = reduce(np.maximum, without_specks(planes()))
    brightest = np.unravel_index(ndimage.uniform_filter(clean, 3).argmax(), clean.shape)
    around = tuple(slice(max(at - _LEAN_PIXELS, 0), at + _LEAN_PIXELS) for at in brightest)
    column = np.array([plane[around] for plane in planes_of(stack)])
    if np.isfinite(column).any() and any(lean := volume.lean_of(column[None])):
        # A bead between two planes has half of its weight in each.
        clean = reduce(np.maximum, (a + b for a, b in pairwise(_in_focus_only(stack, lean))))
    # A speck may reach the camera's limit too, but says nothing of the bead under it.
    raw = prepare(top, name, saturation)
    saturated = raw.saturated & (2 * clean > top - np.nanmedian(top))
    frame = prepare(np.where(np.isfinite(top), clean, np.nan), name)
    return replace(frame, saturated=saturated, ceiling=raw.ceiling)


def _in_focus_only(stack: Sliceable, lean: tuple[float, float]) -> Iterator[Floats]:
    """Yield the inner planes of a stack, each where it is brighter than its neighbours on the lean.

    Seen from above, a leaning bead is then a spot at its own place, and no streak.
    """
    lights = (above_median(plane) for plane in planes_of(stack))
    pairs = ((light, ndimage.gaussian_filter(light, 2)) for light in lights)
    for ((_, before), (light, here)), (_, (_, after)) in pairwise(pairwise(pairs)):
        beside = np.maximum(
            ndimage.shift(before, lean, order=1), ndimage.shift(after, np.negative(lean), order=1)
        )
        ratio = abs(beside) / np.maximum(here, 1e-30)
        yield light * np.interp(ratio, (0.8, 1.2), (1, 0)) * (ratio > 0.5)  # or it is a speck


def average(stacks: Sequence[Sliceable], beads: Sequence[Candidate]) -> Average | None:
    """Average the beads that are still kept, dropping misfits. Return None if none is left."""
    shape = usual_covariance(kept(beads))
    fwhm = FWHM_PER_SIGMA * math.sqrt(np.trace(shape) / 2)
    check_widths([fwhm])
    across = min(math.ceil(volume.REACH * fwhm), max(max(each.shape[-2:]) for each in stacks) // 2)
    depth = max(math.prod(each.shape[:-2]) for each in stacks)
    enough = int(np.clip(_VOXELS / depth / (2 * across + 1) ** 2, 3, _MOST_BEADS))
    for bead in np.random.default_rng(0).permutation(np.array(kept(beads)))[enough:]:
        bead.drop(NOT_NEEDED, f"{enough} beads are enough")
    columns = [
        column
        for image, stack in enumerate(stacks)
        for column in _columns(stack, [b for b in kept(beads) if b.image == image], across, fwhm)
    ]
    if not (columns := _whole(columns)):
        return None
    widths = np.median([column.widths for column in columns], axis=0)
    check_widths(widths)
    core = tuple(int(r) for r in np.ceil(_CORE * widths))
    columns, misfit = _alike(columns, core)

    along = min(math.ceil(volume.REACH * widths[0]), depth)
    mean, variance = _mean(columns, (along, across, across))
    mean = volume.without_glow(mean, np.isfinite(variance), widths)
    profile, from_noise = volume.profile_of(mean, variance, widths)
    down, across_x = np.median([column.lean for column in columns], axis=0)
    profile = replace(profile, lean=(float(down), float(across_x)))
    error = max(math.hypot(misfit, from_noise), MIN_ERROR, UNSEEN_FIELD / len(columns))
    offsets, values = [], []
    for column in columns:
        away = np.argwhere(column.valid) - column.centre
        near = (np.abs(away) <= core).all(axis=1)
        offsets.append(away[near])
        values.append(column.values[column.valid][near])
    return Average(profile, min(error, 0.5), np.concatenate(offsets), np.concatenate(values))


def _columns(
    stack: Sliceable, beads: Sequence[Candidate], across: int, fwhm: float
) -> Iterator[_Column]:
    if not beads:
        return
    pixels = np.round([bead.position for bead in beads]).astype(int)
    wanted = pixels[..., None] + np.arange(-across, across + 1)
    inside = np.clip(wanted, 0, np.subtract(stack.shape[-2:], 1)[:, None])
    rows, columns = inside[:, 0, :, None], inside[:, 1, None, :]
    # A stack on disk is read once, a plane at a time.
    blocks = np.stack([plane[rows, columns].astype(np.float32) for plane in planes_of(stack)], 1)
    middle = slice(
        max(across - round(_LEAN_REACH * fwhm), 0), across + round(_LEAN_REACH * fwhm) + 1
    )
    lean = volume.lean_of(blocks[:_LEAN_BEADS, :, middle, middle])
    offsets = np.indices(blocks.shape[2:]).transpose(1, 2, 0) - across
    near = (slice(None), *[slice(across - 1, across + 2)] * 2)
    for index, (bead, block) in enumerate(zip(beads, blocks, strict=True)):
        valid = bead.frame.valid[rows[index], columns[index]]
        valid &= np.outer(*(inside[index] == wanted[index]))
        for other in bead.others - pixels[index]:
            to_other = np.linalg.norm(offsets - other, axis=2)
            valid &= to_other > np.maximum(np.linalg.norm(offsets, axis=2), 1.2 * fwhm)
        plane = int(np.nan_to_num(block[near]).min(axis=(1, 2)).argmax())
        block, valid = _repaired(
            volume.fill_missing_planes(volume.upright(block, plane, lean)), valid
        )
        centre = volume.core_of(block - np.median(block), near)[0]
        level, noise = volume.background_of(block, valid, centre, fwhm)
        centre = volume.core_of(block := block - level, near)[0]
        height = float(ndimage.map_coordinates(block, centre[:, None], mode="nearest")[0])
        bead.position = np.r_[centre[0], pixels[index] + centre[1:] - across]
        bead.position[1:] += np.multiply(lean, centre[0] - plane)
        if height <= 3 * noise:
            bead.drop("faint", "hardly above the noise")
            continue
        widths = volume.widths_through(block, centre)
        yield _Column(bead, block / height, valid, centre, widths, noise / height, lean)


def _repaired(block: Floats, valid_pixels: Mask) -> tuple[Floats, Mask]:
    """Return the block with bad voxels filled in, so that they do not ring when it is moved."""
    finite = np.isfinite(block)
    block = np.where(finite, block, np.median(block[finite]))
    above = block - np.median(block, axis=(1, 2), keepdims=True)
    allowed = np.array(list(without_specks(block)))
    speck = above - allowed > 0.3 * allowed.max()
    for z in np.flatnonzero((speck | ~finite).any(axis=(1, 2))):
        block[z] = np.where(speck[z] | ~finite[z], ndimage.median_filter(block[z], 5), block[z])
    nearest = ndimage.distance_transform_edt(
        ~valid_pixels, return_distances=False, return_indices=True
    )
    return block[:, *nearest], finite & ~speck & valid_pixels


def _whole(columns: Sequence[_Column]) -> list[_Column]:
    """Return the columns that the stack's ends leave whole, and that are of the usual length."""
    lengths = [column.widths[0] for column in columns if np.isfinite(column.widths).all()]
    usual = float(np.quantile(lengths, 0.4)) if lengths else math.inf
    for column in columns:
        to_end = min(column.centre[0], len(column.values) - 1 - column.centre[0]) + 0.5
        if to_end < _END * usual or np.isnan(column.widths[0]):
            column.bead.drop("cut off", f"{to_end:.0f} planes from the end of the stack")
        elif np.isnan(column.widths).any():
            column.bead.drop("misshapen", "it is no spot in its plane of focus")
        elif (ratio := column.widths[1:].max() / column.widths[1:].min()) > ELONGATED:
            column.bead.drop("elongated", f"{ratio:.1f} times as long as it is wide")
        elif column.widths[0] > _LONG * usual:
            column.bead.drop("clump", f"{column.widths[0] / usual:.2f} times as long as the others")
    return [column for column in columns if not column.bead.reason]


def _alike(columns: Sequence[_Column], core: tuple[int, ...]) -> tuple[list[_Column], float]:
    """Return the columns of the usual shape, scaled alike, and their RMS misfit without noise."""
    values, valid = (
        np.array(each).reshape(len(columns), -1)
        for each in zip(*(c.centred(core) for c in columns), strict=True)
    )
    usual = np.median(values, axis=0) * valid
    scales = np.vecdot(values, usual) / np.vecdot(usual, usual)
    residual = (values / scales[:, None] - usual) * valid
    # Misfit is smooth and noise is not, so the product of neighbouring voxels holds only misfit.
    squares = np.vecdot(residual[:, 1:], residual[:, :-1]) / np.vecdot(usual[:, 1:], usual[:, :-1])
    misfits = np.sqrt(np.maximum(squares, 0))
    good = misfits <= max(3 * np.quantile(misfits, 0.5, method="lower"), 0.15)
    alike = []
    for column, misfit, scale, ok in zip(columns, misfits, scales, good, strict=True):
        if ok:
            alike.append(replace(column, values=column.values / scale, noise=column.noise / scale))
        else:
            column.bead.drop("misshapen", f"{misfit:.0%} off the shape of the others")
    return alike, float(np.sqrt(np.mean(misfits[good] ** 2)))


def _mean(columns: Sequence[_Column], radius: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return the centred beads' mean, and the variance of that."""
    count, total, squares = np.zeros((3, *(2 * r + 1 for r in radius)))
    for column in columns:
        values, valid = column.centred(radius)
        count += valid
        total += valid * values
        squares += valid * values**2
    # Planes that few of the beads reach would be noisier than the rest.
    seen = (count > 0) & (count.max(axis=(1, 2), keepdims=True) >= len(columns) / 3)
    count = np.maximum(count, 1)
    mean = total / count
    scatter = (squares - count * mean**2) / np.maximum(count - 1, 1)
    noise = np.mean([column.noise**2 for column in columns])
    return mean, np.where(seen, np.maximum(scatter, noise) / count, np.inf)
