"""The forward model: how the microscope blurs light onto the pixels, and the adjoint of that.

The blur is a Fourier series that stops where the PSF passes nothing. That leaves so few terms that
plain matrix products beat an FFT, and they allow any spacing of the nodes, in any number of
dimensions. The series is in Hartley's real functions, cos + sin.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import AxisMap, Grid, Separable, cell_of
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_SAMPLES_PER_FWHM = 6  # of the PSF
_WRAP = 5  # in FWHM: light from further off is under a thousandth of its peak, or is glow
_PRECISION = 5e-4  # of the PSF's norm
STEADY_SIDE = 14
"""In FWHM: a PSF that varies is taken to do so linearly over this much."""

Spread = tuple[float, ...]


class Blur:
    """From a density on `grid`, in counts for each pixel, to the light on pixels of `shape`.

    The light of a node is `spread` about it with this variance along each axis, in square pixels.
    It is negative if the nodes hold a blurred copy of the light. A `rough` blur is quicker, and
    still well within the PSF's own error: it has fewer terms, and lets far light wrap round.
    """

    def __init__(
        self, psf: PSF, grid: Grid, shape: tuple[int, ...], spread: Spread, rough: bool
    ) -> None:
        self.grid, self.shape = grid, shape
        periods = []
        radii: list[float] = list(psf.radius)
        if rough:
            radii[-2:] = (min(r, _WRAP * w) for r, w in zip(radii[-2:], psf.fwhm[-2:], strict=True))
        for ticks, size, radius in zip(grid, shape, radii, strict=True):
            furthest = max(ticks.last, size - 1 - ticks.origin)
            # Long enough that no light wraps round, and rounded so that tiles can share it.
            periods.append(4 * math.ceil((furthest + radius + 1) / 4))
        frequencies, terms = _transfer(psf, tuple(periods), rough)
        of_nodes, of_pixels = [], []
        for f, ticks, size, period, variance in zip(
            frequencies, grid, shape, periods, spread or (0.0,) * len(grid), strict=True
        ):
            # A grid knows nothing of frequencies past half its own.
            kept = np.exp(-2 * np.pi**2 * f**2 * variance) * (np.abs(f) * ticks.spacing <= 0.5)
            of_nodes.append(_hartley(f, ticks.places) * kept[:, None])
            of_pixels.append(_hartley(f, np.arange(float(size))) / period)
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

    def __init__(self, psf: PSF, grid: Grid, box: Region, spread: Spread, rough: bool) -> None:
        self._corners = []
        for far in itertools.product((0, 1), repeat=len(grid)):
            ends = np.subtract(box.shape, 1)
            local = psf.at(tuple(box.start + ends * far))
            ramps = (
                np.clip(t.places / max(end, 1), 0, 1) for t, end in zip(grid, ends, strict=True)
            )
            shares = (ramp if side else 1 - ramp for ramp, side in zip(ramps, far, strict=True))
            weight = reduce(np.multiply, np.ix_(*shares)).astype(np.float32)
            self._corners.append((weight, Blur(local, grid, box.shape, spread, rough)))

    def __call__(self, density: Floats) -> Floats:
        return reduce(np.add, (blur(weight * density) for weight, blur in self._corners))

    def adjoint(self, pixels: Floats) -> Floats:
        return reduce(np.add, (weight * blur.adjoint(pixels) for weight, blur in self._corners))


_shared_blur = lru_cache(maxsize=64)(Blur)  # it holds no work arrays


def blur_for(
    psf: PSF, grid: Grid, box: Region, spread: Spread = (), rough: bool = False
) -> Blur | VaryingBlur:
    """Onto this box of the image. The grid counts from the box's first pixel."""
    if psf.varies:
        return VaryingBlur(psf, grid, box, spread, rough)
    return _shared_blur(psf, grid, box.shape, spread, rough)


def passband(psf: PSF) -> tuple[float, ...]:
    """Per axis, the highest frequency that the PSF passes, in cycles a pixel."""
    return _passband(psf, _PRECISION)


def _hartley(frequencies: Floats, places: Floats) -> Floats:
    turns = np.outer(frequencies, places) - 1 / 8
    return np.asarray(math.sqrt(2) * np.cos((2 * np.pi * (turns - np.rint(turns))).astype("f4")))


@lru_cache(maxsize=16)
def _sampled(psf: PSF) -> tuple[list[Floats], Floats]:
    """Offsets along each axis, and the PSF there with a sum of 1."""
    steps = [fwhm / _SAMPLES_PER_FWHM for fwhm in psf.fwhm]
    offsets = [s * np.arange(-(r // s), r // s + 1) for s, r in zip(steps, psf.radius, strict=True)]
    values = np.asarray(psf.sample(*offsets), np.float32)
    values /= values.sum(dtype=float)
    return offsets, values


@lru_cache(maxsize=32)
def _passband(psf: PSF, precision: float) -> tuple[float, ...]:
    values, highest = _sampled(psf)[1], []
    for axis, fwhm in enumerate(psf.fwhm):
        length = fft.next_fast_len(max(values.shape[axis], 128))
        spectrum = np.moveaxis(fft.rfft(values, length, axis), axis, 0)
        power = np.square(np.abs(spectrum)).reshape(len(spectrum), -1).sum(axis=1, dtype=float)
        beyond = np.cumsum(power[::-1])[::-1] / power.sum()
        passed = np.count_nonzero(beyond > precision**2)
        highest.append(int(passed) / length * _SAMPLES_PER_FWHM / fwhm)
    return tuple(highest)


@lru_cache(maxsize=128)
def _transfer(
    psf: PSF, periods: tuple[int, ...], rough: bool
) -> tuple[list[Floats], list[tuple[tuple[slice, ...], Floats]]]:
    """The frequencies along each axis, and the PSF's even and odd parts at them.

    The part that is odd along an axis acts on the series turned round along it. A symmetric PSF has
    only the part that is even along all.
    """
    offsets, values = _sampled(psf)
    highest = _passband(psf, max(_PRECISION, rough * psf.error / 10))
    counts = [math.ceil(f * period) for f, period in zip(highest, periods, strict=True)]
    frequencies: list[Floats] = [
        np.arange(-k, k + 1) / p for k, p in zip(counts, periods, strict=True)
    ]
    angles = [2 * np.pi * np.outer(f, at) for f, at in zip(frequencies, offsets, strict=True)]
    waves = [(AxisMap(np.cos(angle)), AxisMap(np.sin(angle))) for angle in angles]
    terms = []
    for odd in itertools.product((0, 1), repeat=psf.ndim):
        term = Separable(wave[side] for wave, side in zip(waves, odd, strict=True))(values)
        if np.abs(term).max() > _PRECISION / 10:
            terms.append((tuple(slice(None, None, 1 - 2 * side) for side in odd), term))
    return frequencies, terms
