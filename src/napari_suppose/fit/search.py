"""The course of one search: how it starts, when it stops, and the clouds that it passes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.controls import Controls
from napari_suppose.fit.hybrid import HybridEvolution
from napari_suppose.fit.kernels.twins import part_twins
from napari_suppose.fit.plan import DEFAULTS
from napari_suppose.fit.published.genetic import Evolution, check_memory
from napari_suppose.fit.readout import Readout
from napari_suppose.fit.result import Progress, StopReason
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.start import drawn, peeled, suggest_n

SMOOTHER_STATES = 3
EXPLORED_STATES = 7
_EARLIER = (0.0, 0.2, 0.45)  # how far through the search each smoother state lies
_PAST_THE_DATA = (0.3, 0.08, 0.0)  # what is left of the repulsion in each sharper state
_HYBRID_GAIN, _GENETIC_GAIN = 0.04, 0.1  # for each lit spot, the least gain worth another round
_TRIES_PER_SPOT = 150  # offspring in a round of the genetic search
_TWINS_FROM = 40  # sources for each lit spot; fewer are all needed singly
_JITTER = 1.0  # in nodes: half the PSF's sigma
_WORK_AT_A_TIME = 2e7  # nodes and sources that the genetic kernel visits in one call: about 20 ms


class Course(ABC):
    """A search in rounds. After each, it reports, may stop, and keeps N or α as they were asked."""

    def __init__(
        self,
        readout: Readout,
        settings: Settings,
        controls: Controls,
        alpha: float | None,
        rng: np.random.Generator,
    ) -> None:
        self.readout, self.problem, self.controls = readout, readout.problem, controls
        self.plan = DEFAULTS[settings.method].with_choices(settings.search)
        self.alpha, self.n_inside = alpha, settings.n_sources
        if alpha is not None:
            n = round(self.problem.first_flux / alpha)
        elif self.n_inside is None:
            n = suggest_n(self.problem)
        else:
            inside = readout.count_inside(drawn(self.problem, 1000, rng))
            n = round(self.n_inside * 1000 / max(50, inside))
        check_memory(self.plan, n, self.problem.mesh.shape)
        self.copies = 1
        """How many sources of the result each one of the search stands for."""
        self.evolution = self._start(max(1, n), rng)
        self.passed = [self._best()]
        self.history: list[float] = []
        self._fraction = 0.0

    @abstractmethod
    def _start(self, n: int, rng: np.random.Generator) -> Evolution: ...

    @abstractmethod
    def _round(self) -> float:
        """Go on for a while. Returns the gain in cost, over the gain that is worth going on for."""

    @abstractmethod
    def _has_ended(self, gain: float) -> bool: ...

    @abstractmethod
    def _go_past(self, caution: float) -> None:
        """Go on from the automatic stop, towards a sharper cloud."""

    def run(self) -> StopReason:
        evolution, readout = self.evolution, self.readout
        while evolution.generation < self.plan.max_generations and not self.controls.cancelled:
            gain = self._round()
            _, alpha, chi2 = readout.measure(evolution.parents.meshes[evolution.best])
            self.history.append(chi2)
            self.passed.append(self._best())
            if len(self.passed) > 64:  # a long search need not keep every cloud
                self.passed = self.passed[::2]
            self._report(gain)
            if not self.controls.cancelled and self._has_ended(gain):
                return "noise floor" if chi2 <= readout.chi2_floor else "no gain"
            self._keep_count(alpha)
        return "stopped" if self.controls.cancelled else "generation limit"

    def cloud(self) -> Floats:
        """The one at which the search ended."""
        return self._finished(self.passed[-1])

    def other_clouds(self) -> list[Floats]:
        """Those of the smoother states, and then of the sharper ones."""
        clouds = [self.passed[int(share * (len(self.passed) - 1))] for share in _EARLIER]
        for caution in _PAST_THE_DATA:
            if not self.controls.cancelled:
                self._go_past(caution)
            clouds.append(self._best())
        return [self._finished(cloud) for cloud in clouds]

    def _finished(self, cloud: Floats) -> Floats:
        return cloud

    def _scale(self) -> float:
        """What a gain is held against: the lit area, or more where the model cannot fit."""
        misfit = self.history[-1] / self.readout.chi2_floor if self.history else 1.0
        return self.problem.lit_spots * max(1.0, misfit / 2)

    def _best(self) -> Floats:
        return self.evolution.cloud(self.evolution.best).copy()

    def _report(self, gain: float) -> None:
        if self.controls.progress is None:
            return
        # Gains fall about geometrically, and the search ends when they reach 1.
        left = 1 + 2 * math.log(max(gain, 1.0))
        done = self.evolution.generation / self.plan.max_generations
        self._fraction = max(self._fraction, done, len(self.history) / (len(self.history) + left))
        positions = self.readout.positions(self.passed[-1])
        inside = self.readout.cutout.region.holds(positions)
        self.controls.progress(
            Progress(self._fraction, self.history[-1], self.readout.chi2_floor, positions[inside])
        )

    def _keep_count(self, fitted_alpha: float) -> None:
        n = wanted = self.evolution.n
        if self.alpha is not None:
            wanted = round(n * fitted_alpha / (self.copies * self.alpha))
        elif self.n_inside is not None:
            wanted = n + self.n_inside // self.copies - self.readout.count_inside(self.passed[-1])
        # Every change stirs the cloud, so less and less is put right, or it would never settle.
        if abs(wanted - n) > 0.003 * n * (1 + (len(self.history) / 6) ** 2):
            self.evolution.resize(max(1, min(wanted, 2 * n)))


class GeneticCourse(Course):
    """Nothing but stopping in time keeps the published algorithm from fitting noise."""

    def _start(self, n: int, rng: np.random.Generator) -> Evolution:
        cloud, confine = peeled(self.problem, n), self.problem.mesh.confine
        clouds = [
            confine(cloud + _JITTER * rng.standard_normal((n, 2), np.float32))
            for _ in range(self.plan.population)
        ]
        return Evolution(self.problem, self.plan, clouds, rng)

    def _round(self) -> float:
        left = self.plan.max_generations - self.evolution.generation
        return self._advance(min(self._stride(), left)) / self._scale() / _GENETIC_GAIN

    def _stride(self) -> int:
        """The generations of a round, which must be enough for a gain to show."""
        return max(50, round(_TRIES_PER_SPOT * self.problem.lit_spots / self.plan.population))

    def _advance(self, generations: int) -> float:
        evolution, gain = self.evolution, 0.0
        work = self.plan.population * (math.prod(self.problem.mesh.shape) + 4 * evolution.n)
        at_a_time = max(1, int(_WORK_AT_A_TIME / work))
        for left in range(generations, 0, -at_a_time):
            if not self.controls.cancelled:
                gain += evolution.advance(min(left, at_a_time))
        return gain

    def _has_ended(self, gain: float) -> bool:
        if self.evolution.generation >= self.plan.max_generations:
            return False  # the last round may have been too short to judge
        # The noise is known only roughly, and a good fit absorbs some of it.
        floor = self.readout.chi2_floor - 2 / math.sqrt(self.readout.n_used)
        return gain < 1 or self.history[-1] <= floor

    def _go_past(self, caution: float) -> None:
        self._advance(max(self._stride(), self.evolution.generation // 3))


class HybridCourse(Course):
    """The penalty holds the cloud back from the noise, so the search can run until it settles."""

    evolution: HybridEvolution

    def _start(self, n: int, rng: np.random.Generator) -> Evolution:
        plenty = n >= _TWINS_FROM * self.problem.lit_spots
        if plenty and self.plan.repulsion and self.problem.mesh.ndim == 2:
            self.copies, n = 2, n // 2
        clouds = [drawn(self.problem, n, rng) for _ in range(self.plan.population)]
        return HybridEvolution(self.problem, self.plan, clouds, rng, self.controls)

    def _round(self) -> float:
        return self.evolution.advance(1) / self._scale() / _HYBRID_GAIN

    def _has_ended(self, gain: float) -> bool:
        # Relocation stirs the cloud, so the last generation goes without it.
        ended = gain < 1 and not self.evolution.relocating and len(self.history) > 2
        self.evolution.relocating = self.plan.relocation and gain > 2
        return ended

    def _go_past(self, caution: float) -> None:
        self.evolution.caution, self.evolution.relocating = caution, False
        self.evolution.advance(3)

    def _finished(self, cloud: Floats) -> Floats:
        if self.copies == 1:
            return cloud
        mesh, work = self.problem.mesh, self.problem.scratch.potential
        twins = np.empty((2 * len(cloud), 2), np.float32)
        fields = np.zeros((4, *mesh.shape), np.float32)
        part_twins(mesh.in_order(cloud).reshape(-1), twins, fields, work)
        return mesh.confine(twins)
