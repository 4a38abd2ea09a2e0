"""The genetic search of a region, from the paper's trial fit to the last round.

The gradient fit stands in for the trial fit. It gives N, the background, and the share of the light
in each cell of two FWHM. The positions are the genetic algorithm's own.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cached_property

import numpy as np

from napari_suppose.fit.default import search_by_default
from napari_suppose.fit.measurement import Measurement
from napari_suppose.fit.outcome import Cloud, Outcome, result_of
from napari_suppose.fit.published.genetic import Evolution, check_memory
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.published.peeling import rough_guess
from napari_suppose.fit.published.plan import Plan
from napari_suppose.fit.result import Progress, StopReason
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.sources import DensitySources
from napari_suppose.fit.tiles.executor import Executor

_SMOOTHER = (1, 2, 4)  # the rounds after which the smoother states are kept
_SHARPER = (0.5, 0.5, 0.0)  # each sharper state scales the evidence that a move needs by this
_ROUNDS_PER_SHARPER = 2
_ROUGH_SOURCES = 20_000
_ROUNDS_TO_OVERTAKE = 3  # after them the rough cloud is dropped, even if its χ² is still the lower
_SECONDS_BETWEEN_REPORTS = 0.15
_MOST_SHOWN = 1_000_000  # sources in a report; more are thinned evenly
_USUAL_ROUNDS = 8


def search_genetically(
    measurement: Measurement,
    settings: Settings,
    explore: bool,
    progress: Callable[[Progress], None] | None,
    executor: Executor,
) -> Outcome:
    """Place the sources by the published algorithm. The arguments are those of `deconvolve`."""
    return _Search(measurement, settings, progress, executor).run(explore)


class _Search:
    """One run. While a long trial fit goes on, a rough search with few sources is shown."""

    def __init__(
        self,
        measurement: Measurement,
        settings: Settings,
        progress: Callable[[Progress], None] | None,
        executor: Executor,
    ) -> None:
        self._measurement, self._settings = measurement, settings
        self._progress, self._executor = progress, executor
        self._plan = Plan.of(settings.search)
        self._begun: list[Evolution] = []
        self._fraction, self._reported = 0.0, time.monotonic()
        check_memory(self._plan, settings.n_sources or 0)

    def run(self, explore: bool) -> Outcome:
        """Search until every block has settled, or until a stop or the limit of generations."""
        stop, limit = self._executor.stop, self._plan.max_generations
        trial, evolution = self._with_rough_search(self._start)
        if evolution is None:
            if stop.is_set() and self._rough is not None:
                return _stopped(self._rough, flat=True)
            return replace(trial, reason="stopped" if stop.is_set() else None)
        self._begun.append(evolution)
        self._report(0.2)
        smoother, rounds = [], 0
        while not (evolution.finished or stop.is_set() or evolution.generation >= limit):
            if explore and rounds in _SMOOTHER:
                smoother.append(evolution.cloud())
            self._breed(evolution, limit - evolution.generation)
            rounds += 1
            if rounds == _ROUNDS_TO_OVERTAKE:
                self._begun = [evolution]
            left = 1 + _USUAL_ROUNDS * math.sqrt(evolution.unsettled)
            self._report(0.2 + (0.6 if explore else 0.8) * rounds / (rounds + left))
        if stop.is_set():
            best = self._best
            return _stopped(best, trial.flat or best is not evolution)
        reason: StopReason | None = None if evolution.finished else "generation limit"
        clouds, history = [evolution.cloud()], np.array(evolution.history)
        if explore:
            clouds = [*smoother, *clouds * (len(_SMOOTHER) + 1 - len(smoother))]
            clouds += self._sharper(evolution)
        return Outcome(clouds, trial.flat, history, reason)

    def _start(self) -> tuple[Outcome, Evolution | None]:
        """Run the trial fit, and peel. There is no population after a stop, or without light."""
        measurement, settings, executor = self._measurement, self._settings, self._executor
        automatic = replace(settings, n_sources=None, method="hybrid", search=Search())
        trial = search_by_default(measurement, automatic, False, None, executor)
        found, region = trial.clouds[0].sources, measurement.region
        if not found.count or executor.stop.is_set():
            return trial, None
        n = settings.n_sources or bound_of(result_of(measurement, trial, automatic)).n_for(
            "genetic"
        )
        assert isinstance(found, DensitySources)
        found = replace(found, count=n, weight=found.weight * found.count / n)
        guess = np.concatenate([found.positions, found.margin]) - measurement.window.start
        start = trial.clouds[0].background, guess, found.intensity
        return trial, Evolution(measurement.patch, region, self._plan, start, n, settings.seed)

    @cached_property
    def _rough(self) -> Evolution | None:
        """A population that needs no trial fit. None if the region is dark."""
        patch, region = self._measurement.patch, self._measurement.region
        start = rough_guess(patch, min(self._settings.n_sources or _ROUGH_SOURCES, _ROUGH_SOURCES))
        if not (n := int(np.count_nonzero(region.holds(start[1] + patch.box.start)))):
            return None
        self._begun.append(Evolution(patch, region, Plan(), start, n, self._settings.seed))
        return self._begun[-1]

    @property
    def _best(self) -> Evolution:
        """The rough population or the real one, whichever has the lower χ²."""
        return min(self._begun, key=lambda evolution: evolution.chi2)

    def _with_rough_search(
        self, work: Callable[[], tuple[Outcome, Evolution | None]]
    ) -> tuple[Outcome, Evolution | None]:
        """Do the work on another thread, and breed and report the rough population until then."""
        if self._progress is None:
            return work()
        pool = ThreadPoolExecutor(1, "suppose-trial")
        future = pool.submit(work)
        pool.shutdown(wait=False)  # after an error here, the executor's stop ends the work
        while not wait([future], _SECONDS_BETWEEN_REPORTS).done:
            if (rough := self._rough) is not None and not self._executor.stop.is_set():
                if self._fraction and not rough.finished:
                    list(rough.round(replace(self._executor, workers=1), _USUAL_ROUNDS))
                self._report(self._fraction + (0.2 - self._fraction) / 20)
        return future.result()

    def _breed(self, evolution: Evolution, most_generations: int) -> None:
        """Run one round, with reports on the way if it is long."""
        for _ in evolution.round(self._executor, most_generations):
            if time.monotonic() > self._reported + _SECONDS_BETWEEN_REPORTS:
                self._report(self._fraction)

    def _sharper(self, evolution: Evolution) -> list[Cloud]:
        """Go on past the automatic stop, with less and less evidence for a move."""
        clouds = []
        for factor in _SHARPER:
            evolution.relax(factor)
            for _ in range(_ROUNDS_PER_SHARPER):
                self._breed(evolution, self._plan.max_generations)
            clouds.append(evolution.cloud())
        return clouds

    def _report(self, fraction: float) -> None:
        self._fraction, self._reported = max(fraction, self._fraction), time.monotonic()
        if self._progress is not None:
            best = self._best
            positions = best.positions
            positions = positions[:: math.ceil(len(positions) / _MOST_SHOWN)]
            positions = positions[self._measurement.region.holds(positions)]
            self._progress(Progress(self._fraction, best.chi2, best.floor, positions))


def _stopped(evolution: Evolution, flat: bool) -> Outcome:
    return Outcome([evolution.cloud()], flat, np.array(evolution.history), "stopped")
