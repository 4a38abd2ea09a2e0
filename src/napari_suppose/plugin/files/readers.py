"""napari's readers of microscopes' files, Fiji's ROIs, and saved PSFs and analyses."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import BadZipFile, ZipFile

import dask.array
import napari
from napari.utils.notifications import show_error

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import Image, group_files, is_image
from napari_suppose.io.readers.imagej_roi import read_rois
from napari_suppose.io.saved.psf_file import is_psf_file, load_psf
from napari_suppose.plugin.files.image_layers import LayerData, in_planes
from napari_suppose.plugin.files.opening import after_opening, for_viewer, read_with_notes
from napari_suppose.plugin.files.scene_chooser import offer_scenes
from napari_suppose.plugin.layers.kinds import OVER, is_input
from napari_suppose.plugin.layers.psf_layer import psf_layer_data
from napari_suppose.plugin.qt.docks import DECONVOLVE, open_dock

Paths: TypeAlias = str | Sequence[str]
Reader: TypeAlias = Callable[[Paths], list[Any]]


def get_image_reader(path: Paths) -> Reader | None:
    return reporting_errors(_read_images) if all(map(is_image, _listed(path))) else None


def get_psf_reader(path: Paths) -> Reader | None:
    return reporting_errors(_read_psfs) if all(map(is_psf_file, _listed(path))) else None


def get_analysis_reader(path: Paths) -> Reader | None:
    return reporting_errors(_read_analysis) if len(_listed(path)) == 1 else None


def get_roi_reader(path: Paths) -> Reader | None:
    return reporting_errors(_read_rois) if all(map(_holds_rois, _listed(path))) else None


def reporting_errors(read: Reader) -> Reader:
    """Have a reader show why a file is refused.

    napari would replace the message of an exception with advice to install another plugin.
    """

    def read_or_report(path: Paths) -> list[Any]:
        try:
            return read(path)
        except SupposeError as error:
            message = str(error)
            for each in _listed(path):  # only a line of it shows at first
                message = message.replace(str(each), each.name)
            show_error(message)
            return [(None,)]  # napari's sign for "read, and no layer to add"

    return read_or_report


def _read_images(path: Paths) -> list[LayerData]:
    paths = [group[0] for group in group_files(_listed(path))]
    if len(paths) > 1:
        return for_viewer(_stacked([read_with_notes(each, lazy=True) for each in paths]))
    image, viewer = read_with_notes(paths[0]), napari.current_viewer()
    if viewer is not None and len(image.scenes) > max(len(image.stacked_scenes), 1):
        offer_scenes(viewer, image)
    return for_viewer(image)


def _read_psfs(path: Paths) -> list[LayerData]:
    return [psf_layer_data(load_psf(each), each.stem) for each in _listed(path)]


def _read_analysis(path: Paths) -> list[Any]:
    # Imported only now: opening an image needs neither the engine nor the docks.
    from napari_suppose.plugin.files.reopen import reopened_layers

    layers = reopened_layers(_listed(path)[0])
    after_opening(partial(open_dock, name=DECONVOLVE))
    return layers


def _holds_rois(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        return True
    with contextlib.suppress(OSError, BadZipFile), ZipFile(path) as archive:
        return any(name.lower().endswith(".roi") for name in archive.namelist())
    return False


def _read_rois(path: Paths) -> list[Any]:
    """Lay Fiji's regions over the selected image, or else the top one that is in sight."""
    from napari_suppose.plugin.layers.regions import new_shapes

    viewer, paths = napari.current_viewer(), _listed(path)
    layers = [] if viewer is None else [*viewer.layers, *viewer.layers.selection]
    by_id = {layer.unique_id: layer for layer in layers if is_input(layer)}
    under = [by_id.get(each.metadata.get(OVER, each.unique_id)) for each in layers if each.visible]
    if (image := next(filter(None, reversed([*by_id.values(), *under])), None)) is None:
        raise SupposeError("Open the image first, and then drop its ROIs on napari.")
    return [new_shapes(image, [roi for each in paths for roi in read_rois(each)], paths[0].stem)]


def _listed(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | Path) else list(map(Path, path))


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
