"""Telling the user's images from PSFs and from the layers that the docks make."""

from __future__ import annotations

from typing import Any

from napari.layers import Image as ImageLayer

from napari_suppose.psf.model import PSF

PSF_KEY = "napari-suppose PSF"
"""In a layer's metadata: the PSF that it carries."""
DERIVED = "suppose_derived"
"""True in the metadata of the layers that show results, which are not offered as input."""
OVER = "suppose_over"
"""In a layer's metadata: the `unique_id` of the image that it lies over and moves with."""


def psf_of(layer: Any) -> PSF | None:
    """Return the PSF that a layer carries, if it is a PSF layer."""
    psf = layer.metadata.get(PSF_KEY) if layer is not None else None
    return psf if isinstance(psf, PSF) else None


def is_input(layer: Any, kind: type = ImageLayer) -> bool:
    """Whether a layer is one of the user's images, or their own layer of another `kind`."""
    return not layer.metadata.get(DERIVED) and psf_of(layer) is None and isinstance(layer, kind)
