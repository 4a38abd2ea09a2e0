"""The default search: fit a density tile by tile, blend the tiles, and draw equal sources."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import sources
from napari_suppose.fit.density import (
    DETAILS,
    Fitted,
    Report,
    fit_density,
    node_spacing,
    result_grid,
)
from napari_suppose.fit.forward import STEADY_SIDE
from napari_suppose.fit.grid import Grid, pixel_grid, shape_of
from napari_suppose.fit.haze import split
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.limits import MAX_WORKING_BYTES
from napari_suppose.fit.measurement import Measurement
from napari_suppose.fit.outcome import Cloud, Outcome
from napari_suppose.fit.plan import DEFAULTS, Plan
from napari_suppose.fit.result import Progress
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.threads import single_blas_thread
from napari_suppose.fit.tiles.executor import Executor
from napari_suppose.fit.tiles.tiling import Tile, grid_over, mean_history, nodes_of, tiles_of

# In FWHM, for one to three dimensions. The cost of a node grows with its tile's side.
TILE_SIDE, TILE_MARGIN = {1: 200, 2: 28, 3: 32}, {1: 8, 2: 2.5, 3: 4}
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
    grid = grid_over(window.shape, region, patch.widths, node_spacing(patch.widths))
    side = STEADY_SIDE if psf.varies else TILE_SIDE[psf.ndim]
    tiles = tiles_of(window.shape, region, patch.widths, side, TILE_MARGIN[psf.ndim])
    plan = DEFAULTS["hybrid"].with_choices(settings.search)

    def show(
        fraction: float, fit: tuple[float, float], density: Floats, on: Grid, of: Tile
    ) -> None:
        if progress is not None:
            cloud = sources.draw(
                density.copy(), on, of.core.counted_from(of.window), None, _PREVIEW, 0
            )[0]
            cloud += np.add(window.start, of.window.start)
            progress(Progress(fraction, *fit, cloud[measurement.region.holds(cloud)]))

    grids = [nodes_of(grid, tile.window, patch.widths)[0] for tile in tiles]
    live = len(tiles) == 1 and progress is not None and executor.cluster is None
    report = partial(show, on=grids[0], of=tiles[0]) if live else None
    task = partial(_fit_tile, plan, explore, report)
    items = ((patch.cut(tile.window), own) for tile, own in zip(tiles, grids, strict=True))
    fine = result_grid(grid)
    zoom = fine[0].count // grid[0].count
    n_states = len(DETAILS) if explore else 1
    densities = [np.zeros(shape_of(fine), np.float32) for _ in range(n_states)]
    backgrounds = np.zeros((n_states, *window.shape), np.float32)
    covered, unreached = np.zeros(window.shape, np.float32), np.zeros(window.shape, dtype=bool)
    for tile in tiles:
        unreached[tile.core.slices] = True
    histories, reasons = [], set()
    room = MAX_WORKING_BYTES // (_BYTES_A_NODE * math.prod(shape_of(grids[0])))
    if len(tiles) == 1:
        alone = executor.call(task, next(items))
        fits: Iterator[tuple[int, Fitted]] = iter([(0, alone)] if alone else [])
    else:
        fits = executor.map(task, items, most=None if executor.cluster else max(2, room))
    for number, fitted in _in_order(fits):
        tile = tiles[number]
        nodes = nodes_of(grid, tile.window, patch.widths)[1]
        nodes = tuple(slice(zoom * part.start, zoom * part.stop) for part in nodes)
        on_nodes = tile.share([t.places[part] for t, part in zip(fine, nodes, strict=True)])
        on_pixels = tile.share(
            [t.places[p] for t, p in zip(pixel_grid(window.shape), tile.window.slices, strict=True)]
        )
        for state in range(n_states):
            densities[state][nodes] += on_nodes * fitted.densities[state]
            backgrounds[state][tile.window.slices] += on_pixels * fitted.backgrounds[state]
        covered[tile.window.slices] += on_pixels
        unreached[tile.core.slices] = False
        histories.append(fitted.history)
        reasons.add(fitted.cut_short)
        if not live:
            middle = fitted.densities[n_states // 2]
            show(
                len(histories) / len(tiles),
                (fitted.history[-1], fitted.floor),
                middle,
                result_grid(grids[number]),
                tile,
            )
    _fill_in(backgrounds, covered)
    clouds, flat = [], []
    for background in backgrounds:
        cloud, constant = _cloud(densities.pop(0), fine, background, measurement, settings)
        clouds.append(cloud)
        flat.append(constant)
    if unreached.any():
        return Outcome(clouds, flat[n_states // 2], mean_history(histories), "stopped", unreached)
    reason = next((r for r in ("stopped", "generation limit") if r in reasons), None)
    return Outcome(clouds, flat[n_states // 2], mean_history(histories), reason)


def _fit_tile(
    plan: Plan,
    explore: bool,
    report: Report | None,
    item: tuple[Patch, Grid],
    stop: threading.Event,
) -> Fitted:
    with single_blas_thread():  # on a cluster's worker too
        return fit_density(*item, plan, explore, stop, report)


def _in_order(fits: Iterator[tuple[int, Fitted]]) -> Iterator[tuple[int, Fitted]]:
    """Tiles overlap, and the order of a sum decides its rounding."""
    waiting, due = {}, 0
    for number, fitted in fits:
        waiting[number] = fitted
        while due in waiting:
            yield due, waiting.pop(due)
            due += 1
    yield from sorted(waiting.items())


def _fill_in(backgrounds: Floats, covered: Floats) -> None:
    """Where tiles were left out, the mean of the others."""
    if covered.min() < 0.999:
        for background in backgrounds:
            background += (1 - covered) * (background.sum(dtype=float) / max(covered.sum(), 1))


def _cloud(
    density: Floats, grid: Grid, envelope: Floats, measurement: Measurement, settings: Settings
) -> tuple[Cloud, bool]:
    patch, window = measurement.patch, measurement.window
    background, flat = split(density, grid, envelope, patch, settings.background)
    n_all = sources.suggested_n(density, grid, background, patch)
    region = measurement.region.counted_from(window)
    inside, around, intensity = sources.draw(
        density, grid, region, settings.n_sources, n_all, settings.seed
    )
    inside += window.start
    around += window.start
    return Cloud(inside, around, intensity, background), flat
