"""The gradient search: fit a density tile by tile, and blend the tiles."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_suppose.arrays import Floats, MapFunction
from napari_suppose.fit.cells import Density
from napari_suppose.fit.density import DETAILS, Fitted, fit_density, node_spacing
from napari_suppose.fit.forward import steady_side
from napari_suppose.fit.grid import pixel_grid, shape_of
from napari_suppose.fit.haze import settle, split
from napari_suppose.fit.light import image_of_cells
from napari_suppose.fit.limits import MAX_WORKING_BYTES
from napari_suppose.fit.measurement import Measurement
from napari_suppose.fit.outcome import Cloud, Outcome
from napari_suppose.fit.result import Progress
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.sources import DensitySources, suggested_n
from napari_suppose.fit.tiles.executor import Executor
from napari_suppose.fit.tiles.tiling import (
    PIXEL_MARGIN,
    grid_over,
    mean_history,
    nodes_of,
    tiles_of,
)

TILE_SIDE = {1: 200, 2: 70, 3: 32}  # in FWHM: the cost of a node grows with its tile's side
_BYTES_A_NODE = 110
_PREVIEW = 2000  # sources that show a fit in progress


def search_by_default(
    measurement: Measurement,
    settings: Settings,
    explore: bool,
    progress: Callable[[Progress], None] | None,
    executor: Executor,
) -> Outcome:
    patch, window, psf = measurement.patch, measurement.window, measurement.patch.psf
    region = measurement.region.counted_from(window)
    everywhere = grid_over(measurement.shape, patch.widths, node_spacing(patch.widths))
    grid = nodes_of(everywhere, window, patch.widths)[0]
    side = min(TILE_SIDE[psf.ndim], steady_side(psf))
    tiles = tiles_of(window.shape, region, patch.widths, side, PIXEL_MARGIN)
    parts = [nodes_of(grid, tile.window, patch.widths) for tile in tiles]

    def show(number: int, fraction: float, fit: tuple[float, float], density: Floats) -> None:
        if progress is not None:
            tile = tiles[number]
            own_density, origin = Density(own := parts[number][0]), tile.window.start
            whole = tuple(map(slice, [0] * len(own), shape_of(own)))
            own_density.add(whole, density, np.ones(shape_of(own), np.float32))
            preview = DensitySources.of(own_density.packed(origin), tile.core, None, _PREVIEW, 0)
            cloud = preview.positions + window.start
            progress(Progress(fraction, *fit, cloud[measurement.region.holds(cloud)]))

    live = len(tiles) == 1 and progress is not None and executor.cluster is None
    task = partial(fit_density, settings.search, explore, partial(show, 0) if live else None)
    items = ((patch.cut(tile.window), own) for tile, (own, _) in zip(tiles, parts, strict=True))
    n_states = len(DETAILS) if explore else 1
    densities = [Density(grid) for _ in range(n_states)]
    backgrounds = np.zeros((n_states, *window.shape), np.float32)
    covered, unreached = np.zeros(window.shape, np.float32), np.zeros(window.shape, dtype=bool)
    for tile in tiles:
        unreached[tile.core.slices] = True
    histories, reasons = [], set()
    room = MAX_WORKING_BYTES // (_BYTES_A_NODE * math.prod(shape_of(parts[0][0])))
    if len(tiles) == 1:
        alone = executor.call(task, next(items))
        fits: Iterator[tuple[int, Fitted]] = iter([(0, alone)] if alone else [])
    else:
        fits = executor.map(task, items, most=None if executor.cluster else max(2, room))
    for number, fitted in _in_order(fits):
        tile, (own, nodes) = tiles[number], parts[number]
        on_nodes, on_pixels = (tile.share(on) for on in (own, pixel_grid(tile.window.shape)))
        for state, (density, background) in enumerate(fitted.states):
            densities[state].add(nodes, density, on_nodes)
            backgrounds[state][tile.window.slices] += on_pixels * background
        covered[tile.window.slices] += on_pixels
        unreached[tile.core.slices] = False
        histories.append(fitted.history)
        reasons.add(fitted.cut_short)
        if not live:
            fit = fitted.history[-1], fitted.floor
            show(number, len(histories) / len(tiles), fit, fitted.states[n_states // 2][0])
    if covered.min() < 0.999:  # tiles were left out: they get the mean background, and no sources
        for background in backgrounds:
            background += (1 - covered) * (background.sum(dtype=float) / max(covered.sum(), 1))
        patch = replace(patch, fitted=patch.fitted & (covered > 0.5))
    finish = partial(_cloud, replace(measurement, patch=patch), settings, executor.each)
    clouds, flat = zip(*(finish(densities.pop(0), each) for each in backgrounds), strict=True)
    outcome = partial(Outcome, list(clouds), flat[n_states // 2], mean_history(histories))
    if unreached.any():
        return outcome("stopped", unreached)
    return outcome(next((r for r in ("stopped", "generation limit") if r in reasons), None))


def _in_order(fits: Iterator[tuple[int, Fitted]]) -> Iterator[tuple[int, Fitted]]:
    """Yield the fits in the tiles' order, since the order of a sum decides its rounding."""
    waiting, due = {}, 0
    for number, fitted in fits:
        waiting[number] = fitted
        while due in waiting:
            yield due, waiting.pop(due)
            due += 1
    yield from sorted(waiting.items())


def _cloud(
    measurement: Measurement,
    settings: Settings,
    each: MapFunction,
    density: Density,
    background: Floats,
) -> tuple[Cloud, bool]:
    patch, where = measurement.patch, (density, measurement.window.start)
    flat = split(density.density, density.grid, background, patch, settings.background, each)
    counts = settings.n_sources, suggested_n(density, background, patch)

    def lit() -> Floats:
        light = image_of_cells(*where, patch.psf, measurement.window, each)
        if not flat:
            settle(background, light, patch, each)
        return light[measurement.inner]

    light, packed = each(operator.call, (lit, partial(density.packed, where[1], each)))
    sources = DensitySources.of(packed, measurement.region, *counts, settings.seed)
    return Cloud(sources, background, light), flat
