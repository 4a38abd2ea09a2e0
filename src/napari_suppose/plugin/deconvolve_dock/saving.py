"""The work on an image as an `Analysis`, and the files that it can be written to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveInt

from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tables import save_region_table
from napari_suppose.io.export.tiff import Rendering, save_rendering
from napari_suppose.io.saved.analysis import SUFFIX, save_analysis
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord
from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.study import Origin, Study
from napari_suppose.plugin.psf_layer import psf_of

if TYPE_CHECKING:
    from napari_suppose.plugin.deconvolve_dock.workspace import Workspace


class _Model(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class NamedPSF(_Model):
    name: str
    psf: PSFDocument


class ChannelView(_Model):
    """How one study stood in the viewer."""

    layer: str
    channel: NonNegativeInt | None
    is_colour: bool
    channel_axis: NonNegativeInt | None
    scale: list[float]
    translate: list[float]
    rotate: list[list[float]]
    shear: list[float] | list[list[float]]
    affine: list[list[float]]
    units: list[str]
    colormap: str
    contrast_limits: tuple[float, float]
    psfs: dict[NonNegativeInt, NamedPSF]
    n_sources: dict[str, PositiveInt]
    shown: list[str]


class View(_Model):
    """What `Analysis.view` holds when the dock has saved it."""

    channels: list[ChannelView]
    regions: list[tuple[str, Outline]]
    """Each shape as it is drawn now, in the table's order."""
    current: NonNegativeInt
    plane: tuple[NonNegativeInt, ...]
    reader: str | None
    """The napari plugin that read the file."""
    sample: tuple[str, str] | None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """An analysis that lacks only its file's checksum, which is slow and left to the worker."""

    analysis: Analysis
    file: Path | None
    plane_axes: str
    stack_shape: tuple[int, ...]
    z_step_nm: float | None


def snapshot(workspace: Workspace, settings: Settings) -> Snapshot:
    study, viewer = workspace.study, workspace.viewer
    assert study is not None
    image = study.image
    records = [_filed(member, r) for member in workspace.family for r in member.records.values()]
    for region in workspace.regions:
        if all(r.name != region.name for r in records):
            waiting = RegionRecord(region.name, region.outline, region.plane(workspace.plane))
            records.append(_filed(study, waiting))
    origin = study.origin or Origin(
        ImageReference(image.name), image.source.reader_plugin, image.source.sample
    )
    view = View(
        channels=[_channel_view(viewer, member) for member in workspace.family],
        regions=[
            (region.name, region.outline)
            for region in workspace.regions
            if region.outline is not None
        ],
        current=workspace.family.index(study),
        plane=workspace.plane,
        reader=origin.reader,
        sample=origin.sample,
    )
    shape, size = (*study.stack_shape, *study.plane_shape), study.pixel_size_nm
    source = replace(origin.source, shape=shape, axes=study.axes + "YX", pixel_size_nm=size)
    psf = psf_of(study.psf_layers.get(study.channel_at(workspace.plane)))
    analysis = Analysis(source, records, psf, settings, study.display, view.model_dump(mode="json"))
    kept = [at for at in range(len(study.axes)) if at != study.channel_axis]
    return Snapshot(
        analysis,
        study.file,
        "".join(study.axes[at] for at in kept),
        tuple(study.stack_shape[at] for at in kept),
        _z_step_nm(study),
    )


def _filed(study: Study, record: RegionRecord) -> RegionRecord:
    """A record as files hold it, with the channel apart from the plane."""
    record = replace(record, layer=study.image.name, channel=study.channel)
    if (axis := study.channel_axis) is None or study.channel is not None:
        return record
    plane = record.plane
    return replace(record, channel=plane[axis], plane=(*plane[:axis], *plane[axis + 1 :]))


def _channel_view(viewer: Any, study: Study) -> ChannelView:
    image = study.image
    return ChannelView(
        layer=image.name,
        channel=study.channel,
        is_colour=study.colour is not None,
        channel_axis=study.channel_axis,
        **{
            part: np.asarray(getattr(image, part)).tolist()
            for part in ("scale", "translate", "rotate", "shear")
        },
        affine=image.affine.affine_matrix.tolist(),
        units=[str(unit) for unit in image.units],
        colormap=image.colormap.name,
        contrast_limits=tuple(image.contrast_limits),
        psfs={
            channel: NamedPSF(name=layer.name, psf=PSFDocument.of(psf))
            for channel, layer in study.psf_layers.items()
            if layer in viewer.layers and (psf := psf_of(layer)) is not None
        },
        n_sources=study.n_sources,
        shown=sorted(result_layers.shown_kinds(viewer, study)),
    )


def _z_step_nm(study: Study) -> float | None:
    if (axis := study.axes.find("Z")) < 0 or not study.image.units[axis].is_compatible_with("nm"):
        return None
    return abs(float((study.image.scale[axis] * study.image.units[axis]).m_as("nm")))


def _write_analysis(work: Snapshot, path: Path, overwrite: bool) -> None:
    analysis, known = work.analysis, work.analysis.source
    if work.file is not None:
        source = ImageReference.of_file(work.file, known.shape, known.axes, known.pixel_size_nm)
        analysis = replace(analysis, source=source)
    save_analysis(analysis, path, overwrite=overwrite)


def _write_rendering(kind: Rendering, work: Snapshot, path: Path, overwrite: bool) -> None:
    analysis = work.analysis
    save_rendering(
        analysis.records,
        path,
        analysis.source.pixel_size_nm,
        kind,
        analysis.display,
        plane_axes=work.plane_axes,
        z_step_nm=work.z_step_nm,
        overwrite=overwrite,
    )


def _write_sources(work: Snapshot, path: Path, overwrite: bool) -> None:
    records, size = work.analysis.records, work.analysis.source.pixel_size_nm
    save_sources(records, path, size, stack_shape=work.stack_shape, overwrite=overwrite)


def _write_table(work: Snapshot, path: Path, overwrite: bool) -> None:
    records, size = work.analysis.records, work.analysis.source.pixel_size_nm
    save_region_table(records, path, size, overwrite=overwrite)


@dataclass(frozen=True)
class Output:
    title: str
    meaning: str
    suffix: str
    write: Callable[[Snapshot, Path, bool], None]


OUTPUTS = {
    "analysis": Output(
        "Save analysis",
        "One file with the regions, PSFs, settings and results. It names the image's file, and "
        "holds only the regions' pixels.",
        SUFFIX,
        _write_analysis,
    ),
    "spheres": Output(
        "Spheres as TIFF",
        "The sharp picture, in the image's own counts. Fiji opens it with the right scale.",
        ".tif",
        partial(_write_rendering, "spheres"),
    ),
    "histogram": Output(
        "Histogram as TIFF",
        "The light in each bin, in the image's own counts.",
        ".tif",
        partial(_write_rendering, "histogram"),
    ),
    "sources": Output(
        "Sources as CSV", "Every source, with ThunderSTORM's column names.", ".csv", _write_sources
    ),
    "regions": Output(
        "Region table as CSV", "A row of figures for each region and plane.", ".csv", _write_table
    ),
}
