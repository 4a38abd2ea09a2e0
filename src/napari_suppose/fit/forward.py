"""The forward model: how the microscope blurs light onto the pixels, and the adjoint of that.

The blur is a Fourier series that stops where the PSF passes nothing. That leaves so few terms that
plain matrix products beat an FFT, and they allow any spacing of the nodes, in any number of
dimensions. The series is in Hartley's real functions, cos + sin.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np
from scipy import fft

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.grid import Grid, GridAxis, pixel_grid
from napari_suppose.fit.kernels.products import Filter, filtered
from napari_suppose.fit.separable import Panels, Separable, flat, panels_of
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_SAMPLES_PER_FWHM = 6  # of the PSF
_PRECISION = 5e-4  # of the PSF's norm
STEADY_SIDE = 14
"""In FWHM: a PSF that varies is taken to do so linearly over this much."""

Spread = tuple[float, ...]
Terms = list[tuple[tuple[slice, ...], Floats]]
"""A kernel's even and odd parts at some frequencies. The part that is odd along an axis acts on
the series turned round along it. A symmetric kernel has only the part that is even along all."""


class Blur:
    """From a density on the grid `of`, in counts for each pixel, to the light at the places `to`.

    The light of a node is `spread` about it with this variance along each axis, in square pixels.
    It is negative if the nodes hold a blurred copy of the light. Two things make it quicker: light
    may `wrap` round a plane from this many FWHM away, and a `rough` blur leaves out the terms that
    are well within the PSF's own error.
    """

    def __init__(
        self, psf: PSF, to: Grid, of: Grid, spread: Spread, wrap: float, rough: bool = False
    ) -> None:
        radii: list[float] = list(psf.radius)
        radii[-2:] = (min(r, wrap * w) for r, w in zip(radii[-2:], psf.fwhm[-2:], strict=True))
        # Long enough that no light wraps round, and rounded so that tiles can share it.
        periods = tuple(
            4 * math.ceil((max(a.last - b.origin, b.last - a.origin) + radius + 1) / 4)
            for a, b, radius in zip(of, to, radii, strict=True)
        )
        counts, gains, mirrored = _transfer(psf, periods, rough)
        inward = list(map(_waves, counts, periods, of, spread or (0.0,) * len(of)))
        outward = list(map(_waves, counts, periods, to))
        self._maps = of_source, to_source, of_target, to_target = [
            Separable(axis[way] for axis in axes) for axes in (inward, outward) for way in (0, 1)
        ]
        self.forward = Filter(of_source.table, gains, mirrored, to_target.table)
        self.adjoint = Filter(of_target.table, gains, mirrored, to_source.table)

    def __call__(self, density: Floats) -> Floats:
        return filtered(self.forward, flat(density)).reshape(self._maps[3].to)


class VaryingBlur:
    """A blur that varies: each node's is interpolated from those at the corners of a box."""

    def __init__(self, grid: Grid, box: Region, at: Callable[[Spread], Blur]) -> None:
        self._corners, ends = [], np.subtract(box.shape, 1)
        ramps = [np.clip(t.places / max(end, 1), 0, 1) for t, end in zip(grid, ends, strict=True)]
        for far in itertools.product((0, 1), repeat=len(grid)):
            shares = (ramp if side else 1 - ramp for ramp, side in zip(ramps, far, strict=True))
            weight = reduce(np.multiply, np.ix_(*shares)).astype(np.float32)
            self._corners.append((weight, at(tuple(box.start + ends * far))))

    def __call__(self, density: Floats) -> Floats:
        return reduce(np.add, (blur(weight * density) for weight, blur in self._corners))


def blur_for(
    psf: PSF, grid: Grid, box: Region, spread: Spread = (), wrap: float = math.inf
) -> Blur | VaryingBlur:
    """Onto the pixels of this box of the image, from which the grid counts. See `Blur`."""
    blur = partial(Blur, to=pixel_grid(box.shape), of=grid, spread=spread, wrap=wrap)
    return VaryingBlur(grid, box, lambda at: blur(psf.at(at))) if psf.varies else blur(psf)


def parts_of(values: Floats, offsets: Sequence[Floats], frequencies: Sequence[Floats]) -> Terms:
    """Of a kernel with these values at these offsets along each axis."""
    terms: Terms = [((), values)]
    for axis, (f, at) in enumerate(zip(frequencies, offsets, strict=True)):
        angles, later = 2 * np.pi * np.outer(f, at), range(axis + 1, values.ndim)
        same = [np.eye(values.shape[other]) for other in later]
        even, odd = (Separable.of([wave(angles), *same]) for wave in (np.cos, np.sin))
        terms = [
            ((*flip, slice(None, None, way)), term)
            for flip, before in terms
            for way, wave in ((1, even), (-1, odd))
            if np.abs(term := wave(before)).sum(tuple(later)).max() > _PRECISION / 10
        ]
    return terms


@lru_cache(maxsize=128)  # the tiles in a row share theirs
def _waves(
    count: int, period: int, ticks: GridAxis, variance: float | None = None
) -> tuple[Panels, Panels]:
    """From values along an axis to a series, and back. Nodes have the `variance` of their light.

    On the adjoint's way the series is turned round, so that the same gains serve it.
    """
    f = (np.arange(count)[:, None] - count // 2) / period
    turns = f * ticks.places - 1 / 8
    waves = math.sqrt(2) * np.cos((2 * np.pi * (turns - np.rint(turns))).astype(np.float32))
    if variance is None:
        return panels_of(waves[::-1]), panels_of(waves.T)
    known = np.abs(f) * ticks.spacing <= 0.5  # nodes know nothing of frequencies past half theirs
    waves *= np.exp(-2 * np.pi**2 * f**2 * variance) * known * (ticks.spacing / period)
    return panels_of(waves), panels_of(waves[::-1].T)


@lru_cache(maxsize=16)
def _sampled(psf: PSF) -> tuple[list[Floats], Floats]:
    """Offsets along each axis, and the PSF there with a sum of 1."""
    steps = [fwhm / _SAMPLES_PER_FWHM for fwhm in psf.fwhm]
    offsets = [s * np.arange(-(r // s), r // s + 1) for s, r in zip(steps, psf.radius, strict=True)]
    values = np.asarray(psf.sample(*offsets), np.float32)
    values /= values.sum(dtype=float)
    return offsets, values


@lru_cache(maxsize=32)
def passband(psf: PSF, rough: bool = False) -> tuple[float, ...]:
    """Per axis, the highest frequency that the PSF passes, in cycles a pixel."""
    values, highest, precision = _sampled(psf)[1], [], max(_PRECISION, rough * psf.error / 10)
    for axis, fwhm in enumerate(psf.fwhm):
        length = fft.next_fast_len(max(values.shape[axis], 128))
        spectrum = np.moveaxis(fft.rfft(values, length, axis), axis, 0)
        power = np.square(np.abs(spectrum)).reshape(len(spectrum), -1).sum(axis=1, dtype=float)
        beyond = np.cumsum(power[::-1])[::-1] / power.sum()
        passed = np.count_nonzero(beyond > precision**2)
        highest.append(int(passed) / length * _SAMPLES_PER_FWHM / fwhm)
    return tuple(highest)


@lru_cache(maxsize=128)
def _transfer(psf: PSF, periods: tuple[int, ...], rough: bool) -> tuple[list[int], Floats, Ints]:
    """The terms along each axis, then the gains and the mirrored terms of a `Filter`."""
    offsets, values = _sampled(psf)
    counts = [2 * math.ceil(f * n) + 1 for f, n in zip(passband(psf, rough), periods, strict=True)]
    frequencies = [(np.arange(n) - n // 2) / p for n, p in zip(counts, periods, strict=True)]
    parts = parts_of(values, offsets, frequencies)
    terms = np.arange(math.prod(counts), dtype=np.uint32).reshape(counts)
    mirrored = np.array([terms[flip] for flip, _ in parts[1:]], np.uint32).reshape(-1, terms.size)
    return counts, np.array([gains.ravel() for _, gains in parts]), mirrored
