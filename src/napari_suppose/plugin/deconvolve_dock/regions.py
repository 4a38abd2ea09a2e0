"""The shapes of a Shapes layer as named regions of an image."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Shapes

from napari_suppose.geometry.outline import Outline
from napari_suppose.plugin.deconvolve_dock.channel import WHOLE_IMAGE, Index
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.plain_shapes import draw_shapes_without_compiling

NAME = "region name"
"""The feature that ties a shape to its results while others are added, moved and deleted."""
_CLOSED = ("rectangle", "ellipse", "polygon")
_INK = "#ffd54a"


@dataclass(frozen=True)
class Drawn:
    """A region as it is drawn now."""

    name: str
    outline: Outline | None
    """None is the whole image."""
    own_plane: Index = ()
    """The last indices of the plane that its shape lies on; none if it shows on every plane."""

    def plane(self, on_show: Index) -> Index:
        return (*on_show[: len(on_show) - len(self.own_plane)], *self.own_plane)


WHOLE = Drawn(WHOLE_IMAGE, None)


def holds_regions(layer: Any) -> bool:
    return isinstance(layer, Shapes) and not layer.metadata.get(placement.DERIVED)


def new_layer(image: Any, named: Sequence[tuple[str, Outline]] = ()) -> Any:
    """A layer for regions, in the image's pixels, that shows on every plane."""
    draw_shapes_without_compiling()
    layer = Shapes(
        [np.array(outline.vertices) for _, outline in named] or None,
        ndim=2,
        shape_type=[outline.kind for _, outline in named] or "rectangle",
        name="Regions",
        features={NAME: np.array([name for name, _ in named], dtype=object)},
        feature_defaults={NAME: ""},
        text={"string": NAME, "size": 9, "color": _INK, "anchor": "upper_left"},
        edge_color=_INK,
        face_color="transparent",
        opacity=1.0,
        **placement.flat_transform_over(image),
    )
    width = float(np.clip(max(image.level_shapes[0][: image.ndim][-2:]) / 500, 0.15, 2))
    layer.current_edge_width = width
    if named:
        layer.edge_width = width
    return layer


def add_box(viewer: Any, layer: Any, image: Any, side: int) -> None:
    """Add a square of this many pixels, as near to the middle of the view as the image allows."""
    from_world = np.linalg.inv(placement.to_world(viewer, image)[-3:, -3:])
    middle = placement.mapped(from_world, np.array(viewer.scene.camera.center))
    shape = np.array(image.level_shapes[0][: image.ndim][-2:])
    size = np.minimum(side, shape)
    box = Outline.box(*np.clip(np.round(middle - size / 2), 0, shape - size), *size)
    _add(viewer, layer, image, box)


def _add(viewer: Any, layer: Any, image: Any, outline: Outline, own_plane: Index = ()) -> None:
    to_layer = np.linalg.inv(placement.between(viewer, layer, image))
    corners = placement.mapped(to_layer, np.array(outline.vertices))
    world = np.array(viewer.dims.point)
    if own_plane:
        voxel = np.array([*[0] * image.ndim, *own_plane, 0, 0, 1])[-image.ndim - 1 :]
        depth = len(own_plane) + 2
        world[-depth:] = (placement.to_world(viewer, image) @ voxel)[-depth - 1 : -1]
    in_layer = np.linalg.solve(placement.to_world(viewer, layer), [*world[-layer.ndim :], 1])
    plane = np.tile(in_layer[:-3], (len(corners), 1))
    layer.add(np.column_stack([plane, corners]), shape_type=outline.kind)


def names_in(layer: Any) -> list[str]:
    """A name for each shape, which is empty for one that has none yet."""
    # A polygon that is given up after two corners leaves its row of features behind.
    names = [*layer.features.get(NAME, ()), *[""] * layer.nshapes][: layer.nshapes]
    return [name if isinstance(name, str) else "" for name in names]


def is_being_drawn(layer: Any) -> bool:
    """Whether the last shape still lacks corners. napari has no public word for that."""
    return bool(getattr(layer, "_is_creating", False))


def is_held(layer: Any) -> bool:
    """Whether a shape is being dragged, even if it stands still."""
    return bool(getattr(layer, "_is_moving", False))


def name_shapes(layer: Any, taken: Collection[str]) -> set[str]:
    """Name each closed shape that is new, or was pasted with another's name; give the new names."""
    old = names_in(layer)
    used = {*old, *taken}
    fresh = (name for k in itertools.count(1) if (name := f"Region {k}") not in used)
    names: list[str] = []
    for name, kind, vertices in zip(old, layer.shape_type, layer.data, strict=True):
        unnamed = kind in _CLOSED and len(vertices) > 2 and (not name or name in names)
        names.append(next(fresh) if unnamed else name)
    if names != old:
        _set_names(layer, names)
    return set(names) - set(old)


def put_back(viewer: Any, layer: Any, image: Any, regions: Sequence[Drawn]) -> None:
    """Draw regions again whose shapes were deleted."""
    for region in regions:
        if region.outline is not None and region.name not in (names := names_in(layer)):
            _add(viewer, layer, image, region.outline, region.own_plane)
            _set_names(layer, [*names, region.name])


def rename(layer: Any, old: str, new: str) -> None:
    _set_names(layer, [new if name == old else name for name in names_in(layer)])


def _set_names(layer: Any, names: list[str]) -> None:
    layer.features = layer.features.reindex(range(len(names))).assign(
        **{NAME: np.array(names, dtype=object)}
    )
    defaults = layer.feature_defaults.copy()
    defaults[NAME] = ""
    layer.feature_defaults = defaults


def drawn_in(viewer: Any, layer: Any, image: Any) -> list[Drawn]:
    """The named shapes, in the image's pixels whatever the two layers' transforms."""
    to_pixels = placement.between(viewer, layer, image)
    depth = min(layer.ndim, image.ndim) - 2
    to_world = placement.to_world(viewer, layer)
    found = []
    for name, kind, vertices in zip(names_in(layer), layer.shape_type, layer.data, strict=True):
        if not name or kind not in _CLOSED or len(vertices) < 3:
            continue
        plane: Index = ()
        if depth:
            world = (to_world @ np.append(vertices[0], 1))[:-1]
            plane = placement.plane_at(viewer, image, world.tolist())[-depth:]
        # napari keeps vertices as float32; this stops that showing as a region that has moved.
        pixels = np.round(placement.mapped(to_pixels, vertices), 3)
        found.append(Drawn(name, Outline.of(kind, pixels), plane))
    return found


def selected_in(layer: Any) -> list[str]:
    names = names_in(layer)
    return [names[at] for at in sorted(layer.selected_data) if at < len(names) and names[at]]


def select(layer: Any, names: Collection[str]) -> None:
    layer.selected_data = {at for at, name in enumerate(names_in(layer)) if name in names}


def remove(layer: Any, names: Collection[str]) -> None:
    layer.remove([at for at, name in enumerate(names_in(layer)) if name in names])


def same_place(first: Outline | None, second: Outline | None) -> bool:
    """Whether two outlines differ by no more than the rounding of coordinates."""
    if first is None or second is None:
        return first is second
    alike = first.kind == second.kind and len(first.vertices) == len(second.vertices)
    return alike and np.allclose(first.vertices, second.vertices, rtol=0, atol=0.02)
