"""Counting the objects of all results, and showing them as labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Labels

from napari_suppose.analysis.document import Document, Key
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.plugin.controller.jobs import Job
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.canvas import Canvas, Composite
from napari_suppose.plugin.layers.drawing import Drawing, on_whole_planes
from napari_suppose.plugin.layers.open_image import OBJECTS, OpenImage
from napari_suppose.plugin.layers.overlay import options_over
from napari_suppose.plugin.layers.results import ResultLayers
from napari_suppose.quality.objects import Objects, find_objects
from napari_suppose.render import BIN_PX

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller


class ObjectCounts(Service):
    """Once the user has asked for objects, every result that comes or changes is counted too."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.counting = False
        self._canvases: WeakKeyDictionary[Any, Canvas] = WeakKeyDictionary()
        self._drawings: WeakKeyDictionary[Objects, Drawing] = WeakKeyDictionary()
        self._wants_layers = False

    @request
    def find(self) -> None:
        """Find the objects in all the regions, channels and frames of all the open images."""
        if not any(image.document.records for image in self.controller.images):
            raise SupposeError("There is no result to count in yet. Run a region first.")
        self.counting = self._wants_layers = True
        for (_, kind), layer in self.image.overlays.items():
            if kind == OBJECTS:
                layer.show_selected_label, layer.visible = False, True

    @request
    def set_filter(self, /, **limits: float | None) -> None:
        """Change fields of the `ObjectFilter`."""
        self.session.object_filter = replace(self.session.object_filter, **limits)

    @request
    def go_to(self, number: int) -> None:
        """Label one object of the shown result alone, in mid view. Asked again, label them all."""
        key, result = self.session.shown_key, self.session.result
        layer = self.image.overlays.get((self.layers, OBJECTS))
        objects = result and self.session.objects(self.document, result)
        if key is None or layer is None or not objects:
            return
        again = layer.show_selected_label and layer.selected_label == number + 1
        layer.selected_label, layer.show_selected_label, layer.visible = number + 1, not again, True
        part, own = self.layers.part, iter(objects.positions[number])
        voxel = [next(own) if at is None else at for at in (*part.index(*key[1:3]), None, None)]
        placement.show_plane(self.viewer, part.layer, tuple(round(at) for at in voxel[:-2]))
        world = (placement.to_world(self.viewer, part.layer) @ [*voxel, 1])[:-1]
        dims = self.viewer.dims
        dims.point = point = [*dims.point[: dims.ndim - len(world)], *world]
        self.viewer.scene.camera.center = [point[axis] for axis in dims.displayed]

    def update(self) -> None:
        jobs, due = self.controller.jobs, []
        for image in self.controller.images:
            document = image.document
            shown = document.shown(self.session.settings.method)
            due += [(document, r) for r in shown.values() if r.state not in document.objects]
            for layers in image.results:
                own = {key: r for key, r in shown.items() if layers.part.holds(key.channel)}
                self._label(image, layers, own)
        self._wants_layers &= self.counting and bool(due)
        if due and self.counting and jobs.current is None and not self.controller.runs.preview.on:
            jobs.add(*(_count(*each) for each in due))

    def _label(self, image: OpenImage, layers: ResultLayers, results: Mapping[Key, Result]) -> None:
        part, placed = layers.part, []
        for key, result in results.items():
            if objects := self.session.objects(image.document, result):
                if objects not in self._drawings:
                    self._drawings[objects] = Drawing.of(on_whole_planes(objects.labels, np.max))
                placed.append((part.index(key.channel, key.plane), self._drawings[objects]))
        composite = Composite(tuple(placed))
        if (layer := image.overlays.get((layers, OBJECTS))) is not None:
            if self._canvases[layer].show(composite):
                layer.refresh()
        elif placed and self._wants_layers:
            # napari would compile code on the window's thread to colour more than 16 bits.
            canvas = Canvas(part.shape, BIN_PX, composite, np.uint16)
            layer = Labels(
                canvas.data,
                name=f"objects of {part.name}",
                multiscale=isinstance(canvas.data, list),
                cache=False,
                opacity=0.9,
                **options_over(part.layer, BIN_PX, ((BIN_PX - 1) / 2,) * 2),
            )
            layer.contour, layer.editable = 1, False
            self._canvases[layer] = canvas
            image.add_overlay(layers, OBJECTS, layer)


def _count(document: Document, result: Result) -> Job:
    space = document.image.space

    def done(objects: Objects) -> None:
        if document.image.space == space:
            document.objects[result.state] = objects

    sizes = space.pixel_size_nm, space.z_step_nm
    return Job("Finding objects", lambda _: find_objects(result, *sizes), done)
