"""Settings as a file holds them.

These models are the format's own and have no defaults, so that a change to `Settings` can neither
alter what is written nor relabel what an old file says.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

from napari_suppose.camera.noise import Noise
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.io.saved.documents import Figures

BackgroundName: TypeAlias = Literal["auto", "none", "constant", "smooth"]


class NoiseDocument(Figures):
    floor: float
    gain: float
    level: float

    def noise(self) -> Noise:
        return Noise(self.floor, self.gain, self.level)


class SearchDocument(Figures):
    """The fields of `Search`. None is the default of the engine that made the result."""

    population: int | None
    elite: int | None
    crossover_rate: float | None
    mutation_rate: float | None
    mutation_fraction: float | None
    mutation_step: float | None
    max_generations: int | None
    gradient_steps: int | None
    repulsion: float | None


class SettingsDocument(Figures):
    n_sources: int | None
    method: Literal["hybrid", "genetic"]
    background: BackgroundName
    seed: int
    noise: float | NoiseDocument | None
    saturation: float | None
    search: SearchDocument

    def settings(self) -> Settings:
        return Settings(
            n_sources=self.n_sources,
            method=self.method,
            background=self.background,
            seed=self.seed,
            noise=self.noise.noise() if isinstance(self.noise, NoiseDocument) else self.noise,
            saturation=self.saturation,
            search=Search(**dict(self.search)),
        )
