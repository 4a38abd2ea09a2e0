"""The chosen result, as the evidence panel is told of it."""

from __future__ import annotations

from functools import partial
from typing import Any

from napari.layers import Shapes

from napari_suppose.arrays import Floats
from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Subject
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers import placement


def subject_of(workspace: Workspace) -> Subject | None:
    viewer, study, record = workspace.viewer, workspace.study, workspace.record
    if study is None or study.image is None or record is None or record.result is None:
        return None
    image, file = study.image, study.file

    def add_shapes(name: str) -> Any:
        over = placement.flat_transform_over(image)
        metadata = {placement.DERIVED: True, placement.OVER: image.unique_id}
        layer = Shapes(ndim=2, name=name, metadata=metadata, **over)
        return placement.add_layer(viewer, layer)

    def to_pixels(layer: Any, vertices: Floats) -> Floats:
        return placement.mapped(placement.between(viewer, layer, image), vertices)

    return Subject(
        name=record.name,
        result=record.result,
        plane=study.plane(record.plane),
        pixel_size_nm=study.pixel_size_nm,
        source_name=study.name if file is None else file.name,
        show=partial(result_layers.show_overlay, viewer, study, record.plane),
        add_shapes=add_shapes,
        to_pixels=to_pixels,
        diameter_px=study.sphere_px,
    )
