"""The step that lays the residual, the background, the model or the agreement over the image."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import Signal

from napari_suppose.plugin.deconvolve_dock.evidence import overlays
from napari_suppose.plugin.deconvolve_dock.evidence.subject import Overlay, Subject
from napari_suppose.plugin.qt.widgets import Message, Step, button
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
    """A button for each layer, pressed in while that layer is on show."""

    agreement_asked = Signal()
    """The agreement takes long, so the panel works it out and hands it to `lay`."""

    def __init__(self, viewer: Any, current: Callable[[], Subject | None]) -> None:
        super().__init__(4, "Check the fit")
        self._viewer, self._current = viewer, current
        self._layers: dict[str, Any] = {}
        self.runner = JobRunner(self)
        self.buttons = {
            name: button(name, f"{meaning} Press again to hide it.", partial(self._toggle, name))
            for name, meaning in _MEANINGS.items()
        }
        for toggle in self.buttons.values():
            toggle.setCheckable(True)
        self.meaning = Message()
        self.add(*self.buttons.values())
        self.add(self.meaning)
        viewer.layers.events.removed.connect(self._mark)
        self._mark()

    def lay(self, name: str, overlay: Overlay) -> None:
        """Show a picture, and hide the others, which would cover it."""
        if (subject := self._current()) is not None:
            self.hide_layers()
            self._layers[name] = subject.show(overlay)
            self._layers[name].events.visible.connect(self._mark)
            self._mark()

    def hide_layers(self) -> None:
        for layer in self._present().values():
            layer.visible = False

    def follow(self, same_fit: bool) -> None:
        """Another state is on show: redraw the layers for its Detail, or else remove them."""
        self.runner.abandon()
        for name, layer in self._present().items():
            if not same_fit or name not in _MAKERS:
                self._viewer.layers.remove(layer)
        self._layers = self._present()
        if self._layers:
            self._draw(None)

    def _draw(self, new: str | None) -> None:
        """Bring the layers that follow the Detail up to date, and add one to them."""
        if (subject := self._current()) is None:
            return
        names = [name for name in _MAKERS if name == new or name in self._present()]

        def done(made: dict[str, Overlay]) -> None:
            for name, layer in self._present().items():
                if name in made:
                    layer.data = made[name].picture.data.reshape(layer.data.shape)
            if new is not None:
                self.lay(new, made[new])

        self.runner.abandon()
        self.runner.start(lambda _: {name: _MAKERS[name](subject.result) for name in names}, done)

    def _toggle(self, name: str) -> None:
        if (layer := self._present().get(name)) is not None:
            wanted = not layer.visible
            self.hide_layers()
            layer.visible = wanted
        elif name == AGREEMENT:
            self.agreement_asked.emit()
        else:
            self._draw(name)
        self._mark()

    def _present(self) -> dict[str, Any]:
        return {name: layer for name, layer in self._layers.items() if layer in self._viewer.layers}

    def _mark(self, _event: object = None) -> None:
        shown = [name for name, layer in self._present().items() if layer.visible]
        for name, toggle in self.buttons.items():
            toggle.setChecked(name in shown)
        self.meaning.say(_MEANINGS[shown[-1]] if shown else "")
        self.show_row(self.meaning, bool(shown))
