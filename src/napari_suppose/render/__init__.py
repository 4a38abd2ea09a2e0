"""Pictures of a result: the specimen, and its sources as a histogram or as spheres."""

from napari_suppose.render.cloud import (
    MAX_SPHERE_BINS,
    SPHERE_NM,
    default_diameter_px,
    histogram,
    light_in_bins,
    sources_window,
    spheres,
)
from napari_suppose.render.grid import BIN_PX, MAX_BINS, Picture
from napari_suppose.render.sharpness import finest_width, smoothing_width
from napari_suppose.render.specimen import picture, picture_window

__all__ = [
    "BIN_PX",
    "MAX_BINS",
    "MAX_SPHERE_BINS",
    "SPHERE_NM",
    "Picture",
    "default_diameter_px",
    "finest_width",
    "histogram",
    "light_in_bins",
    "picture",
    "picture_window",
    "smoothing_width",
    "sources_window",
    "spheres",
]
