"""One search, from a prepared problem to its result: the choice of N, stopping, and the states."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.estimate import estimate_from
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.kernels.objective import remove_background
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.result import Progress, State, StopReason
from napari_suppose.fit.search import DEFAULTS, Evolution, HybridEvolution, Mapper, check_memory
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.start import drawn, peeled, resized
from napari_suppose.fit.tune import T

SMOOTHER_STATES = 3
_PAST_THE_DATA = (0.3, 0.08, 0.0)  # what is left of the repulsion in each sharper state
_JITTER = 1.0  # in nodes: half the PSF's sigma


@dataclass(frozen=True)
class Controls:
    """How a search is watched and run. None of this changes its automatic result."""

    explore: bool = False
    progress: Callable[[Progress], None] | None = None
    cancel: threading.Event | None = None
    mapper: Mapper = map

    @property
    def cancelled(self) -> bool:
        return self.cancel is not None and self.cancel.is_set()


@dataclass(frozen=True, eq=False)
class Solution:
    states: tuple[State, ...]
    automatic: int
    model: Floats
    """Of the automatic state, over the region's box, in counts."""
    stop_reason: StopReason
    chi2_history: Floats
    chi2_floor: float


class Scorer:
    """Turns clouds on the mesh into what the user sees: counts, pixels and the region alone."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        patch = problem.patch
        self.cutout = patch.cutout
        self.used = patch.fitted[self.cutout.inner] & self.cutout.region.pixels
        self.n_used = max(1, int(np.count_nonzero(self.used)))
        weights = np.zeros_like(patch.variance)
        weights[self.cutout.inner] = self.used / patch.variance[self.cutout.inner] / self.n_used
        self._weights = problem.mesh.pack(weights)
        self.chi2_floor = 1 + patch.psf.error**2 * float((weights * problem.signal**2).sum())

    def positions(self, cloud: Floats) -> Floats:
        return self.problem.mesh.positions_of(cloud) + self.cutout.window.start

    def count_inside(self, cloud: Floats) -> int:
        return int(np.count_nonzero(self.cutout.region.holds(self.positions(cloud))))

    def measure(self, density: Floats, alpha: float | None = None) -> tuple[Floats, float, float]:
        """The blurred cloud, its α by plain least squares unless given, and χ² per pixel."""
        problem, target = self.problem, self.problem.target
        light = problem.mesh.blur(density)
        rest = light.copy()
        remove_background(target.surface, target.weights, rest, problem.scratch)
        if alpha is None:
            weighted = target.weights * rest
            alpha = max(float((weighted * target.data).sum()), 1e-9) / (
                float((weighted * rest).sum()) + 1e-20
            )
            if target.flux > 0:
                alpha = target.flux / (float(light[target.weights > 0].sum()) + 1e-20)
        return light, alpha, float((self._weights * np.square(alpha * rest - target.data)).sum())

    def state(
        self, cloud: Floats, n_inside: int | None, alpha: float | None
    ) -> tuple[State, Floats]:
        """The state with exactly `n_inside` sources in the region, if given, and its model."""
        problem, patch, inner = self.problem, self.problem.patch, self.cutout.inner
        inside = self.cutout.region.holds(self.positions(cloud))
        own, margin = cloud[inside], cloud[~inside]
        if n_inside is not None and len(own) not in (0, n_inside):
            own, margin = (
                resized(own, n_inside),
                resized(margin, round(len(margin) * n_inside / len(own))),
            )
        density = np.empty(problem.mesh.shape, np.float32)
        draw_all(density, np.concatenate([own, margin]).reshape(-1), len(own) + len(margin))
        light, alpha, chi2 = self.measure(density, alpha)
        background = problem.background_for(alpha * light)[inner].astype(float)
        background = patch.offset + patch.scale * background
        if problem.background == "none":
            background[...] = 0
        state = State(
            self.positions(own), self.positions(margin), alpha * patch.scale, background, chi2
        )
        return state, background + state.intensity * problem.mesh.unpack(light)[inner].astype(float)


def suggest_n(problem: Problem) -> int:
    """How many sources the whole patch should have, margin included."""
    patch, density = problem.patch, problem.density
    flux = float(density.sum())
    n_trial = max(200, int(10 * problem.lit_spots))
    trial = problem.mesh.positions_of(drawn(problem, n_trial, np.random.default_rng(0)))
    n_optimal = estimate_from(
        trial,
        flux / n_trial,
        float(patch.variance[patch.fitted].sum()),
        patch.psf,
        0 if problem.background == "none" else patch.image.size,
    ).n_optimal
    n = max(T.lean * n_optimal, T.dens * problem.lit_spots)
    return int(min(max(n, 100), 4 * len(problem.mesh.path) + 1000))


def solve(
    problem: Problem,
    settings: Settings,
    controls: Controls,
    intensity: float | None = None,
    stream: int = 0,
) -> Solution:
    """Search for the cloud. `intensity` fixes α, in counts, in place of N."""
    scorer = Scorer(problem)
    alpha = None if intensity is None else intensity / problem.patch.scale
    if not problem.has_signal:
        return _nothing(scorer, controls, alpha)
    rng = np.random.default_rng([settings.seed, stream])
    plan = DEFAULTS[settings.method].with_choices(settings.search)
    hybrid = settings.method == "hybrid"
    n_inside = settings.n_sources
    if alpha is not None:
        n = round(float(problem.density.sum()) / alpha)
    elif n_inside is None:
        n = suggest_n(problem)
    else:
        n = round(n_inside * 1000 / max(50, scorer.count_inside(drawn(problem, 1000, rng))))
    n = max(1, n)
    check_memory(plan.population, n, problem.mesh.shape)
    if hybrid:
        clouds = [drawn(problem, n, rng) for _ in range(plan.population)]
        evolution: Evolution = HybridEvolution(problem, plan, clouds, rng, controls.mapper)
    else:
        cloud = peeled(problem, n)
        jitters = rng.normal(0, _JITTER, (plan.population, n, 2)).astype(np.float32)
        evolution = Evolution(problem, plan, list(problem.mesh.confine(cloud + jitters)), rng)

    passed, history = [evolution.cloud(evolution.best).copy()], []
    reason: StopReason = "generation limit"
    stride = 1 if hybrid else T.stride
    while evolution.generation < plan.max_generations:
        if controls.cancelled:
            reason = "stopped"
            break
        gain = evolution.advance(min(stride, plan.max_generations - evolution.generation))
        best = evolution.best
        _, fitted_alpha, chi2 = scorer.measure(evolution.parents.meshes[best])
        history.append(chi2)
        passed.append(evolution.cloud(best).copy())
        if controls.progress:
            controls.progress(
                Progress(
                    1 - 0.8 ** len(history), chi2, scorer.chi2_floor, scorer.positions(passed[-1])
                )
            )
        if (evolution.settled if hybrid else gain < T.ggain * problem.lit_spots) and len(history) > 2:
            reason = "noise floor" if chi2 <= scorer.chi2_floor else "no gain"
            break
        if not hybrid and chi2 <= scorer.chi2_floor * T.floor:
            reason = "noise floor"
            break
        wanted = evolution.n
        if alpha is not None:
            wanted = round(evolution.n * fitted_alpha / alpha)
        elif n_inside is not None:
            wanted = evolution.n + n_inside - scorer.count_inside(passed[-1])
        if abs(wanted - evolution.n) > 0.003 * evolution.n:
            evolution.resize(max(1, min(wanted, 2 * evolution.n)))
    state, model = scorer.state(passed[-1], n_inside, alpha)
    if not len(state.positions):
        return _nothing(scorer, controls, alpha)
    states = [state]
    if controls.explore:
        earlier = [passed[int(f * (len(passed) - 1))] for f in (0, 0.2, 0.45)]
        later = []
        for caution in _PAST_THE_DATA:
            if not controls.cancelled:
                evolution.caution = caution
                evolution.advance(3 * stride)
            later.append(evolution.cloud(evolution.best).copy())
        others = [scorer.state(cloud, n_inside, alpha)[0] for cloud in earlier + later]
        states = [*others[:SMOOTHER_STATES], state, *others[SMOOTHER_STATES:]]
    return Solution(
        tuple(states),
        states.index(state),
        model,
        reason,
        np.array(history or [state.chi2]),
        scorer.chi2_floor,
    )


def _nothing(scorer: Scorer, controls: Controls, alpha: float | None) -> Solution:
    state, model = scorer.state(np.empty((0, 2), np.float32), None, alpha or 0.0)
    return Solution((state,), 0, model, "no signal", np.array([state.chi2]), scorer.chi2_floor)
