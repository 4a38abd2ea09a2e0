"""Keeping an image's regions and the Shapes and Labels layers that they are drawn in alike."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Shapes

from napari_suppose.analysis.document import Document, NamedRegion
from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin import compat
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.channels import ChannelLayer
from napari_suppose.plugin.layers.kinds import OVER

NAME = "region name"
"""The feature that holds the names, in the plugin's own Shapes layers."""
_CLOSED = ("rectangle", "ellipse", "polygon")
_INK = "#ffd54a"


class _Shape(NamedTuple):
    outline: Outline
    plane: tuple[int, ...]

    def is_at(self, other: _Shape) -> bool:
        return self.plane == other.plane and self.outline.is_close(other.outline)


def new_shapes(image: Any, named: Sequence[tuple[str, Outline]] = (), name: str = "Regions") -> Any:
    """Make a layer for regions, in the image's pixels, that shows on every plane."""
    compat.draw_shapes_without_compiling()
    width = float(np.clip(max(image.level_shapes[0][: image.ndim][-2:]) / 800, 0.15, 2))
    layer = Shapes(
        [np.array(outline.vertices) for _, outline in named] or None,
        ndim=2,
        shape_type=[outline.kind for _, outline in named] or "rectangle",
        name=name,
        metadata={OVER: image.unique_id},
        features={NAME: np.array([name for name, _ in named], dtype=object)},
        feature_defaults={NAME: ""},
        text={"string": NAME, "size": 9, "color": _INK, "anchor": "upper_left"},
        edge_color=_INK,
        edge_width=width,
        face_color="transparent",
        opacity=1.0,
        **placement.flat_transform_over(image),
    )
    layer.current_edge_width = width
    return layer


class RegionLayers:
    """The layers that an image's regions come from. Only the plugin's own are given names."""

    def __init__(self, viewer: Any, document: Document) -> None:
        self._viewer, self._document = viewer, document
        self.shapes: dict[Any, dict[int, tuple[int, _Shape]]] = {}
        """For each Shapes layer, by a shape's index, its region and where it was last seen."""
        self.labels: dict[Any, dict[Hashable, int]] = {}
        """For each Labels layer, the region of each label."""
        self._selected: list[int] = []

    @property
    def layers(self) -> list[Any]:
        return [*self.shapes, *self.labels]

    def drawing_layer(self, part: ChannelLayer) -> Any:
        """Return the Shapes layer to draw in, on top of the image. It is made if there is none."""
        layers = self._viewer.layers
        if not self.shapes:
            name = f"Regions of {part.layer.name}" if "Regions" in layers else "Regions"
            self.shapes[placement.add_layer(self._viewer, new_shapes(part.layer, name=name))] = {}
        layer = layers.selection.active
        layer = layer if layer in self.shapes else list(self.shapes)[-1]
        if part.layer in layers and layers.index(layer) < layers.index(part.layer):
            layers.move(layers.index(layer), len(layers))
        return layer

    def read(self, part: ChannelLayer) -> list[int]:
        """Bring the regions up to date. Return those that the user has just drawn or selected."""
        document, added, gone = self._document, list[int](), list[int]()
        for layer in [layer for layer in self.layers if layer not in self._viewer.layers]:
            own = [region for region, _ in self.shapes.pop(layer, {}).values()]
            own += self.labels.pop(layer, {}).values()
            gone += set(own) - {key.region for key in document.records}  # results outlive a layer
        for layer, before in self.shapes.items():
            if not compat.is_being_drawn(layer):
                self.shapes[layer] = now = self._follow(layer, part, before)
                old, new = ({region for region, _ in each.values()} for each in (before, now))
                added, gone = added + sorted(new - old), gone + list(old - new)
                self._write_names(layer)
        document.remove(regions=[region for region in gone if region in document.regions])
        selected = [
            shapes[at][0]
            for layer, shapes in self.shapes.items()
            for at in sorted(layer.selected_data)
            if at in shapes
        ]
        before_selected, self._selected = self._selected, selected
        return selected if selected and selected != before_selected else added[-1:]

    def write(self, part: ChannelLayer) -> None:
        """Delete the shapes of regions that are gone, and draw the regions that have none."""
        regions = self._document.regions
        for layer, shapes in self.shapes.items():
            if gone := [at for at, (region, _) in shapes.items() if region not in regions]:
                layer.remove(gone)
                self.shapes[layer] = {
                    at - sum(other < at for other in gone): shape
                    for at, shape in shapes.items()
                    if at not in gone
                }
        drawn = {region for shapes in self.shapes.values() for region, _ in shapes.values()}
        for region_id, region in regions.items():
            if isinstance(region.outline, Outline) and region_id not in drawn:
                layer = self.drawing_layer(part)
                self._add(layer, part.layer, region.outline)
                at = layer.nshapes - 1
                self.shapes[layer][at] = region_id, self._seen(layer, part)[at]
        for layer in self.shapes:
            self._write_names(layer)

    def select(self, regions: Collection[int]) -> None:
        for layer, shapes in self.shapes.items():
            layer.selected_data = {at for at, (region, _) in shapes.items() if region in regions}
        self._selected = [
            region
            for shapes in self.shapes.values()
            for region, _ in shapes.values()
            if region in regions
        ]

    def take_labels(self, layer: Any, masks: Mapping[Hashable, NamedRegion]) -> None:
        """Make each label of a layer a region, or follow the edits of one that is in use."""
        document, before = self._document, self.labels.get(layer, {})
        known = {each.outline: at for at, each in document.regions.items() if not each.own_plane}
        self.labels[layer] = now = {}
        for label, region in masks.items():
            if (at := before.get(label, known.get(region.outline))) in document.regions:
                assert at is not None
                assert region.outline is not None
                document.move_region(at, region.outline, region.own_plane)
                now[label] = at
            else:
                now[label] = document.add_region(region)
        document.remove(regions=(set(before.values()) - set(now.values())) & set(document.regions))

    def _follow(
        self, layer: Any, part: ChannelLayer, before: dict[int, tuple[int, _Shape]]
    ) -> dict[int, tuple[int, _Shape]]:
        """Match a layer's shapes with their regions: by index, unless their number has changed."""
        seen, now, left = self._seen(layer, part), {}, dict(before)
        for at, shape in seen.items():
            alike = (old for old, (_, last) in left.items() if last.is_at(shape))
            if (old := at if seen.keys() == before.keys() else next(alike, None)) is None:
                name = layer.features[NAME].get(at) if NAME in layer.features else ""
                region = NamedRegion(name if isinstance(name, str) else "", *shape)
                now[at] = self._document.add_region(region), shape
                continue
            now[at] = region_id, last = left.pop(old)
            if not last.is_at(shape):
                self._document.move_region(region_id, *shape)
                now[at] = region_id, shape
        return now

    def _seen(self, layer: Any, part: ChannelLayer) -> dict[int, _Shape]:
        """Return the closed shapes, in the image's pixels whatever the two layers' transforms."""
        viewer, image, found = self._viewer, part.layer, {}
        to_pixels = placement.between(viewer, layer, image)
        depth = min(layer.ndim, image.ndim) - 2
        for at, (kind, vertices) in enumerate(zip(layer.shape_type, layer.data, strict=True)):
            if kind in _CLOSED and len(vertices) > 2:
                plane: list[int] = []
                if depth:
                    world = (placement.to_world(viewer, layer) @ np.append(vertices[0], 1))[:-1]
                    own = enumerate(placement.plane_at(viewer, image, world.tolist()))
                    plane = [k for axis, k in list(own)[-depth:] if axis != part.slider]
                pixels = np.round(placement.mapped(to_pixels, vertices), 3)
                found[at] = _Shape(Outline.of(kind, pixels), tuple(plane))
        return found

    def _add(self, layer: Any, image: Any, outline: Outline) -> None:
        viewer = self._viewer
        to_layer = np.linalg.inv(placement.between(viewer, layer, image))
        corners = placement.mapped(to_layer, np.array(outline.vertices))
        world = [*viewer.dims.point[-layer.ndim :], 1]
        plane = np.linalg.solve(placement.to_world(viewer, layer), world)[:-3]
        layer.add(
            np.column_stack([np.tile(plane, (len(corners), 1)), corners]), shape_type=outline.kind
        )

    def _write_names(self, layer: Any) -> None:
        if NAME not in layer.features:
            return
        names = [""] * layer.nshapes
        for at, (region, _) in self.shapes[layer].items():
            names[at] = self._document.regions[region].name
        if names != list(layer.features[NAME]):
            features = layer.features.reindex(range(len(names)))
            layer.features = features.assign(**{NAME: np.array(names, dtype=object)})
        if layer.feature_defaults[
            NAME
        ].any():  # napari would give a selected shape's name to the next
            layer.feature_defaults = layer.feature_defaults.assign(**{NAME: ""})
