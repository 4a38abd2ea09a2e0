"""The fit of a large region, tile by tile, with one α for all."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask.threaded

from napari_suppose.arrays import Sliceable
from napari_suppose.fit.controls import Controls
from napari_suppose.fit.patch import Cutout, cut_out
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.search import EXPLORED_STATES, SMOOTHER_STATES
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.solve import solve
from napari_suppose.fit.tiles import cluster
from napari_suppose.fit.tiles.survey import Survey, above, survey
from napari_suppose.fit.tiles.tiling import Mosaic
from napari_suppose.fit.verdict import judge_circumstances
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class TiledFit:
    array: Sliceable
    region: Region
    tiles: list[Region]
    psf: PSF
    controls: Controls
    client: Any = None
    """A `distributed.Client`. Pixels are read here and sent, so its workers need no files."""

    def run(self, settings: Settings) -> Result:
        began = time.perf_counter()
        found = survey(self._cut_out, len(self.tiles), self.psf, settings, self._each)
        each = replace(settings, n_sources=None, background=found.background)
        if settings.n_sources is None:
            result = self._pass(settings, each, found, self.controls.explore, (0.0, 1.0))
        else:
            # α = Z/N, and only a fit can tell the light Z from the background.
            trial = replace(each, method="hybrid", search=Search())
            result = self._pass(settings, trial, found, False, (0.0, 0.5))
            if result.n_sources and not self.controls.cancelled:
                result = self._refine(result, each, replace(found, intensity=result.intensity))
        return replace(result, seconds=time.perf_counter() - began)

    def _refine(self, trial: Result, each: Settings, found: Survey) -> Result:
        """Fit again with the trial's α. If that is cut short, the trial is the best so far."""
        final = self._pass(trial.settings, each, found, self.controls.explore, (0.5, 1.0))
        if self.controls.cancelled:
            trial = replace(trial, stop_reason="stopped")
            return replace(trial, findings=trial.findings | judge_circumstances(trial))
        return final if final.n_sources else trial  # very few sources may all be rounded away

    def _pass(
        self,
        asked: Settings,
        settings: Settings,
        found: Survey,
        explore: bool,
        span: tuple[float, float],
    ) -> Result:
        mosaic = Mosaic(self.region, self.tiles, EXPLORED_STATES if explore else 1)
        lock, done = threading.Lock(), 0

        def fit(number: int) -> None:
            nonlocal done
            cutout = self._cut_out(number)
            part = None
            if not cutout.varies:
                mosaic.add_blank(number, cutout.counts[cutout.inner])
            elif part := self._fit(cutout, settings, explore, found, number):
                mosaic.add(number, part)
            with lock:
                done += 1
                if part and self.controls.progress:
                    fraction = span[0] + (span[1] - span[0]) * done / len(self.tiles)
                    self.controls.progress(
                        Progress(fraction, part.chi2, part.chi2_floor, part.positions)
                    )

        self._each(fit, range(len(self.tiles)))
        automatic = SMOOTHER_STATES if explore else 0
        return mosaic.result(self.psf, asked, found.intensity, automatic, self.controls.cancelled)

    def _cut_out(self, number: int) -> Cutout:
        return cut_out(self.array, self.tiles[number], self.psf)

    def _fit(self, cutout: Cutout, settings: Settings, explore: bool, *tile: Any) -> Result | None:
        if self.client is None:
            controls = Controls(explore, cancel=self.controls.cancel)
            return _solve(cutout, self.psf, settings, controls, *tile)
        cancel = self.controls.cancel or threading.Event()
        return cluster.call(
            self.client, cancel, _solve, cutout, self.psf, settings, Controls(explore), *tile
        )

    def _each(self, task: Callable[[int], _Value], numbers: Sequence[int]) -> list[_Value]:
        """The task's value for each tile; an empty list once the fit has been cancelled."""
        if self.controls.cancelled:
            return []

        def unless_cancelled(number: int) -> Any:
            return None if self.controls.cancelled else task(number)

        threads = self.controls.workers
        if self.client is not None:  # one more than the cluster runs, to hide the transfers
            threads = sum(self.client.nthreads().values()) + 1
        graph = {("tile", number): (partial(unless_cancelled, number),) for number in numbers}
        with ThreadPoolExecutor(threads, "suppose-tile") as pool:
            values = list(dask.threaded.get(graph, list(graph), pool=pool))
        return [] if self.controls.cancelled else values


def _solve(
    cutout: Cutout, psf: PSF, settings: Settings, controls: Controls, found: Survey, number: int
) -> Result:
    if (level := found.level) is None:
        return solve(cutout, psf, settings, controls, found.intensity, number)
    cutout, settings = above(level, cutout, settings)
    part = solve(cutout, psf, settings, controls, found.intensity, number)
    return replace(
        part,
        image=part.image + level,
        noise=part.noise.in_units(-level, 1),
        background_kind="constant",
        states=tuple(replace(state, background=state.background + level) for state in part.states),
    )
