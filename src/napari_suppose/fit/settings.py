"""What a user can choose about a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from napari_suppose.camera.noise import Noise

Method: TypeAlias = Literal["hybrid", "genetic"]
Background: TypeAlias = Literal["auto", "none", "constant", "smooth"]


@dataclass(frozen=True)
class Search:
    """The optimiser's parameters. Each one left as None takes the method's default.

    The first six are the genetic algorithm's. The default fit keeps one solution, and ignores them.
    Give them by keyword; each is described where it is defined below.

    Examples
    --------
    >>> deconvolve(image, psf, method="genetic", search=Search(population=16))
    """

    population: int | None = None
    """Individuals in a generation."""
    elite: int | None = None
    """How many of the best pass unchanged into the next generation."""
    crossover_rate: float | None = None
    """The chance that a pair of offspring exchange sources."""
    mutation_rate: float | None = None
    """The chance that an offspring is mutated."""
    mutation_fraction: float | None = None
    """The share of its sources that a mutation tries to move. Only moves that help are kept."""
    mutation_step: float | None = None
    """The furthest that a mutation moves a source along each axis, in FWHM."""
    max_generations: int | None = None
    """The search ends after this many generations, or rounds of the default fit, at the latest."""
    gradient_steps: int | None = None
    """Default fit only: the gradient steps in a round are in proportion to it."""
    repulsion: float | None = None
    """Default fit only: scales the prior's strength, so that more is smoother; 0 turns it off."""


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
