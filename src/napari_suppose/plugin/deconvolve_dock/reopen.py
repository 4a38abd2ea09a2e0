"""napari's reader of saved analyses: the image, the PSFs, the regions and the results come back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Layer
from napari.utils.colormaps import AVAILABLE_COLORMAPS
from napari.utils.notifications import show_warning
from pydantic import ValidationError
from qtpy.QtCore import QTimer

from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis
from napari_suppose.io.saved.records import Analysis, RegionRecord
from napari_suppose.plugin.deconvolve_dock import originals, regions, result_layers
from napari_suppose.plugin.deconvolve_dock.saving import ChannelView, View
from napari_suppose.plugin.deconvolve_dock.study import REGIONS, Origin, Study, all_studies
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.psf_layer import psf_layer_data
from napari_suppose.plugin.qt.windows import DECONVOLVE, open_dock
from napari_suppose.plugin.readers import telling
from napari_suppose.psf.model import PSF


def get_reader(path: str | Sequence[str]) -> Any:
    return telling(read_layers) if isinstance(path, str) and path.lower().endswith(SUFFIX) else None


def read_layers(path: Any) -> list[Any]:
    analysis = load_analysis(path)
    view = _view_of(analysis)
    origin = Origin(analysis.source, *((view.reader, view.sample) if view else (None, None)))
    images = originals.layers_of(origin, Path(path))
    studies = _with_records(images, analysis, view)
    if studies is None:
        why = f"was not found as it was. Put it beside {Path(path).name} to get it all back"
        show_warning(
            f"Only the pixels of the regions are shown, because {analysis.source.name} "
            f"{why if analysis.source.path else 'had no file of its own'}."
        )
        images = originals.stand_ins(analysis, view)
        studies = _with_records(images, analysis, view) or originals.refuse(Path(path))
    psfs: dict[object, Layer] = {}
    results: list[Layer] = []
    for study in studies:
        study.origin, study.display = origin, analysis.display
        study.restored_settings = analysis.settings
        looks = _looks_of(study, view)
        _restore_psfs(study, looks, psfs)
        if looks is not None:
            _restore_looks(study, looks)
        if study.records:
            results += result_layers.new_layers(study, blend=bool(results))
        if study.records and looks is not None:
            for kind in result_layers.KINDS:
                study.layers[kind].visible = kind in looks.shown
    shapes = regions.new_layer(images[0], _outlines(analysis, view))
    for study in studies:
        study.layers[REGIONS] = shapes
    if (viewer := napari.current_viewer()) is not None:
        current = studies[view.current if view and view.current < len(studies) else 0]
        # The layers are in the viewer only once this reader has returned.
        QTimer.singleShot(0, partial(_resume, viewer, current, view.plane if view else None))
    results.sort(key=lambda layer: not isinstance(layer, Image))
    return [*images, *psfs.values(), *results, shapes]


def _view_of(analysis: Analysis) -> View | None:
    """None for an analysis that the command wrote."""
    try:
        return View.model_validate(analysis.view)
    except ValidationError:
        return None


def _looks_of(study: Study, view: View | None) -> ChannelView | None:
    return next((c for c in (view.channels if view else ()) if c.channel == study.channel), None)


def _with_records(
    images: Sequence[Layer], analysis: Analysis, view: View | None
) -> list[Study] | None:
    """The studies of these layers with the saved results in them; None if those do not fit."""
    studies = all_studies(images)
    for study in studies:
        if (looks := _looks_of(study, view)) is not None:
            study.channel_axis = looks.channel_axis
        if study.plane_shape != originals.plane_shape(analysis.source):
            return None
    for record in analysis.records:
        if record.result is not None and not any(_take(study, record) for study in studies):
            return None
    return studies or None


def _take(study: Study, record: RegionRecord) -> bool:
    """Keep a record as files hold it, if it is of this study's channel and on one of its planes."""
    plane, axis = record.plane, study.channel_axis
    if axis is not None and study.channel is None and record.channel is not None:
        plane = (*plane[:axis], record.channel, *plane[axis:])
    elif (record.channel or 0) != (study.channel or 0):
        return False
    shape = study.stack_shape
    if len(plane) != len(shape) or any(at >= size for at, size in zip(plane, shape, strict=True)):
        return False
    study.keep(replace(record, plane=plane))
    return True


def _restore_psfs(study: Study, looks: ChannelView | None, layers: dict[object, Layer]) -> None:
    """Channels that shared a PSF layer share one again."""
    named: dict[int, tuple[str, PSF]] = {}
    for record in study.records.values():
        if record.result is not None:
            channel = study.channel_at(record.plane)
            named[channel] = study.psf_name(record.plane), record.result.psf
    if looks is not None:
        named |= {channel: (each.name, each.psf.psf()) for channel, each in looks.psfs.items()}
    for channel, (name, psf) in named.items():
        if name not in layers:
            layers[name] = Layer.create(*psf_layer_data(psf, name))
        study.psf_layers[channel] = layers[name]


def _restore_looks(study: Study, looks: ChannelView) -> None:
    image = study.image
    study.n_sources = dict(looks.n_sources)
    image.name = looks.layer
    for part in ("scale", "translate", "rotate", "shear", "affine"):
        setattr(image, part, np.array(getattr(looks, part)))
    image.units = looks.units
    image.contrast_limits = looks.contrast_limits
    if not looks.is_colour and looks.colormap in AVAILABLE_COLORMAPS:
        image.colormap = looks.colormap


def _outlines(analysis: Analysis, view: View | None) -> list[tuple[str, Outline]]:
    if view is not None:
        return view.regions
    return list({r.name: r.outline for r in analysis.records if r.outline is not None}.items())


def _resume(viewer: Any, study: Study, plane: tuple[int, ...] | None) -> None:
    if study.image is None or study.image not in viewer.layers:
        return
    plane = next((key[1] for key in study.records), None) if plane is None else plane
    if plane is not None and len(plane) == len(study.stack_shape):
        placement.show_plane(viewer, study.image, plane)
    open_dock(viewer, DECONVOLVE).workspace.use(study)
