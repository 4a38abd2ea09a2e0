"""napari's reader of saved analyses: the image, the PSFs, the regions and the results come back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Layer
from napari.utils.notifications import show_warning
from pydantic import ValidationError

from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis
from napari_suppose.io.saved.records import Analysis, RegionRecord
from napari_suppose.plugin.deconvolve_dock import originals, regions
from napari_suppose.plugin.deconvolve_dock.channel import (
    REGIONS,
    ImageChannel,
    Origin,
    all_channels,
    busiest,
)
from napari_suppose.plugin.deconvolve_dock.looks import restore
from napari_suppose.plugin.deconvolve_dock.result_layers import EXTRAS
from napari_suppose.plugin.deconvolve_dock.saving import ChannelView, View
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.arrival import after_arrival
from napari_suppose.plugin.layers.calibration import BORROWED, CONFIRMED
from napari_suppose.plugin.layers.pixel_size import keep_units_shared
from napari_suppose.plugin.psf_layer import psf_layer_data
from napari_suppose.plugin.qt.canvas import do_later, lettering
from napari_suppose.plugin.qt.turns import is_live
from napari_suppose.plugin.qt.waiting import meanwhile
from napari_suppose.plugin.qt.windows import DECONVOLVE, show_dock
from napari_suppose.plugin.readers import telling


def get_reader(path: str | Sequence[str]) -> Any:
    return telling(read_layers) if isinstance(path, str) and path.lower().endswith(SUFFIX) else None


def read_layers(path: Any) -> list[Any]:
    analysis = meanwhile(partial(load_analysis, path))
    view = _view_of(analysis)
    origin = Origin(analysis.source, *((view.reader, view.sample) if view else (None, None)))
    images = originals.layers_of(origin, Path(path))
    channels = _with_records(images, analysis, view)
    if channels is None:
        why = f"was not found as it was. Put it beside {Path(path).name} to get it all back"
        show_warning(
            f"Only the pixels of the regions are shown, because {analysis.source.name} "
            f"{why if analysis.source.path else 'had no file of its own'}."
        )
        images = originals.pieced_together(analysis, view)
        channels = _with_records(images, analysis, view) or originals.refuse(Path(path))
    for channel in channels:
        channel.origin, channel.display = origin, analysis.display
        channel.restored_settings = replace(analysis.settings, n_sources=None)
        restore(channel.image, analysis.display.look(channel.number))
        _restore_choices(channel, _saved_view(channel, view))
    if (viewer := napari.current_viewer()) is not None:
        keep_units_shared(viewer, images)
    psfs: dict[str, Layer] = {}
    shapes = regions.new_layer(images[0], _outlines(analysis, view))
    for channel in channels:
        _restore_psfs(channel, _saved_view(channel, view), psfs)
        channel.layers[REGIONS] = shapes
    if viewer is not None:
        current = channels[view.current] if view and view.current < len(channels) else None
        resume = partial(_resume, viewer, channels, shapes, current, view.plane if view else None)
        if is_live():
            do_later(viewer, *lettering(viewer, "".join(regions.names_in(shapes))))
        after_arrival(viewer, resume)
    return [*images, *psfs.values(), shapes]


def _view_of(analysis: Analysis) -> View | None:
    """None for an analysis that the command wrote."""
    try:
        return View.model_validate(analysis.view)
    except ValidationError:
        return None


def _saved_view(channel: ImageChannel, view: View | None) -> ChannelView | None:
    return next((c for c in (view.channels if view else ()) if c.channel == channel.number), None)


def _with_records(
    images: Sequence[Layer], analysis: Analysis, view: View | None
) -> list[ImageChannel] | None:
    """The channels of these layers with the saved results in them; None if those do not fit."""
    channels = all_channels(images)
    for channel in channels:
        if (looks := _saved_view(channel, view)) is not None:
            channel.channel_axis = looks.channel_axis
        if channel.plane_shape != originals.plane_shape(analysis.source):
            return None
    for record in analysis.records:
        if record.result is not None and not any(_take(channel, record) for channel in channels):
            return None
    return channels or None


def _take(channel: ImageChannel, record: RegionRecord) -> bool:
    """Keep a record as files hold it, if it is of this channel and on one of its planes."""
    inner = channel.channel_axis if channel.number is None and record.channel is not None else None
    if inner is None and (record.channel or 0) != (channel.number or 0):
        return False
    z, shape = None if record.z_range is None else channel.z_axis, channel.stack_shape
    if (index := originals.index_of(record, inner, z, len(shape))) is None or any(
        at is not None and at >= size for at, size in zip(index, shape, strict=True)
    ):
        return False
    channel.keep((record.name, index), record)
    return True


def _restore_choices(channel: ImageChannel, saved: ChannelView | None) -> None:
    if saved is None:
        for (name, _), record in channel.records.items():
            channel.wants_3d = record.z_range is not None
            if record.z_range is not None:
                channel.z_ranges[name] = record.z_range
            if record.result is not None and record.result.settings.n_sources:
                channel.n_sources[name] = record.result.settings.n_sources
        return
    image = channel.image
    channel.n_sources, channel.z_ranges = dict(saved.n_sources), dict(saved.z_ranges)
    channel.psf_choices, channel.wants_3d = dict(saved.psf_choices), saved.in_3d
    channel.view = next((kind for kind in EXTRAS if kind in saved.shown), "picture")
    image.name = saved.layer
    for part in ("scale", "translate", "rotate", "shear", "affine"):
        setattr(image, part, np.array(getattr(saved, part)))
    image.units = saved.units
    image.metadata.update({key: saved.calibration.get(key, {}) for key in (BORROWED, CONFIRMED)})


def _restore_psfs(
    channel: ImageChannel, saved: ChannelView | None, layers: dict[str, Layer]
) -> None:
    """Channels that shared a PSF layer share one again. The others keep their results' PSF."""
    for own, named in (saved.psfs if saved else {}).items():
        if named.name not in layers:
            layers[named.name] = Layer.create(*psf_layer_data(named.psf.psf(), named.name))
            # It was placed for the viewer as that is without the image.
            layers[named.name].units = channel.image.units[-layers[named.name].ndim :]
        channel.psf_layers[own] = layers[named.name]
    for (_, index), record in channel.records.items():
        if record.result is not None and channel.channel_at(index) not in channel.psf_layers:
            channel.psf_request(index, known=record.result.psf)


def _outlines(analysis: Analysis, view: View | None) -> list[tuple[str, Outline]]:
    if view is not None:
        return view.regions
    return list({r.name: r.outline for r in analysis.records if r.outline is not None}.items())


def _resume(
    viewer: Any,
    channels: list[ImageChannel],
    shapes: Layer,
    current: ImageChannel | None,
    plane: tuple[int, ...] | None,
) -> None:
    def still_open() -> list[ImageChannel]:
        present = all_channels(viewer.layers)
        return [channel for channel in channels if channel in present]

    def show(dock: Any) -> None:
        left = still_open()
        if (channel := current if current in left else busiest(left)) is None:
            return
        for each in left:  # the dock may have lent it other regions, while its own were to come
            each.layers[REGIONS] = shapes
        dock.workspace.use(channel)
        dock.workspace.redraw_soon(left)
        if plane is not None and len(plane) == len(channel.stack_shape):
            placement.show_plane(viewer, channel.image, plane)
        elif channel.records:
            dock.workspace.go_to(channel, *next(iter(channel.records)))
        dock.workspace.refresh()
        dock.steps.show_result()

    if still_open():
        show_dock(viewer, DECONVOLVE, show)
