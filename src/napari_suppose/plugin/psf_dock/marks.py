"""The rings that mark an image's beads: a Points layer, in the image's own pixels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from napari.layers import Points

from napari_suppose.arrays import Floats
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.kinds import DERIVED, OVER, is_input
from napari_suppose.plugin.qt.plots import BLUE, GREEN, GREY, ORANGE
from napari_suppose.psf.measured import NOT_NEEDED, Bead

_IMAGE = "suppose_beads_of"
_RING = 4.0  # its diameter, in FWHM
USUAL_FWHM = 4.0
"""In pixels. It sizes the rings of beads that are picked by hand."""
_CLICK = 4  # a mouse that moves further than this many screen pixels is panning
_NEW = {"verdict": "not fitted yet", "label": ""}


def marks_of(viewer: Any, image: Any) -> Any:
    """Return the layer that marks an image's beads, or None."""
    own = (layer for layer in viewer.layers if layer.metadata.get(_IMAGE) == image.unique_id)
    return next(own, None)


def is_marks(layer: Any) -> bool:
    return _IMAGE in layer.metadata


def show_found(viewer: Any, image: Any, positions: Floats, fwhm: float) -> Any:
    """Ring these beads, and return the layer of the rings."""
    layer = marks_of(viewer, image)
    if layer is None:
        layer = Points(
            ndim=2,
            name=f"Marks on {image.name}",
            metadata={_IMAGE: image.unique_id, OVER: image.unique_id, DERIVED: True},
            features={name: np.empty(0, dtype=object) for name in _NEW},
            face_color="transparent",
            border_width=0.07,
            **placement.flat_transform_over(image),
        )
        layer.mouse_drag_callbacks.append(_add_or_remove)
    layer.selected_data = set()
    layer.data = positions
    layer.size = layer.current_size = _RING * fwhm
    _describe(layer, [_NEW] * len(positions), [BLUE] * len(positions))
    layer.text = {
        "string": "{label}",
        "color": ORANGE,
        "size": 8,
        "anchor": "upper_left",
        "translation": [0, 0.6 * _RING * fwhm],
    }
    if marks_of(viewer, image) is None:  # added last, so that it is drawn once
        placement.add_layer(viewer, layer)
        viewer.layers.events.connect(_follow_image)
    return layer


def hide(viewer: Any) -> None:
    for layer in filter(is_marks, viewer.layers):
        layer.visible = False


def bring_forward(viewer: Any, image: Any) -> None:
    """Show a marked image over any other, with its own rings alone, and send clicks to those."""
    layers, own = viewer.layers, marks_of(viewer, image)
    if own is None:
        return
    hide(viewer)
    image.visible = own.visible = True
    if any(is_input(layer) and layer.visible for layer in list(layers)[layers.index(image) + 1 :]):
        layers.move(layers.index(image), len(layers))
    if layers.index(own) < layers.index(image):
        layers.move(layers.index(own), len(layers))
    layers.selection.active = own


def show_verdicts(
    viewer: Any, images: Sequence[Any], positions: Sequence[Floats], beads: Sequence[Bead]
) -> bool:
    """Show what became of the beads marked at `positions`; say whether they still are marked so."""
    unchanged = True
    for index, (image, marked) in enumerate(zip(images, positions, strict=True)):
        layer = marks_of(viewer, image)
        if layer is not None and not np.array_equal(layer.data, marked):
            unchanged = False
        elif layer is not None and (own := [bead for bead in beads if bead.image == index]):
            _judge_rings(layer, own)
    return unchanged


def _judge_rings(layer: Any, beads: Sequence[Bead]) -> None:
    """Centre each ring on its bead, colour it, and name the reason beside a dropped one."""
    layer.selected_data = set()
    layer.data = np.array([bead.position[-2:] for bead in beads])
    colours = [{"": GREEN, NOT_NEEDED: GREY}.get(bead.reason, ORANGE) for bead in beads]
    rows = [
        {"verdict": bead.verdict, "label": bead.reason if colour == ORANGE else ""}
        for bead, colour in zip(beads, colours, strict=True)
    ]
    _describe(layer, rows, colours)


def _describe(layer: Any, rows: Sequence[dict[str, str]], colours: Sequence[str]) -> None:
    layer.features = {name: np.array([row[name] for row in rows], dtype=object) for name in _NEW}
    layer.feature_defaults = _NEW
    if colours:
        layer.border_color = colours
    layer.current_border_color = BLUE
    layer.refresh_text()


def toggle(layer: Any, position: Floats) -> None:
    """Remove the ring that holds this position, or else add one there."""
    distances = np.linalg.norm(layer.data - position, axis=1)
    layer.selected_data = set()
    if len(distances) and distances.min() <= layer.size[distances.argmin()] / 2:
        layer.remove([int(distances.argmin())])
    else:
        layer.feature_defaults, layer.current_border_color = _NEW, BLUE
        layer.add(position)
        layer.selected_data = set()


def _add_or_remove(layer: Any, event: Any) -> Iterator[None]:
    # napari's own tools for adding and selecting points keep working in their modes.
    if layer.mode != "pan_zoom" or event.button != 1:
        return
    if not layer.visible or len(event.dims_displayed) != 2:
        return
    start, position, moved = np.array(event.pos), event.position, 0.0
    yield
    while event.type == "mouse_move":
        moved = max(moved, float(np.linalg.norm(event.pos - start)))
        yield
    if moved <= _CLICK:
        toggle(layer, np.array(layer.world_to_data(position)))


def _follow_image(event: Any) -> None:
    """Keep the rings on their beads when the image is moved or calibrated."""
    image, layers = event.sources[0], event.sources[-1]
    if image is not layers and event.type in placement.TRANSFORM_EVENTS:
        for layer in layers:
            if layer.metadata.get(_IMAGE) == image.unique_id:
                placement.set_transform(layer, placement.flat_transform_over(image))
