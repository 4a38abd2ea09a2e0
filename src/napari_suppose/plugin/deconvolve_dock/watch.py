"""The events of the viewer and its layers that the dock listens to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from napari_suppose.plugin.deconvolve_dock.channel import all_channels
from napari_suppose.plugin.layers.placement import TRANSFORM_EVENTS

Listener: TypeAlias = Callable[[Any], None]
# A drag reports `data` only as it starts and ends.
_OF_SHAPES = ("data", "set_data", "highlight", "mode", *TRANSFORM_EVENTS)


class Watch:
    """Tells of a choice that is `changed`, a layer that is `shown` and an image that is `moved`."""

    def __init__(self, viewer: Any, changed: Listener, shown: Listener, moved: Listener) -> None:
        self._viewer, self._changed, self._shown, self._moved = viewer, changed, shown, moved
        self._links: set[tuple[Any, Listener]] = set()

    def follow(self, shapes: Any) -> None:
        """Listen to the layers that there are now, and to this one of regions."""
        layers, dims = self._viewer.layers, self._viewer.dims.events
        changes = [getattr(layers.events, e) for e in ("inserted", "removed", "renamed", "moved")]
        changes += [layers.selection.events.active, dims.point, dims.order, dims.ndisplay]
        if shapes is not None:
            changes += [getattr(shapes.events, name) for name in _OF_SHAPES]
        links = set()
        for channel in all_channels(layers):
            image = channel.image
            changes += [layer.events.metadata for layer in channel.psf_layers.values()]
            changes.append(image.events.contrast_limits)
            looks = [layer.events.visible for layer in (image, *channel.layers.values())]
            links |= {(event, self._shown) for event in (image.events.data, *looks)}
            links |= {(getattr(image.events, name), self._moved) for name in TRANSFORM_EVENTS}
        self._keep(links | {(event, self._changed) for event in changes})

    def end(self) -> None:
        self._keep(set())

    def _keep(self, links: set[tuple[Any, Listener]]) -> None:
        for event, listener in self._links - links:
            event.disconnect(listener)
        for event, listener in links - self._links:
            event.connect(listener)
        self._links = links
