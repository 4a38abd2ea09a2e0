"""A result as an analysis stores it: figures in JSON, and the names of its arrays."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any
from zipfile import ZipFile

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result, State
from napari_suppose.fit.sources import PointSources
from napari_suppose.geometry.region import Region
from napari_suppose.io.saved.archive import read_array, write_array
from napari_suppose.io.saved.documents import Figures
from napari_suppose.io.saved.settings_document import (
    BackgroundName,
    NoiseDocument,
    SettingsDocument,
)
from napari_suppose.psf.model import PSF


class _State(Figures):
    positions: str
    margin: str
    intensity: float
    background: str
    chi2: float


class ResultDocument(Figures):
    start: tuple[NonNegativeInt, ...]
    shape: tuple[PositiveInt, ...]
    mask: str | None
    psf: NonNegativeInt
    """Its place in the analysis's list of PSFs."""
    settings: SettingsDocument
    image: str
    used: str
    noise: NoiseDocument
    background_kind: BackgroundName
    states: list[_State]
    automatic_detail: NonNegativeInt
    detail: NonNegativeInt
    stop_reason: str
    chi2_history: str
    chi2_floor: float
    n_hot: NonNegativeInt
    n_saturated: NonNegativeInt
    findings: dict[str, str]
    """By the names that its engine gave them, which a later one may no longer use."""
    seconds: float
    engine: PositiveInt

    @classmethod
    def write(cls, result: Result, psf: int, archive: ZipFile, folder: str) -> ResultDocument:
        """Put a result's arrays in a folder of the archive, and describe the rest."""

        def stored(owner: object, name: str, prefix: str = "") -> str:
            return write_array(
                archive, f"{folder}/{prefix}{name}", np.asarray(getattr(owner, name))
            )

        region = result.region
        states = [
            {"intensity": state.intensity, "chi2": state.chi2}
            | {
                name: stored(state, name, f"state-{number}/")
                for name in ("positions", "margin", "background")
            }
            for number, state in enumerate(result.states)
        ]
        converted = {
            "start": region.start,
            "shape": region.shape,
            "mask": None if region.mask is None else stored(region, "mask"),
            "psf": psf,
            "settings": asdict(result.settings),
            "noise": asdict(result.noise),
            "states": states,
            **{name: stored(result, name) for name in ("image", "used", "chi2_history")},
        }
        plain = {name: getattr(result, name) for name in cls.model_fields if name not in converted}
        return cls.model_validate(plain | converted)

    def read(self, archive: ZipFile, psfs: list[PSF]) -> Result:
        shape, psf = self.shape, psfs[self.psf]
        if not len(self.start) == len(shape) == psf.ndim:
            raise SupposeError("a region and its PSF differ in their number of axes")
        if max(self.detail, self.automatic_detail) >= len(self.states):
            raise SupposeError("a result shows a state that it does not have")

        def cloud(name: str) -> Floats:
            positions = read_array(archive, name, "f", (None, len(shape)))
            if not np.isfinite(positions).all():
                raise SupposeError(f"{name} holds positions that are not numbers")
            return positions

        mask = None if self.mask is None else read_array(archive, self.mask, "b", shape)
        converted: dict[str, Any] = {
            "region": Region(self.start, shape, mask),
            "psf": psf,
            "settings": self.settings.settings(),
            "noise": self.noise.noise(),
            "image": read_array(archive, self.image, "fiu", shape),
            "used": read_array(archive, self.used, "b", shape),
            "chi2_history": read_array(archive, self.chi2_history, "f", (None,)),
            "states": tuple(
                State(
                    PointSources(cloud(state.positions), cloud(state.margin), state.intensity),
                    read_array(archive, state.background, "f", shape),
                    state.chi2,
                )
                for state in self.states
            ),
        }
        plain = {name: value for name, value in self if name not in ("start", "shape", "mask")}
        return Result(**plain | converted)
