"""Step 2: the PSF of each channel."""

from __future__ import annotations

import statistics
from typing import Any

from qtpy.QtCore import Signal

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.deconvolve_dock.study import Index, Study, all_studies
from napari_suppose.plugin.deconvolve_dock.tasks import fitted_to
from napari_suppose.plugin.deconvolve_dock.views.lengths import length_text
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.psf_layer import add_psf_layer, psf_of
from napari_suppose.plugin.qt.widgets import LayerChoice, Message, Step, button
from napari_suppose.psf.model import PSF

NO_PSF = 'Press "From image" to estimate the PSF, or "Measure…" if you have beads or the optics.'


def _is_psf(layer: Any) -> bool:
    return (psf := psf_of(layer)) is not None and psf.ndim == 2


class PsfStep(Step):
    estimate_asked = Signal()
    measure_asked = Signal()

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(2, "PSF: how your microscope blurs")
        self._workspace = workspace
        self._offered: list[Any] = [layer for layer in workspace.viewer.layers if _is_psf(layer)]
        self._described: tuple[Any, ...] | None = None
        self.choice = LayerChoice(
            workspace.viewer,
            _is_psf,
            "The PSF layers that are open. Each channel keeps its own.",
            implied="PSF (of|from|for) ",
        )
        self.choice.setPlaceholderText("none yet")
        self.estimate_button = button(
            "From image",
            "Estimates the PSF from the thinnest spots and filaments on the plane on show.",
            self.estimate_asked.emit,
        )
        self.measure_button = button(
            "Measure…",
            "Opens Measure PSF: from beads, from the NA and wavelength, or from a typed width.",
            self.measure_asked.emit,
        )
        self.note = Message()
        self.add(self.choice, self.estimate_button, self.measure_button)
        self.add(self.note)
        self.choice.currentIndexChanged.connect(self._on_picked)
        workspace.changed.connect(self.refresh)

    def psf_for(self, study: Study, plane: Index) -> PSF:
        """A channel's PSF, in its pixels. One that has none takes, and keeps, the one on show."""
        layer = self._own(study, plane) or self.choice.layer
        if (psf := psf_of(layer)) is None:
            raise SupposeError(f"There is no PSF yet. {NO_PSF}")
        study.psf_layers[study.channel_at(plane)] = layer
        return fitted_to(psf, study.pixel_size_nm)

    def give(self, study: Study, plane: Index, psf: PSF) -> None:
        """Add a PSF layer, as that of a channel."""
        layer = add_psf_layer(self._workspace.viewer, psf, study.psf_name(plane))
        study.psf_layers[study.channel_at(plane)] = layer

    def refresh(self) -> None:
        workspace = self._workspace
        study, plane = workspace.study, workspace.plane
        self.estimate_button.setEnabled(study is not None)
        before, self._offered = self._offered, list(filter(_is_psf, workspace.viewer.layers))
        if study is not None:
            taken = [p for s in all_studies(workspace.viewer.layers) for p in s.psf_layers.values()]
            free = [layer for layer in self._offered if layer not in taken]
            new = [layer for layer in free if layer not in before]
            if self._own(study, plane) is None:
                # One that was made since the image was opened is likely to be meant for it.
                layers = workspace.viewer.layers
                new = new or [p for p in free if layers.index(p) > layers.index(study.image)]
            if new:
                study.psf_layers[study.channel_at(plane)] = new[-1]
            elif self._own(study, plane) is None and "sample_psf" in study.image.metadata:
                # Taken out, so that it does not come back once the user deletes its layer.
                self.give(study, plane, study.image.metadata.pop("sample_psf"))
            if (own := self._own(study, plane)) not in (None, self.choice.layer):
                self.choice.choose(own)
        self._describe(study, plane)

    def _own(self, study: Study, plane: Index) -> Any:
        layer = study.psf_layers.get(study.channel_at(plane))
        return layer if layer is not None and layer in self._workspace.viewer.layers else None

    def use(self, layer: Any) -> None:
        """Give a PSF layer to the channel on show."""
        workspace = self._workspace
        if workspace.study is not None and layer is not None:
            workspace.study.psf_layers[workspace.study.channel_at(workspace.plane)] = layer
        workspace.touch()

    def _on_picked(self) -> None:
        self.use(self.choice.layer)

    def _is_shared(self, study: Study, plane: Index) -> bool:
        return any(
            layer is self.choice.layer and (other, channel) != (study, study.channel_at(plane))
            for other in self._workspace.family
            for channel, layer in other.psf_layers.items()
        )

    def _describe(self, study: Study | None, plane: Index) -> None:
        psf = psf_of(self.choice.layer)
        self.show_row(self.note, psf is not None and study is not None)
        if psf is None or study is None:
            return
        size, shared = study.pixel_size_nm, self._is_shared(study, plane)
        if (psf, size, shared) == self._described:
            return
        self._described = (psf, size, shared)
        try:
            used = fitted_to(psf, size)
        except SupposeError as error:
            self.note.fail(f"In this image's pixels it cannot be used. {error}")
            return
        fwhm = statistics.fmean(used.fwhm)
        text = f"FWHM {length_text(fwhm, size)}" + (f" ({fwhm:.2f} px)." if size else ".")
        if used is not psf:
            text += f" Rescaled from {psf.pixel_size_nm:.4g} nm pixels to {size:.4g} nm."
        doubts = list(used.warnings)
        if psf.pixel_size_nm and not size:
            doubts.append(
                f"It is for {psf.pixel_size_nm:.4g} nm pixels: type in this image's pixel size."
            )
        if shared:
            doubts.append("Another channel uses it too: give each its own.")
        self.note.say(" ".join([text, *doubts]), "warning" if doubts else "info")
