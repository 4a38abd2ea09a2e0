"""The outcome of a search, and its conversion to a `Result` in counts, with a verdict."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_suppose.arrays import Floats, MapFunction, Mask
from napari_suppose.fit.measurement import Measurement
from napari_suppose.fit.result import Result, State, StopReason, Surroundings
from napari_suppose.fit.settings import Background, Settings
from napari_suppose.fit.sources import Sources
from napari_suppose.fit.verdict import judge


@dataclass(frozen=True, eq=False)
class Cloud:
    """One solution of a search, with its light in units of the noise."""

    sources: Sources
    background: Floats
    """The background, over the measurement's window."""
    light: Floats | None = None
    """The sources' image over the region's box, if it is known without blurring them."""


@dataclass(frozen=True, eq=False)
class Outcome:
    clouds: list[Cloud]
    """The solutions from smoother to sharper, with the automatic one in the middle."""
    flat: bool
    """Whether the background is constant."""
    history: Floats
    reason: StopReason | None
    """Why the search stopped. None if it ran to its end, when χ² decides the reason."""
    unreached: Mask | None = None
    """The window's pixels in the tiles that a stopped search never began."""


def result_of(
    measurement: Measurement, outcome: Outcome, settings: Settings, each: MapFunction = map
) -> Result:
    region, patch, inner = measurement.region, measurement.patch, measurement.inner
    noise, image = measurement.noise, np.ascontiguousarray(measurement.counts[inner])
    reached = region.pixels
    if outcome.unreached is not None:
        reached = reached & ~outcome.unreached[inner]
        image[outcome.unreached[inner]] = np.nan
    own = patch.cut(region.counted_from(measurement.window))
    own = replace(own, fitted=own.fitted & reached)
    automatic, clouds = len(outcome.clouds) // 2, outcome.clouds
    if not clouds[automatic].sources.count:
        automatic, clouds = 0, [clouds[automatic]]

    states = []
    for number, cloud in enumerate(clouds):
        if (light := cloud.light) is None:
            light = cloud.sources.image(patch.psf, region)
        background = cloud.background[inner]
        chi2, explained = own.chi2(light, background)
        in_counts = np.multiply(background, measurement.unit, dtype=image.dtype)
        in_counts += noise.level
        if settings.background == "none":
            in_counts[...] = 0
        states.append(State(cloud.sources.scaled(measurement.unit), in_counts, chi2))
        if number == automatic:
            floor = explained
            model = np.multiply(light, measurement.unit, dtype=image.dtype)
            model += in_counts
    state, reason = states[automatic], outcome.reason
    if not state.sources.count and reason != "stopped":
        reason = "no signal"
    surroundings = None
    if region.mask is not None or measurement.window.shape != region.shape:
        counts = np.where(patch.valid, measurement.counts, np.float32(np.nan))
        surroundings = Surroundings(measurement.window, counts)
    kind: Background = "constant" if outcome.flat else "smooth"
    result = Result(
        region=region,
        psf=patch.psf,
        settings=settings,
        image=image,
        used=own.valid,
        noise=noise,
        background_kind="none" if patch.zero is not None else kind,
        states=tuple(states),
        automatic_detail=automatic,
        detail=automatic,
        stop_reason=reason or ("noise floor" if state.chi2 <= floor else "no gain"),
        chi2_history=outcome.history if len(outcome.history) else np.array([state.chi2]),
        chi2_floor=floor,
        n_hot=int(np.count_nonzero(measurement.hot[inner] & reached)),
        n_saturated=int(np.count_nonzero(own.clipped & reached)),
        findings={},
        seconds=0.0,
        surroundings=surroundings,
    )
    return replace(result, findings=judge(result, model, outcome.unreached is not None, each))
