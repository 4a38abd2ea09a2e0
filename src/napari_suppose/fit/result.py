"""What a fit gives back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.camera.noise import Noise
from napari_suppose.errors import SupposeError
from napari_suppose.fit.light import image_of
from napari_suppose.fit.settings import Background, Settings
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

ENGINE = 6
"""Raised by every change that gives another result for the same input."""

StopReason: TypeAlias = Literal[
    "noise floor", "no gain", "generation limit", "stopped", "no signal"
]
Doubt: TypeAlias = Literal[
    "no signal",
    "faint signal",
    "psf too wide",
    "structured residual",
    "hollow body",  # only in results of engine 1
    "saturated",
    "coarse sampling",
    "doubtful psf",
    "stopped early",
    "past the data",
]


@dataclass(frozen=True, eq=False)
class State:
    """One cloud that the search passed through."""

    positions: Floats
    """(N, ndim): the sources inside the region."""
    margin: Floats
    """The sources just outside it, which explain the light that enters from there."""
    intensity: float
    background: Floats
    """Over the region's box."""
    chi2: float
    """Noise-weighted χ² per pixel: 1 is what noise alone gives."""


@dataclass(frozen=True, eq=False)
class Progress:
    """A running search, as its `progress` callback sees it."""

    fraction: float
    """A guess at the share of the work that is done. It never falls."""
    chi2: float
    chi2_floor: float
    positions: Floats
    """The best cloud so far; of a tiled image, the tile that has just been finished."""


@dataclass(frozen=True, eq=False)
class Result:
    """A cloud of sources, and what is needed to judge it.

    Pictures cover the region's box, ``array[result.region.slices]``, in the image's own counts.
    """

    region: Region
    psf: PSF
    settings: Settings
    image: Floats
    """The measurement."""
    used: Mask
    """The region's pixels that were fitted: all but the NaN, hot and saturated ones."""
    noise: Noise
    background_kind: Background
    """The background that was fitted; never "auto"."""
    states: tuple[State, ...]
    """From smoother to sharper. There is one only, unless the fit was asked to `explore`."""
    automatic_detail: int
    """The index of the state at which the search stopped by itself."""
    detail: int
    """The index of the state that this result shows."""
    stop_reason: StopReason
    chi2_history: Floats
    """The best χ² per pixel as the search went on."""
    chi2_floor: float
    """The χ² per pixel that noise and the PSF's error explain."""
    n_hot: int
    n_saturated: int
    findings: dict[Doubt, str]
    """What is doubtful about the fit at the automatic detail, each with its sentence."""
    seconds: float
    engine: int = ENGINE
    """The version of the engine that made it."""

    @property
    def state(self) -> State:
        return self.states[self.detail]

    @property
    def positions(self) -> Floats:
        """(N, ndim) array indices of the whole image, with pixel centres at whole numbers."""
        return self.state.positions

    @property
    def intensity(self) -> float:
        """The light of one source, in the image's own counts. The paper's α."""
        return self.state.intensity

    @property
    def n_sources(self) -> int:
        return len(self.positions)

    @property
    def chi2(self) -> float:
        """Noise-weighted χ² per pixel: 1 is what noise alone gives."""
        return self.state.chi2

    @property
    def background(self) -> Floats:
        return self.state.background

    @cached_property
    def model(self) -> Floats:
        """The sources blurred by the PSF again, plus the background."""
        sources = np.concatenate([self.positions, self.state.margin])
        light = image_of(sources, self.psf, self.region)
        return np.asarray(self.intensity * light + self.background)

    @property
    def residual(self) -> Floats:
        """The image less the model; NaN where a pixel was not used."""
        return np.where(self.used, self.image - self.model, np.nan)

    @property
    def residual_in_noise(self) -> Floats:
        """The residual in standard deviations of the noise."""
        return np.asarray(self.residual / np.sqrt(self.noise.variance(self.model)))

    @property
    def doubts(self) -> dict[Doubt, str]:
        """The verdict: each thing that is doubtful, with a sentence on what to do about it."""
        if self.detail <= self.automatic_detail:
            return dict(self.findings)
        return self.findings | {
            "past the data": "The Detail is past what the data support, so fine structure may be "
            "noise. Go back to the automatic Detail before you draw conclusions."
        }

    @property
    def warnings(self) -> list[str]:
        """Plain sentences; empty when nothing is doubtful."""
        return list(self.doubts.values())

    def at_detail(self, detail: int) -> Result:
        """The same fit at another of its `states`. Nothing is fitted again."""
        if detail not in range(len(self.states)):
            raise SupposeError(
                f"detail is {detail}, but this result has states 0 to {len(self.states) - 1}. "
                "Fit with explore=True to keep more than one."
            )
        return replace(self, detail=detail)
