"""What analysis.json holds in the present version. No field has a default: see `migrations`."""

from __future__ import annotations

from typing import Annotated, Literal, TypeAlias
from zipfile import ZipFile

from pydantic import Field, JsonValue, NonNegativeInt, PositiveInt

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.io.saved.archive import read_array
from napari_suppose.io.saved.documents import Document, Figures
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis, Display, ImageReference, Look, RegionRecord
from napari_suppose.io.saved.result_document import ResultDocument
from napari_suppose.io.saved.settings_document import SettingsDocument
from napari_suppose.psf.model import PSF
from napari_suppose.quality.objects import ObjectFilter

_Positive: TypeAlias = Annotated[float, Field(gt=0, lt=1e9)]
_Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]


class _Image(Document):
    name: str
    path: str | None
    checksum: str | None
    shape: tuple[int, ...]
    axes: str
    pixel_size_nm: _Positive | None
    z_step_nm: _Positive | None
    frame_interval_s: _Positive | None
    scene: NonNegativeInt | None
    set_files: tuple[str, ...]


class _Look(Document):
    channel: NonNegativeInt | None
    kind: str
    contrast_limits: tuple[float, float] | None
    colormap: str
    colour: tuple[_Share, _Share, _Share] | None
    gamma: _Positive
    opacity: _Share
    visible: bool


class _Display(Document):
    bin_px: _Positive
    sphere_diameter_px: _Positive | None
    haze: bool
    looks: list[_Look]

    def display(self) -> Display:
        looks = tuple(Look(**dict(look)) for look in self.looks)
        return Display(self.bin_px, self.sphere_diameter_px, self.haze, looks)


class _Outline(Document):
    kind: Literal["rectangle", "ellipse", "polygon"]
    vertices: tuple[tuple[float, float], ...]

    def read(self, archive: ZipFile) -> Outline:
        return Outline(self.kind, self.vertices)


class _Label(Document):
    kind: Literal["label"]
    start: tuple[NonNegativeInt, ...]
    shape: tuple[PositiveInt, ...]
    bits: str

    def read(self, archive: ZipFile) -> LabelMask:
        bits = read_array(archive, self.bits, "u", (None,))
        return LabelMask(self.start, self.shape, bits.tobytes())


class _ObjectFilter(Figures):
    min_size: float | None
    max_size: float | None
    min_brightness: float | None
    max_brightness: float | None


class _Record(Figures):
    name: str
    outline: Annotated[_Outline | _Label, Field(discriminator="kind")] | None
    z_range: tuple[NonNegativeInt, PositiveInt] | None
    plane: tuple[NonNegativeInt, ...]
    channel: NonNegativeInt | None
    layer: str
    shown: bool
    figures: dict[str, float]
    result: ResultDocument | None

    def read(self, archive: ZipFile, psfs: list[PSF]) -> RegionRecord:
        if self.z_range is not None and self.z_range[0] >= self.z_range[1]:
            raise SupposeError(f"the region {self.name} has no slice in its range of z")
        return RegionRecord(
            name=self.name,
            outline=None if self.outline is None else self.outline.read(archive),
            plane=self.plane,
            result=None if self.result is None else self.result.read(archive, psfs),
            figures=self.figures,
            channel=self.channel,
            layer=self.layer,
            z_range=self.z_range,
            shown=self.shown,
        )


class AnalysisDocument(Figures):
    format: str
    version: PositiveInt
    saved_by: str
    source: _Image
    psfs: list[PSFDocument]
    psf: NonNegativeInt | None
    settings: SettingsDocument
    display: _Display
    view: dict[str, JsonValue]
    group: str
    object_filter: _ObjectFilter
    records: list[_Record]

    def read(self, archive: ZipFile) -> Analysis:
        psfs = [document.psf() for document in self.psfs]
        return Analysis(
            source=ImageReference(**dict(self.source)),
            records=tuple(record.read(archive, psfs) for record in self.records),
            psf=None if self.psf is None else psfs[self.psf],
            settings=self.settings.settings(),
            display=self.display.display(),
            view=self.view,
            group=self.group,
            object_filter=ObjectFilter(**dict(self.object_filter)),
        )
