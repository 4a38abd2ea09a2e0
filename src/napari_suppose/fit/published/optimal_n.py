"""The published choice of N, and the bound on the sources' position error that comes with it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Method
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.model import PSF

_FEW_BINS = 8  # up to here, rounding errors of the bins cannot be taken to average out
_FINEST_BIN = 1 / 8  # of the PSF's sigma
_LARGEST_SAMPLE, _MOST_PAIRS = 400_000, 500_000
_REFINEMENTS = 2
# The genetic search's error rises below N_op. Above it, more sources only make less speckle.
_PER_BIN, _FEWEST, _MOST = 40, 100, 2_000_000


@dataclass(frozen=True)
class Estimate:
    """How many sources a region calls for, and how well they are placed at best.

    Examples
    --------
    >>> estimate = estimate_n(image, psf)
    >>> result = deconvolve(image, psf, n_sources=estimate.n_for("genetic"), method="genetic")
    """

    n_optimal: int
    """The paper's N_op."""
    n_suggested: int
    """The N of the fit that the figures come from. See `n_for`."""
    sigma_optimal: float
    """The paper's σ_op, in pixels: a loose upper bound on the RMS error of the positions."""
    chi2_bound: float
    """The bound on the plain sum of squared residuals at `n_optimal`, in counts²."""
    psf_width: float
    """The paper's d0: twice the PSF's standard deviation, in pixels."""
    flux: float
    """The paper's Z: the light of all sources, in counts."""
    bin_px: float
    """The side of a bin of the trial fit's histogram, in pixels."""
    n_bins: int
    """The paper's m: the occupied bins of the trial fit's histogram."""
    psf_misfit: float
    """The paper's F, in counts²."""
    overlap: float
    """The paper's L."""

    @property
    def gain(self) -> float:
        """The paper's M_s: the gain in resolution that the bound guarantees."""
        return self.gain_at(self.n_optimal)

    def n_for(self, method: Method) -> int:
        """The N that a method should run with, and takes for ``n_sources=None``."""
        if method != "genetic":
            return self.n_suggested
        return min(max(self.n_optimal, _PER_BIN * self.n_bins, _FEWEST), _MOST)

    def explain(self, method: Method) -> str:
        """Say in plain words how `n_for` follows from N_op."""
        n = self.n_for(method)
        if not self.flux > 0:
            return "No light stands out from the noise here, so there is no N to estimate."
        optimum = f"The paper's optimum for this light and noise is N_op = {self.n_optimal:,}."
        if method != "genetic":
            return (
                f"{optimum} The gradient fit takes {n:,}: its sources only draw a fitted density, "
                "so more of them add no noise."
            )
        if n == _MOST:
            return f"{optimum} The genetic search takes {n:,}, the most that it chooses by itself."
        if n == self.n_optimal:
            return f"{optimum} The genetic search takes {n:,} too."
        return (
            f"{optimum} The genetic search takes {n:,}, or {n / self.n_optimal:,.1f} × N_op, since "
            "too few sources for the lit area draw a filament as dots and a body as speckle."
        )

    def sigma_at(self, n_sources: int) -> float:
        """The bound on the RMS error of the positions with another N, in pixels."""
        ratio = n_sources / self.n_optimal
        return self.sigma_optimal * math.sqrt((ratio + 1 / ratio) / 2)

    def gain_at(self, n_sources: int) -> float:
        """The guaranteed gain in resolution with another N."""
        return self.psf_width / (2 * self.sigma_at(n_sources))


def bound_of(result: Result) -> Estimate:
    """The published figures for a finished fit."""
    noise = float(result.noise.variance(result.image[result.used].astype(float)).sum())
    return estimate_from(
        result.positions,
        result.intensity,
        noise,
        result.psf,
        mean_free_over=0 if result.background_kind == "none" else int(result.used.sum()),
        n_suggested=result.n_sources,
    )


def estimate_from(
    positions: Floats,
    intensity: float,
    noise: float,
    psf: PSF,
    mean_free_over: int,
    n_suggested: int = 0,
) -> Estimate:
    """Apply the paper's formulas to a trial cloud.

    Parameters
    ----------
    positions, intensity
        The (n, ndim) sources in pixels, and the light of one in counts.
    noise
        ‖η‖², the sum of the pixels' variances, in counts².
    mean_free_over
        With an unknown background, the PSF's mean over so many pixels is taken out. Else it is 0.
    """
    tables = _tables(psf, mean_free_over)
    sigma_psf, flux = tables.width / 2, intensity * len(positions)
    if not flux > 0:
        return Estimate(1, n_suggested, math.inf, noise, tables.width, 0.0, sigma_psf, 0, 0.0, 0.0)
    points = positions - np.floor(positions.min(axis=0))

    def figures(bins: _Bins, least: float) -> Estimate:
        m, pairs_g, pairs_y = _bin_sums(bins, least, tables)
        misfit = max(0.0, intensity**2 * pairs_g)
        overlap = tables.energy + 3 / m * pairs_y
        epsilon = math.sqrt(misfit / (misfit + noise))
        error = misfit + math.sqrt(misfit * (misfit + noise)) + noise  # (1 + 1/ε) F + ‖η‖²
        rounding = (1 + epsilon) * m * overlap / (4 if m <= _FEW_BINS else 12)
        return Estimate(
            n_optimal=max(1, round(flux * math.sqrt(rounding / error))),
            n_suggested=n_suggested,
            sigma_optimal=2 / tables.slope * (4 * rounding * error / flux**2) ** 0.25,
            chi2_bound=2 * error,  # at N_op, rounding costs as much as noise and misfit do
            psf_width=tables.width,
            flux=flux,
            bin_px=bins.size,
            n_bins=m,
            psf_misfit=misfit,
            overlap=overlap,
        )

    # N_op grows without end as the bins shrink, so their size is solved for: min(σ_op, d0/2).
    bin_px = sigma_psf
    for _ in range(4):
        bins = _binned(points, bin_px, tables.width)
        # A trial cloud of many faint sources leaves no bin empty. A bin counts as occupied if it
        # would get one of N_op sources, and those that hold half of the light always do.
        ranked = np.sort(bins.counts)
        half = ranked[np.searchsorted(np.cumsum(ranked), len(points) / 2)]
        estimate = figures(bins, half)
        for _ in range(_REFINEMENTS):
            estimate = figures(bins, min(half, len(points) / estimate.n_optimal / 2))
        wanted = min(max(estimate.sigma_optimal, _FINEST_BIN * sigma_psf), sigma_psf)
        if wanted > 0.93 * bin_px or len(points) > _LARGEST_SAMPLE:
            break
        bin_px = wanted
    return estimate


class _Tables(NamedTuple):
    """The paper's G, Y, ‖I‖², I_der and d0."""

    g: Floats
    y: Floats
    energy: float
    slope: float
    width: float


@lru_cache(maxsize=32)
def _tables(psf: PSF, mean_free_over: int) -> _Tables:
    axes = [np.arange(-r, r + 1.0) for r in psf.radius]
    response, outside, mean = psf.kernel, 0, 0.0
    if mean_free_over:
        outside, mean = (
            max(0, mean_free_over - response.size),
            1 / max(mean_free_over, response.size),
        )
    size = np.abs(response - mean)
    # Beyond the kernel, the mean-free response is the constant −mean.
    y = scipy.signal.correlate(size - mean, size - mean) + 2 * mean * (size - mean).sum()
    y += (outside + response.size) * mean**2
    slopes, variances = [], []
    for axis in range(psf.ndim):
        ahead, behind = (
            psf.sample(*(x + shift * (other == axis) for other, x in enumerate(axes)))
            for shift in (0.01, -0.01)
        )
        slopes.append(float(np.linalg.norm(ahead - behind)) / 0.02)
        variances.append(float((response * np.ix_(*axes)[axis] ** 2).sum()))
    # A measured PSF's noisy skirt must not pass for width.
    narrowest = min(psf.fwhm) / FWHM_PER_SIGMA
    sigma = math.sqrt(min(max(sum(variances) / psf.ndim, narrowest**2 / 2), max(psf.fwhm) ** 2))
    return _Tables(
        psf.residual_autocorrelation,
        y,
        float(np.square(size).sum() + outside * mean**2),
        min(slopes),
        2 * sigma,
    )


class _Bins(NamedTuple):
    """The bins that hold a source, in a histogram with an empty rim of `reach` bins."""

    size: float
    reach: int
    shape: Ints
    indices: Ints
    counts: Ints


def _binned(points: Floats, bin_px: float, width: float) -> _Bins:
    reach = int(width / bin_px)
    bins = (points / bin_px).astype(np.int64) + reach
    shape = bins.max(axis=0) + reach + 1
    flat = np.ravel_multi_index(tuple(bins.T), shape)
    return _Bins(bin_px, reach, shape, *np.unique(flat, return_counts=True))


def _bin_sums(bins: _Bins, least: float, tables: _Tables) -> tuple[int, float, float]:
    """Sum over bins of `least` sources or more: m, F for unit light, Σ_p Σ'_l Y(y_l − y_p)."""
    bin_px, reach, shape = bins[:3]
    occupied, counts = (each[bins.counts >= least] for each in (bins.indices, bins.counts))
    steps = np.indices((2 * reach + 1,) * len(shape)).reshape(len(shape), -1).T - reach
    steps = steps[np.linalg.norm(steps, axis=1) * bin_px <= tables.width * 1.0001]
    strides = steps @ [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    # The sums are over all bins, so an even sample of those estimates them.
    sample = np.arange(0, len(occupied), 1 + len(occupied) * len(steps) // _MOST_PAIRS)
    wanted = strides[:, None] + occupied[sample]
    nearest = np.minimum(np.searchsorted(occupied, wanted), len(occupied) - 1)
    others = counts[nearest] * (occupied[nearest] == wanted)
    g, y = (
        ndimage.map_coordinates(t, (steps * bin_px + np.subtract(t.shape, 1) / 2).T, order=1)
        for t in (tables.g, tables.y)
    )
    other, scale = strides != 0, len(occupied) / len(sample)
    pairs_g = ((1 + other) * g) @ (others @ counts[sample])
    pairs_y = (other * y) @ np.count_nonzero(others, axis=1)
    return len(occupied), scale * float(pairs_g), scale * float(pairs_y)
