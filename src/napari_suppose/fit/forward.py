"""The forward model: how the microscope blurs light onto the pixels, and the adjoint of that.

The blur is a Fourier series that stops where the PSF passes nothing. That leaves so few terms that
plain matrix products beat an FFT, and they allow any spacing of the nodes, in any number of
dimensions. The series is in Hartley's real functions, cos + sin.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import AxisMap, Grid, Separable, Ticks, cell_of, shape_of
from napari_suppose.fit.kernels.sources import spread_out
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_SAMPLES_PER_FWHM = 6  # of the PSF, and of the grid that a cloud is spread on
_PRECISION = 5e-4  # of the PSF's norm
STEADY_SIDE = 14
"""In FWHM: a PSF that varies is taken to do so linearly over this much."""

Spread = tuple[float, ...]


class Blur:
    """From a density on `grid`, in counts for each pixel, to the light on pixels of `shape`.

    The light of a node is `spread` about it with this variance along each axis, in square pixels.
    It is negative if the nodes hold a blurred copy of the light.
    """

    def __init__(self, psf: PSF, grid: Grid, shape: tuple[int, ...], spread: Spread = ()) -> None:
        self.grid, self.shape = grid, shape
        periods = []
        for ticks, size, radius in zip(grid, shape, psf.radius, strict=True):
            furthest = max(ticks.last, size - 1 - ticks.origin)
            # Long enough that no light wraps round, and rounded so that tiles can share it.
            periods.append(4 * math.ceil((furthest + radius + 1) / 4))
        frequencies, terms = _transfer(psf, tuple(periods))
        of_nodes, of_pixels = [], []
        for f, ticks, size, period, variance in itertools.zip_longest(
            frequencies, grid, shape, periods, spread, fillvalue=0
        ):
            # A grid knows nothing of frequencies past half its own.
            kept = np.exp(-2 * np.pi**2 * f**2 * variance) * (np.abs(f) * ticks.spacing <= 0.5)
            of_nodes.append(_hartley(f, ticks.places) * kept[:, None])
            of_pixels.append(_hartley(f, np.arange(size)) / period)
        self._of_nodes, self._of_pixels = (
            Separable(map(AxisMap, m)) for m in (of_nodes, of_pixels)
        )
        self._to_nodes, self._to_pixels = (
            Separable(AxisMap(each.T) for each in m) for m in (of_nodes, of_pixels)
        )
        (_, self._even), *self._odd = ((at, np.float32(cell_of(grid)) * term) for at, term in terms)

    def __call__(self, density: Floats) -> Floats:
        series = self._of_nodes(density)
        passed = self._even * series
        for flip, term in self._odd:
            passed += term * series[flip]
        return self._to_pixels(passed)

    def adjoint(self, pixels: Floats) -> Floats:
        series = self._of_pixels(pixels)
        passed = self._even * series
        for flip, term in self._odd:
            passed += (term * series)[flip]
        return self._to_nodes(passed)


class VaryingBlur:
    """As `Blur`, for a PSF that varies: each node's is interpolated from those of the corners."""

    def __init__(self, psf: PSF, grid: Grid, box: Region, spread: Spread) -> None:
        self._corners = []
        for far in itertools.product((0, 1), repeat=len(grid)):
            ends = np.subtract(box.shape, 1)
            local = psf.at(tuple(box.start + ends * far))
            ramps = (
                np.clip(t.places / max(end, 1), 0, 1) for t, end in zip(grid, ends, strict=True)
            )
            shares = (ramp if side else 1 - ramp for ramp, side in zip(ramps, far, strict=True))
            weight = reduce(np.multiply, np.ix_(*shares)).astype(np.float32)
            self._corners.append((weight, Blur(local, grid, box.shape, spread)))

    def __call__(self, density: Floats) -> Floats:
        return reduce(np.add, (blur(weight * density) for weight, blur in self._corners))

    def adjoint(self, pixels: Floats) -> Floats:
        return reduce(np.add, (weight * blur.adjoint(pixels) for weight, blur in self._corners))


_shared_blur = lru_cache(maxsize=64)(Blur)  # it holds no work arrays


def blur_for(psf: PSF, grid: Grid, box: Region, spread: Spread = ()) -> Blur | VaryingBlur:
    """Onto this box of the image. The grid counts from the box's first pixel."""
    if psf.varies:
        return VaryingBlur(psf, grid, box, spread)
    return _shared_blur(psf, grid, box.shape, spread)


def image_of(positions: Floats, psf: PSF, region: Region) -> Floats:
    """The light that (n, ndim) sources, each of intensity 1, put on the region's box."""
    image = np.empty(region.shape, np.float32)
    for box, near in _boxes(np.asarray(positions, float), psf, region, 0):
        # The grid reaches only as far as there are sources, in steps that let boxes share it.
        low, high = (np.subtract(box.start, 0.5), np.add(box.stop, -0.5))
        beyond = np.maximum(low - near.min(0, initial=np.inf), near.max(0, initial=-np.inf) - high)
        grid = []
        for size, fwhm, more, radius in zip(box.shape, psf.fwhm, beyond, psf.radius, strict=True):
            reach = fwhm * (2 * math.ceil(np.clip(more, 0, radius) / fwhm / 2) + 0.5) + 0.5
            grid.append(Ticks.covering(-reach, size - 1 + reach, fwhm / _SAMPLES_PER_FWHM))
        density = np.zeros(shape_of(tuple(grid)), np.float32)
        origin, spacing = np.array([(ticks.origin, ticks.spacing) for ticks in grid]).T.copy()
        spread_out(near, origin + box.start, spacing, as_volume(density))
        light = blur_for(psf, tuple(grid), box, tuple(-(spacing**2) / 4))(density)
        image[box.within(region)] = light / cell_of(tuple(grid))
    return image


def as_volume(values: Floats) -> Floats:
    """A view with three axes, as the kernels take it."""
    return values[(None,) * (3 - values.ndim)]


def passband(psf: PSF) -> tuple[float, ...]:
    """Per axis, the highest frequency that the PSF passes, in cycles a pixel."""
    return _sampled(psf)[2]


def _boxes(positions: Floats, psf: PSF, box: Region, axis: int) -> Iterator[tuple[Region, Floats]]:
    """Parts of a box that are small enough to blur at once, each with the sources that light it."""
    if axis == psf.ndim:
        yield Region(box.start, box.shape), np.ascontiguousarray(positions)
        return
    side = psf.fwhm[axis] * (STEADY_SIDE if psf.varies else 64)
    count = math.ceil(box.shape[axis] / side)
    edges = box.start[axis] + box.shape[axis] * np.arange(count + 1) // count
    for low, high in itertools.pairwise(edges.tolist()):
        start, shape, near = list(box.start), list(box.shape), positions
        start[axis], shape[axis] = low, high - low
        if count > 1:
            away = np.abs(positions[:, axis] - (low + high - 1) / 2)
            near = positions.compress(away < (high - low) / 2 + psf.radius[axis], axis=0)
        yield from _boxes(near, psf, Region(tuple(start), tuple(shape)), axis + 1)


def _hartley(frequencies: Floats, places: Floats) -> Floats:
    turns = np.outer(frequencies, places) - 1 / 8
    return np.asarray(math.sqrt(2) * np.cos((2 * np.pi * (turns - np.rint(turns))).astype("f4")))


@lru_cache(maxsize=16)
def _sampled(psf: PSF) -> tuple[list[Floats], Floats, tuple[float, ...]]:
    """Offsets along each axis, the PSF there with a sum of 1, and its passband."""
    steps = [fwhm / _SAMPLES_PER_FWHM for fwhm in psf.fwhm]
    offsets = [s * np.arange(-(r // s), r // s + 1) for s, r in zip(steps, psf.radius, strict=True)]
    values = np.asarray(psf.sample(*offsets), np.float32)
    values /= values.sum(dtype=float)
    highest = []
    for axis, step in enumerate(steps):
        length = fft.next_fast_len(max(values.shape[axis], 128))
        spectrum = np.moveaxis(fft.rfft(values, length, axis), axis, 0)
        power = np.square(np.abs(spectrum)).reshape(len(spectrum), -1).sum(axis=1, dtype=float)
        beyond = np.cumsum(power[::-1])[::-1] / power.sum()
        passed = np.count_nonzero(beyond > _PRECISION**2)
        highest.append(int(passed) / length / step)
    return offsets, values, tuple(highest)


@lru_cache(maxsize=32)
def _transfer(
    psf: PSF, periods: tuple[int, ...]
) -> tuple[list[Floats], list[tuple[tuple[slice, ...], Floats]]]:
    """The frequencies along each axis, and the PSF's even and odd parts at them.

    The part that is odd along an axis acts on the series turned round along it. A symmetric PSF has
    only the part that is even along all.
    """
    offsets, values, highest = _sampled(psf)
    counts = [math.ceil(f * period) for f, period in zip(highest, periods, strict=True)]
    frequencies = [np.arange(-k, k + 1) / p for k, p in zip(counts, periods, strict=True)]
    angles = [2 * np.pi * np.outer(f, at) for f, at in zip(frequencies, offsets, strict=True)]
    waves = [(AxisMap(np.cos(angle)), AxisMap(np.sin(angle))) for angle in angles]
    terms = []
    for odd in itertools.product((0, 1), repeat=psf.ndim):
        term = Separable(wave[side] for wave, side in zip(waves, odd, strict=True))(values)
        if np.abs(term).max() > _PRECISION / 10:
            terms.append((tuple(slice(None, None, 1 - 2 * side) for side in odd), term))
    return frequencies, terms
