"""The image of a saved analysis: read again, or else pieced together from its regions."""

from __future__ import annotations

import uuid
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import npe2
from napari.layers import Image, Layer
from napari.plugins.io import read_data_with_plugins

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import SUFFIXES
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord
from napari_suppose.plugin.deconvolve_dock.channel import Index, Origin
from napari_suppose.plugin.deconvolve_dock.composite import Composite, Placed, layer_data
from napari_suppose.plugin.deconvolve_dock.drawing import drawn_pixels
from napari_suppose.plugin.deconvolve_dock.saving import View
from napari_suppose.plugin.layers.calibration import METADATA_KEY
from napari_suppose.plugin.qt.waiting import meanwhile
from napari_suppose.plugin.qt.windows import PLUGIN
from napari_suppose.plugin.readers import file_layers


def plane_shape(source: ImageReference) -> tuple[int, ...]:
    if len(source.axes) == len(source.shape) and {"Y", "X"} <= set(source.axes):
        return tuple(source.shape[source.axes.index(axis)] for axis in "YX")
    return source.shape[-2:]


def layers_of(origin: Origin, analysis_path: Path) -> list[Layer]:
    """The image's layers as they were first opened; none if that cannot be done."""
    if (file := meanwhile(partial(origin.source.find, analysis_path))) is None:
        return _sample(origin)
    try:
        if origin.reader in (None, PLUGIN) and file.suffix.lower() in SUFFIXES:
            found: Any = file_layers(file, origin.source.scene)
        else:
            found, _ = read_data_with_plugins([str(file)], plugin=origin.reader, stack=False)
    except Exception:
        # Another plugin's reader may be gone, and may raise anything.
        return []
    layers = [each if isinstance(each, Layer) else Layer.create(*each) for each in found or ()]
    for layer in layers:
        layer.metadata.setdefault(METADATA_KEY, {"path": str(file)})
    return layers


def index_of(record: RegionRecord, inner: int | None, z: int | None, n_axes: int) -> Index | None:
    """A record's place in a layer that has its channels and z along these axes, if it fits."""
    own = {axis: at for axis, at in ((inner, record.channel or 0), (z, None)) if axis is not None}
    if len(own) + len(record.plane) != n_axes or (z is None) != (record.z_range is None):
        return None
    plane = iter(record.plane)
    return tuple(own[axis] if axis in own else next(plane) for axis in range(n_axes))


def pieced_together(analysis: Analysis, view: View | None) -> list[Layer]:
    """A layer for each channel, with the pixels that its results kept and NaN elsewhere."""
    source, records = analysis.source, analysis.records
    if len(source.shape) < 2:
        return []
    axes = source.axes if len(source.axes) == len(source.shape) else "Q" * (len(source.shape) - 2)
    stack = [(a, size) for a, size in zip(axes, source.shape, strict=False) if a not in "YX"]
    inner = None
    if view is None:
        stack = [(axis, size) for axis, size in stack if axis not in "CS"]
        channels = list(dict.fromkeys(record.channel for record in records)) or [None]
    else:
        channels = [looks.channel for looks in view.channels]
        inner = view.channels[0].channel_axis if channels == [None] else None
    shape = (*(size for _, size in stack), *plane_shape(source))
    axes = "".join(axis for axis, _ in stack) + "YX"
    sizes = {"Z": source.z_step_nm, "Y": source.pixel_size_nm, "X": source.pixel_size_nm}
    layers, opening = [], uuid.uuid4().hex
    for channel in channels:
        own = [record for record in records if inner is not None or record.channel == channel]
        drawings: list[Placed] = []
        for record in own:
            z = axes.index("Z") if record.z_range is not None and "Z" in axes else None
            if record.result and (index := index_of(record, inner, z, len(stack))) is not None:
                drawings.append((index, drawn_pixels(record.result)))
        data = layer_data(shape, 1.0, Composite(drawings).paint)
        fitted = [r.result.image[r.result.used] for r in own if r.result is not None]
        low = min((float(pixels.min()) for pixels in fitted if pixels.size), default=0.0)
        high = max((float(pixels.max()) for pixels in fitted if pixels.size), default=0.0)
        noted = {"axes": axes, "channel": channel, "opening": opening}
        layers.append(
            Image(
                data,
                rgb=False,
                multiscale=isinstance(data, list),
                name=("" if channel is None else f"ch{channel + 1} ") + source.name,
                contrast_limits=(low, high if high > low else low + 1),
                blending="additive" if len(channels) > 1 else "translucent",
                scale=[sizes.get(axis) or 1.0 for axis in axes],
                units=["nm" if sizes.get(axis) else "pixel" for axis in axes],
                metadata={METADATA_KEY: noted},
            )
        )
    return layers


def refuse(analysis_path: Path) -> NoReturn:
    raise SupposeError(
        f"{analysis_path} cannot be shown, because its results do not lie on the planes of the "
        "image that it describes. Run that image again."
    )


def _sample(origin: Origin) -> list[Layer]:
    """Only this plugin's own samples, since those of others may start a download."""
    if origin.sample is None or origin.sample[0] != PLUGIN:
        return []
    samples = npe2.PluginManager.instance().get_manifest(PLUGIN).contributions.sample_data or ()
    opened = [sample.open() for sample in samples if sample.key == origin.sample[1]]
    layers = [Layer.create(*each) for sample in opened for each in sample]
    return [layer for layer in layers if layer.data.shape == origin.source.shape]
