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
from napari_suppose.plugin.qt.canvas import remove_later


def subject_of(workspace: Workspace) -> Subject | None:
    viewer, channel, record = workspace.viewer, workspace.channel, workspace.record
    if channel is None or channel.image is None or record is None or record.result is None:
        return None
    image, file, space = channel.image, channel.file, channel.space
    index = workspace.index_of(workspace.region)

    def ready_shapes(name: str, old: Any) -> Any:
        # A line in a volume may be drawn from the side; one in a plane shows on every plane.
        ndim, dims = image.ndim if None in index else 2, viewer.dims
        dims.ndisplay = 2
        if None not in index:
            dims.order = tuple(range(dims.ndim))
        if old is not None and old.ndim == ndim:
            return old
        if old is not None:
            remove_later(viewer, old)
        over = (placement.flat_transform_over if ndim == 2 else placement.transform_over)(image)
        metadata = {placement.DERIVED: True, placement.OVER: image.unique_id}
        return placement.add_layer(viewer, Shapes(ndim=ndim, name=name, metadata=metadata, **over))

    def to_pixels(layer: Any, vertices: Floats) -> Floats:
        pixels = placement.mapped(placement.between(viewer, layer, image), vertices)
        if None not in index:
            return pixels
        points = [viewer.dims.point] * len(vertices)
        if layer.ndim == image.ndim:
            to_world = placement.to_world(viewer, layer)
            points = [(to_world @ [*vertex, 1])[:-1] for vertex in vertices]
        z = [placement.place_at(viewer, image, point)[index.index(None)] for point in points]
        return np.column_stack([z, pixels])

    return Subject(
        name=record.name,
        result=record.result,
        plane=channel.pixels(index),
        pixel_size_nm=space.pixel_size_nm,
        source_name=channel.name if file is None else file.name,
        show=partial(show_overlay, viewer, channel, index),
        ready_shapes=ready_shapes,
        to_pixels=to_pixels,
        channel="" if channel.number is None else channel.name,
        place=naming.planes(channel, index, record.z_range),
        z_step_nm=space.z_step_nm,
        folder=channel.folder,
        record=filed(channel, index, record),
        haze=channel.display.haze,
    )
