"""The clouds that a search starts from, as (n, 2) mesh coordinates."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.basics import RANDOM_MODULUS
from napari_suppose.fit.kernels.seeding import peel, stratify
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.published.optimal_n import estimate_from

_TRIAL_STEPS = 40  # the trial intensity takes the brightest spot down in about this many sources
_LEAN = 4
_SOURCES_PER_SPOT = 50  # N_op is small in dim light, and too few sources draw a filament as dots
_MOST_PEELED = 50_000  # more sources are copies of these, so that Stop need not wait for the start


def suggest_n(problem: Problem) -> int:
    """How many sources the whole patch should have, margin included.

    The error is flat above N_op and rises below it, so this leans high.
    """
    patch = problem.patch
    n_trial = max(200, int(10 * problem.lit_spots))
    trial = problem.mesh.positions_of(drawn(problem, n_trial, np.random.default_rng(0)))
    n_optimal = estimate_from(
        trial,
        problem.first_flux / n_trial,
        float(patch.variance[patch.fitted].sum()),
        patch.psf,
        0 if problem.background == "none" else patch.image.size,
    ).n_optimal
    n = max(_LEAN * n_optimal, _SOURCES_PER_SPOT * problem.lit_spots, 100)
    return int(min(n, 4 * len(problem.mesh.path) + 1000))  # four on every node add nothing


def drawn(problem: Problem, n: int, rng: np.random.Generator) -> Floats:
    """A stratified draw from the lightly sharpened image."""
    nodes = np.empty((n, 2), np.float32)
    stratify(problem.density, problem.mesh.path, nodes, rng.integers(1, RANDOM_MODULUS, 1))
    return problem.mesh.confine(nodes)


def peeled(problem: Problem, n: int) -> Floats:
    """The published start: take one source after another off the residual's maximum."""
    patch, stamp = problem.patch, np.atleast_2d(problem.patch.psf.kernel)
    signal = np.atleast_2d(patch.image - problem.first_background).astype(float)
    fitted = np.atleast_2d(patch.fitted | patch.saturated).astype(float)
    peaks, mean_free = np.empty(len(signal), np.int64), problem.background == "constant"

    def take(alpha: float, most: int, until_no_gain: bool) -> Floats:
        taken = np.empty((most, 2), np.int64)
        count = peel(signal.copy(), fitted, stamp, alpha, mean_free, until_no_gain, peaks, taken)
        return taken[:count, -patch.image.ndim :].astype(float)

    # Peeling until no gain would take haze for sources, and the spline would sink to make room.
    flux = problem.first_flux if problem.background == "smooth" else problem.target.flux
    if flux <= 0:
        trial = max(float(signal.max()), 1.0) / stamp.max() / _TRIAL_STEPS
        most = int(2 * np.abs(signal).sum() / trial) + 1
        flux = trial * max(1, len(take(trial, most, True)))
    n_peeled = min(n, _MOST_PEELED)
    nodes = problem.mesh.cloud_of(take(flux / n_peeled, n_peeled, False))
    return resized(problem.mesh.in_order(nodes), n)


def resized(cloud: Floats, n: int) -> Floats:
    """`n` sources: those of the cloud, less or plus a few spread evenly through its list."""
    return cloud.take(((np.arange(n) + 0.5) * (len(cloud) / max(n, 1))).astype(np.intp), axis=0)
