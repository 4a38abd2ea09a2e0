"""What the dock says: what is going on or what to do next, and then all that is doubtful."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import WHOLE, Document, Key, View
from napari_suppose.analysis.plan import Change
from napari_suppose.analysis.session import NO_IMAGE, Row, Status
from napari_suppose.errors import SupposeError
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.results import ResultLayers, thinning
from napari_suppose.plugin.qt.text import Line
from napari_suppose.plugin.qt.worker import load_kernels
from napari_suppose.plugin.widgets.region_step import TOOLS


def messages(controller: Controller) -> list[Line]:
    """Return the lines of the message box, the most pressing first."""
    session, image, notice = controller.session, controller.image, controller.notice
    lines: list[Line] = []
    if notice is not None:
        lines.append((notice.text, "error" if notice.is_error else "info"))
    if (jobs := controller.jobs).current is not None:
        count = f" ({jobs.n_done + 1} of {jobs.n_jobs})" * (jobs.n_jobs > 1)
        doing = f"{jobs.current.doing}{count}…"
        if jobs.fraction is None and load_kernels().is_alive():
            doing += " The first time after installing, this takes some seconds more."
        return [
            *lines,
            ("Stopping, and keeping the best so far…" if jobs.stopping else doing, "info"),
        ]
    if image is None or (key := session.key) is None:
        return lines or [(NO_IMAGE, "info")]
    document, result = image.document, session.result
    if notice is None:
        lines.append(_advice(controller, image, key))
    # What a result says of its PSF would contradict the new one's warnings.
    warnings = result.warnings if result and Change.PSF not in session.row(key).changes else []
    warnings += [doubt for doubt in _doubts_of_psf(image, key) if doubt not in " ".join(warnings)]
    lines += [(warning, "warning") for warning in warnings]
    if session.row(key).result is None or session.row(key).changes:
        lines += [(text, "info") for text in _about_n(document, key)]
    own = document.shown(session.settings.method).items()
    stride = thinning(each for place, each in own if place.channel == key.channel)
    if document.view is View.SOURCES and stride > 1:
        lines.append(
            (f"The points are 1 in {stride}. The pictures and exports hold them all.", "info")
        )
    psf = document.psf(key.channel, None in key.plane)
    notes = (psf.psf.refinement if psf.psf else "", *psf.notes, *document.image.notes)
    return lines + [(note, "info") for note in notes if note]


def _advice(controller: Controller, image: OpenImage, key: Key) -> Line:
    session, document = controller.session, image.document
    try:
        session.ready()
    except SupposeError as error:
        return str(error), "info"
    row = session.row(key)
    if refusal := document.psf(key.channel, None in key.plane).error:
        return f"There is no PSF yet. {refusal}", "error"
    if row.status is Status.FAILED:
        return f"{naming.title(document, key)}: {document.pending[key].problem}", "error"
    return _next_step(controller, image, row), "info"


def _next_step(controller: Controller, image: OpenImage, row: Row) -> str:
    document, key, result = image.document, row.key, row.result
    if controller.runs.preview.on and key.region != WHOLE:
        return "Drag the region over the image, or resize it."
    if row.changes:
        return f"The result is out of date: its {' and '.join(row.changes)} changed. Press Run."
    if result is not None:
        fitted = {place.channel for place in document.records}
        dyes = filter(document.is_fluorescence, document.channels)
        ended = "Stopped after" if row.status is Status.STOPPED else "Done in"
        done = f"{ended} {result.seconds:.2g} s by the {naming.METHODS[key.method].lower()}."
        if result.warnings:
            return f"{done} Read this first:"
        if any(image.of_channel(at).is_visible for at in set(dyes) - fitted):
            return f"{done} For the other channels, tick All channels in step 1 and Run."
        more = " The data allow more Detail." * (result.detail_step < 0)
        return f"{done} Nothing is doubtful.{more} The Evidence tab tells how far to trust it."
    if (cover := _cover(controller.viewer, image.of_channel(key.channel))) is not None:
        return f'"{cover.name}" hides the chosen image. Press Alone in step 1.'
    if controller.session.regions == [WHOLE]:
        modes = {layer.mode for layer in image.regions.shapes}
        held = (text for mode, text in TOOLS.values() if mode in modes and mode != "select")
        return next(held, "Press Rectangle and draw a region, or Run the whole image.")
    if key.method == "genetic" and (key.region, key.channel, key.method) not in document.n_sources:
        return "Press Estimate N, and then Run."
    return "Press Run."


def _about_n(document: Document, key: Key) -> list[str]:
    """Say how N follows from the trial fit, and what the N that was typed instead costs."""
    if (estimate := document.estimates.get((key.region, key.channel))) is None:
        return []
    advised = estimate.n_for(key.method)
    count = document.n_sources.get((key.region, key.channel, key.method), advised)
    if count == advised or not advised:
        return [estimate.explain(key.method)]
    error = estimate.sigma_at(count) / estimate.sigma_at(advised) - 1
    return [
        f"Against the estimate of {advised:,}, the faintest point that shows is "
        f"{advised / count:.2g}× as bright, and the bound on a source's error changes by "
        f"{error:+.0%}."
    ]


def _doubts_of_psf(image: OpenImage, key: Key) -> list[str]:
    document, doubts = image.document, []
    if not document.is_fluorescence(key.channel):
        doubts.append("This channel is transmitted light. SUPPOSe is for fluorescence.")
    if document.slices_too_far_apart and document.wants_3d is None:
        doubts.append("The z step is too coarse for 3-D, so planes are fitted one by one.")
    if list(image.psf_layers.values()).count(image.psf_layers.get(key.channel)) > 1:
        doubts.append("Another channel uses this PSF too. Give each its own.")
    psf = document.psf(key.channel, None in key.plane).psf
    return doubts + list(psf.warnings if psf else ())


def _cover(viewer: Any, chosen: ResultLayers) -> Any:
    """Return another image that hides the middle of the chosen one, or None."""
    image, middle = chosen.part.layer, np.array(chosen.part.shape[-2:]) / 2
    above = viewer.layers[viewer.layers.index(image) + 1 :] if image in viewer.layers else []
    for layer in filter(is_input, above):
        if layer.visible and layer.opacity == 1 and layer.blending != "additive":
            at = placement.mapped(placement.between(viewer, image, layer), middle)
            if ((at >= 0) & (at < placement.corners_of(layer)[1])).all():
                return layer
    return None
