"""An open image: its `Document`, with all the layers that belong to it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from napari_suppose.analysis.document import Document, View
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.channels import channel_layers_of, image_of
from napari_suppose.plugin.layers.drawing import Style
from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.plugin.layers.overlay import insert_on_top
from napari_suppose.plugin.layers.regions import RegionLayers
from napari_suppose.plugin.layers.results import ResultLayers
from napari_suppose.render import BIN_PX
from napari_suppose.render.cloud import SPHERE_NM, default_diameter_px

OBJECTS, CHECK = "objects", "check"
"""The kinds of overlay. Each channel has at most one layer of each."""


class OpenImage:
    """Ties a document to the layers of its channels, regions, PSFs and results.

    It lasts while any of its channels or results is in the viewer, so deleting the original
    loses no result.
    """

    def __init__(
        self,
        viewer: Any,
        layers: Sequence[Any],
        slider: int | None = None,
        document: Document | None = None,
    ) -> None:
        self._viewer, parts = viewer, channel_layers_of(layers, slider)
        self.document = document or Document(image_of(parts), layers[0].metadata.get("sample_psf"))
        self.results = [ResultLayers(viewer, self.document, part) for part in parts]
        self.regions = RegionLayers(viewer, self.document)
        self.psf_layers: dict[int, Any] = {}
        """By channel."""
        self.overlays: dict[tuple[ResultLayers, str], Any] = {}
        self.opened_by = layers[0].source.reader_plugin, layers[0].source.sample
        self.wants_layers = False
        """Whether a new result waits for layers that are missing."""
        self._shape = parts[0].shape
        self._visible_before: list[ResultLayers] | None = None
        self._hidden_overlays: list[Any] = []
        self._showing = False
        self.read()

    @property
    def layer(self) -> Any:
        """The first channel's layer."""
        return self.results[0].part.layer

    def of_channel(self, channel: int) -> ResultLayers:
        return next((each for each in self.results if each.part.holds(channel)), self.results[0])

    def owner_of(self, layer: Any) -> ResultLayers | None:
        """Return the channel that a layer is the image or a result of."""
        mine = (e for e in self.results if layer is e.part.layer or layer in e.layers.values())
        return next(mine, None)

    def read(self) -> bool:
        """Bring the document up to date with the layers. Say whether the image is still open."""
        layers, document = self._viewer.layers, self.document
        for each in self.results:
            each.prune()
        self.overlays = {at: layer for at, layer in self.overlays.items() if layer in layers}
        left = [
            each
            for each in self.results
            if each.part.layer in layers or (each.layers and document.records)
        ]
        if not left or any(each.part.shape != self._shape for each in left):
            return False
        parts = [each.part for each in self.results]
        document.set_image(image_of(parts))
        channels = range(document.image.n_channels)
        document.channels = [at for at in channels if any(each.part.holds(at) for each in left)]
        for channel, layer in list(self.psf_layers.items()):
            if layer in layers and (psf := psf_of(layer)) is not None:
                document.given_psfs[channel] = psf
            else:
                del self.psf_layers[channel]
                document.given_psfs.pop(channel, None)
        return True

    def use_slider(self, axis: int | None) -> None:
        """Take an axis of the layer to run through the channels."""
        (only,) = self.results
        only.part = replace(only.part, slider=axis)
        self.psf_layers, self.document.given_psfs = {}, {}

    def style(self, view: View) -> Style:
        display = self.document.display
        if view is View.PICTURE:
            return Style(view, haze=display.haze)
        if view is View.HISTOGRAM:
            return Style(view, display.bin_px)
        # A coarse bin is for counting; spheres drawn on it would be squares.
        return Style(view, min(display.bin_px, BIN_PX), self.sphere_px)

    @property
    def sphere_px(self) -> float:
        """The diameter of the spheres."""
        document = self.document
        size, first = (
            document.image.pixel_size_nm,
            document.result(next(iter(document.records), None)),
        )
        usual = (
            SPHERE_NM / (size or SPHERE_NM) if first is None else default_diameter_px(first, size)
        )
        return document.display.sphere_diameter_px or usual

    # What is in sight

    @property
    def visible(self) -> list[ResultLayers]:
        """The channels that are in sight, as results or as they were taken."""
        return [each for each in self.results if each.is_visible]

    @property
    def shows_original(self) -> bool:
        """Whether a channel that has result layers is in sight without them."""
        return any(each.layers and not each.shows_result for each in self.visible)

    def show(self, channels: Collection[ResultLayers], view: View | None) -> None:
        """Show these channels alone, in a view or, for None, as they were taken."""
        # A rendering would cover the channels beneath it, so several channels show no original.
        covers = view is View.PICTURE or (view is not View.SOURCES and len(self.results) > 1)
        needs_image: dict[Any, bool] = defaultdict(bool)
        self._showing = True
        try:
            for each in self.results:
                own = view if view in each.layers else View.PICTURE if covers and view else None
                for kind, layer in each.layers.items():
                    placement.set_visible(layer, each in channels and kind is own)
                needs_image[each.part.layer] |= each in channels and not (
                    covers and own in each.layers
                )
            for layer, needed in needs_image.items():
                placement.set_visible(layer, needed)
        finally:
            self._showing = False

    def show_results(self) -> None:
        """Show the channels that are in sight in the chosen view. Missing layers are made."""
        self.wants_layers = True
        self.show(self.visible, self.document.view)

    def add_overlay(self, channel: ResultLayers, kind: str, layer: Any) -> None:
        layer.visible = channel.is_visible
        if not layer.visible:
            self._hidden_overlays.append(layer)
        self.overlays[channel, kind] = insert_on_top(self._viewer, layer)

    def restrict(self, channels: Collection[ResultLayers] | None) -> None:
        """Show only these channels, or with None those that were in sight before."""
        view = None if self.shows_original else self.document.view
        for layer in self._hidden_overlays:
            placement.set_visible(layer, True)
        self._hidden_overlays = []
        if channels is None:
            channels, self._visible_before = self._visible_before, None
        elif self._visible_before is None:
            self._visible_before = self.visible or None  # whoever hid it brings it back
        if channels is not None:
            self.show(channels, view)
            over = [layer for (each, _), layer in self.overlays.items() if each not in channels]
            over += [] if channels else self.regions.layers
            self._hidden_overlays = [layer for layer in over if layer.visible]
            for layer in self._hidden_overlays:
                layer.visible = False

    def follow_eye(self, layer: Any) -> None:
        """Keep to one view after the user has shown or hidden a layer in napari's list."""
        if self._showing or (each := self.owner_of(layer)) is None:
            return
        image, views = each.part.layer, {other: view for view, other in each.layers.items()}
        if layer in views and layer.visible:
            self.document.view = views[layer]
            self.show(self.visible, views[layer])
        elif layer in views and not (image.rgb and self.visible):
            placement.set_visible(image, True)
        elif layer is image and image.visible:
            self._showing = True
            for other in (other for other in self.results if other.part.layer is image):
                for result in other.layers.values():
                    placement.set_visible(result, False)
            self._showing = False

    def hide_overlays(self, *kinds: str) -> None:
        """Hide evidence, which would look the same before and after."""
        for (_, kind), layer in self.overlays.items():
            if kind in kinds:
                placement.set_visible(layer, False)
