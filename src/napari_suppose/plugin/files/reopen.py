"""Opening a saved analysis: its image is read again, or else pieced together from its regions."""

from __future__ import annotations

import contextlib
import math
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import npe2
import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.plugins.io import read_data_with_plugins
from napari.utils.notifications import show_warning

from napari_suppose.analysis.document import Document
from napari_suppose.errors import SupposeError
from napari_suppose.io.image import is_image
from napari_suppose.io.saved.analysis import load_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord
from napari_suppose.plugin.files.opening import file_layers
from napari_suppose.plugin.files.viewer_state import ViewerState
from napari_suppose.plugin.layers import calibration
from napari_suppose.plugin.layers.calibration import METADATA_KEY
from napari_suppose.plugin.layers.canvas import Canvas, Composite, Placed
from napari_suppose.plugin.layers.channels import ChannelLayer, channel_layers_of, image_of
from napari_suppose.plugin.layers.drawing import Drawing
from napari_suppose.plugin.layers.pixel_size import calibrate
from napari_suppose.plugin.layers.results import restore_look
from napari_suppose.plugin.qt.docks import PLUGIN
from napari_suppose.render import Picture
from napari_suppose.report.contrast import display_limits

REOPENED = "suppose_reopened"
"""In the first layer's metadata: a `Reopened`, until the controller takes it."""


@dataclass(frozen=True, eq=False)
class Reopened:
    """What the reader of an analysis hands to the controller."""

    analysis: Analysis
    state: ViewerState | None
    document: Document
    slider: int | None


def reopened_layers(path: Path) -> list[Any]:
    """Return the layers of an analysis's image. The controller adds the regions and results."""
    analysis = load_analysis(path)
    state = ViewerState.in_analysis(analysis)
    with contextlib.suppress(SupposeError):
        return _with_work(_original_layers(analysis.source, state, path), analysis, state)
    source = analysis.source
    why = f"was not found as it was. Put it beside {path.name} to get it all back"
    layers = _with_work(_pieced_together(analysis, state), analysis, state)
    show_warning(
        f"Only the pixels of the regions are shown, because {source.name} "
        f"{why if source.path else 'had no file of its own'}."
    )
    return layers


def _with_work(layers: list[Any], analysis: Analysis, state: ViewerState | None) -> list[Any]:
    """Put the saved work into a document of these layers, or raise if it does not fit them."""
    if not layers or layers[0].level_shapes[0][: layers[0].ndim][-2:].tolist() != _plane(
        analysis.source
    ):
        raise SupposeError("Its results do not lie on the image that it describes. Run that again.")
    slider = state.channels[0].channel_axis if state and state.channels else None
    slider = slider if slider is not None and slider < layers[0].ndim - 2 else None
    parts = channel_layers_of(layers, slider)
    for part in parts:
        restore_look(part.layer, analysis.display.look(part.channel))
        if state and (own := state.of_channel(part)) and len(own.scale) == part.layer.ndim:
            own.place(part.layer)
    if state is None and analysis.source.pixel_size_nm:  # the command may have been told the size
        _calibrate(layers, analysis.source)
    document = Document(image_of(parts), layers[0].metadata.get("sample_psf"))
    voxels = math.prod(document.image.data.shape)
    if (
        math.prod(analysis.source.shape) not in (voxels, voxels // document.image.n_channels)
        and document.image.path
    ):
        raise SupposeError("The file now opens with other planes, as one of a set does.")
    records = [_by_channel(record, parts[0]) for record in analysis.records]
    document.restore(replace(analysis, records=records))
    layers[0].metadata[REOPENED] = Reopened(analysis, state, document, slider)
    return layers


def _calibrate(layers: list[Any], source: ImageReference) -> None:
    space = calibration.space_of(layers[0])
    for name, axis, known in zip(space.names, space.indices, space.voxel_nm, strict=True):
        size = source.z_step_nm if name == "Z" else source.pixel_size_nm
        if size and not math.isclose(size, known or 0, rel_tol=1e-6):
            calibrate(layers, layers[0], [axis - layers[0].ndim], size)


def _by_channel(record: RegionRecord, part: ChannelLayer) -> RegionRecord:
    """Format version 1 held a slider's channel as one of the plane's indices."""
    if part.slider is None or record.channel is not None or len(record.plane) <= part.slider:
        return record
    plane = list(record.plane)
    return replace(record, channel=plane.pop(part.slider), plane=tuple(plane))


def _plane(source: ImageReference) -> list[int]:
    if len(source.axes) == len(source.shape) and {"Y", "X"} <= set(source.axes):
        return [source.shape[source.axes.index(axis)] for axis in "YX"]
    return list(source.shape[-2:])


def _original_layers(source: ImageReference, state: ViewerState | None, path: Path) -> list[Any]:
    """Return the image's layers as they were first opened; none if that cannot be done."""
    reader, sample = (state.reader, state.sample) if state else (None, None)
    found: Any = []
    if (file := source.find(path)) is None:
        if sample is not None and sample[0] == PLUGIN:  # another plugin's may start a download
            offered = npe2.PluginManager.instance().get_manifest(PLUGIN).contributions.sample_data
            found = [each for it in offered or () if it.key == sample[1] for each in it.open()]
    elif reader in (None, PLUGIN) and is_image(file):
        found = file_layers(file, source.scene)
    else:
        with contextlib.suppress(
            Exception
        ):  # another plugin's reader may be gone, or raise anything
            found, _ = read_data_with_plugins([str(file)], plugin=reader, stack=False)
    layers = [each if isinstance(each, Layer) else Layer.create(*each) for each in found or ()]
    for layer in layers:
        layer.metadata.setdefault(METADATA_KEY, {"path": str(file)})
    return [layer for layer in layers if calibration.channel_of(layer) is not None] or layers[-1:]


def _pieced_together(analysis: Analysis, state: ViewerState | None) -> list[Any]:
    """Make a layer for each channel, with the pixels that its results kept and NaN elsewhere."""
    source, records = analysis.source, [r for r in analysis.records if r.result is not None]
    if len(source.shape) < 2:
        return []
    named = source.axes if len(source.axes) == len(source.shape) else "Q" * (len(source.shape) - 2)
    stack = [(axis, n) for axis, n in zip(named, source.shape, strict=False) if axis not in "YX"]
    slider = state.channels[0].channel_axis if state and state.channels else None
    if slider is None:
        stack = [(axis, size) for axis, size in stack if axis not in "CS"]
    shape, axes = (*(n for _, n in stack), *_plane(source)), "".join(a for a, _ in stack) + "YX"
    sizes = {"Z": source.z_step_nm, "Y": source.pixel_size_nm, "X": source.pixel_size_nm}
    channels = [None] if slider is not None else list(dict.fromkeys(r.channel for r in records))
    layers, opening = [], uuid.uuid4().hex
    for channel in channels or [None]:
        own = [record for record in records if slider is not None or record.channel == channel]
        drawings = tuple(_pixels_of(record, axes, slider) for record in own)
        if any(len(index) != len(stack) for index, _ in drawings):
            return []
        data = Canvas(shape, 1.0, Composite(drawings)).data
        values = [each.values[np.isfinite(each.values)] for _, each in drawings] or [np.zeros(1)]
        layers.append(
            ImageLayer(
                data,
                rgb=False,
                multiscale=isinstance(data, list),
                name=("" if channel is None else f"ch{channel + 1} ") + source.name,
                contrast_limits=display_limits(np.concatenate(values)),
                blending="additive" if len(channels) > 1 else "translucent",
                scale=[sizes.get(axis) or 1.0 for axis in axes],
                units=["nm" if sizes.get(axis) else "pixel" for axis in axes],
                metadata={METADATA_KEY: {"axes": axes, "channel": channel, "opening": opening}},
            )
        )
    return layers


def _pixels_of(record: RegionRecord, axes: str, slider: int | None) -> Placed:
    assert record.result is not None
    index: list[int | None] = list(record.plane)
    own = {} if slider is None or record.channel is None else {slider: record.channel}
    z = {axes.find("Z"): None} if record.z_range is not None else {}
    for axis, at in sorted({**own, **z}.items()):
        index.insert(axis, at)
    return tuple(index), Drawing.of(Picture.of_pixels(record.result.image, record.result.region))
