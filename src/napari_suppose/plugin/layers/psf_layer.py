"""A PSF as a layer: a small picture that carries the PSF itself, for the docks to offer.

The picture is always a plane, the focus of a 3-D PSF, so that it adds no slider to the viewer.
"""

from __future__ import annotations

from typing import Any

import napari
import numpy as np
from napari.layers import Image

from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.kinds import PSF_KEY, is_input, psf_of
from napari_suppose.psf.model import PSF
from napari_suppose.psf.summary import sections


def psf_layer_data(psf: PSF, name: str) -> tuple[Any, dict[str, Any], str]:
    """Return the layer of a PSF as a reader does, placed for the viewer that is open."""
    viewer = napari.current_viewer()
    return _layer_data(psf, name, None if viewer is None else viewer.layers)


def add_psf_layer(viewer: Any, psf: PSF, name: str, *, replacing: Any = None) -> Any:
    """Show a PSF beside the images, in a new layer or in the PSF layer `replacing`."""
    data, options, _ = _layer_data(psf, name, viewer.layers)
    if replacing is not None and replacing in viewer.layers:
        # The layer stays the same one, so that a dock that has chosen it keeps it.
        replacing.data = data
        replacing.contrast_limits_range = options["contrast_limits"]
        for part in ("contrast_limits", "name", "scale", "translate", "units"):
            setattr(replacing, part, options[part])
        replacing.metadata = {**replacing.metadata, PSF_KEY: psf}
        _line_up(viewer.layers)
        return replacing
    # It is not selected, as a new Shapes layer takes the selected layer's place in the world.
    return placement.add_layer(viewer, Image(data, **options))


def expect_image(layers: Any, unit: str) -> None:
    """Put PSF layers that are open alone in the unit of the image that a reader is about to give.

    napari warns of mixed units as the image arrives, before a plugin hears of it.
    """
    if all(psf_of(layer) is not None for layer in layers):
        for layer in layers:
            layer.units = (unit,) * layer.ndim


def _layer_data(psf: PSF, name: str, layers: Any) -> tuple[Any, dict[str, Any], str]:
    picture = (psf.kernel[None] if psf.ndim == 1 else sections(psf)[0].values).astype(np.float32)
    options = {
        "name": name,
        "metadata": {PSF_KEY: psf},
        "colormap": "inferno",
        "contrast_limits": (0.0, float(picture.max())),
        **_placement(psf, picture.shape, layers or []),
    }
    if layers is not None:
        for event in (layers.events.inserted, layers.events.removed, layers.events):
            event.connect(_keep_in_place)
    return picture, options, "image"


def _placement(psf: PSF, shape: tuple[int, ...], layers: Any) -> dict[str, Any]:
    """Place a PSF left of the images and in their units: other units strip the viewer's."""
    others = [layer for layer in layers if psf_of(layer) is None]
    others = [layer for layer in others if is_input(layer)] or others
    if not others:
        size, unit = (psf.pixel_size_nm, "nm") if psf.pixel_size_nm else (1.0, "pixel")
        return {"scale": (size, size), "translate": (0.0, 0.0), "units": (unit, unit)}
    unit = others[0].units[-1]
    size = abs(float(others[0].extent.step[-1]))
    if psf.pixel_size_nm and unit.is_compatible_with("nm"):
        size = psf.pixel_size_nm / (1 * unit).m_as("nm")
    corners = [
        layer.extent.world[0, -2:] * (1 * layer.units[-1]).m_as(unit)
        for layer in others
        if layer.units[-1].is_compatible_with(unit)
    ]
    top, left = np.nan_to_num(np.fmin.reduce(corners))
    translate = (float(top), float(left) - (shape[-1] + 2) * size)
    return {"scale": (size, size), "translate": translate, "units": (unit, unit)}


def _keep_in_place(event: Any) -> None:
    """Move the PSF layers along when images come, go or change their units."""
    # The list's own events come from the list; those of a layer are passed on by it.
    origin, layers = event.sources[0], event.sources[-1]
    if origin is layers:
        matters = event.type in ("inserted", "removed", "reordered")
    else:
        matters = event.type in ("scale", "units") and psf_of(origin) is None
    if not matters:
        return
    _line_up(layers)
    if event.type == "inserted" and psf_of(event.value) is None:
        _show_first_image(layers)


def _show_first_image(layers: Any) -> None:
    """napari fits the view to the first layer only, and a PSF is a speck beside an image."""
    viewer = napari.current_viewer()
    first = sum(psf_of(layer) is None for layer in layers) == 1
    if first and viewer is not None and layers[-1] in viewer.layers:
        viewer.fit_to_view()


def _line_up(layers: Any) -> None:
    """Put the PSF layers one below the other."""
    down = 0.0
    for layer in layers:
        if (psf := psf_of(layer)) is not None and layer.ndim == 2:
            place = _placement(psf, layer.data.shape, layers)
            place["translate"] = np.add(place["translate"], (down, 0))
            down += (layer.data.shape[0] + 2) * place["scale"][0]
            moved = not np.allclose(
                [place["scale"], place["translate"]], [layer.scale, layer.translate], atol=0
            )
            if moved:
                layer.scale, layer.translate = place["scale"], place["translate"]
            if not layer.units[-1].is_compatible_with(place["units"][-1]) or moved:
                layer.units = place["units"]
