"""The regions of one image of a batch, each on every plane or z-stack that is fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from napari_suppose.batch.inputs import label_file, roi_files
from napari_suppose.batch.recipe import WHOLE_IMAGE, Recipe, RegionRequest
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import label_masks
from napari_suppose.io.image import Image
from napari_suppose.io.readers.imagej_roi import read_rois
from napari_suppose.io.readers.labels import read_labels

PLANE_BY_PLANE = "Otherwise deconvolve plane by plane (leave out --3d)."


def find_regions(image: Image, recipe: Recipe) -> tuple[list[RegionRequest], Path | None]:
    """Return a request with its `plane` for each region and place, and the label image used."""
    assert image.path is not None
    files = roi_files(image.path, recipe.roi_folders, image.scene)
    drawn = [*recipe.regions, *(RegionRequest(*area) for file in files for area in read_rois(file))]
    labels = recipe.labels and label_file(image.path, recipe.labels, image.scene)
    if not drawn and labels is None:
        drawn = [RegionRequest(WHOLE_IMAGE)]
    placed = [each for region in _numbered(drawn) for each in _placed(image, recipe, region)]
    return placed + ([] if labels is None else _labelled(image, recipe, labels)), labels


def _numbered(regions: Iterable[RegionRequest]) -> Iterator[RegionRequest]:
    """Add a number to the name of a region that differs from an earlier one of that name."""
    counts: Counter[str] = Counter()
    names: dict[tuple[str, object], str] = {}
    for region in regions:
        name, key = region.name, (region.name, region.outline)
        if key not in names:
            counts[name] += 1
            names[key] = name if counts[name] == 1 else f"{name} ({counts[name]})"
        yield replace(region, name=names[key])


def _placed(image: Image, recipe: Recipe, region: RegionRequest) -> list[RegionRequest]:
    """Repeat a region on the chosen planes or z-stacks, unless it has a place that still holds."""
    selection = recipe.selection
    in_3d = recipe.in_3d or region.z_range is not None
    if in_3d:
        _check_z_stack(image)
    if (
        region.plane is not None
        and not selection.narrows_planes
        and in_3d == (region.z_range is not None)
        and len(region.plane) == len(image.stack_shape) - in_3d
    ):
        return [region]
    if in_3d:
        return [replace(region, plane=at, z_range=z) for at, z in selection.volumes_of(image)]
    return [replace(region, plane=at, z_range=None) for at in selection.planes_of(image)]


def _labelled(image: Image, recipe: Recipe, path: Path) -> list[RegionRequest]:
    """Make a region of each label. A stack of labels goes with the slices, or else the frames."""
    labels, letters = read_labels(path), image.stack_letters
    axis = letters.index("Z") if "Z" in letters else 0
    plane_shape = tuple(image.data.shape[at] for at in image.space.lateral.indices)
    if labels.shape not in (plane_shape, (*image.stack_shape[axis : axis + 1], *plane_shape)):
        raise SupposeError(
            f"The labels in {path} have the shape {labels.shape}, which does not fit the image's "
            f"{image.data.shape} ({image.axes}). Make them from the image at its full size."
        )
    if not labels.any():
        raise SupposeError(f"{path} holds no label, so there is nothing to fit.")
    by_plane = labels.ndim == 3 and not recipe.in_3d
    shared, regions = {} if by_plane else label_masks(labels), []
    for place in _placed(image, recipe, RegionRequest("")):
        masks = label_masks(labels[place.plane[axis]]) if by_plane and place.plane else shared
        for label, mask in masks.items():
            z_range = place.z_range
            if z_range is not None and labels.ndim == 3:
                first, stop = mask.start[0], mask.start[0] + mask.shape[0]
                z_range = max(z_range[0], first), min(z_range[1], stop)
            if z_range is None or z_range[0] < z_range[1]:
                regions.append(replace(place, name=f"Label {label}", outline=mask, z_range=z_range))
    return regions


def _check_z_stack(image: Image) -> None:
    if "Z" not in image.axes:
        unnamed = "I" in image.axes or "Q" in image.axes
        advice = "If its planes are slices, give their z step (--z-step). " * unnamed
        raise SupposeError(f"The file does not hold a z-stack. {advice}{PLANE_BY_PLANE}")
    if not image.z_step_nm:
        raise SupposeError(
            "The file does not give its z step (ImageJ shows a missing one as 1). Give it in "
            f"nanometres (--z-step). {PLANE_BY_PLANE}"
        )
