"""The result of a fit, and its progress while it runs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats, Mask
from napari_suppose.camera.noise import Noise
from napari_suppose.checks import check_number
from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Background, Settings
from napari_suppose.fit.sources import Sources
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

ENGINE = 8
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
    """A fit at one step of Detail."""

    sources: Sources
    """The light that is not background, in the image's own counts."""
    background: Floats
    """The fitted background over the region's box, in counts."""
    chi2: float
    """Noise-weighted χ² per pixel: 1 is what noise alone gives."""

    @property
    def positions(self) -> Floats:
        """(N, ndim): the sources inside the region."""
        return self.sources.positions

    @property
    def margin(self) -> Floats:
        """The sources just outside the region, which explain the light that enters from there."""
        return self.sources.margin

    @property
    def intensity(self) -> float:
        """The light of one source."""
        return self.sources.intensity


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The pixels of a region's box and of the margin that was fitted along with it."""

    window: Region
    counts: Floats
    """NaN where a pixel is hot, saturated or not measured."""


@dataclass(frozen=True, eq=False)
class Progress:
    """A running search, as its `progress` callback sees it."""

    fraction: float
    """A guess at the share of the work that is done. It never falls."""
    chi2: float
    chi2_floor: float
    positions: Floats
    """The best cloud so far, in the image's pixels. A tiled gradient fit gives its latest tile."""


@dataclass(frozen=True, eq=False)
class Result:
    """What `deconvolve` found in one region, and what is needed to judge it.

    Its arrays cover the region's box, ``array[result.region.slices]``, in the image's own counts.

    Attributes
    ----------
    positions : ndarray, shape (n_sources, ndim)
        The equally bright sources, as array indices of the whole image.
    intensity : float
        The light of one source, in counts.
    image, model, background, residual : ndarray
        The measurement, the fit to it, the smooth part of that fit, and what is left.
    warnings : list of str
        What is doubtful about the fit, and what to do about it.

    Examples
    --------
    >>> result = deconvolve(image, PSF.gaussian(3.5))
    >>> print(result.n_sources, result.chi2, result.warnings)
    """

    region: Region
    psf: PSF
    settings: Settings
    image: Floats
    """The region's box as it was measured, in counts."""
    used: Mask
    """The region's pixels that were fitted: all but the NaN, hot and saturated ones."""
    noise: Noise
    background_kind: Background
    """The background that was fitted; never "auto"."""
    states: tuple[State, ...]
    """The steps of Detail from smoother to sharper: one only, unless `explore` was set."""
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
    stack_depth: int | None = None
    """The planes in the whole stack that a volume is part of; None for a plane."""
    surroundings: Surroundings | None = None
    """The pixels around the region. None if its own are all that is known."""
    saved_step: int = 0
    """A saved gradient fit keeps one state. This is the `detail_step` that it was saved at."""

    @property
    def state(self) -> State:
        return self.states[self.detail]

    @property
    def positions(self) -> Floats:
        """(N, ndim) array indices of the whole image, with pixel centres at whole numbers.

        A gradient fit draws them from its density when they are first asked for.
        """
        return self.state.positions

    def sample_positions(self, limit: int) -> Floats:
        """Give at most `limit` positions that are spread as the sources are, without drawing all.

        Parameters
        ----------
        limit : int
            The most that are wanted.

        Returns
        -------
        ndarray, shape (min(limit, n_sources), ndim)
            Like `positions`, and the same as those if there are no more than `limit`.
        """
        check_number("limit", limit, 1, 2**63 - 1)
        return self.state.sources.sample(limit)

    @property
    def intensity(self) -> float:
        """The light of one source, in the image's own counts. The paper's α."""
        return self.state.intensity

    @property
    def n_sources(self) -> int:
        """The number of sources inside the region. The paper's N."""
        return self.state.sources.count

    @property
    def detail_step(self) -> int:
        """How many steps sharper than the automatic Detail this is; negative if it is smoother."""
        return self.detail - self.automatic_detail + self.saved_step

    @property
    def chi2(self) -> float:
        """Noise-weighted χ² per pixel: 1 is what noise alone gives."""
        return self.state.chi2

    @property
    def background(self) -> Floats:
        return self.state.background

    @property
    def window(self) -> Region:
        """The region's box with the margin that was fitted along with it, if that is known."""
        own = Region(self.region.start, self.region.shape)
        return self.surroundings.window if self.surroundings else own

    @property
    def window_image(self) -> Floats:
        """The counts over `window`; NaN where a pixel is hot, saturated or not measured."""
        if self.surroundings:
            return self.surroundings.counts
        return np.where(self.used, self.image, np.float32(np.nan))

    @cached_property
    def model(self) -> Floats:
        """The sources blurred by the PSF again, plus the background."""
        return np.asarray(self.state.sources.image(self.psf, self.region) + self.background)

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
        if self.detail_step <= 0:
            return dict(self.findings)
        return self.findings | {
            "past the data": "The Detail is past what the data support, so fine structure may be "
            "noise. Go back to the automatic Detail before you draw conclusions."
        }

    @property
    def warnings(self) -> list[str]:
        """The sentences of `doubts`; empty when nothing is doubtful."""
        return list(self.doubts.values())

    def at_detail(self, detail: int) -> Result:
        """Give the same fit at another step of Detail. Nothing is fitted again.

        Parameters
        ----------
        detail : int
            An index into `states`. Higher is sharper.

        Returns
        -------
        Result

        Examples
        --------
        >>> smoother = result.at_detail(result.automatic_detail - 1)
        """
        if detail not in range(len(self.states)):
            raise SupposeError(
                f"detail is {detail}, but this result has states 0 to {len(self.states) - 1}. "
                "Fit with explore=True to keep more than one."
            )
        return replace(self, detail=detail)
