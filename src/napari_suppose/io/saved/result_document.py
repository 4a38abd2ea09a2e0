"""A result as an analysis stores it: figures in JSON, and the names of its arrays."""

from __future__ import annotations

from dataclasses import asdict, astuple, replace
from typing import Annotated, Any, Literal, TypeAlias
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.cells import PackedDensity
from napari_suppose.fit.grid import GridAxis, finer, shape_of
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.result import Result, State, Surroundings
from napari_suppose.fit.sources import DensitySources, PointSources, Sources
from napari_suppose.geometry.region import Region
from napari_suppose.io.saved.archive import read_array, write_array
from napari_suppose.io.saved.documents import Document, Figures
from napari_suppose.io.saved.settings_document import (
    BackgroundName,
    NoiseDocument,
    SettingsDocument,
)
from napari_suppose.psf.model import PSF

_Spacing: TypeAlias = Annotated[float, Field(gt=1e-3, lt=1e6)]
_INFINITE_CODE = 0xFF00


class _Density(Document):
    """The fields of `DensitySources` and of its `PackedDensity`."""

    grid: tuple[tuple[float, _Spacing, PositiveInt], ...]
    """For each axis, the first node's position, the spacing and the number of nodes."""
    codes: str
    shares: str | None
    unit: NonNegativeFloat
    count: int = Field(ge=0, le=MAX_SOURCES)
    weight: NonNegativeFloat
    seed: NonNegativeInt

    @classmethod
    def write(cls, sources: DensitySources, archive: ZipFile, folder: str) -> _Density:
        density, shares = sources.density, sources.density.shares
        return cls(
            grid=tuple(map(astuple, density.grid)),
            codes=write_array(archive, f"{folder}/density", density.codes),
            shares=None if shares is None else write_array(archive, f"{folder}/shares", shares),
            **{name: getattr(sources, name) for name in ("unit", "count", "weight", "seed")},
        )

    def read(self, archive: ZipFile, region: Region) -> DensitySources:
        grid = tuple(GridAxis(*axis) for axis in self.grid)
        if len(grid) != len(region.shape) or (self.count and not self.weight):
            raise SupposeError(f"{self.codes} is not the density of its region")
        codes = read_array(archive, self.codes, "u", shape_of(grid)).astype(np.uint16, copy=False)
        if codes.max() >= _INFINITE_CODE:
            raise SupposeError(f"{self.codes} holds values that are not numbers")
        shares = None
        if self.shares is not None:
            shares = read_array(archive, self.shares, "u", shape_of(finer(grid)))
        density = PackedDensity(grid, codes, shares)
        return DensitySources(density, self.unit, region, self.count, self.weight, self.seed)


class _State(Figures):
    """It has either a density, or positions and a margin."""

    density: _Density | None
    positions: str | None
    margin: str | None
    intensity: float
    background: str
    chi2: float

    @classmethod
    def write(cls, state: State, archive: ZipFile, folder: str) -> _State:
        density = positions = margin = None
        if isinstance(state.sources, DensitySources):
            density = _Density.write(state.sources, archive, folder)
        else:
            positions = write_array(archive, f"{folder}/positions", state.positions)
            margin = write_array(archive, f"{folder}/margin", state.margin)
        return cls(
            density=density,
            positions=positions,
            margin=margin,
            intensity=state.intensity,
            background=write_array(archive, f"{folder}/background", state.background),
            chi2=state.chi2,
        )


class _Surroundings(Document):
    start: tuple[NonNegativeInt, ...]
    shape: tuple[PositiveInt, ...]
    counts: str


class ResultDocument(Figures):
    """The fields of a `Result`. That of a gradient fit keeps only the state that it shows."""

    start: tuple[NonNegativeInt, ...]
    shape: tuple[PositiveInt, ...]
    mask: str | None
    psf: NonNegativeInt
    """Its place in the analysis's list of PSFs."""
    settings: SettingsDocument
    image: str
    image_type: Literal["float32", "float64"] | None
    """The type to give the image back in, if it is stored as 16-bit whole numbers."""
    used: str
    surroundings: _Surroundings | None
    stack_depth: PositiveInt | None
    noise: NoiseDocument
    background_kind: BackgroundName
    states: list[_State]
    automatic_detail: NonNegativeInt
    detail: NonNegativeInt
    saved_step: int
    stop_reason: str
    chi2_history: str
    chi2_floor: float
    n_hot: NonNegativeInt
    n_saturated: NonNegativeInt
    findings: dict[str, str]
    """By the names that its engine gave them, which a later one may no longer use."""
    seconds: float
    engine: PositiveInt
    mirror_row: NonNegativeInt | None
    """Set only by a migration: the arrays are upside down, in an image whose last row this is."""

    @classmethod
    def write(cls, result: Result, psf: int, archive: ZipFile, folder: str) -> ResultDocument:
        """Put a result's arrays in a folder of the archive, and describe the rest."""

        def stored(name: str, array: NDArray[Any]) -> str:
            return write_array(archive, f"{folder}/{name}", np.asarray(array))

        if isinstance(result.state.sources, DensitySources):
            shown, step = (result.state,), result.detail_step
            result = replace(result, states=shown, detail=0, automatic_detail=0, saved_step=step)
        region, image, around = result.region, _narrowed(result.image), result.surroundings
        converted = {
            "start": region.start,
            "shape": region.shape,
            "mask": None if region.mask is None else stored("mask", region.mask),
            "psf": psf,
            "settings": asdict(result.settings),
            "noise": asdict(result.noise),
            "states": [
                _State.write(state, archive, f"{folder}/state-{number}")
                for number, state in enumerate(result.states)
            ],
            "image": stored("image", image),
            "image_type": None if image is result.image else result.image.dtype.name,
            "used": stored("used", result.used),
            "surroundings": around
            and _Surroundings(
                start=around.window.start,
                shape=around.window.shape,
                counts=stored("surroundings", around.counts),
            ),
            "chi2_history": stored("chi2_history", result.chi2_history),
            "mirror_row": None,
        }
        plain = {name: getattr(result, name) for name in cls.model_fields if name not in converted}
        return cls.model_validate(plain | converted)

    def read(self, archive: ZipFile, psfs: list[PSF]) -> Result:
        """Read the arrays, check them against each other, and make the result."""
        shape, psf, around = self.shape, psfs[self.psf], self.surroundings
        if not len(self.start) == len(shape) == psf.ndim:
            raise SupposeError("a region and its PSF differ in their number of axes")
        if max(self.detail, self.automatic_detail) >= len(self.states):
            raise SupposeError("a result shows a state that it does not have")

        def pixels(name: str, kinds: str) -> NDArray[Any]:
            array = read_array(archive, name, kinds, shape)
            return array if self.mirror_row is None else np.flip(array, -2).copy()

        def cloud(name: str | None) -> Floats:
            positions = read_array(archive, str(name), "f", (None, len(shape)))
            if not np.isfinite(positions).all():
                raise SupposeError(f"{name} holds positions that are not numbers")
            if self.mirror_row is not None:
                positions[:, -2] = self.mirror_row - positions[:, -2]
            return positions

        def sources(state: _State) -> Sources:
            if state.density is not None:
                return state.density.read(archive, region)
            return PointSources(cloud(state.positions), cloud(state.margin), state.intensity)

        region = Region(self.start, shape, None if self.mask is None else pixels(self.mask, "b"))
        image = pixels(self.image, "fiu")
        converted: dict[str, Any] = {
            "region": region,
            "psf": psf,
            "settings": self.settings.settings(),
            "noise": self.noise.noise(),
            "image": image.astype(self.image_type or image.dtype, copy=False),
            "used": pixels(self.used, "b"),
            "surroundings": around
            and Surroundings(
                Region(around.start, around.shape),
                read_array(archive, around.counts, "f", around.shape),
            ),
            "chi2_history": read_array(archive, self.chi2_history, "f", (None,)),
            "states": tuple(
                State(sources(state), pixels(state.background, "f"), state.chi2)
                for state in self.states
            ),
        }
        own = ("start", "shape", "mask", "image_type", "mirror_row")
        return Result(**{name: value for name, value in self if name not in own} | converted)


def _narrowed(image: Floats) -> NDArray[Any]:
    """Give a camera's counts as 16-bit whole numbers if that loses nothing, or else `image`."""
    if image.dtype in (np.float32, np.float64) and 0 <= image.min() <= image.max() < 2**16:
        whole = image.astype(np.uint16)
        if np.array_equal(whole, image):
            return whole
    return image
