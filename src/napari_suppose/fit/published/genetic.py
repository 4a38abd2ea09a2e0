"""The genetic algorithm's population over a whole patch, and its rounds of generations.

Each block of the patch breeds its own sources while the others stay as the fittest individual has
them. After every round, that individual's light is worked out afresh with the whole PSF.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints
from napari_suppose.errors import SupposeError
from napari_suppose.fit.kernels import genetic as kernels
from napari_suppose.fit.light import image_of
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_POPULATION_BYTES
from napari_suppose.fit.outcome import Cloud
from napari_suppose.fit.published.blocks import Blocks
from napari_suppose.fit.published.peeling import peel
from napari_suppose.fit.published.plan import Plan
from napari_suppose.fit.sources import PointSources
from napari_suppose.fit.tiles.executor import Executor
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.geometry.region import Region

_JITTER = 1.0  # in the PSF's sigmas: less leaves the pattern of peeling in even areas
_LEAST_THRESHOLD, _THRESHOLD_IN_NOISE = 0.12, 5.0  # in standard deviations
_TETHER = 7.0  # standard deviations for each FWHM, in a soft body
_SOFT, _THIN = 0.10, 0.18  # detail over light: an isolated line has 0.24, and a nucleus 0.09
_TRIES_PER_SOURCE, _TRIES_PER_BLOCK = 2, 1000  # by one line of descent, in a round
_MOST_GENERATIONS = 400  # in a round
_SETTLED = 0.02  # the share of a block's sources that a round must move to be worth another
_PATIENCE = 4  # rounds without a new least χ², after which the search ends everywhere
_RUNS_AT_A_TIME = 3e7  # that one thread goes through between two looks at Stop: about 50 ms


class Evolution:
    """A population of clouds that starts from peeling, and is bred a round at a time.

    Parameters
    ----------
    patch
        The pixels that are fitted.
    region
        The part of the image that keeps `n_inside` sources.
    plan
        The algorithm's parameters.
    start
        The arguments of `peel`: the background, a guess at the sources, and the light of one.
    n_inside
        The paper's N. The sources around the region come on top of it.
    seed
        For the random numbers.

    Attributes
    ----------
    chi2, floor
        The fittest cloud's χ² per pixel, and what noise and the PSF's error explain.
    history
        That χ² at the start, and after each round.
    unsettled
        The share of the sources that the last round moved.
    """

    def __init__(
        self,
        patch: Patch,
        region: Region,
        plan: Plan,
        start: tuple[Floats, Floats, float],
        n_inside: int,
        seed: int,
    ) -> None:
        self._patch, self._region, self._plan, self._n_inside = patch, region, plan, n_inside
        self._background, guess, self._intensity = start
        self._blocks = blocks = Blocks(patch, plan.mutation_step)
        check_memory(plan, len(guess), math.prod(blocks.side + 2 * blocks.rim))
        self._most_around = 2 * len(guess) - n_inside
        self._rng = np.random.default_rng(seed)
        maps = [blocks.on_canvas(each) for each in _evidence(patch, self._background)]
        self._evidence = np.stack(maps, axis=-1, dtype=np.float32)
        self._population = self._jittered(peel(patch, *start))
        self._homes = self._population[0].copy()
        # Each source keeps one offset from the lattice, which would show in a fine histogram.
        self._offsets = self._rng.random(guess.shape, np.float32)
        self._residual, self._weights = np.zeros((2, *blocks.canvas), np.float32)
        self._active = np.ones(len(blocks), dtype=bool)
        self.generation, self.unsettled = 0, 1.0
        self.history: list[float] = []
        self._measure()

    @property
    def finished(self) -> bool:
        """Whether every block has settled."""
        return not self._active.any()

    @property
    def positions(self) -> Floats:
        """(n, ndim): the fittest cloud with its margin, in the pixels of the whole image."""
        return self._blocks.in_image(self._population[0], self._offsets)

    def cloud(self) -> Cloud:
        """The fittest individual as it was at the end of the last round."""
        positions = self.positions
        inside = self._region.holds(positions)
        sources = PointSources(positions[inside], positions[~inside], self._intensity)
        return Cloud(sources, self._background, self._light[self._region.within(self._patch.box)])

    def relax(self, factor: float) -> None:
        """Scale the evidence that a move needs, and wake the blocks that have settled."""
        self._evidence *= factor
        self._active[:] = True

    def round(self, executor: Executor, most_generations: int) -> Iterator[None]:
        """Breed every block that has not settled, for enough generations to try each source twice.

        It yields after each batch of blocks, and ends early after the executor's stop.
        """
        plan, blocks = self._plan, self._blocks
        sizes = np.diff(self._ends)
        self._active &= sizes > 0
        typical = sizes[self._active].mean() if self._active.any() else 1
        tries = max(_TRIES_PER_SOURCE, _TRIES_PER_BLOCK / typical)
        share = max(plan.mutation_fraction * plan.mutation_rate, tries / _MOST_GENERATIONS)
        generations = min(math.ceil(tries / share), most_generations)
        seeds = self._rng.integers(1, 2**64, len(blocks), np.uint64)
        runs_per_source = generations * share * plan.population * (len(blocks.runs) + 20)
        moved = np.zeros(len(blocks))
        for colour in np.unique(blocks.colours):
            due = np.flatnonzero(self._active & (blocks.colours == colour))
            batches = sizes[due].sum() * runs_per_source / _RUNS_AT_A_TIME / executor.workers
            batches = min(math.ceil(batches), len(due) // executor.workers)
            for batch in np.array_split(due, max(batches, 1)):
                if len(batch) and not executor.stop.is_set():
                    moved[batch] = executor.each(partial(self._breed, generations, seeds), batch)
                    yield
        self._active &= moved > _SETTLED * sizes
        self.unsettled = float(moved.sum() / sizes.sum())
        self.generation += generations
        self._measure()
        if len(self.history) - np.argmin(self.history) > _PATIENCE:
            self._active[:] = False

    def _jittered(self, pixels: Ints) -> Ints:
        """Make the first population: (individuals, n, 3) positions on the lattice.

        Each individual has its own jitter, but a tethered source starts at its one home in all.
        """
        blocks, (n, ndim) = self._blocks, pixels.shape
        population = np.zeros((self._plan.population, n, 3), np.int32)
        tethered = self._evidence[*(pixels + blocks.rim + blocks.margin).T, 1] > 0
        for axis, (along, fwhm) in enumerate(zip(pixels.T, self._patch.psf.fwhm, strict=True)):
            jitter = self._rng.standard_normal(population.shape[:2], np.float32)
            jitter[:, tethered] = jitter[0, tethered]
            jittered = along + _JITTER * fwhm / FWHM_PER_SIGMA * jitter
            population[..., axis - ndim] = blocks.on_lattice(jittered, axis)
        return population

    def _breed(self, generations: int, seeds: Ints, number: int) -> int:
        """Run the generations of one block, and count the sources that they moved."""
        plan, blocks = self._plan, self._blocks
        rates = float(plan.crossover_rate), float(plan.mutation_rate), float(plan.mutation_fraction)
        box, origin = blocks.cut_out(number)
        residual, (start, stop) = self._residual[box].copy(), self._ends[number : number + 2]
        n_moved = kernels.evolve(
            blocks.lattice,
            blocks.table(number),
            blocks.runs,
            kernels.Rules(int(plan.elite), *rates, blocks.step),
            residual.ravel(),
            self._weights[box].ravel(),
            self._evidence[box].ravel(),
            self._population,
            self._homes[start:stop] - np.array(origin, np.int32),
            (start, stop),
            origin,
            int(generations),
            seeds[number],
        )
        self._residual[box] = residual
        return n_moved

    def _regroup(self) -> Floats:
        """Sort the sources by block, and make up for those that crossed the region's edge.

        Returns the positions of the fittest cloud.
        """
        positions = self.positions
        inside = self._region.holds(positions)
        kept = np.arange(len(positions))
        if 0 < (count := np.count_nonzero(inside)) != self._n_inside:
            ratio = self._n_inside / count
            around = min(round(ratio * (len(kept) - count)), self._most_around)
            parts = _resized(kept[inside], self._n_inside), _resized(kept[~inside], around)
            kept = np.concatenate(parts)
            self._intensity /= ratio
        numbers = self._blocks.of(self._population[0], self._offsets).take(kept)
        order = np.argsort(numbers, kind="stable")
        kept = kept.take(order)
        self._population, self._offsets = (
            self._population.take(kept, 1),
            self._offsets.take(kept, 0),
        )
        self._homes = self._homes.take(kept, 0)
        self._ends = np.append(0, np.bincount(numbers, minlength=len(self._blocks)).cumsum())
        return positions.take(kept, 0)

    def _measure(self) -> None:
        """Blur the fittest cloud with the whole PSF, refit α, and renew the residual."""
        patch, pixels = self._patch, self._blocks.pixels
        light = image_of(self._regroup(), patch.psf, patch.box) * np.float32(self._intensity)
        wanted = patch.values - self._background
        # A saturated pixel counts only while the model is darker than it.
        used = patch.valid | (patch.clipped & (wanted > light))
        weights = used / patch.variance(light, light + self._background)
        # With no background, the paper shares out the image's light. Else it is least squares.
        by = weights * light if patch.zero is None else used
        has, needs = (float(np.sum(by * each, dtype=float)) for each in (light, wanted))
        if self.generation and has > 0 and needs > 0:
            self._intensity *= needs / has
            light *= np.float32(needs / has)
        self._light = light
        self._residual[pixels] = (wanted - light) / self._intensity
        self._weights[pixels] = weights * self._intensity**2
        self.chi2, self.floor = patch.chi2(light, self._background)
        self.history.append(self.chi2)


def check_memory(plan: Plan, n_sources: int, pixels: int = 0) -> None:
    """Refuse a population that is too large, with a cut-out of so many pixels for each member."""
    if plan.population * (48 * n_sources + 8 * pixels) > MAX_POPULATION_BYTES:
        raise SupposeError(
            f"A population of {plan.population} with {n_sources:,} sources each needs more than "
            f"{MAX_POPULATION_BYTES // 2**20} MB. Lower search.population or n_sources."
        )


def _evidence(patch: Patch, background: Floats) -> tuple[Floats, Floats]:
    """Work out what a move needs at each pixel, from the image's detail at the PSF's scale.

    Returns
    -------
    threshold
        In standard deviations. Where the detail is far above the noise, finer detail is likely
        too, and slight evidence will do. Where it is not, a move would only fit the noise.
    tether
        In standard deviations for each FWHM from a source's start. Where the detail is a small
        part of the light, sources that moved freely would pile up in false filaments and rims.
    """
    sigma = np.array(patch.widths) / FWHM_PER_SIGMA

    def light_and_detail(values: Floats) -> tuple[Floats, Floats]:
        fine, coarse = (ndimage.gaussian_filter(values, n * sigma) for n in (0.7, 1.4))
        return np.square(fine), np.square(fine - coarse)

    point = np.pad(np.ones((1,) * len(sigma)), [(math.ceil(5 * each),) * 2 for each in sigma])
    light, detail = light_and_detail(patch.values - background)
    variance = patch.variance(np.sqrt(light), patch.values)
    noise = variance * float(light_and_detail(point)[1].sum())
    light, detail, over_noise = (
        ndimage.gaussian_filter(each, patch.widths) for each in (light, detail, detail / noise)
    )
    threshold = _LEAST_THRESHOLD + _THRESHOLD_IN_NOISE / np.sqrt(np.maximum(over_noise, 1))
    return threshold, np.interp(np.sqrt(detail / (light + 1e-9)), (_SOFT, _THIN), (_TETHER, 0))


def _resized(values: Ints, count: int) -> Ints:
    """So many of the values, with a few that are spread evenly through them dropped or repeated."""
    return values.take(((np.arange(count) + 0.5) * (len(values) / max(count, 1))).astype(np.intp))
