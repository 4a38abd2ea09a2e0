"""Telling the user's images from PSFs and results."""

from __future__ import annotations

from typing import Any

from napari.layers import Image

from napari_suppose.plugin.layers.placement import DERIVED
from napari_suppose.psf.model import PSF

PSF_KEY = "napari-suppose PSF"


def psf_of(layer: Any) -> PSF | None:
    """The PSF that a layer carries, if it is a PSF layer."""
    psf = layer.metadata.get(PSF_KEY) if layer is not None else None
    return psf if isinstance(psf, PSF) else None


def is_input(layer: Any) -> bool:
    """Whether a layer is an image of the user's, rather than a PSF or a result."""
    return isinstance(layer, Image) and psf_of(layer) is None and not layer.metadata.get(DERIVED)
