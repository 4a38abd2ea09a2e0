"""What a user can choose about a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from napari_suppose.camera.noise import Noise

Method: TypeAlias = Literal["hybrid", "genetic"]
Background: TypeAlias = Literal["auto", "none", "constant", "smooth"]


@dataclass(frozen=True)
class Search:
    """The optimiser's parameters. Each one left as None takes the method's default."""

    population: int | None = None
    """Individuals in a generation."""
    elite: int | None = None
    """How many of the best pass unchanged into the next generation."""
    crossover_rate: float | None = None
    """The chance that a pair of offspring exchange sources."""
    mutation_rate: float | None = None
    """The chance that an offspring is mutated."""
    mutation_fraction: float | None = None
    """The share of its sources that a mutation moves."""
    mutation_step: float | None = None
    """The furthest that a mutation moves a source, in FWHM."""
    max_generations: int | None = None
    """The search ends here at the latest."""
    gradient_steps: int | None = None
    """Hybrid only: the gradient steps that each offspring takes."""
    relocation: bool | None = None
    """Hybrid only: whether stranded sources are moved to where light is missing."""
    repulsion: float | None = None
    """Hybrid only: scales the repulsion that keeps filaments whole; 0 turns it off."""


@dataclass(frozen=True)
class Settings:
    """The choices that, with the image, the region and the PSF, decide a result.

    Each field is the argument of `deconvolve` of the same name.
    """

    n_sources: int | None = None
    method: Method = "hybrid"
    background: Background = "auto"
    seed: int = 0
    noise: float | Noise | None = None
    saturation: float | None = None
    search: Search = Search()
