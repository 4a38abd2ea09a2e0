"""The step that lays the residual, the background, the model or the agreement over the image."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import Signal

from napari_suppose.plugin.deconvolve_dock.evidence import overlays
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Overlay, Subject
from napari_suppose.plugin.qt.canvas import remove_later
from napari_suppose.plugin.qt.widgets import Note, Step, button
from napari_suppose.plugin.qt.worker import JobRunner

AGREEMENT = "Agreement"
_MAKERS = {
    "Residual": overlays.residual,
    "Background": overlays.background,
    "Model": overlays.model,
}
_MEANINGS = {
    "Residual": "The image less the model, in units of the noise: red where the model has too "
    "little light, blue where too much. A good fit leaves pale, even grain.",
    "Background": "The dark level and the smooth haze. Taking the haze away removes just this "
    "from the picture.",
    "Model": "The result blurred by the PSF again. It should look like the image.",
    AGREEMENT: "Where fits of copies of the image with independent noise agree. Yellow comes out "
    "the same every time; do not trust green or blue.",
}


class Checks(Step):
    """One layer shows any of the pictures. A button is pressed in while its own is on show."""

    agreement_asked = Signal()
    """The agreement takes long, so the panel works it out and hands it to `lay`."""

    def __init__(self, viewer: Any, current: Callable[[], Subject | None]) -> None:
        super().__init__(4, "Check the fit")
        self._viewer, self._current = viewer, current
        self.layer: Any = None
        self._held = ""
        """Which of the pictures the layer holds."""
        self.runner = JobRunner(self)
        self.buttons = {
            name: button(name, f"{meaning} Press again to hide it.", partial(self._toggle, name))
            for name, meaning in _MEANINGS.items()
        }
        for toggle in self.buttons.values():
            toggle.setCheckable(True)
        self.meaning = Note()
        self.add(*self.buttons.values())
        self.add(self.meaning)
        viewer.layers.events.removed.connect(self._on_removed)
        self._mark()

    def lay(self, name: str, overlay: Overlay) -> None:
        if (subject := self._current()) is not None:
            self.layer, self._held = subject.show(overlay), name
            self.layer.events.visible.connect(self._mark)
            self._mark()

    def hide_layer(self) -> None:
        if self.layer is not None:
            self.layer.visible = False

    def follow(self, same_fit: bool) -> None:
        """Another state is on show: redraw the layer for its Detail, or else remove it."""
        self.runner.abandon()
        if self.layer is None:
            return
        if same_fit and self._held in _MAKERS:
            self._draw(self._held, self._renew)
        else:
            remove_later(self._viewer, self.layer)
            self.layer = None

    def _draw(self, name: str, done: Callable[[Overlay], None]) -> None:
        if (subject := self._current()) is not None:
            self.runner.abandon()
            self.runner.start(lambda _: _MAKERS[name](subject.result), done)

    def _renew(self, overlay: Overlay) -> None:
        if self.layer is not None:
            self.layer.data = overlay.picture.data.reshape(self.layer.data.shape)

    def _toggle(self, name: str) -> None:
        if self.layer is not None and name == self._held:
            self.layer.visible = not self.layer.visible
        elif name == AGREEMENT:
            self.runner.abandon()
            self.agreement_asked.emit()
        else:
            self._draw(name, partial(self.lay, name))
        self._mark()

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self._mark()

    def _mark(self, _event: object = None) -> None:
        shown = self._held if self.layer is not None and self.layer.visible else ""
        for name, toggle in self.buttons.items():
            toggle.setChecked(name == shown)
        self.meaning.say(_MEANINGS.get(shown, ""))
