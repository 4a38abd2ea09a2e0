"""The labels of a segmentation as the regions of an image."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from napari_suppose.analysis.document import Document, NamedRegion
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import LabelMask, label_masks
from napari_suppose.geometry.region import Region


def regions_of_labels(labels: Any, document: Document) -> dict[Hashable, NamedRegion]:
    """Make a region of each label of an array of whole numbers.

    A label image of one plane serves every plane. One with further axes gives each plane its own
    regions, but for a z-stack that is fitted in 3-D, whose labels are volumes.
    """
    labels, image = np.asarray(labels), document.image
    whole = (*image.stack_shape, *document.plane_shape)
    volume = document.in_3d and labels.ndim > 2 and image.stack_letters.endswith("Z")
    if labels.ndim < 2 or labels.shape != whole[-labels.ndim :]:
        raise SupposeError(
            f"The labels have the shape {labels.shape}, but the image has {whole}. Choose labels "
            "that were made from this image."
        )
    regions: dict[Hashable, NamedRegion] = {}
    for plane in np.ndindex(*labels.shape[: -3 if volume else -2]):
        suffix = "".join(f".{at + 1}" for at in plane)
        own_plane = (*plane, 0) if volume and plane else plane
        for label, mask in label_masks(labels[plane]).items():
            regions[plane, label] = NamedRegion(f"Label {label}{suffix}", mask, own_plane)
    return regions


def label_image(document: Document) -> Any:
    """Return the label image that a document's regions make up; None if there are no such labels.

    Labels of different frames, which overlap, make up none either.
    """
    masks = [r.outline for r in document.regions.values() if isinstance(r.outline, LabelMask)]
    if not masks:
        return None
    shape = (*document.image.stack_shape, *document.plane_shape)[-len(masks[0].shape) :]
    labels = np.zeros(shape, np.min_scalar_type(len(masks)))
    for number, mask in enumerate(masks, 1):
        labels[Region(mask.start, mask.shape).slices][mask.pixels] = number
    return None if sum(mask.pixels.sum() for mask in masks) > np.count_nonzero(labels) else labels
