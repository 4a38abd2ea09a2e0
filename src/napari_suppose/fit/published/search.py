"""The genetic search of a region: how many sources each tile gets, and when it stops.

Nothing but stopping in time keeps the published algorithm from fitting noise. The default fit
stands in for the paper's trial fit: it gives N, the shape of a smooth background, and the share of
the light that lies in each tile.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.default import search_by_default
from napari_suppose.fit.kernels.genetic import score
from napari_suppose.fit.light import image_of
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.measurement import PIXEL_MARGIN, Measurement
from napari_suppose.fit.outcome import Cloud, Outcome, result_of
from napari_suppose.fit.published.genetic import (
    Evolution,
    check_memory,
    peeled,
    peeled_within,
    resized,
    target_of,
)
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.published.plan import Plan
from napari_suppose.fit.result import Progress, StopReason
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.sources import PointSources
from napari_suppose.fit.tiles.executor import Executor
from napari_suppose.fit.tiles.tiling import NODE_MARGIN, Tile, mean_history, tiles_of
from napari_suppose.psf.model import PSF

TILE_SIDE = {1: 144, 2: 12, 3: 10}
"""In FWHM. The search takes time in proportion to the square of a tile's size."""
_EARLIER = (0.0, 0.2, 0.45)  # how far through the search each smoother state lies
_LEAST_GAIN = 0.1  # of χ² for each lit spot, that is worth another round
_TRIES_PER_SPOT = 150  # offspring in a round
_WORK_AT_A_TIME = 4e7  # values that one call of the kernel visits: about 20 ms


@dataclass(frozen=True, eq=False)
class _Trial:
    """One tile, and what the trial fit found in it."""

    patch: Patch
    light: Floats
    background: Floats
    alpha: float
    """0 has it fitted, and a constant on top of the background."""
    flux: float | None
    """None where the background is constant, so that peeling can find the light."""
    n: int
    beyond: Floats
    """Those that start around its pixels, where peeling puts none."""
    stream: int


@dataclass(frozen=True, eq=False)
class _Found:
    clouds: list[tuple[Floats, float, float]]
    """For each state: positions in the image, α, and the constant added to the background."""
    history: list[float]
    reason: StopReason


def search_genetically(
    measurement: Measurement,
    settings: Settings,
    explore: bool,
    progress: Callable[[Progress], None] | None,
    executor: Executor,
) -> Outcome:
    patch, window, region = measurement.patch, measurement.window, measurement.region
    psf, plan = patch.psf, Plan.of(settings.search)
    first = replace(settings, n_sources=None, search=Search())
    trial = search_by_default(measurement, first, False, None, executor)
    guess = trial.clouds[0]
    if not len(guess.inside) or executor.stop.is_set():
        return replace(trial, reason="stopped" if executor.stop.is_set() else None)
    everywhere = np.concatenate([guess.inside, guess.around])
    light = guess.intensity * image_of(everywhere, psf, window)
    n = settings.n_sources or bound_of(result_of(measurement, trial, first)).n_for("genetic")
    ratio = n / len(guess.inside)
    tiles = tiles_of(
        window.shape, region.counted_from(window), psf.fwhm, TILE_SIDE[psf.ndim], PIXEL_MARGIN
    )
    alone = len(tiles) == 1
    flat = trial.flat or (alone and settings.background == "auto" and _haze_free(guess, patch))
    if flat and not trial.flat:
        level = np.full_like(guess.background, np.median(guess.background))
        guess = replace(guess, background=level)
    # Tiles share α and the trial's background. One in a wide body would take that for its constant.
    alpha = 0.0 if alone else guess.intensity / ratio * _best_factor(patch, light, guess.background)
    trials = []
    for stream, (tile, near) in enumerate(_sources_near(tiles, everywhere - window.start, psf)):
        box, n = tile.window.slices, math.ceil(len(near) * ratio - 1e-6)
        check_memory(plan, n, math.prod(tile.window.shape))
        flux = None if flat else len(near) * guess.intensity
        beyond = near[~tile.window.holds(near)] - tile.window.start
        beyond = resized(beyond, 0 if alone else int(len(beyond) * ratio))
        part = patch.cut(tile.window), light[box], guess.background[box]
        trials.append(_Trial(*part, alpha, flux, n, beyond, stream))

    def show(fraction: float, chi2: float, cloud: Floats) -> None:
        if progress is not None:
            progress(Progress(fraction, chi2, 1.0, cloud[region.holds(cloud)]))

    live = alone and executor.cluster is None
    task = partial(_search, plan, settings.seed, explore, show if live else None)
    found = {0: task(trials[0], executor.stop)} if live else {}
    for number, one in () if live else executor.map(task, trials):
        found[number] = one
        show(len(found) / len(tiles), one.history[-1], one.clouds[len(one.clouds) // 2][0])
    if not found:
        return replace(trial, reason="stopped")
    done = [(tiles[number], found[number]) for number in sorted(found)]
    clouds = [
        _joined(done, state, guess, measurement, settings.n_sources, len(tiles))
        for state in range(len(done[0][1].clouds))
    ]
    history = mean_history([one.history for _, one in done])
    reasons = {one.reason for _, one in done}
    if len(done) < len(tiles):
        unreached = np.zeros(window.shape, dtype=bool)
        for number in set(range(len(tiles))) - set(found):
            unreached[tiles[number].core.slices] = True
        return Outcome(clouds, flat, history, "stopped", unreached)
    order: tuple[StopReason, ...] = ("stopped", "generation limit", "no gain", "noise floor")
    return Outcome(clouds, flat, history, next(r for r in order if r in reasons))


def _haze_free(guess: Cloud, patch: Patch) -> bool:
    """Whether the background rises over the image's darkest place by less than a pixel's noise."""
    darkest = ndimage.gaussian_filter(patch.values, patch.psf.fwhm).min()
    return bool(np.square(np.maximum(guess.background - darkest, 0)).mean() < 1)


def _best_factor(patch: Patch, light: Floats, background: Floats) -> float:
    """The factor on this light that suits the pixels best."""
    weighted = light * patch.valid / patch.variance(light, light + background)
    wanted, own = (np.sum(weighted * x, dtype=float) for x in (patch.values - background, light))
    return float(wanted / own) if wanted > 0 else 1.0


def _sources_near(tiles: list[Tile], cloud: Floats, psf: PSF) -> Iterator[tuple[Tile, Floats]]:
    """Each tile, and those of the cloud that lie on it or as far around it as its own may."""
    reach = tuple(round(NODE_MARGIN * width) for width in psf.fwhm)
    cloud = cloud[np.argsort(cloud[:, -1], kind="stable")]
    columns = cloud[:, -1].copy()
    for tile in tiles:
        box = tile.window.grown(reach)
        band = cloud[slice(*np.searchsorted(columns, (box.start[-1] - 1, box.stop[-1])))]
        yield tile, band[box.holds(band)]


def _search(
    plan: Plan,
    seed: int,
    explore: bool,
    show: Callable[[float, float, Floats], None] | None,
    trial: _Trial,
    stop: threading.Event,
) -> _Found:
    patch, n_states = trial.patch, 2 * len(_EARLIER) * explore + 1
    n_fitted = np.count_nonzero(patch.valid)
    if not trial.n or not n_fitted:
        nothing = np.empty((0, patch.psf.ndim)), trial.alpha, 0.0
        return _Found([nothing] * n_states, [1.0], "noise floor")
    target = target_of(patch, trial.light, trial.background, trial.alpha)
    rng = np.random.default_rng([seed, trial.stream])
    start = (
        peeled_within(target, trial.beyond, trial.n)
        if trial.alpha
        else peeled(target, trial.n, trial.flux)
    )
    evolution = Evolution(target, patch.psf, plan, start, rng)
    squares = target.weights * np.square(trial.light)
    spots = max(1.0, np.count_nonzero(squares > 1) / patch.spot)
    # The noise is known only roughly, and a good fit absorbs some of it.
    floor = 1 + patch.psf.error**2 * float(squares.sum()) / n_fitted
    enough = floor - 2 / math.sqrt(n_fitted)
    stride = max(50, round(_TRIES_PER_SPOT * spots / plan.population))
    moved = 1 + plan.mutation_fraction * trial.n
    work = plan.population * (4 * trial.n + 2 * moved * min(n_fitted, target.stamps[0, 0, 0].size))
    at_a_time = max(1, int(_WORK_AT_A_TIME / (work + 4 * plan.population * n_fitted)))

    def advance(generations: int) -> float:
        batches = (min(left, at_a_time) for left in range(generations, 0, -at_a_time))
        return sum(evolution.advance(batch) for batch in batches if not stop.is_set())

    def best() -> tuple[Floats, float, float]:
        cloud, light = evolution.best
        _, alpha, level = score(target, light)
        return cloud[:, -patch.psf.ndim :] + np.array(patch.box.start, float), alpha, level

    passed, fraction = [best()], 0.0
    history: list[float] = []
    reason: StopReason | None = None
    while reason is None:
        gain = advance(min(stride, plan.max_generations - evolution.generation))
        history.append(chi2 := float(evolution.parents.costs.min()) / n_fitted)
        gain /= _LEAST_GAIN * spots * max(1.0, chi2 / floor / 2)
        passed = [*passed[:: 1 + len(passed) // 64], best()]  # a long search need not keep all
        if show:  # gains fall about geometrically, and the search ends when they reach 1
            left = 1 + 2 * math.log(max(gain, 1.0))
            fraction = max(fraction, len(history) / (len(history) + left))
            show(fraction, chi2, passed[-1][0])
        if stop.is_set():
            reason = "stopped"
        elif evolution.generation >= plan.max_generations:
            reason = "generation limit"
        elif gain < 1 or chi2 <= enough:
            reason = "noise floor" if chi2 <= floor else "no gain"
    clouds = [passed[int(share * (len(passed) - 1))] for share in _EARLIER if explore] + passed[-1:]
    while len(clouds) < n_states:
        advance(max(stride, evolution.generation // 3))
        clouds.append(best())
    return _Found(clouds, history, reason)


def _joined(
    done: list[tuple[Tile, _Found]],
    state: int,
    guess: Cloud,
    measurement: Measurement,
    n_inside: int | None,
    n_tiles: int,
) -> Cloud:
    """Each tile keeps the sources of its core."""
    window, region = measurement.window, measurement.region
    kept, (_, alpha, level) = [], done[0][1].clouds[state]
    for tile, one in done:
        cloud = one.clouds[state][0]
        nearest = np.clip(cloud - window.start, 0, np.subtract(window.shape, 1))
        kept.append(cloud[tile.core.holds(nearest)])
    cloud = np.concatenate(kept)
    inside, around = cloud[region.holds(cloud)], cloud[~region.holds(cloud)]
    if n_inside is None or len(done) < n_tiles:
        n_inside = min(len(inside), MAX_SOURCES)
    if len(inside):
        ratio = n_inside / len(inside)
        inside, around = resized(inside, n_inside), resized(around, round(ratio * len(around)))
        alpha /= ratio
    return Cloud(PointSources(inside, around, alpha), guess.background + np.float32(level))
