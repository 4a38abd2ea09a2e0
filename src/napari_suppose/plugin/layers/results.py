"""The layers that show an image's results, and which of them are in sight.

Each channel has one for each `View`. The picture stands in for the image: one of the two is in
sight, and they look alike. A result that lay over the image would hide the other channels too.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Points
from napari.utils.colormaps import AVAILABLE_COLORMAPS, Colormap

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import Document, Index, Key, View
from napari_suppose.arrays import Floats
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.io.saved.records import Colour, Look
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.canvas import Canvas, Composite, Original, Placed
from napari_suppose.plugin.layers.channels import ChannelLayer
from napari_suppose.plugin.layers.drawing import Style
from napari_suppose.plugin.layers.overlay import insert_on_top, options_over

MAX_POINTS = 20_000
"""A Points layer redraws every point at every move, so a larger cloud is thinned."""
RASTERS = (View.PICTURE, View.SPHERES, View.HISTOGRAM)
_POINT_OPACITY = (0.15, 0.8)
"""For a full layer and a nearly empty one. Stray sources must not look as solid as a filament."""
_STEADY_CONTRAST = 0.15
_MOST_DIMMING = 3.0
"""Of the original, by a result's contrast. That of a widefield stack would turn it black."""
_LOOKS = ("colormap", "gamma", "opacity", "blending")


class ResultLayers:
    """The picture, spheres, histogram and sources of one `ChannelLayer`."""

    def __init__(self, viewer: Any, document: Document, part: ChannelLayer) -> None:
        self._viewer, self.document, self.part = viewer, document, part
        self.layers: dict[View, Any] = {}
        self.canvases: dict[View, Canvas] = {}
        self._original = Original(part.levels, part.channel if part.is_colour else None)
        self._automatic_limits: dict[View, tuple[float, float]] = {}
        self._points_of: object = None
        self._copying = False

    def prune(self) -> None:
        """Let go of the layers that the user has deleted. The next run makes them again."""
        self.layers = {v: layer for v, layer in self.layers.items() if layer in self._viewer.layers}
        self.canvases = {v: each for v, each in self.canvases.items() if v in self.layers}

    def note_new_pixels(self) -> None:
        self._original = replace(self._original, levels=self.part.levels)

    @property
    def shows_result(self) -> bool:
        return any(layer.visible for layer in self.layers.values())

    @property
    def is_visible(self) -> bool:
        """Whether the channel is in sight, as a result or as it was taken."""
        return self.shows_result or bool(self.part.layer.visible)

    @property
    def colour(self) -> Colour:
        """The bright end of the channel's colormap."""
        own = self.part.is_colour
        bright = np.eye(3)[self.part.channel] if own else self.part.layer.colormap.colors[-1]
        red, green, blue = map(float, bright[:3])
        return red, green, blue

    def paint(
        self, style: Style, drawings: Sequence[Placed], divider_x: float | None, create: bool
    ) -> None:
        """Show these drawings in the layer of their view, which is made only if asked."""
        view, original, black, divider = style.view, None, 0.0, None
        if view is View.PICTURE:
            original = self._original
            black = statistics.median([each.haze_removed for _, each in drawings] or [0.0])
        if divider_x is not None:
            a, b, c = placement.to_world(self._viewer, self.part.layer)[-2, -3:]
            divider = (a, b, c - divider_x)
        composite, old = (
            Composite(tuple(drawings), original, black, divider),
            self.canvases.get(view),
        )
        if old is not None and old.bin_px == style.bin_px:
            was_black = old.composite.black
            if old.show(composite):
                self.layers[view].refresh(extent=False, thumbnail=False)
            if was_black and not black:
                self.copy_look("contrast_limits", self.part.layer)
        elif old is not None or create:
            self.canvases[view] = Canvas(self.part.shape, style.bin_px, composite)
            self._put_layer(view)
        if view in self.layers and (view is not View.PICTURE or black):
            self._fit_contrast(view)

    def show_sources(
        self, results: Mapping[Key, Result], moving: tuple[Key, Floats] | None, create: bool
    ) -> None:
        """Show an even share of the sources, with the `moving` cloud of a running search."""
        if View.SOURCES not in self.layers and create:
            self._add_points()
        content = ({key: result.state for key, result in results.items()}, moving and id(moving[1]))
        if (layer := self.layers.get(View.SOURCES)) is None or content == self._points_of:
            return
        self._points_of, stride = content, thinning(results.values())
        clouds, newer = [], defaultdict[tuple[int, Index], list[Region]](list)
        if moving is not None:
            clouds.append((moving[0], moving[1][:: math.ceil(len(moving[1]) / MAX_POINTS) or 1]))
        for key, result in reversed(list(results.items())):
            if moving is None or key[:3] != moving[0][:3]:
                positions = result.sample_positions(math.ceil(result.n_sources / stride) or 1)
                for region in newer[key.channel, key.plane]:  # the newer keeps what overlaps
                    positions = positions[~region.holds(positions)]
                newer[key.channel, key.plane].append(result.region)
                clouds.append((key, positions))
        points = [np.empty((0, layer.ndim)), *(self._placed(*cloud) for cloud in clouds)]
        layer.data, layer.editable = np.concatenate(points), False
        if not layer.visible:  # napari would keep the indices of the old points
            layer.set_view_slice()
        layer.opacity = float(np.clip(2000 / max(len(layer.data), 1), *_POINT_OPACITY))

    def copy_look(self, look: str, source: Any) -> None:
        """Give the picture the look that the user has given the image, or the other way round."""
        image, picture = self.part.layer, self.layers.get(View.PICTURE)
        if self._copying or picture is None or source not in (image, picture):
            return
        hazy = not self.canvases[View.PICTURE].composite.black  # or their values differ
        if (look in _LOOKS and not image.rgb) or (look == "contrast_limits" and hazy):
            self._copying = True
            try:
                setattr(picture if source is image else image, look, getattr(source, look))
                self._automatic_limits.pop(View.PICTURE, None)
            finally:
                self._copying = False

    def is_saturated(self) -> bool:
        """Whether the contrast cuts much off the peaks of the picture."""
        if View.PICTURE not in self.layers:
            return False
        low, high = self.layers[View.PICTURE].contrast_limits
        return bool(self._bright(View.PICTURE) - low > 2 * (high - low))

    def show_peaks(self) -> None:
        if self.is_saturated():
            layer = self.layers[View.PICTURE]
            layer.contrast_limits = (layer.contrast_limits[0], self._bright(View.PICTURE))

    def _bright(self, view: View) -> float:
        return max((each.bright for _, each in self.canvases[view].composite.drawings), default=0.0)

    def _put_layer(self, view: View) -> None:
        """Make the layer of a new canvas, or hand that to the layer which there is."""
        viewer, image, canvas = self._viewer, self.part.layer, self.canvases[view]
        options = options_over(image, canvas.bin_px, ((canvas.bin_px - 1) / 2,) * 2)
        old, pyramid = self.layers.get(view), isinstance(canvas.data, list)
        if old is not None and not (pyramid or old.multiscale):
            old.data = canvas.data
            for part in ("metadata", "scale", "translate"):
                setattr(old, part, options[part])
            return
        if old is not None:  # a layer cannot start or stop being a pyramid
            del self.layers[view]
            viewer.layers.remove(old)
        saved = self.document.display.look(self.part.channel, view.value)
        is_picture, name = view is View.PICTURE, self.part.name
        low, high = image.contrast_limits
        if is_picture and not (image.rgb or self.document.display.looks):
            # Gathered light is brighter, and would look as wide as before if it were saturated.
            high = min(max(self._bright(view), high), low + _MOST_DIMMING * (high - low))
            image.contrast_limits = low, high
        blending = "additive" if image.rgb else image.blending
        self.layers[view] = layer = ImageLayer(
            canvas.data,
            rgb=False,
            multiscale=pyramid,
            cache=False,
            visible=old is not None and old.visible,
            name=f"Sharp {name}" if is_picture else f"{view.value} of {name}",
            colormap=naming.COLOURS[self.part.channel] if image.rgb else image.colormap,
            contrast_limits=(low, high),
            blending=blending,
            gamma=image.gamma if is_picture else 1.0,
            opacity=image.opacity,
            rendering=image.rendering,
            interpolation2d="linear" if view is View.SPHERES else "nearest",
            **options,
        )
        if is_picture:
            least, most = image.contrast_limits_range
            layer.contrast_limits_range = (min(least, 0), max(most, 3 * high, self._bright(view)))
        else:
            self._fit_contrast(view)
            restore_look(layer, saved and replace(saved, visible=layer.visible))
        below = [each for each in (image, *self.layers.values()) if each in viewer.layers]
        above = [viewer.layers.index(each) + 1 for each in below if isinstance(each, ImageLayer)]
        placement.add_layer(viewer, layer, max(above, default=None))

    def _fit_contrast(self, view: View) -> None:
        """Let the contrast follow the results, until the user has set it."""
        layer, bright = self.layers[view], self._bright(view) or 1.0
        old = self._automatic_limits.get(view)
        # A contrast that followed every small change would flicker.
        if old is None or (
            tuple(layer.contrast_limits) == old
            and not math.isclose(bright, old[1], rel_tol=_STEADY_CONTRAST)
        ):
            layer.contrast_limits = (0.0, bright)
            if view is not View.PICTURE:
                layer.contrast_limits_range = (0.0, 3 * bright)
            self._automatic_limits[view] = (layer.contrast_limits[0], layer.contrast_limits[1])

    def _add_points(self) -> None:
        # A paler shade of the channel's colour, or orange over grey.
        colour = [*(np.add(self.colour, 0.6) / 1.6), 1.0] if np.ptp(self.colour) > 0.2 else "orange"
        self._points_of = None
        self.layers[View.SOURCES] = layer = Points(
            ndim=self.part.layer.ndim,
            name=f"sources of {self.part.name}",
            size=0.25,
            face_color=colour,
            border_color=colour,
            border_width=0,
            canvas_size_limits=(2, 8),
            blending="translucent_no_depth",
            visible=False,
            **options_over(self.part.layer),
        )
        insert_on_top(self._viewer, layer)

    def _placed(self, key: Key, positions: Floats) -> Floats:
        own, axes = iter(positions.T), (*self.part.index(key.channel, key.plane), None, None)
        return np.column_stack(
            [next(own) if at is None else np.full(len(positions), at) for at in axes]
        )


def thinning(results: Iterable[Result]) -> int:
    """Return k, where a Points layer holds one in k of these results' sources."""
    return max(1, math.ceil(sum(result.n_sources for result in results) / MAX_POINTS))


def look_of(layer: Any, channel: int | None, kind: str, visible: bool) -> Look:
    """Return a layer's contrast and colours, as a saved analysis holds them."""
    low, high = map(float, layer.contrast_limits)
    red, green, blue = map(float, layer.colormap.colors[-1][:3])
    gamma, opacity = float(layer.gamma), float(layer.opacity)
    name = layer.colormap.name
    return Look(channel, kind, (low, high), name, (red, green, blue), gamma, opacity, visible)


def restore_look(layer: Any, look: Look | None) -> None:
    if look is None:
        return
    if look.contrast_limits is not None and look.contrast_limits[0] < look.contrast_limits[1]:
        layer.contrast_limits = look.contrast_limits
    if not layer.rgb and look.colormap in AVAILABLE_COLORMAPS:
        layer.colormap = look.colormap
    elif not layer.rgb and look.colour is not None:
        layer.colormap = Colormap([(0, 0, 0), look.colour], name=look.colormap or "saved")
    layer.gamma, layer.opacity, layer.visible = look.gamma, look.opacity, look.visible
