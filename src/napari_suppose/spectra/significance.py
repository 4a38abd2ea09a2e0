"""Whether the data need a line: its neighbourhood is fitted with it and without it."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import optimize, signal

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.result import Result
from napari_suppose.psf.model import PSF

CENTRE, FLUX, SIGMA = range(3)
"""The columns of an (n, 3) array of lines. A line's own width is a Gaussian's σ, in samples."""
_WIDEST = 3.0  # σ, in FWHM of the response
_FURTHEST_MOVE = 1.5  # in FWHM
_NODES = np.linspace(-3.5, 3.5, 29)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_LEAST_CHI2 = 20  # noise alone gains this much from one more line a few times in ten thousand
_LEAST_OVER_BROAD = 10  # a pair has only one parameter more than a broad line
_REDUNDANT = 0.5  # a line whose neighbours replace it for less χ² needs no further test
_ERROR_MARGIN = 1.2  # how many times the response's error a line must explain
_NEIGHBOURS = 2.0  # this and the next two in FWHM
_WINDOW = 3.0
_WINGS = 1.5
_MOST_NEIGHBOURS = 6
_BENDS = 3.5  # the degree of a smooth background under one line


@dataclass(frozen=True, eq=False)
class TabulatedResponse:
    """The response as a table, which is quicker to read and also gives its slope."""

    psf: PSF

    @property
    def fwhm(self) -> float:
        return self.psf.fwhm[0]

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        offsets = np.linspace(-1, 1, 4001) * (self.psf.radius[0] + self.fwhm)
        values = self.psf.sample(offsets)
        return offsets, values, np.gradient(values, offsets)

    def of(self, samples: Floats, centres: Floats, sigmas: Floats) -> tuple[Floats, Floats, Floats]:
        """Lines of unit flux as (samples, lines), and their derivatives by centre and by σ."""
        nodes, weights = (_NODES, _NODE_WEIGHTS) if sigmas.any() else (np.zeros(1), np.ones(1))
        offsets = (samples[:, None] - centres)[..., None] - sigmas[:, None] * nodes
        grid, *tables = self._table
        values, slopes = (np.interp(offsets, grid, table, 0, 0) for table in tables)
        return values @ weights, -slopes @ weights, -slopes @ (weights * nodes)

    def draw(self, samples: Floats, lines: Floats) -> Floats:
        """The light of (n, 3) lines on these samples."""
        return np.asarray(self.of(samples, lines[:, CENTRE], lines[:, SIGMA])[0] @ lines[:, FLUX])


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A short stretch of a spectrum, to which a few lines and a background are fitted."""

    shape: TabulatedResponse
    samples: Floats
    light: Floats
    scatter: Floats
    """The standard deviation of each sample."""
    backgrounds: Floats
    """(sample, k): shapes of which any amount may lie under the lines."""

    @cached_property
    def _background_basis(self) -> Floats:
        # A row of lines can cancel a bending background of any height. So each of its terms is
        # held loosely to the range of the light, by one more row of the residual.
        terms = self.backgrounds.shape[1]
        held = np.eye(terms) / (np.ptp(self.light) + self.scatter.min())
        return np.linalg.qr(np.vstack([self.backgrounds / self.scatter[:, None], held]))[0]

    def _weighted(self, columns: Floats) -> Floats:
        """Columns in units of the scatter, less what the background can make up for."""
        basis, weighted = self._background_basis, columns / self.scatter[:, None]
        left = -basis @ (basis[: len(columns)].T @ weighted)
        left[: len(columns)] += weighted
        return np.asarray(left)

    @cached_property
    def _target(self) -> Floats:
        return self._weighted((self.light - self.light.min())[:, None])[:, 0]

    def _fluxes(self, shapes: Floats) -> tuple[Floats, float]:
        """The best fluxes of lines with these weighted shapes, none negative, and their χ²."""
        norms = np.linalg.norm(shapes, axis=0) + 1e-300
        scaled, misfit = optimize.nnls(shapes / norms, self._target, maxiter=500)
        return scaled / norms, misfit**2

    def without_first(self, lines: Floats) -> tuple[Floats, float, float]:
        """Drop the first line and refit the fluxes. Return the rest, and χ² without and with it."""
        shapes = self._weighted(self.shape.of(self.samples, lines[:, CENTRE], lines[:, SIGMA])[0])
        others = lines[1:].copy()
        others[:, FLUX], chi2 = self._fluxes(shapes[:, 1:])
        return others, chi2, self._fluxes(shapes)[1]

    def fit(self, start: Floats, broad: bool) -> tuple[Floats, Floats]:
        """The best lines near `start`, and the residual in units of the scatter."""
        count, fwhm, target = len(start), self.shape.fwhm, self._target
        if not count:
            return start, target
        solved: dict[bytes, tuple[Floats, Floats, Floats]] = {}

        def solve(x: Floats) -> tuple[Floats, Floats, Floats]:
            """Solve for the fluxes, which are linear, and project them out of the Jacobian."""
            if (key := x.tobytes()) not in solved:
                centres = start[:, CENTRE] + fwhm * x[:count]
                sigmas = fwhm * x[count:] if broad else np.zeros(count)
                shapes, *slopes = map(self._weighted, self.shape.of(self.samples, centres, sigmas))
                fluxes = self._fluxes(shapes)[0]
                jacobian = np.hstack([-fwhm * slope * fluxes for slope in slopes[: 1 + broad]])
                lit = np.linalg.qr(shapes[:, fluxes > 0])[0]
                solved[key] = (
                    np.column_stack([centres, fluxes, sigmas]),
                    target - shapes @ fluxes,
                    jacobian - lit @ (lit.T @ jacobian),
                )
            return solved[key]

        # A width of exactly 0 has no slope, and would never grow.
        sigmas = np.clip(start[:, SIGMA] / fwhm, 0.15, 0.99 * _WIDEST)
        first = np.r_[np.zeros(count), sigmas if broad else []]
        highest = np.repeat([_FURTHEST_MOVE, _WIDEST][: 1 + broad], count)
        if not solve(first)[2].any():
            return solve(first)[:2]
        best = optimize.least_squares(
            lambda x: solve(x)[1],
            first,
            lambda x: solve(x)[2],
            bounds=(np.r_[-highest[:count], 0 * highest[count:]], highest),
            ftol=1e-3,
            max_nfev=30,
        ).x
        return solve(best)[:2]


@dataclass(frozen=True, eq=False)
class FittedRange:
    """The samples of a fitted range, each with what noise and the response's error allow it."""

    shape: TabulatedResponse
    samples: Floats
    counts: Floats
    scatter: Floats
    smooth: bool
    """Whether the background bends. It is fitted anew, as the search's may hold parts of lines."""

    @classmethod
    def of(cls, result: Result, error: float) -> FittedRange:
        """Take the samples of a result, whose response has this relative `error`."""
        fwhm, used = result.psf.fwhm[0], result.used
        # A cloud of few sources can fall well short of a line's height.
        model = np.where(used, np.maximum(result.model, result.image), result.model)
        # A bright line's shape is unsure well beyond its core: real lines have far-reaching wings.
        offsets = np.arange(-math.ceil(30 * fwhm), math.ceil(30 * fwhm) + 1) / fwhm
        wings = 1 / (1 + (offsets / _WINGS) ** 2) / fwhm
        glare = signal.convolve(model - result.background, wings, "same")
        misfit = _ERROR_MARGIN * error * glare * math.sqrt(fwhm / _LEAST_CHI2)
        scatter = np.sqrt(result.noise.variance(model) + misfit**2)
        samples = np.flatnonzero(used) + float(result.region.start[0])
        counts, smooth = result.image[used].astype(float), result.background_kind == "smooth"
        return cls(TabulatedResponse(result.psf), samples, counts, scatter[used], smooth)

    def around(self, lines: Floats, free: Ints) -> Neighbourhood:
        """Cut out the samples near the `free` lines, less the light of all the others."""
        centres = lines[free, CENTRE]
        reach = _WINDOW * self.shape.fwhm + 2 * lines[free, SIGMA] + 2
        near = slice(
            *np.searchsorted(self.samples, [(centres - reach).min(), (centres + reach).max()])
        )
        samples, others = self.samples[near], np.delete(lines, free, axis=0)
        span = np.ptp(centres) + self.shape.psf.radius[0] + reach.max() + 4 * others[:, SIGMA]
        others = others[abs(others[:, CENTRE] - centres[0]) < span]
        half = np.ptp(centres) / 2 + reach.max()
        degree = min(round(_BENDS * half / reach.max()), len(samples) // 4) if self.smooth else 1
        backgrounds = legendre.legvander((samples - centres.mean()) / half, degree)
        light = self.counts[near] - self.shape.draw(samples, others)
        return Neighbourhood(self.shape, samples, light, self.scatter[near], backgrounds)


def needed_lines(
    fitted: FittedRange, lines: Floats, *, broad: bool, cancel: threading.Event | None = None
) -> Floats:
    """Test each of (n, 3) lines, faintest first, and keep those that the data need.

    If they may be `broad`, a line also goes where its neighbours can take its place by widening.
    None is left if `cancel` is set, because none has been proven.
    """
    # A line may have been proven only against the wing of another, which has since gone.
    while len(left := _test_each(fitted, lines, broad, cancel)) < len(lines):
        lines = left
    return left


def _test_each(
    fitted: FittedRange, lines: Floats, broad: bool, cancel: threading.Event | None
) -> Floats:
    lines, settled = lines.copy(), np.zeros(len(lines), dtype=bool)
    while not settled.all():
        if cancel is not None and cancel.is_set():
            return lines[:0]
        index = int(np.where(settled, np.inf, lines[:, FLUX]).argmin())
        near = _neighbours(lines, index, fitted.shape.fwhm)
        settled[index] = True
        if broad and not len(near):
            continue
        needed, refitted = _test_first(fitted, lines, np.r_[index, near], broad)
        if needed:
            lines[np.r_[index, near]] = refitted
        else:
            # The neighbours have taken over its light, so they are tested anew.
            lines[near], settled[near] = refitted, False
            lines, settled = np.delete(lines, index, axis=0), np.delete(settled, index)
    return lines[np.argsort(lines[:, CENTRE])]


def _neighbours(lines: Floats, index: int, fwhm: float) -> Ints:
    gaps = abs(lines[:, CENTRE] - lines[index, CENTRE]) - 2 * (
        lines[:, SIGMA] + lines[index, SIGMA]
    )
    gaps[index] = np.inf
    nearest = np.argsort(gaps)[:_MOST_NEIGHBOURS]
    return np.compress(gaps[nearest] < _NEIGHBOURS * fwhm, nearest)


def _test_first(fitted: FittedRange, lines: Floats, free: Ints, broad: bool) -> tuple[bool, Floats]:
    """Whether the first of the `free` lines is needed, and the best fit of those that stay."""
    nearby = fitted.around(lines, free)
    spare = len(nearby.samples) - nearby.backgrounds.shape[1] - 2 * len(free)
    if spare < 2:
        return False, lines[free[1:]]
    least = _LEAST_OVER_BROAD if broad else _LEAST_CHI2
    if len(free) > 1:  # a continuum proposes thousands of lines, and moving each takes long
        others, chi2, with_first = nearby.without_first(lines[free])
        if chi2 < max(least, with_first + _REDUNDANT):
            return False, others
    with_it, residual = nearby.fit(lines[free], broad)
    starts = [lines[free[1:]], *([_first_merged(with_it, broad)] if len(free) > 1 else [])]
    without, worse = min(
        (nearby.fit(start, broad) for start in starts), key=lambda fit: float(fit[1] @ fit[1])
    )
    # Where even the better fit is poor, the scatter is larger than was thought.
    gains = (worse**2 - residual**2) / max(float(residual @ residual) / spare, 1)
    # What one sample alone calls for is a hot pixel or a cosmic ray.
    needed = bool(gains.sum() > least and gains.sum() - gains.max() > least / 3)
    return needed, with_it if needed else without


def _first_merged(lines: Floats, broad: bool) -> Floats:
    """Merge the first line into its nearest neighbour, and return the lines that are left."""
    gone, rest = lines[0], lines[1:].copy()
    host = int(abs(rest[:, CENTRE] - gone[CENTRE]).argmin())
    pair = np.array([gone, rest[host]])
    weights = pair[:, FLUX] + 1e-300
    centre = np.average(pair[:, CENTRE], weights=weights)
    variance = np.average(pair[:, SIGMA] ** 2 + (pair[:, CENTRE] - centre) ** 2, weights=weights)
    rest[host] = centre, weights.sum(), math.sqrt(variance) * broad
    return rest
