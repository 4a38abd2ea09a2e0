"""The three layers that show all the results of a study, over its image."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, Literal, TypeAlias

import numpy as np
from napari.layers import Image, Points, Shapes

from napari_suppose.arrays import Floats
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Overlay
from napari_suppose.plugin.deconvolve_dock.mosaic import Cloud, Mosaic, clouds_by_plane
from napari_suppose.plugin.deconvolve_dock.study import COLOURS, Index, Study, all_studies
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.placement import DERIVED, OVER
from napari_suppose.render import BIN_PX

Kind: TypeAlias = Literal["histogram", "spheres", "sources"]
KINDS: tuple[Kind, ...] = ("histogram", "spheres", "sources")
"""From the bottom up."""
MAX_POINTS = 50_000
"""A Points layer redraws every point at every move, so a larger cloud is thinned."""
_MOVING_POINTS = 5_000
_SOURCE_OPACITY = 0.2
"""Low, or a few stray sources would look as solid as a filament of thousands."""
_STEADY_CONTRAST = 0.15
_GRID = "suppose_grid"
_AUTOMATIC_LIMITS = "suppose_contrast"


def layer_of(viewer: Any, study: Study, kind: str) -> Any:
    """The layer of this kind, unless there is none yet or the user has deleted it."""
    layer = study.layers.get(kind)
    return layer if layer is not None and layer in viewer.layers else None


def new_layers(study: Study, blend: bool) -> list[Any]:
    """The three layers of a study that has results, for a reader to return."""
    clouds = clouds_by_plane(study.records.values())
    plane = next(iter(clouds))
    return [_new_layer(study, kind, clouds, plane, blend) for kind in KINDS]


def redraw(viewer: Any, study: Study, *, quickly: bool = False) -> None:
    """Bring the layers up to date with the study, making any that are missing.

    `quickly` is for a state that another will soon replace: it leaves the hidden layers be.
    """
    clouds = clouds_by_plane(study.records.values())
    if not clouds:
        for kind in KINDS:
            if (layer := layer_of(viewer, study, kind)) is not None:
                viewer.layers.remove(layer)
        return
    on_show = placement.plane_at(viewer, study.image, viewer.dims.point)
    plane = on_show if on_show in clouds else next(iter(clouds))
    states = [record.result and record.result.state for record in study.records.values()]
    for kind in KINDS:
        layer = layer_of(viewer, study, kind)
        mosaic = _mosaic(study, kind, clouds)
        content = (states, quickly, kind == "sources" or (mosaic.bin_px, mosaic.diameter_px))
        if layer is None:
            _insert(viewer, _new_layer(study, kind, clouds, plane, _blends(viewer, study)))
        elif study.drawn.get(kind) == content or (quickly and not layer.visible):
            continue
        elif kind == "sources":
            _set_points(layer, _points(clouds))
        else:
            _update_picture(viewer, study, kind, mosaic, plane, quickly)
        study.drawn[kind] = content


def follow_image(viewer: Any, study: Study) -> None:
    """Lay the layers over the image again, after it has been moved or calibrated."""
    for layer in list(study.layers.values()):
        if _GRID in layer.metadata and layer in viewer.layers and layer.ndim == study.image.ndim:
            transform = placement.transform_over(study.image, *layer.metadata[_GRID])
            placement.set_transform(layer, transform)


def thinning(study: Study) -> int:
    """The Points layer holds one source in this many."""
    total = sum(r.result.n_sources for r in study.records.values() if r.result is not None)
    return max(1, math.ceil(total / MAX_POINTS))


def shown_kinds(viewer: Any, study: Study) -> set[Kind]:
    layers = {kind: layer_of(viewer, study, kind) for kind in KINDS}
    return {kind for kind, layer in layers.items() if layer is not None and layer.visible}


def show_only(viewer: Any, study: Study, kinds: Collection[str]) -> None:
    for kind in KINDS:
        if (layer := layer_of(viewer, study, kind)) is not None:
            layer.visible = kind in kinds


def show_moving(viewer: Any, study: Study, plane: Index, positions: Floats) -> None:
    """Show the cloud of a running search, in the Points layer, until the next `redraw`."""
    layer = layer_of(viewer, study, "sources")
    if layer is None:
        layer = _insert(viewer, _new_layer(study, "sources", {}, plane, False))
    some = positions[:: max(1, math.ceil(len(positions) / _MOVING_POINTS))]
    _set_points(layer, _on_plane(some, plane))
    study.drawn.pop("sources", None)
    layer.visible = True


def end_moving(viewer: Any, study: Study, was_shown: bool) -> None:
    if (layer := layer_of(viewer, study, "sources")) is not None:
        layer.visible = was_shown


def show_overlay(viewer: Any, study: Study, plane: Index, overlay: Overlay) -> Any:
    """Lay a picture of evidence over the results, in place of the last one of that name."""
    if (old := layer_of(viewer, study, overlay.name)) is not None:
        viewer.layers.remove(old)
    picture = overlay.picture
    layer = Image(
        picture.data[(None,) * len(plane)],
        rgb=False,
        name=overlay.name,
        colormap=overlay.colormap,
        contrast_limits=overlay.contrast_limits,
        blending="translucent_no_depth",
        **_over(study, picture.bin_px, (*plane, *picture.origin)),
    )
    study.layers[overlay.name] = layer
    return _insert(viewer, layer)


def _over(study: Study, step: float, origin: tuple[float, ...]) -> dict[str, Any]:
    return {
        "metadata": {DERIVED: True, OVER: study.image.unique_id, _GRID: (step, origin)},
        "axis_labels": study.image.axis_labels,
        **placement.transform_over(study.image, step, origin),
    }


def _new_layer(
    study: Study, kind: Kind, clouds: dict[Index, list[Cloud]], plane: Index, blend: bool
) -> Any:
    name = f"{study.name} {kind}"
    if kind == "sources":
        layer = Points(
            _points(clouds) if clouds else None,
            ndim=study.image.ndim,
            name=name,
            size=0.25,
            face_color="cyan",
            border_color="cyan",
            border_width=0,
            canvas_size_limits=(2, 8),
            opacity=_SOURCE_OPACITY,
            blending="translucent_no_depth",
            visible=False,
            **_over(study, 1.0, ()),
        )
        layer.editable = False
    else:
        mosaic = _mosaic(study, kind, clouds)
        data, origin = mosaic.layer_data(study.stack_shape, study.plane_shape)
        limits = (0.0, mosaic.brightest(plane))
        layer = Image(
            data,
            rgb=False,
            multiscale=isinstance(data, list),
            name=name,
            colormap=_colormap(study),
            contrast_limits=limits,
            blending="additive" if blend else "translucent_no_depth",
            visible=kind == "spheres",
            interpolation2d="linear" if kind == "spheres" else "nearest",
            **_over(study, mosaic.bin_px, origin),
        )
        _set_contrast(layer, limits)
    study.layers[kind] = layer
    return layer


def _update_picture(
    viewer: Any, study: Study, kind: Kind, mosaic: Mosaic, plane: Index, quickly: bool
) -> None:
    layer = study.layers[kind]
    data, origin = mosaic.layer_data(study.stack_shape, study.plane_shape)
    same_bins = layer.metadata[_GRID][0] == mosaic.bin_px
    chosen_by_user = same_bins and tuple(layer.contrast_limits) != layer.metadata[_AUTOMATIC_LIMITS]
    if isinstance(data, list) != layer.multiscale or (layer.multiscale and not same_bins):
        # A layer cannot start or stop being a pyramid.
        new = _new_layer(study, kind, mosaic.clouds, plane, False)
        for look in ("colormap", "gamma", "opacity", "blending", "interpolation2d", "visible"):
            setattr(new, look, getattr(layer, look))
        if chosen_by_user:
            new.contrast_limits = layer.contrast_limits
        index, new.name = viewer.layers.index(layer), layer.name
        viewer.layers.remove(layer)
        placement.add_layer(viewer, new, index)
        return
    if layer.multiscale:
        # New data sends a pyramid to its top level, where the window on show may not exist.
        level, window = layer.data_level, layer.corner_pixels
        layer.corner_pixels = np.zeros_like(window)
        layer.data = data
        layer.corner_pixels, layer.data_level = window, level
        if level == len(data) - 1:
            layer.refresh()
    elif quickly and isinstance(data, np.ndarray) and data.shape == layer.data.shape:
        # New data would have the viewer work out all its sliders again.
        layer.data[...] = data
        layer.refresh(extent=False, thumbnail=False)
    else:
        layer.data = data
    layer.metadata[_GRID] = (mosaic.bin_px, origin)
    placement.set_transform(layer, placement.transform_over(study.image, mosaic.bin_px, origin))
    if not chosen_by_user:
        brightest = mosaic.brightest(plane)
        # A contrast that followed every small change would flicker.
        if not math.isclose(brightest, layer.contrast_limits[1], rel_tol=_STEADY_CONTRAST):
            _set_contrast(layer, (0.0, brightest))


def _set_contrast(layer: Any, limits: tuple[float, float]) -> None:
    layer.contrast_limits = limits
    layer.contrast_limits_range = (0.0, 3 * limits[1])
    layer.metadata[_AUTOMATIC_LIMITS] = tuple(layer.contrast_limits)


def _mosaic(study: Study, kind: Kind, clouds: dict[Index, list[Cloud]]) -> Mosaic:
    display = study.display
    if kind == "histogram":
        return Mosaic(clouds, display.bin_px)
    # A bin as coarse as σ_op is for counting; spheres drawn on it would be squares.
    return Mosaic(clouds, min(display.bin_px, BIN_PX), study.sphere_px)


def _points(clouds: dict[Index, list[Cloud]]) -> Floats:
    placed = [(plane, cloud.positions) for plane, some in clouds.items() for cloud in some]
    stride = max(1, math.ceil(sum(len(positions) for _, positions in placed) / MAX_POINTS))
    return np.concatenate([_on_plane(positions[::stride], plane) for plane, positions in placed])


def _on_plane(positions: Floats, plane: Index) -> Floats:
    return np.column_stack([np.tile(np.array(plane, dtype=float), (len(positions), 1)), positions])


def _set_points(layer: Any, points: Floats) -> None:
    layer.data = points
    layer.editable = False


def _colormap(study: Study) -> Any:
    """A channel keeps its colour. Grey is left to the original, to tell the two apart."""
    if study.colour is not None:
        return COLOURS[study.colour]
    return "inferno" if study.image.colormap.name == "gray" else study.image.colormap


def _blends(viewer: Any, study: Study) -> bool:
    """The first channel's result hides the blurred image, and those of the others add to it."""
    mixed = study.colour is not None or study.image.blending == "additive"
    others = [other for other in all_studies(viewer.layers) if other is not study]
    return mixed and any(layer_of(viewer, other, "spheres") is not None for other in others)


def _insert(viewer: Any, layer: Any) -> Any:
    """Above every image and result, but under the outlines and, for a picture, the sources."""
    below = Image | Points if isinstance(layer, Points) else Image
    index = max(
        (at + 1 for at, old in enumerate(viewer.layers) if isinstance(old, below)), default=0
    )
    placement.add_layer(viewer, layer, index)
    covered = [old for old in viewer.layers[:index] if isinstance(old, Shapes)]
    for shapes in covered:
        viewer.layers.move(viewer.layers.index(shapes), index + 1)
    return layer
