"""Saving and exporting the work on an image, and taking up work that was saved."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtWidgets import QMessageBox, QWidget

from napari_suppose.analysis.cells import label_image
from napari_suppose.analysis.document import View
from napari_suppose.analysis.outputs import OUTPUTS, Export
from napari_suppose.io.image import image_name
from napari_suppose.io.saved.records import Analysis
from napari_suppose.plugin.controller.jobs import Job
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.files.reopen import Reopened
from napari_suppose.plugin.files.viewer_state import ViewerState
from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.results import look_of

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller


class Saving(Service):
    """The files of the chosen image."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.methods_text = ""
        """For the methods section, from the last figure."""
        self._folders: dict[Path | None, Path] = {}

    @property
    def folder(self) -> Path | None:
        """Where a dialog starts: where the user saved last, or else beside the image."""
        image = self.controller.image
        file = image and calibration.file_of(image.layer)
        home = file.parent if file else None
        return self._folders.get(home, home)

    @property
    def stem(self) -> str:
        """The start of a name for the chosen image's files."""
        file = self.document.image.path
        return self.document.image.name if file is None else image_name(file)

    @property
    def analysis(self) -> Analysis:
        """The work on the chosen image, with how it stands in the viewer."""
        image, session = self.image, self.session
        assert session.key is not None
        looks = []
        for each in image.results:
            picture, channel = each.layers.get(View.PICTURE), each.part.channel
            # The colours of an RGB image are those of their pictures.
            original = picture if picture and each.part.is_colour else each.part.layer
            looks.append(look_of(original, channel, "image", each.is_visible))
            extras = each.layers.keys() & {View.SPHERES, View.HISTOGRAM}
            looks += [look_of(each.layers[view], channel, view, True) for view in sorted(extras)]
        analysis = image.document.to_analysis(session.key, session.settings)
        return replace(
            analysis,
            display=replace(analysis.display, looks=tuple(looks)),
            view=ViewerState.of(self.viewer, image, session).model_dump(mode="json"),
            object_filter=session.object_filter,
        )

    @request
    def save(
        self,
        kind: str,
        path: Path,
        overwrite: bool = False,
        *,
        width_mm: float = 180,
        inset: bool = False,
    ) -> None:
        """Write one of `OUTPUTS`: a figure of the selected region, the others of all the work."""
        image, document, analysis = self.image, self.document, self.analysis
        if kind in ("picture", "original", "spheres"):  # the user's bin is the histogram's
            bin_px = image.style(View.SPHERES if kind == "spheres" else View.PICTURE).bin_px
            analysis = replace(analysis, display=replace(analysis.display, bin_px=bin_px))
        here = self.session.shown_key
        keys = [
            key
            for key in sorted(document.shown(self.session.settings.method), key=lambda k: k.channel)
            if here is not None
            and (key.region, key.plane) == (here.region, here.plane)
            and (key.channel == here.channel or image.of_channel(key.channel).is_visible)
        ]
        layers = [image.of_channel(key.channel) for key in keys]
        figure_options: dict[str, Any] = {"width_mm": width_mm}
        if inset and kind == "figure":
            figure_options["inset"] = self._in_view()
        file = calibration.file_of(image.layer)
        self._folders[file and file.parent] = path.parent
        if document.display.haze and not any(each.is_saturated() for each in layers):
            figure_options["limits"] = [tuple(each.part.layer.contrast_limits) for each in layers]
        export = Export(analysis, document.image, list(map(document.named, keys)), figure_options)

        def done(methods: str | None) -> None:
            if kind == "analysis":
                document.note_saved(analysis.records)
            self.methods_text = methods or self.methods_text
            self.controller.say(f"Saved {path}")

        write = partial(OUTPUTS[kind].write, export, path, overwrite)
        self.controller.jobs.add(Job(f"Writing {path.name}", lambda _: write(), done))

    def _in_view(self) -> tuple[slice, slice]:
        """Return the square of the image's pixels in the middle of the view."""
        camera = self.viewer.scene.camera
        reach = min(self.viewer.canvas.size) / camera.zoom / 2 * np.array([[-1], [1]])
        to_pixels = np.linalg.inv(placement.to_world(self.viewer, self.layers.part.layer)[-3:, -3:])
        ends = np.sort(placement.mapped(to_pixels, np.array(camera.center[-2:]) + reach), axis=0)
        rows, columns = (slice(*along) for along in ends.round().clip(0).astype(int).T.tolist())
        return rows, columns

    def resume(self, image: OpenImage, saved: Reopened) -> None:
        """Show a reopened analysis as it was left."""
        session, document, state = self.session, image.document, saved.state
        session.settings = replace(saved.analysis.settings, n_sources=None)
        session.object_filter = saved.analysis.object_filter
        self.controller.choose(image)
        if state is not None:
            state.restore(self.viewer, image, session.settings.method)
            image.opened_by = state.reader, state.sample
            image.read()
        document.trust_saved_psfs()
        image.regions.write(image.results[0].part)
        if (labels := label_image(document)) is not None:
            self.controller.regions.adopt(self.controller.regions.add_labels(labels, "Cells"))
        image.wants_layers = True
        if state is not None and state.current < len(image.results):
            part = image.results[state.current].part
            self.controller.choose(image, part.channel)
            if len(state.plane) == part.layer.ndim - 2:
                placement.show_plane(self.viewer, part.layer, state.plane)
        elif results := document.shown(session.settings.method):
            # The first frame may be empty.
            key = max(results, key=lambda key: results[key].n_sources * results[key].intensity)
            self.controller.regions.go_to(key)
            placement.look_at(self.viewer, image.layer)
        self.controller.experiment.on_reopened(image)

    def may_quit(self, window: QWidget) -> bool:
        """Ask whether results that are in no saved analysis may be lost."""
        if not (count := sum(image.document.n_unsaved for image in self.controller.images)):
            return True
        buttons = QMessageBox.StandardButton
        question = (
            f"SUPPOSe has {count} unsaved result{'s' * (count > 1)}. To keep your work, press "
            "Cancel, and then Save analysis in the Deconvolve dock's Save tab."
        )
        choices = buttons.Discard | buttons.Cancel
        answer = QMessageBox.warning(window, "Unsaved results", question, choices, buttons.Cancel)
        return answer == buttons.Discard
