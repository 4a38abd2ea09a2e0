"""The chosen result, as the evidence panel is told of it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from napari.layers import Shapes

from napari_suppose.arrays import Floats
from napari_suppose.plugin.deconvolve_dock import naming
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Subject
from napari_suppose.plugin.deconvolve_dock.over_image import show_overlay
from napari_suppose.plugin.deconvolve_dock.saving import filed
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers import placement


def subject_of(workspace: Workspace) -> Subject | None:
    viewer, channel, record = workspace.viewer, workspace.channel, workspace.record
    if channel is None or channel.image is None or record is None or record.result is None:
        return None
    image, file, space = channel.image, channel.file, channel.space
    index = workspace.index_of(workspace.region)

    def add_shapes(name: str) -> Any:
        over = placement.flat_transform_over(image)
        metadata = {placement.DERIVED: True, placement.OVER: image.unique_id}
        layer = Shapes(ndim=2, name=name, metadata=metadata, **over)
        return placement.add_layer(viewer, layer)

    def to_pixels(layer: Any, vertices: Floats) -> Floats:
        pixels = placement.mapped(placement.between(viewer, layer, image), vertices)
        if None not in index:
            return pixels
        z = placement.plane_at(viewer, image, viewer.dims.point)[index.index(None)]
        return np.column_stack([np.full(len(pixels), z), pixels])

    return Subject(
        name=record.name,
        result=record.result,
        plane=channel.pixels(index),
        pixel_size_nm=space.pixel_size_nm,
        source_name=channel.name if file is None else file.name,
        show=partial(show_overlay, viewer, channel, index),
        add_shapes=add_shapes,
        to_pixels=to_pixels,
        channel="" if channel.number is None else channel.name,
        place=naming.planes(channel, index, record.z_range),
        z_step_nm=space.z_step_nm,
        folder=channel.folder,
        record=filed(channel, index, record),
        haze=channel.display.haze,
    )
