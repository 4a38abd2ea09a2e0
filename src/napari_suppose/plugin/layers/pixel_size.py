"""Giving an image the pixel size that the user has typed, in whichever dock."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Image

from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.calibration import channel_layers
from napari_suppose.plugin.psf_layer import is_input


def set_pixel_size(viewer: Any, image: Any, size_nm: float) -> None:
    """Calibrate every channel of an image, and take along all that was drawn over it."""
    layers = list(viewer.layers)
    images = channel_layers(image, filter(is_input, layers))
    others = [layer for layer in layers if layer not in images]
    ids = [each.unique_id for each in images]
    # With another image open, there is no telling which one the user's own layers belong to.
    alone = not any(map(is_input, others))
    drawn = [
        layer
        for layer in others
        if layer.metadata.get(placement.OVER) in ids or (alone and not isinstance(layer, Image))
    ]
    placement.calibrate(viewer, images, drawn, size_nm)
    if not alone:
        # The view may have been fitted to another image, beside which this one was a speck.
        shape = image.level_shapes[0][: image.ndim][-2:]
        placement.look_at(viewer, image, np.array([(0, 0), shape], dtype=float))
