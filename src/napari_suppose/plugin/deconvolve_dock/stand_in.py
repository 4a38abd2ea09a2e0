"""The sharp layer stands in for its image: one of the two is on show, and they look alike.

A result that lay over the image would have to hide it, and with it every other channel.
"""

from __future__ import annotations

import weakref
from typing import Any

_LOOKS = ("colormap", "gamma", "opacity", "blending")


class StandIn:
    """Ties the two layers together for as long as it lives, with or without the dock."""

    def __init__(self, layers: Any, image: Any, sharp: Any) -> None:
        self._image, self._sharp = weakref.ref(image), weakref.ref(sharp)
        self._black = 0.0
        self._copying = False
        # The colours of an RGB image have a layer each, with a colormap of its own.
        for layer in (image, sharp):
            for look in ("contrast_limits", *(() if image.rgb else _LOOKS)):
                getattr(layer.events, look).connect(self._copy_look)
            layer.events.visible.connect(self._on_visible)
        layers.events.removed.connect(self._on_removed)

    @property
    def black(self) -> float:
        """How much lower the sharp layer's values, and so its contrast limits, are."""
        return self._black

    @black.setter
    def black(self, black: float) -> None:
        self._black = black
        self._copy("contrast_limits", self._image(), self._sharp())

    def _copy_look(self, event: Any) -> None:
        image, sharp = self._image(), self._sharp()
        self._copy(event.type, *((image, sharp) if event.source is image else (sharp, image)))

    def _copy(self, look: str, source: Any, target: Any) -> None:
        if self._copying or source is None or target is None:
            return
        value = getattr(source, look)
        if look == "contrast_limits":
            shift = self._black if target is self._image() else -self._black
            value = [limit + shift for limit in value]
        self._copying = True
        try:
            setattr(target, look, value)
        finally:
            self._copying = False

    def _on_visible(self, event: Any) -> None:
        image, sharp = self._image(), self._sharp()
        if image is None or sharp is None:
            return
        if event.source is sharp:
            # Hiding one colour of an RGB image leaves the other two on show.
            if sharp.visible or not image.rgb:
                show(image, not sharp.visible)
        elif image.visible:
            show(sharp, False)

    def _on_removed(self, event: Any) -> None:
        if (sharp := self._sharp()) is event.value and sharp is not None:
            image, self._sharp = self._image(), lambda: None  # type: ignore[assignment]
            if sharp.visible and image is not None:
                show(image, True)


def show(layer: Any, visible: bool) -> None:
    """napari slices a layer again whenever it is told, even if nothing changes."""
    if layer.visible != visible:
        layer.visible = visible
