"""A quick test of a 3-D PSF on a stack: how well can it explain the stack's busiest part?

No specimen gives negative light, so a PSF whose cones lie on the wrong side, or lean the wrong
way, leaves a misfit. A few dozen Richardson-Lucy steps on a small crop are enough to show it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_suppose.arrays import Floats, Mask, Sliceable
from napari_suppose.psf.diffraction import Diffraction
from napari_suppose.psf.frame import spread, without_specks
from napari_suppose.psf.profiles import Profile

_CROP = (24, 32, 32)  # in bins
_MARGIN = (8, 8, 8)  # in bins, of both sides together: the specimen goes on past the crop
_BINS_PER_FWHM = 1.7  # at least; finer voxels are binned
_SEARCHED_PLANES = 24  # at most, to find the busiest place
_STEPS = 40
_FEWEST_VOXELS = 2000  # in fewer, noise alone could favour one PSF clearly


class Score(NamedTuple):
    """How well a PSF explains a crop. Less is better, in both."""

    deviance: float
    """The Poisson deviance that is left."""
    complexity: float
    """Occam's factor for the voxels that the specimen needs, on the same scale."""


class Trial:
    """A crop of a stack, on which PSFs are compared."""

    @classmethod
    def of(cls, stack: Sliceable, fwhm: Sequence[float]) -> Trial | None:
        """Return the trial for PSFs about this wide; None if the stack has nothing to show."""
        most = np.maximum(np.array(stack.shape) // 8, 1)
        bins = tuple(map(int, np.clip(np.floor_divide(fwhm, _BINS_PER_FWHM), 1, most)))
        values, valid = _busiest_crop(stack, bins)
        usable = valid.sum() >= _FEWEST_VOXELS and np.ptp(values[valid]) > 0
        return cls(values, valid, bins) if usable else None

    def __init__(self, values: Floats, valid: Mask, bins: tuple[int, ...]) -> None:
        self._bins = bins
        self._counts, self._dark = _as_counts(values, valid)
        self._weights = valid.astype(np.float32)
        self._shape = tuple(
            fft.next_fast_len(n + margin, real=True)
            for n, margin in zip(values.shape, _MARGIN, strict=True)
        )
        self._crop = tuple(slice(n) for n in values.shape)

    def score(self, profile: Profile) -> Score:
        """Deconvolve the crop with this profile, and return how well that explains it."""
        kernel = fft.ifftshift(self._kernel(profile))
        transfer = fft.rfftn(kernel)
        adjoint, counts = transfer.conj(), self._counts
        weighted = counts * self._weights

        def blurred(specimen: Floats) -> Floats:
            image = fft.irfftn(fft.rfftn(specimen) * transfer, self._shape)[self._crop]
            return np.asarray(np.maximum(image, 0))

        def gathered(image: Floats, adjoint: Floats = adjoint) -> Floats:
            return np.asarray(fft.irfftn(fft.rfftn(image, self._shape) * adjoint, self._shape))

        seen = gathered(self._weights)
        scale = 1 / np.maximum(seen, 1e-3 * seen.max())
        # Each plane has a level of its own, for flicker and for light from far out of focus.
        dark = np.full((len(counts), 1, 1), self._dark / 2, np.float32)
        voxels = self._weights.sum(axis=(1, 2), keepdims=True)
        specimen = ahead = np.full(
            self._shape, max(counts.mean() - self._dark / 2, 1e-3), np.float32
        )
        for step in range(_STEPS):
            ratio = weighted / (blurred(ahead) + dark)
            before, specimen = specimen, ahead * np.maximum(gathered(ratio), 0) * scale
            dark *= (ratio.sum(axis=(1, 2), keepdims=True) + 1e-3) / (voxels + 1e-3)
            # Nesterov's momentum, on the logarithm so that the light stays positive.
            growth = np.clip(specimen / (before + 1e-20), 0.3, 3)
            ahead = np.maximum(specimen * growth ** np.float32(step / (step + 3)), 1e-12)
        model = blurred(specimen) + dark
        terms = model - counts + counts * np.log(counts / model)
        deviance = 2 * float(np.sum(self._weights * terms, dtype=float))
        information = gathered(self._weights / model, fft.rfftn(kernel**2).conj())
        complexity = float(np.log1p(specimen**2 * np.maximum(information, 0)).sum(dtype=float))
        return Score(deviance, complexity * min(deviance / float(voxels.sum()), 1))

    def _kernel(self, profile: Profile) -> Floats:
        """Return the profile on the bins, with its centre at `shape // 2` and a sum of 1."""
        z, y, x = (np.arange(n) - n // 2.0 for n in self._shape)
        z = z * self._bins[0]
        if isinstance(profile, Diffraction):  # its table would take longer than the whole trial
            fine = math.ceil(
                max(np.multiply(self._bins, profile.voxel_nm)[1:]) / profile.airy_fwhm_nm / 0.6
            )
            within = (np.arange(fine) + 0.5) / fine - 0.5
            y, x = (
                size * (at[:, None] + within).ravel()
                for size, at in zip(self._bins[1:], (y, x), strict=True)
            )
            kernel = _binned(profile.points(z, y, x), (1, fine, fine))
        else:
            kernel = profile(*np.ix_(z, y * self._bins[1], x * self._bins[2]))
        kernel = np.maximum(kernel, 0)
        return np.asarray(kernel / kernel.sum(), np.float32)


def _busiest_crop(stack: Sliceable, bins: tuple[int, ...]) -> tuple[Floats, Mask]:
    """Return the binned voxels around the most fine detail, and which of them can be trusted."""
    depth = stack.shape[0]
    every = math.ceil(depth / _SEARCHED_PLANES)
    planes = (_binned(_read(stack[z]), bins[1:]) for z in range(every // 2, depth, every))
    detail = reduce(np.add, map(_detail, without_specks(planes)))
    sides = np.multiply(_CROP, bins)
    window = (
        slice(start * size, start * size + side)
        for start, size, side in zip(_busiest(detail, _CROP[1:]), bins[1:], sides[1:], strict=True)
    )
    column = _read(stack[:, *window])
    missing = ~np.isfinite(column)
    column[missing] = np.median(column[~missing]) if not missing.all() else 0
    around = ndimage.median_filter(column, (1, 3, 3))
    rest = column - around
    hot = abs(rest) > 2 * (around - around.min()) + 8 * spread(rest)
    clipped = column == column.max()
    column[hot] = around[hot]
    bad = missing | hot | (clipped & (clipped.sum() > 3))
    values, valid = _binned(column, bins), _binned(bad, bins) == 0
    (first,) = _busiest(np.array([_detail(each).sum() for each in values]), _CROP[:1])
    return values[first : first + _CROP[0]], valid[first : first + _CROP[0]]


def _as_counts(values: Floats, valid: Mask) -> tuple[Floats, float]:
    """Return values whose variance is about their mean, and the darkest level among them."""
    smooth = ndimage.uniform_filter(values, (1, 5, 5))
    fine = np.diff(np.diff(values, 2, axis=1), 2, axis=2) / 6
    level, usable = smooth[:, 1:-1, 1:-1], valid[:, 1:-1, 1:-1]
    level, fine = level[usable], fine[usable]
    darkest = float(np.quantile(level, 0.02))
    groups = np.array_split(np.argsort(level), 12)
    means = np.array([np.median(level[each]) for each in groups]) - darkest
    variances = np.array([np.mean(fine[each] ** 2) for each in groups])
    variances += 1e-6 * np.ptp(values) ** 2
    gain, floor = np.polyfit(means, variances, 1, w=1 / variances)
    floor = max(floor, variances.min())
    gain = np.clip(gain, floor / np.ptp(values), math.sqrt(floor) / 2)
    dark = floor / gain**2
    counts = np.maximum((values - darkest) / gain + dark, 0.1)
    return counts.astype(np.float32), float(dark)


def _read(part: Sliceable) -> Floats:
    return np.ma.filled(np.ma.asarray(part).astype(np.float32), np.nan)


def _binned(values: Floats | Mask, bins: Sequence[int]) -> Floats:
    counts = np.floor_divide(values.shape, bins)
    whole = values[*(slice(n) for n in counts * bins)]
    return np.asarray(
        whole.reshape(np.c_[counts, bins].ravel()).mean(axis=tuple(range(1, 2 * len(bins), 2)))
    )


def _detail(plane: Floats) -> Floats:
    """Return the power of a plane's detail at about the PSF's size."""
    fine = ndimage.uniform_filter(plane, 3)
    return np.asarray((fine - ndimage.uniform_filter(fine, 7)) ** 2)


def _busiest(detail: Floats, sides: Sequence[int]) -> list[int]:
    """Return the first index of the box of this size that has the most detail in its middle."""
    for _ in range(2):
        detail = ndimage.uniform_filter(
            detail, [side // 4 * 2 + 1 for side in sides], mode="constant"
        )
    centre = np.unravel_index(detail.argmax(), detail.shape)
    return [
        max(min(int(at) - side // 2, n - side), 0)
        for at, side, n in zip(centre, sides, detail.shape, strict=True)
    ]
