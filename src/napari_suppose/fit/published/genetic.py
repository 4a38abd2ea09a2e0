"""The published genetic algorithm on one patch: its first population, and its generations."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.kernels import genetic as kernels
from napari_suppose.fit.kernels.sources import as_volume
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_POPULATION_BYTES, MAX_SOURCES_PER_SEARCH
from napari_suppose.fit.published.plan import Plan
from napari_suppose.fit.tiles.tiling import NODE_MARGIN
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.model import PSF

_SHIFTS_PER_FWHM = 80  # of the PSF's table; a source is drawn at the nearest
_TABLE_VALUES = 2**23
_TRIAL_STEPS = 40  # the trial intensity takes the brightest spot down in about this many sources
_MOST_PEELED = 5000  # more sources are copies of these, so that Stop need not wait for the start
_JITTER = 0.5  # in the PSF's sigmas


def target_of(
    patch: Patch, light: Floats, background: Floats, alpha: float = 0.0
) -> kernels.Target:
    """`light` is a guess at the sources', for the variance. A constant is fitted on top of
    `background`, unless `alpha` is given or the patch knows that there is none."""
    fitted = patch.valid
    weights = fitted / (1 + patch.gain * np.maximum(light + background, 0))
    data = patch.values - background
    flux = 0.0 if patch.zero is None else max(float(data.sum(where=fitted, dtype=float)), 1e-9)
    stamps = _stamps(patch.middle_psf, data.shape)
    volumes = [as_volume(each.astype(np.float32)) for each in (weights, data)]
    return kernels.Target(stamps, volumes[0], volumes[1], flux, alpha)


def resized(cloud: Floats, n: int) -> Floats:
    """`n` sources: those of the cloud, less or plus a few spread evenly through its list."""
    return cloud.take(((np.arange(n) + 0.5) * (len(cloud) / max(n, 1))).astype(np.intp), axis=0)


def peeled(target: kernels.Target, n: int, flux: float | None) -> Floats:
    """The published start. If the light of all sources is not given, peeling finds that too."""
    flux = target.alpha * n or target.flux or flux
    if flux is None:
        trial = max(float(target.data.max()), 1.0) / float(target.stamps.max()) / _TRIAL_STEPS
        most = min(int(2 * np.abs(target.data).sum() / trial) + 1, 4 * _MOST_PEELED)
        flux = trial * max(1, kernels.peel(target, trial, True, np.empty((most, 3), np.float32)))
    taken = np.empty((min(n, _MOST_PEELED), 3), np.float32)
    kernels.peel(target, flux / len(taken), False, taken)
    return resized(taken[np.lexsort(taken.T)], n)


def peeled_within(target: kernels.Target, beyond: Floats, n: int) -> Floats:
    """For a given α: the sources `beyond` the pixels, and the rest peeled from what those leave."""
    beyond = np.pad(beyond, ((0, 0), (3 - beyond.shape[1], 0))).astype(np.float32)
    if len(beyond) == n:
        return beyond
    light = np.zeros_like(target.data)
    kernels.stamp_all(light, target.stamps, beyond)
    left = target._replace(data=target.data - np.float32(target.alpha) * light)
    return np.concatenate([peeled(left, n - len(beyond), None), beyond])


class Evolution:
    """A population of clouds, each (n, 3) positions in the patch's pixels."""

    def __init__(
        self, target: kernels.Target, psf: PSF, plan: Plan, start: Floats, rng: np.random.Generator
    ) -> None:
        self.target, self.generation = target, 0
        fwhm = np.pad(psf.fwhm, (3 - psf.ndim, 0))
        reach = NODE_MARGIN * fwhm
        moves = np.array([plan.mutation_step * fwhm, -reach, target.data.shape + reach - 1], "f4")
        self.rules = kernels.Rules(
            int(plan.elite),
            float(plan.crossover_rate),
            float(plan.mutation_rate),
            float(plan.mutation_fraction),
            moves,
        )
        self.random = rng.integers(1, kernels.RANDOM_MODULUS, 1)
        jitter = rng.standard_normal((plan.population, *start.shape), np.float32)
        jitter *= _JITTER * fwhm / FWHM_PER_SIGMA
        clouds = np.clip(start + jitter, moves[1], moves[2])
        lights = np.zeros((plan.population, *target.data.shape), np.float32)
        self.parents = kernels.Population(clouds, lights, np.zeros(plan.population))
        self.children = kernels.Population(*map(np.copy, self.parents))
        for i, (light, cloud) in enumerate(zip(lights, clouds, strict=True)):
            kernels.stamp_all(light, target.stamps, cloud)
            self.parents.costs[i] = kernels.score(target, light)[0]

    @property
    def best(self) -> tuple[Floats, Floats]:
        """The fittest cloud, and its light."""
        best = self.parents.costs.argmin()
        return self.parents.clouds[best], self.parents.lights[best]

    def advance(self, generations: int) -> float:
        """Run some generations. Returns by how much the best χ² fell."""
        before = self.parents.costs.min()
        kernels.evolve(
            self.target, self.parents, self.children, self.rules, self.random, generations
        )
        if generations % 2:
            self.parents, self.children = self.children, self.parents
        self.generation += generations
        return float(before - self.parents.costs.min())


def check_memory(plan: Plan, n: int, pixels: int) -> None:
    if n > MAX_SOURCES_PER_SEARCH:
        raise SupposeError(
            f"n_sources asks for {n:,} sources in and around one small region, past the genetic "
            f"search's limit of {MAX_SOURCES_PER_SEARCH:,}. Lower it, or have it estimated."
        )
    if plan.population * (48 * n + 8 * pixels) > MAX_POPULATION_BYTES:
        raise SupposeError(
            f"A population of {plan.population} with {n:,} sources each needs more than "
            f"{MAX_POPULATION_BYTES // 2**20} MB. Lower search.population or n_sources."
        )


@lru_cache(maxsize=8)
def _stamps(psf: PSF, shape: tuple[int, ...]) -> Floats:
    """As `kernels.Target.stamps`, reaching no further than the patch needs."""
    radii = [
        min(r + 1, n + math.ceil(NODE_MARGIN * w))
        for r, n, w in zip(psf.radius, shape, psf.fwhm, strict=True)
    ]
    room = (_TABLE_VALUES / math.prod(2 * r + 1 for r in radii)) ** (1 / psf.ndim)
    shifts = [max(1, min(math.ceil(_SHIFTS_PER_FWHM / w), int(room))) for w in psf.fwhm]
    offsets = [
        (np.arange(-r, r + 1) - np.arange(n)[:, None] / n).ravel()
        for r, n in zip(radii, shifts, strict=True)
    ]
    sizes = [(1, 1)] * (3 - psf.ndim) + [(n, 2 * r + 1) for r, n in zip(radii, shifts, strict=True)]
    table = psf.sample(*offsets).reshape(np.ravel(sizes)).transpose(0, 2, 4, 1, 3, 5)
    return np.ascontiguousarray(table, np.float32)
