"""napari's readers of microscopes' files and of saved PSFs."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import dask.array
import napari
import numpy as np
from napari.utils.notifications import show_error, show_warning

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.image import SUFFIXES, Image, read_image
from napari_suppose.io.saved.psf_file import is_psf_file, load_psf
from napari_suppose.plugin.file_layers import RANGE_KEY, image_layers, in_planes
from napari_suppose.plugin.file_layers import LayerData as LayerData
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.arrival import after_arrival
from napari_suppose.plugin.layers.calibration import channel_layers
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.layers.pixel_size import make_room_for
from napari_suppose.plugin.psf_layer import expect_image, psf_layer_data
from napari_suppose.plugin.qt.waiting import meanwhile
from napari_suppose.plugin.scene_chooser import offer_scenes

Paths: TypeAlias = str | Sequence[str]
Reader: TypeAlias = Callable[[Paths], list[LayerData]]
_SAME_FIELD = 0.25  # of the side


def get_image_reader(path: Paths) -> Reader | None:
    if all(Path(each).suffix.lower() in SUFFIXES for each in _listed(path)):
        return telling(_read_images)
    return None


def get_psf_reader(path: Paths) -> Reader | None:
    return telling(_read_psfs) if all(is_psf_file(each) for each in _listed(path)) else None


def telling(read: Reader) -> Reader:
    """The same reader, but it shows why a file is refused.

    napari would replace the message of an exception with advice to install another plugin.
    """

    def read_or_tell(path: Paths) -> list[Any]:
        try:
            return read(path)
        except SupposeError as error:
            message = str(error)
            for each in _listed(path):  # only a line of it shows at first
                message = message.replace(str(Path(each)), Path(each).name)
            show_error(message)
            return [(None,)]  # napari's sign for "read, and no layer to add"

    return read_or_tell


def file_layers(path: AnyPath, scene: int | None = None) -> list[LayerData]:
    """The layers of an image file."""
    return for_viewer(_read_telling_notes(path, scene))


def for_viewer(image: Image) -> list[LayerData]:
    """The layers of an image that is about to be shown."""
    layers = meanwhile(partial(image_layers, image))
    make_room_for([options for _, options, _ in layers])
    expect_image(layers[0][1]["units"][-1])
    if (viewer := napari.current_viewer()) is not None:
        after_arrival(viewer, partial(_welcome, weakref.ref(viewer)))
    return layers


def _welcome(reference: weakref.ref[Any]) -> None:
    """Do what a reader cannot, once its layers are in the viewer."""
    if (viewer := reference()) is None:
        return
    new = [layer for layer in viewer.layers if RANGE_KEY in layer.metadata]
    for layer in new:
        # napari ends a contrast slider at the limits that a reader gives.
        (low, high), whole = layer.contrast_limits_range, layer.metadata.pop(RANGE_KEY)
        layer.contrast_limits_range = (min(low, whole[0], 0), max(high, whole[1]))
    if not new:
        return
    images = list(filter(is_input, viewer.layers))
    own = channel_layers(new[-1], images)
    old = [layer for layer in images if layer not in own]
    if old and not any(_same_field(viewer, new[-1], layer) for layer in old):
        # napari keeps its view, in which the new image may be only a dark corner.
        placement.look_at(viewer, new[-1])


def _same_field(viewer: Any, image: Any, other: Any) -> bool:
    corners = placement.mapped(placement.between(viewer, image, other), placement.corners_of(image))
    size = placement.corners_of(other)[1]
    return bool(np.allclose(corners / size, [(0, 0), (1, 1)], atol=_SAME_FIELD))


def _read_images(path: Paths) -> list[LayerData]:
    paths = _listed(path)
    if len(paths) > 1:
        return for_viewer(_stacked([_read_telling_notes(each, lazy=True) for each in paths]))
    image, viewer = _read_telling_notes(paths[0]), napari.current_viewer()
    layers = for_viewer(image)
    if viewer is not None and len(image.scenes) > max(len(image.stacked_scenes), 1):
        offer_scenes(viewer, image, partial(_open_scene, weakref.ref(viewer)))
    return layers


def _open_scene(reference: weakref.ref[Any], path: Path, scene: int) -> None:
    layers = telling(lambda file: file_layers(path, scene))(str(path))
    if (viewer := reference()) is not None and layers[0][0] is not None:
        for data, options, _ in layers:
            viewer.add_image(data, **options)


def _read_telling_notes(path: AnyPath, scene: int | None = None, lazy: bool | None = None) -> Image:
    image = meanwhile(partial(read_image, path, scene, lazy=lazy))
    for note in image.notes:
        show_warning(f"{note} ({image.name})")
    return image


def _stacked(images: list[Image]) -> Image:
    """Several files as one, as File > Open Files as Stack asks."""
    first = images[0]
    for image in images:
        if image.data.shape != first.data.shape:
            found = f"the shape {image.data.shape}", f"{first.data.shape}"
        elif not all(map(_same_length, image.space.voxel_nm, first.space.voxel_nm)):
            found = _voxel(image), _voxel(first)
        else:
            continue
        raise SupposeError(
            f"{image.path} has {found[0]}, but {first.path} has {found[1]}. Open them one by one, "
            "not as a stack."
        )
    data = dask.array.stack([in_planes(image.data, image.axes) for image in images])
    optics = first.optics if all(image.optics == first.optics for image in images) else ()
    return replace(first, data=data, axes="I" + first.axes, path=None, optics=optics, scene=None)


def _same_length(one: float | None, other: float | None) -> bool:
    return math.isclose(one or 0, other or 0, rel_tol=1e-3)


def _voxel(image: Image) -> str:
    sizes = [f"{nm:.4g}" for nm in reversed(image.space.voxel_nm) if nm]
    return f"pixels of {' × '.join(sizes)} nm" if sizes else "no pixel size"


def _read_psfs(path: Paths) -> list[LayerData]:
    return [psf_layer_data(load_psf(each), Path(each).stem) for each in _listed(path)]


def _listed(path: Paths) -> list[str]:
    return [path] if isinstance(path, str | Path) else list(path)
