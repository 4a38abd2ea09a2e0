"""What all the tiles of a large region share, chosen from a few of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_suppose.camera.noise import Noise
from napari_suppose.fit.background import Ground, lowest_level
from napari_suppose.fit.limits import MAX_SOURCES, MAX_SOURCES_PER_SEARCH
from napari_suppose.fit.patch import Cutout, prepare
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.settings import Background, Settings
from napari_suppose.fit.start import suggest_n
from napari_suppose.fit.validation import blank_region_error
from napari_suppose.psf.model import PSF

_SAMPLED_TILES, _DARKEST_TILES = 6, 2


@dataclass(frozen=True)
class Survey:
    intensity: float
    background: Background
    level: float | None = None
    """One constant background for all, in counts. A tile's own would rise inside a wide body."""


class _Sample(NamedTuple):
    flux: float
    intensity: float
    ground: Ground
    level: float


def survey(
    cut_out: Callable[[int], Cutout],
    n_tiles: int,
    psf: PSF,
    settings: Settings,
    each: Callable[[Callable[[int], Any], Sequence[int]], list[Any]],
) -> Survey:
    """`each` runs a task on some tiles, and gives nothing if the fit has been cancelled."""

    def sample(numbers: Any, level: float | None = None) -> list[_Sample]:
        return each(lambda n: _sample(*above(level, cut_out(n), settings), psf), numbers.tolist())

    cancelled = Survey(1.0, settings.background)
    if not (glances := each(lambda n: _glance(cut_out(n)), range(n_tiles))):
        return cancelled
    contrasts, lows = np.transpose(glances)
    if not contrasts.any():
        raise blank_region_error()
    # Tiles are drawn in proportion to their contrast, so that empty ones are passed over.
    order = np.argsort(-contrasts, kind="stable")
    shares = np.cumsum(contrasts[order]) / contrasts.sum()
    chosen = np.unique(order[np.searchsorted(shares, np.arange(_SAMPLED_TILES) / _SAMPLED_TILES)])
    samples = sample(chosen)
    background, one_level = _background_for(settings.background, _lit(samples))
    level = None
    if samples and one_level:
        darkest = np.argsort(lows, kind="stable")[:_DARKEST_TILES]
        level = min(one.level for one in samples + sample(darkest[contrasts[darkest] > 0]))
        samples = sample(chosen, level)
    if not (lit := _lit(samples)):
        return cancelled
    total = sum(one.flux for one in lit) * contrasts.sum() / contrasts[chosen].sum()
    intensity = max(
        float(np.median([one.intensity for one in lit])),
        8 * max(one.flux for one in lit) / MAX_SOURCES_PER_SEARCH,
        total / MAX_SOURCES,
    )
    return Survey(intensity, background, level)


def above(level: float | None, cutout: Cutout, settings: Settings) -> tuple[Cutout, Settings]:
    """The same fit with a known background taken off, if there is one."""
    if level is None:
        return cutout, settings
    noise, saturation = settings.noise, settings.saturation
    return replace(cutout, counts=cutout.counts - level), replace(
        settings,
        background="none",
        noise=noise.in_units(level, 1) if isinstance(noise, Noise) else noise,
        saturation=None if saturation is None else saturation - level,
    )


def _background_for(asked: Background, lit: list[_Sample]) -> tuple[Background, bool]:
    """The tiles' background, and whether they must share its level."""
    grounds = [one.ground for one in lit]
    uneven = len(grounds) - grounds.count("flat")
    if asked != "auto":
        return asked, asked == "constant" and uneven > 0
    if 3 * grounds.count("body") >= len(grounds):
        return "constant", True
    return "smooth" if 2 * uneven >= len(grounds) else "auto", False


def _lit(samples: list[_Sample]) -> list[_Sample]:
    return [one for one in samples if one.flux] or samples


def _glance(cutout: Cutout) -> tuple[float, float]:
    """A tile's contrast, and its lower quartile."""
    values = cutout.values[~np.isnan(cutout.values)]
    if not values.size or values.min() == values.max():
        return 0.0, math.inf
    return float(np.abs(values - values.mean()).mean()), float(np.percentile(values, 25))


def _sample(cutout: Cutout, settings: Settings, psf: PSF) -> _Sample:
    patch = prepare(cutout, psf, settings)
    problem = Problem(patch, settings)
    level = patch.offset + patch.scale * lowest_level(patch, problem.envelope)
    if not problem.has_signal:  # a source is then as bright as the noise on one
        return _Sample(0.0, patch.scale / math.sqrt(problem.energy), "flat", level)
    flux = patch.scale * problem.first_flux
    return _Sample(flux, flux / suggest_n(problem), problem.ground, level)
