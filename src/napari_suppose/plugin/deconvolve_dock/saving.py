"""The work on an image as an `Analysis`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveInt

from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis, ImageReference, Look, RegionRecord
from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index, Origin, PsfChoice
from napari_suppose.plugin.deconvolve_dock.looks import look_of
from napari_suppose.plugin.deconvolve_dock.over_image import layer_of
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers.calibration import BORROWED, CONFIRMED, scene_of
from napari_suppose.plugin.layers.kinds import psf_of


class _Model(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class NamedPSF(_Model):
    name: str
    psf: PSFDocument


class ChannelView(_Model):
    """How one channel stood in the viewer. Its colours are among the `Display`'s looks."""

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
    psfs: dict[NonNegativeInt, NamedPSF]
    n_sources: dict[str, PositiveInt]
    shown: list[str]
    """The kinds of result layer on show."""
    psf_choices: dict[NonNegativeInt, PsfChoice] = {}
    z_ranges: dict[str, tuple[NonNegativeInt, PositiveInt]] = {}
    in_3d: bool = False
    calibration: dict[str, dict[int, float]] = {}
    """What the layer's metadata notes about its units."""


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
    on_show: list[RegionRecord]
    """The chosen region's result in each channel on show, for a figure."""
    cut_off: bool
    """Whether the contrast on screen would burn those out."""


def snapshot(workspace: Workspace) -> Snapshot:
    channel, viewer, family = workspace.channel, workspace.viewer, workspace.family
    assert channel is not None
    image, space = channel.image, channel.space
    records = [filed(each, key[1], r) for each in family for key, r in each.records.items()]
    for region in workspace.regions:
        if all(r.name != region.name for r in records):
            index = workspace.index_of(region)
            z_range = channel.z_range(region.name, index)
            waiting = RegionRecord(region.name, region.outline, z_range=z_range)
            records.append(filed(channel, index, waiting))
    origin = channel.origin or Origin(
        ImageReference(image.name, scene=scene_of(image)),
        image.source.reader_plugin,
        image.source.sample,
    )
    view = View(
        channels=[_channel_view(viewer, member) for member in family],
        regions=[(r.name, r.outline) for r in workspace.regions if r.outline is not None],
        current=family.index(channel),
        plane=workspace.plane,
        reader=origin.reader,
        sample=origin.sample,
    )
    source = replace(
        origin.source,
        shape=(*channel.stack_shape, *channel.plane_shape),
        axes=channel.axes + "YX",
        pixel_size_nm=space.pixel_size_nm,
        z_step_nm=space.z_step_nm,
        frame_interval_s=image.metadata.get("frame_interval_s", origin.source.frame_interval_s),
    )
    looks = tuple(look for member in family for look in _looks(viewer, member))
    analysis = Analysis(
        source,
        records,
        channel.psf_request(workspace.index).psf,
        workspace.settings,
        replace(channel.display, looks=looks),
        view.model_dump(mode="json"),
    )
    kept = [at for at in range(len(channel.axes)) if at != channel.channel_axis]
    key = workspace.key
    lit = [each for each in family if each is channel or result_layers.is_lit(viewer, each)]
    return Snapshot(
        analysis,
        channel.file,
        "".join(channel.axes[at] for at in kept),
        tuple(channel.stack_shape[at] for at in kept),
        [filed(each, key[1], each.records[key]) for each in lit if key in each.records],
        any(result_layers.is_saturated(viewer, each, key) for each in lit),
    )


def filed(channel: ImageChannel, index: Index, record: RegionRecord) -> RegionRecord:
    """A record as files hold it, with the channel apart from the plane."""
    inner = channel.channel_axis if channel.number is None else None
    return replace(
        record,
        layer=channel.image.name,
        channel=channel.number if inner is None else index[inner],
        plane=tuple(at for axis, at in enumerate(index) if at is not None and axis != inner),
    )


def _looks(viewer: Any, channel: ImageChannel) -> list[Look]:
    lit, number = result_layers.is_lit(viewer, channel), channel.number
    # The colours of an RGB image are those of their sharp layers.
    image = layer_of(viewer, channel, "picture") if channel.image.rgb else None
    looks = [look_of(image or channel.image, number, "image", lit)]
    for kind in result_layers.PICTURES[1:]:
        if (layer := layer_of(viewer, channel, kind)) is not None:
            looks.append(look_of(layer, number, kind, True))
    return looks


def _channel_view(viewer: Any, channel: ImageChannel) -> ChannelView:
    image = channel.image
    return ChannelView(
        layer=image.name,
        channel=channel.number,
        is_colour=channel.colour is not None,
        channel_axis=channel.channel_axis,
        **{
            part: np.asarray(getattr(image, part)).tolist()
            for part in ("scale", "translate", "rotate", "shear")
        },
        affine=image.affine.affine_matrix.tolist(),
        units=[str(unit) for unit in image.units],
        psfs={
            own: NamedPSF(name=layer.name, psf=PSFDocument.of(psf))
            for own, layer in channel.psf_layers.items()
            if layer in viewer.layers and (psf := psf_of(layer)) is not None
        },
        n_sources=channel.n_sources,
        shown=sorted({"picture", channel.view}),
        psf_choices=channel.psf_choices,
        z_ranges=channel.z_ranges,
        in_3d=channel.in_3d,
        calibration={key: image.metadata.get(key, {}) for key in (BORROWED, CONFIRMED)},
    )
