"""The forward model: how the microscope blurs light onto the pixels, and the adjoint of that.

The blur is a Fourier series that stops where the PSF passes nothing. That leaves so few terms that
plain matrix products beat an FFT, and they allow any spacing of the nodes, in any number of
dimensions. The series is in Hartley's real functions, cos + sin.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.grid import Grid, GridAxis, interpolation, moved, pixel_grid
from napari_suppose.fit.kernels.products import Filter, along_axes, filtered
from napari_suppose.fit.separable import Panels, Separable, flat, folded_panels_of, panels_of
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_SAMPLES_PER_FWHM = 6  # of the PSF
_PRECISION = 5e-4  # of the PSF's norm
_ROUGHEST = 7e-3  # with less of the PSF than this, the steps diverge on a very bright body
_LATTICE = 17  # places along each axis of the field at which a PSF that varies is sampled
_STEADY = 0.55  # the change of width that the steps' one PSF for a tile can follow

Spread = tuple[float, ...]
Terms = list[tuple[tuple[slice, ...], Floats]]
"""A kernel's even and odd parts at some frequencies. The part that is odd along an axis acts on
the series turned round along it. A symmetric kernel has only the part that is even along all."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """A PSF, or one mode of a PSF that varies, sampled on a regular grid."""

    psf: PSF
    """The PSF that gives it its passband."""
    offsets: list[Floats]
    """The places of the samples along each axis, in pixels."""
    values: Floats
    widest: float = 1
    """The most that it is wider than that PSF."""


class Blur:
    """The blur from a density on the grid `of`, in counts a pixel, to the light at the places `to`.

    The light of a node is `spread` about it with this variance along each axis, in square pixels.
    It is negative if the nodes hold a blurred copy of the light. Two things make it quicker: light
    may `wrap` round a plane from this many FWHM away, and a `rough` blur leaves out the terms that
    are well within the PSF's own error.
    """

    def __init__(
        self, kernel: Kernel, to: Grid, of: Grid, spread: Spread, wrap: float, rough: bool = False
    ) -> None:
        radii = [float(offsets[-1]) for offsets in kernel.offsets]
        lateral = zip(radii[-2:], kernel.psf.fwhm[-2:], strict=True)
        radii[-2:] = (min(radius, wrap * kernel.widest * width) for radius, width in lateral)
        # Long enough that no light wraps round, and rounded so that tiles can share it.
        self._periods = periods = tuple(
            4 * math.ceil((max(a.last - b.origin, b.last - a.origin) + radius + 1) / 4)
            for a, b, radius in zip(of, to, radii, strict=True)
        )
        counts, gains, mirrored = _transfer(kernel, periods, rough)
        middle = [-(along.origin + along.last) / 2 for along in of]
        of, to = moved(of, middle), moved(to, middle)
        inward = list(map(_waves, counts, periods, of, spread or (0.0,) * len(of)))
        outward = list(map(_waves, counts, periods, to))
        of_source, to_source, of_target, self._to_target = [
            Separable(axis[way] for axis in axes) for axes in (inward, outward) for way in (0, 1)
        ]
        self.forward = Filter(of_source.table, gains, mirrored, self._to_target.table)
        self.adjoint = Filter(of_target.table, gains, mirrored, to_source.table)

    def __call__(self, density: Floats) -> Floats:
        return filtered(self.forward, flat(density)).reshape(self._to_target.to)


class VaryingBlur(Blur):
    """The blur by a PSF that varies: a sum of a few fixed blurs, each of a weighted density."""

    def __init__(self, psf: PSF, of: Grid, box: Region, spread: Spread, wrap: float) -> None:
        lattice, (mean, *modes), weights = _modes(psf)
        super().__init__(mean, pixel_grid(box.shape), of, spread, wrap)
        into, same = self.forward.into, Separable([]).table
        self._weights = [np.float32(1), *interpolation(moved(of, box.start), lattice)(weights)]
        self._to_series = [
            Filter(into, *_transfer(mode, self._periods, False)[1:], same)
            for mode in (mean, *modes)
        ]

    def __call__(self, density: Floats) -> Floats:
        modes = zip(self._to_series, self._weights, strict=True)
        series = reduce(np.add, (filtered(by, flat(weight * density)) for by, weight in modes))
        return along_axes(self.forward.back, series).reshape(self._to_target.to)


def blur_for(
    psf: PSF, grid: Grid, box: Region, spread: Spread = (), wrap: float = math.inf
) -> Blur:
    """Return the `Blur` onto the pixels of this box of the image, from which the grid counts."""
    if psf.varies:
        return VaryingBlur(psf, grid, box, spread, wrap)
    return Blur(kernel_of(psf), pixel_grid(box.shape), grid, spread, wrap)


def steady_side(psf: PSF) -> float:
    """Return the distance, in FWHM, over which one PSF can stand in for one that varies."""
    if psf.variation is None:
        return math.inf
    widest = min(psf.variation.shape) / min(psf.fwhm) / 2
    return widest * _STEADY / max(psf.variation.span - 1, 1e-3)


def psf_near(psf: PSF, position: Floats) -> PSF:
    """Return the PSF near a position. It is one of a few, so that tiles share what they build."""
    if not psf.varies:
        return psf
    nearest = zip(_modes(psf)[0], position, strict=True)
    return _psf_at(psf, tuple(float(a.places[np.abs(a.places - at).argmin()]) for a, at in nearest))


_psf_at = lru_cache(maxsize=_LATTICE**2)(PSF.at)


def parts_of(values: Floats, offsets: Sequence[Floats], frequencies: Sequence[Floats]) -> Terms:
    """Return the `Terms` of a kernel that has these values at these offsets along each axis."""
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
            or (way == 1 and flip == terms[0][0])
        ]
    return terms


@lru_cache(maxsize=128)  # the tiles in a row share theirs
def _waves(
    count: int, period: int, along: GridAxis, variance: float | None = None
) -> tuple[Panels, Panels]:
    """Return the maps from values along an axis to a series, and back. Nodes have a `variance`.

    On the adjoint's way the series is turned round, so that the same gains serve it.
    """
    f = (np.arange(count)[:, None] - count // 2) / period
    turns = f * along.places - 1 / 8
    waves = math.sqrt(2) * np.cos((2 * np.pi * (turns - np.rint(turns))).astype(np.float32))
    pack = folded_panels_of if abs(along.origin + along.last) < 1e-6 else panels_of
    if variance is None:
        return pack(waves[::-1]), pack(waves.T)
    known = np.abs(f) * along.spacing <= 0.5  # nodes know nothing of frequencies past half theirs
    waves *= np.exp(-2 * np.pi**2 * f**2 * variance) * known * (along.spacing / period)
    return pack(waves), pack(waves[::-1].T)


@lru_cache(maxsize=64)
def kernel_of(psf: PSF) -> Kernel:
    """Sample a PSF finely, with a sum of 1."""
    offsets = _offsets(psf.fwhm, psf.radius)
    values = np.asarray(psf.sample(*offsets), np.float32)
    values /= values.sum(dtype=float)
    return Kernel(psf, offsets, values)


def _offsets(fwhm: Sequence[float], radius: Sequence[float]) -> list[Floats]:
    steps = [width / _SAMPLES_PER_FWHM for width in fwhm]
    return [s * np.arange(-(r // s), r // s + 1) for s, r in zip(steps, radius, strict=True)]


@lru_cache(maxsize=4)
def _modes(psf: PSF) -> tuple[Grid, list[Kernel], Floats]:
    """Return the principal components of a PSF that varies.

    They are a lattice over the field, the mean kernel followed by the modes, and each mode's weight
    on the lattice. There are as many modes as keep the sum well within the PSF's own error.
    """
    assert psf.variation is not None
    lattice = tuple(GridAxis(-0.5, n / (_LATTICE - 1), _LATTICE) for n in psf.variation.shape)
    places = np.stack(np.meshgrid(*(along.places for along in lattice), indexing="ij"), -1)
    stretches = psf.variation.stretch(places.reshape(-1, 2))
    sizes = np.linalg.eigvalsh(stretches)
    narrowest = PSF(psf.profile.stretched(float(sizes.min())), psf.error)
    offsets = _offsets(narrowest.fwhm, np.multiply(psf.radius, sizes.max()))
    unstretched = np.linalg.inv(stretches) @ np.reshape(
        np.meshgrid(*offsets, indexing="ij"), (2, -1)
    )
    kernels = np.array([psf.profile(*each) for each in unstretched], np.float32)
    kernels /= kernels.sum(axis=1, keepdims=True)
    allowed = max(psf.error / 3, 10 * _PRECISION) * np.linalg.norm(kernels, axis=1)
    kernels -= (mean := kernels.mean(axis=0))
    powers, weights = (each[..., ::-1] for each in np.linalg.eigh(kernels @ kernels.T))
    missing = np.cumsum((np.square(weights) * np.abs(powers))[:, ::-1], axis=1)[:, ::-1]
    count = max(np.count_nonzero((missing > np.square(allowed)[:, None]).any(axis=0)), 1)
    weights = weights[:, :count].T * _LATTICE  # about 1 in size
    shape = tuple(map(len, offsets))
    modes = [
        Kernel(narrowest, offsets, each.reshape(shape), float(sizes.max() / sizes.min()))
        for each in (mean, *weights @ kernels / _LATTICE**2)
    ]
    return lattice, modes, weights.reshape(count, _LATTICE, _LATTICE)


@lru_cache(maxsize=128)
def passband(psf: PSF, rough: bool = False) -> tuple[float, ...]:
    """Return, for each axis, the highest frequency that the PSF passes, in cycles a pixel."""
    precision = max(_PRECISION, rough * min(psf.error / 10, _ROUGHEST))
    values, highest = kernel_of(psf).values, []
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
    kernel: Kernel, periods: tuple[int, ...], rough: bool
) -> tuple[list[int], Floats, Ints]:
    """Return the terms along each axis, then the gains and the mirrored terms of a `Filter`."""
    psf, offsets, values = kernel.psf, kernel.offsets, kernel.values
    counts = [2 * math.ceil(f * n) + 1 for f, n in zip(passband(psf, rough), periods, strict=True)]
    frequencies = [(np.arange(n) - n // 2) / p for n, p in zip(counts, periods, strict=True)]
    parts = parts_of(values, offsets, frequencies)
    terms = np.arange(math.prod(counts), dtype=np.uint32).reshape(counts)
    mirrored = np.array([terms[flip] for flip, _ in parts[1:]], np.uint32).reshape(-1, terms.size)
    return counts, np.array([gains.ravel() for _, gains in parts]), mirrored
