"""The fit of a large region, tile by tile, with one α for all."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask.threaded
import numpy as np

from napari_suppose.arrays import Sliceable
from napari_suppose.batch import cluster
from napari_suppose.batch.tiling import Mosaic
from napari_suppose.fit.controls import Controls
from napari_suppose.fit.limits import MAX_SOURCES, MAX_SOURCES_PER_SEARCH
from napari_suppose.fit.patch import Cutout, cut_out, prepare
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.region import Region
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.search import EXPLORED_STATES, SMOOTHER_STATES
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.solve import solve
from napari_suppose.fit.start import suggest_n
from napari_suppose.fit.validation import blank_region_error
from napari_suppose.fit.verdict import judge_circumstances
from napari_suppose.psf.model import PSF

_SAMPLED_TILES = 6
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class _Sample:
    flux: float
    intensity: float
    smooth: bool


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
        intensity, smooth = self._survey(settings)
        each = replace(settings, n_sources=None)
        if smooth and settings.background == "auto":
            each = replace(each, background="smooth")
        if settings.n_sources is None:
            result = self._pass(settings, each, intensity, self.controls.explore, (0.0, 1.0))
        else:
            # α = Z/N, and only a fit can tell the light Z from the background.
            trial = replace(each, method="hybrid", search=Search())
            result = self._pass(settings, trial, intensity, False, (0.0, 0.5))
            if result.n_sources and not self.controls.cancelled:
                result = self._refine(result, each)
        return replace(result, seconds=time.perf_counter() - began)

    def _refine(self, trial: Result, each: Settings) -> Result:
        """Fit again with the trial's α. If that is cut short, the trial is the best so far."""
        final = self._pass(trial.settings, each, trial.intensity, self.controls.explore, (0.5, 1.0))
        if self.controls.cancelled:
            trial = replace(trial, stop_reason="stopped")
            return replace(trial, findings=trial.findings | judge_circumstances(trial))
        return final if final.n_sources else trial  # very few sources may all be rounded away

    def _survey(self, settings: Settings) -> tuple[float, bool]:
        """From a few tiles: the α that suits the image, and whether its background is uneven."""
        contrasts = np.array(self._each(self._contrast, range(len(self.tiles))))
        if self.controls.cancelled:
            return 1.0, False
        if not contrasts.any():
            raise blank_region_error()
        # Tiles are drawn in proportion to their contrast, so that empty ones are passed over.
        order = np.argsort(-contrasts, kind="stable")
        shares = np.cumsum(contrasts[order]) / contrasts.sum()
        chosen = np.unique(
            order[np.searchsorted(shares, np.arange(_SAMPLED_TILES) / _SAMPLED_TILES)]
        )
        samples = self._each(partial(self._sample, settings), chosen.tolist())
        lit = [sample for sample in samples if sample.flux] or samples
        brightest = max(sample.flux for sample in lit)
        total = sum(sample.flux for sample in lit) * contrasts.sum() / contrasts[chosen].sum()
        intensity = max(
            float(np.median([sample.intensity for sample in lit])),
            8 * brightest / MAX_SOURCES_PER_SEARCH,
            total / MAX_SOURCES,
        )
        return intensity, 2 * sum(sample.smooth for sample in lit) >= len(lit)

    def _contrast(self, number: int) -> float:
        if self.controls.cancelled:
            return 0.0
        values = cut_out(self.array, self.tiles[number], self.psf).values
        values = values[~np.isnan(values)]
        if not values.size or values.min() == values.max():
            return 0.0
        return float(np.abs(values - values.mean()).mean())

    def _sample(self, settings: Settings, number: int) -> _Sample:
        patch = prepare(cut_out(self.array, self.tiles[number], self.psf), self.psf, settings)
        problem = Problem(patch, settings)
        if not problem.has_signal:  # a source is then as bright as the noise on one
            return _Sample(0.0, patch.scale / math.sqrt(problem.energy), False)
        flux = patch.scale * problem.first_flux
        return _Sample(flux, flux / suggest_n(problem), problem.background == "smooth")

    def _pass(
        self,
        asked: Settings,
        settings: Settings,
        intensity: float,
        explore: bool,
        span: tuple[float, float],
    ) -> Result:
        mosaic = Mosaic(self.region, self.tiles, EXPLORED_STATES if explore else 1)
        lock, done = threading.Lock(), 0

        def fit(number: int) -> None:
            nonlocal done
            if self.controls.cancelled:
                return
            cutout = cut_out(self.array, self.tiles[number], self.psf)
            part = None
            if not cutout.varies:
                mosaic.add_blank(number, cutout.counts[cutout.inner])
            elif part := self._fit(cutout, settings, explore, intensity, number):
                mosaic.add(number, part)
            with lock:
                done += 1
                if part and self.controls.progress:
                    fraction = span[0] + (span[1] - span[0]) * done / len(self.tiles)
                    self.controls.progress(
                        Progress(fraction, part.chi2, part.chi2_floor, part.positions)
                    )

        if not self.controls.cancelled:
            self._each(fit, range(len(self.tiles)))
        automatic = SMOOTHER_STATES if explore else 0
        return mosaic.result(self.psf, asked, intensity, automatic, self.controls.cancelled)

    def _fit(self, cutout: Cutout, settings: Settings, explore: bool, *tile: Any) -> Result | None:
        if self.client is None:
            controls = Controls(explore, cancel=self.controls.cancel)
            return solve(cutout, self.psf, settings, controls, *tile)
        cancel = self.controls.cancel or threading.Event()
        return cluster.call(
            self.client, cancel, solve, cutout, self.psf, settings, Controls(explore), *tile
        )

    def _each(self, task: Callable[[int], _Value], numbers: Sequence[int]) -> list[_Value]:
        threads = self.controls.workers
        if self.client is not None:  # one more than the cluster runs, to hide the transfers
            threads = sum(self.client.nthreads().values()) + 1
        graph = {("tile", number): (partial(task, number),) for number in numbers}
        with ThreadPoolExecutor(threads, "suppose-tile") as pool:
            return list(dask.threaded.get(graph, list(graph), pool=pool))
