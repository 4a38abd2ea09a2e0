"""Whether the data need a line: fit its neighbourhood with it and without it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.result import Result
from napari_suppose.psf.model import PSF

_LEAST_CHI2 = 20  # noise alone gains this much from one more line a few times in ten thousand
_ERROR_MARGIN = 1.2
_NEIGHBOURS = 1.5  # this and the next two in FWHM
_WINDOW = 3.0
_WINGS = 3.0
_MOST_NEIGHBOURS = 5


@dataclass(frozen=True, eq=False)
class _Data:
    psf: PSF
    samples: Floats
    light: Floats
    """The measurement, less the background and the light of the sources beyond the range."""
    weights: Floats

    def draw(self, lines: Floats, samples: Floats) -> Floats:
        """The light of (n, 2) lines, each a position and a flux."""
        return np.asarray(self.shapes(lines[:, 0], samples) @ lines[:, 1])

    def shapes(self, centres: Floats, samples: Floats) -> Floats:
        offsets = samples[:, None] - centres
        return self.psf.sample(offsets.ravel()).reshape(offsets.shape)


def needed_lines(result: Result, clumps: list[Floats]) -> Floats:
    """The positions of the lines that are left once every clump, faintest first, is put to test."""
    data = _data_of(result)
    lines = np.array([[clump.mean(), len(clump) * result.intensity] for clump in clumps])
    settled = np.zeros(len(lines), dtype=bool)
    while not settled.all():
        index = int(np.where(settled, np.inf, lines[:, 1]).argmin())
        distances = abs(lines[:, 0] - lines[index, 0]) / result.psf.fwhm[0]
        nearest = np.argsort(distances)[: _MOST_NEIGHBOURS + 1]
        near = np.array([i for i in nearest if i != index and distances[i] < _NEIGHBOURS], int)
        refitted = _without(data, lines, index, near)
        settled[index] = True
        if refitted is not None:
            # The neighbours have taken over its light, so they must prove themselves anew.
            lines[near], settled[near] = refitted, False
            lines, settled = np.delete(lines, index, axis=0), np.delete(settled, index)
    return np.sort(lines[:, 0])


def _data_of(result: Result) -> _Data:
    used = result.used
    samples = (np.flatnonzero(used) + result.region.start[0]).astype(float)
    light = (result.image - result.background)[used].astype(float)
    for source in result.state.margin[:, 0]:
        light -= result.intensity * result.psf.sample(samples - source)
    excess = max(stats.median_abs_deviation(result.residual_in_noise[used], scale="normal"), 1)
    weights = 1 / (excess * np.sqrt(result.noise.variance(result.model[used])))
    return _Data(result.psf, samples, light, weights)


def _without(data: _Data, lines: Floats, index: int, near: Ints) -> Floats | None:
    """The neighbours as they fit without this line, or None if it is needed."""
    fwhm, free = data.psf.fwhm[0], [index, *near]
    low, high = lines[free, 0].min() - _WINDOW * fwhm, lines[free, 0].max() + _WINDOW * fwhm
    window = (data.samples >= low) & (data.samples <= high)
    samples, weights = data.samples[window], data.weights[window]
    if not len(samples):
        return lines[near]
    light = data.light[window] - data.draw(np.delete(lines, free, axis=0), samples)
    _, with_it = _fit(data, samples, light, weights, lines[free, 0])
    refitted, without = _fit(data, samples, light, weights, lines[near, 0])
    # What the response gets wrong of each line near by; real lines have far-reaching wings.
    exposed = lines[:, 1] / (1 + ((lines[:, 0] - lines[index, 0]) / (_WINGS * fwhm)) ** 2)
    error = data.psf.error * np.linalg.norm(data.draw(np.c_[lines[:, 0], exposed], data.samples))
    beyond_noise = np.sum(weights**2 * (without**2 - with_it**2)) > _LEAST_CHI2
    beyond_error = np.sum(without**2 - with_it**2) > (_ERROR_MARGIN * error) ** 2
    return None if beyond_noise and beyond_error else refitted


def _fit(
    data: _Data, samples: Floats, light: Floats, weights: Floats, centres: Floats
) -> tuple[Floats, Floats]:
    """The best sharp lines near these centres, on a free constant, and their residual."""
    fwhm, scale = data.psf.fwhm[0], 1 / weights.min()
    # Under a bright line the response's error outweighs the noise.
    weights = 1 / np.hypot(1 / weights, 0.5 * data.psf.error * abs(light).max())
    ones = np.ones((len(samples), 1))

    def solve(shifts: Floats) -> tuple[Floats, Floats]:
        design = np.hstack([data.shapes(centres + shifts * fwhm, samples), ones, -ones])
        amounts = (
            optimize.nnls(design * scale * weights[:, None], light * weights, maxiter=500)[0]
            * scale
        )
        return amounts[:-2], light - design @ amounts

    shifts = np.zeros(len(centres))
    if 0 < len(centres) < len(samples):
        shifts = optimize.least_squares(
            lambda shifts: solve(shifts)[1] * weights,
            shifts,
            bounds=(-1, 1),
            ftol=1e-4,
            max_nfev=25,
        ).x
    fluxes, residual = solve(shifts)
    return np.c_[centres + shifts * fwhm, fluxes], residual
