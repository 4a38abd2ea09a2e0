"""Requests about regions: drawing, choosing, renaming and removing them, and taking that back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels

from napari_suppose.analysis.cells import regions_of_labels
from napari_suppose.analysis.document import WHOLE, Key, NamedRegion
from napari_suppose.arrays import Floats
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.readers.labels import read_labels
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.kinds import OVER

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller

_LENS_PX = 48


class Regions(Service):
    """The regions of the chosen image."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._edited: set[Any] = set()

    @property
    def corners(self) -> Floats:
        """The vertices of the last selected region, in the image's pixels."""
        outline = self.document.regions[self.session.chosen_regions[-1]].outline
        return np.array((outline or Outline.box(0, 0, *self.document.plane_shape)).vertices)

    @request
    def start_drawing(self, mode: str) -> None:
        """Hand the user one of the tools of a Shapes layer."""
        dims, part = self.viewer.dims, self.layers.part
        if dims.displayed != (dims.ndim - 2, dims.ndim - 1):
            dims.ndisplay, dims.order = 2, tuple(range(dims.ndim))
            placement.look_at(self.viewer, part.layer, self.corners)
        self.viewer.layers.selection.active = shapes = self.image.regions.drawing_layer(part)
        shapes.visible, shapes.mode = True, mode

    @request
    def add(self, outline: Outline) -> None:
        """Draw a region for the user, and select it."""
        region = self.document.add_region(NamedRegion("", outline))
        self.image.regions.write(self.layers.part)
        self.select([region])

    @request
    def take_lens(self) -> None:
        """Hand the user the selected region to drag; without one, a new one in mid view."""
        self.start_drawing("select")
        if isinstance(self.document.regions[self.session.chosen_regions[-1]].outline, Outline):
            self.select(self.session.chosen_regions[-1:])
            return
        to_pixels = np.linalg.inv(placement.to_world(self.viewer, self.layers.part.layer)[-3:, -3:])
        middle = placement.mapped(to_pixels, np.array(self.viewer.scene.camera.center))
        shape = np.array(self.document.plane_shape)
        size = np.minimum(_LENS_PX, shape)
        self.add(Outline.box(*np.clip(np.round(middle - size / 2), 0, shape - size), *size))

    @request
    def use_labels(self, layer: Any) -> None:
        """Make each label of a layer a region of the chosen image, and select them all."""
        self.adopt(layer)
        placement.set_transform(layer, self._over(layer.ndim))  # as they are used, pixel for pixel
        self.select(list(self.image.regions.labels[layer].values()))

    @request
    def open_labels(self, path: Path) -> None:
        """Read a label image, and use it as `use_labels` does."""
        labels = read_labels(path)
        regions_of_labels(labels, self.document)  # refuses it before it is a layer
        self.use_labels(self.add_labels(labels, path.stem))

    def add_labels(self, labels: Any, name: str) -> Any:
        """Add a label image as a layer over the chosen image."""
        return placement.add_layer(
            self.viewer, Labels(labels, name=name, **self._over(labels.ndim))
        )

    def _over(self, ndim: int) -> dict[str, Any]:
        """Return the transform of labels with this many axes, which lie on the image's pixels."""
        image = self.layers.part.layer
        over = placement.transform_over(image)
        place = {part: over[part][-ndim:] for part in ("scale", "translate", "units")}
        return placement.flat_transform_over(image) if ndim == 2 else place

    def adopt(self, layer: Any) -> None:
        """Take regions from a Shapes or Labels layer from now on."""
        regions = self.image.regions
        if isinstance(layer, Labels):
            data = layer.data[0] if layer.multiscale else layer.data
            regions.take_labels(layer, regions_of_labels(data, self.document))
            layer.contour = layer.contour or 1  # filled, they would hide the result
        else:
            regions.shapes.setdefault(layer, {})
        layer.metadata[OVER] = self.image.layer.unique_id

    def note_edited(self, labels: Any) -> None:
        self._edited.add(labels)
        self.controller.refresh_soon()

    def update(self) -> None:
        """Follow the labels that the user has painted."""
        if (image := self.controller.image) is not None:
            edited, self._edited = self._edited & set(image.regions.labels), set()
            for layer in edited:
                self.adopt(layer)

    @request
    def select(self, regions: Sequence[int]) -> None:
        self.session.selected = list(regions)
        self.image.regions.select(regions)

    @request
    def go_to(self, key: Key) -> None:
        """Show a row of the table: its channel, its plane or stack, its region and its method."""
        document, session = self.document, self.session
        self.controller.choose(self.image, key.channel)
        if document.in_3d != (None in key.plane):
            document.wants_3d = None in key.plane
        session.settings = replace(session.settings, method=key.method)
        first, stop = document.z_range(key) or (0, 0)
        plane = tuple(
            at if at is not None else z if first <= z < stop else (first + stop) // 2
            for at, z in zip(key.plane, session.plane, strict=True)
        )
        part = self.layers.part
        index = tuple(at or 0 for at in part.index(key.channel, plane))
        placement.show_plane(self.viewer, part.layer, index)
        self.select([key.region])
        placement.look_at(self.viewer, part.layer, self.corners)

    @request
    def rename(self, region: int, name: str) -> None:
        self.document.rename_region(region, name)

    @request
    def set_z_range(self, first: int, stop: int) -> None:
        """Set the slices of the selected regions."""
        regions = self.document.regions
        for region in self.session.chosen_regions:
            regions[region] = replace(regions[region], z_range=(first, stop))

    @request
    def remove(self, keys: Sequence[Key]) -> None:
        """Remove these rows' results. A region goes too once it has none."""
        document = self.document
        self.controller.runs.set_preview(False)  # it would fit the region again at once
        self.controller.jobs.drop(lambda job: job.place in [(document, key) for key in keys])
        document.remove(keys)
        self.session.selected = [at for at in self.session.selected if at != WHOLE]
        self.image.regions.write(self.layers.part)

    @request
    def undo(self) -> None:
        if self.document.history.last is not None:
            self.controller.runs.set_preview(False)
            self.document.undo()
            self.image.regions.write(self.layers.part)
            self.image.show_results()
