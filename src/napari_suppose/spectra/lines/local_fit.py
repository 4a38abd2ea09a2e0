"""A few lines, sharp or broad, fitted to a short stretch of a spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from napari_suppose.arrays import Floats
from napari_suppose.psf.model import PSF

CENTRE, FLUX, SIGMA = range(3)
"""The columns of an (n, 3) array of lines. A line's own width is a Gaussian's σ, in samples."""
_WIDEST = 3.0  # σ, in FWHM of the response
_FURTHEST_MOVE = 1.5  # in FWHM
_NODES = np.linspace(-3.5, 3.5, 29)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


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
        """Lines of unit flux as (sample, line), and their derivatives by centre and by σ."""
        nodes, weights = (_NODES, _NODE_WEIGHTS) if sigmas.any() else (np.zeros(1), np.ones(1))
        offsets = (samples[:, None] - centres)[..., None] - sigmas[:, None] * nodes
        grid, *tables = self._table
        values, slopes = (np.interp(offsets, grid, table, 0, 0) for table in tables)
        return values @ weights, -slopes @ weights, -slopes @ (weights * nodes)

    def draw(self, samples: Floats, lines: Floats) -> Floats:
        return np.asarray(self.of(samples, lines[:, CENTRE], lines[:, SIGMA])[0] @ lines[:, FLUX])


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    shape: TabulatedResponse
    samples: Floats
    light: Floats
    scatter: Floats
    """The standard deviation of each sample."""
    backgrounds: Floats
    """(sample, k): shapes of which any amount may lie under the lines."""

    def fit(self, start: Floats, broad: bool) -> tuple[Floats, Floats]:
        """The best lines near `start`, and the residual in units of the scatter."""
        count, fwhm = len(start), self.shape.fwhm
        # A row of lines can cancel a bending background of any height. So each of its terms is
        # held loosely to the range of the light, by one more row of the residual.
        terms = self.backgrounds.shape[1]
        held = np.eye(terms) / (np.ptp(self.light) + self.scatter.min())
        under = np.linalg.qr(np.vstack([self.backgrounds / self.scatter[:, None], held]))[0]

        def weighted(columns: Floats) -> Floats:
            columns = np.vstack(
                [columns / self.scatter[:, None], np.zeros((terms, columns.shape[1]))]
            )
            return np.asarray(columns - under @ (under.T @ columns))

        target = weighted((self.light - self.light.min())[:, None])[:, 0]
        if not count:
            return start, target
        solved: dict[bytes, tuple[Floats, Floats, Floats]] = {}

        def solve(x: Floats) -> tuple[Floats, Floats, Floats]:
            """The fluxes are linear, so they are solved for and projected out of the Jacobian."""
            if (key := x.tobytes()) not in solved:
                centres = start[:, CENTRE] + fwhm * x[:count]
                sigmas = fwhm * x[count:] if broad else np.zeros(count)
                shapes, *slopes = map(weighted, self.shape.of(self.samples, centres, sigmas))
                norms = np.linalg.norm(shapes, axis=0) + 1e-300
                fluxes = optimize.nnls(shapes / norms, target, maxiter=500)[0] / norms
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
