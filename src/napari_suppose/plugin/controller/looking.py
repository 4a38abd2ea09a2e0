"""Requests about what is in sight: the view, the Detail, before and after, and other images."""

from __future__ import annotations

import contextlib
import weakref
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_suppose.analysis.document import View
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.plugin.layers.open_image import CHECK, OBJECTS, OpenImage

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller

FLIP_KEY = "W"
_MOST_SOURCES = 20_000


class Looking(Service):
    """How the chosen image and its results are shown."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.alone = False
        self._arranged: tuple[OpenImage | None, int | None] = (None, None)
        """The image, and the channel if it is alone, that the others were last hidden for."""
        self._flat_layers: list[Any] = []
        """The layers with no z, which are hidden while a stack is seen from the side."""
        self._has_key = self._has_shown_scale = False

    @property
    def is_upright(self) -> bool:
        """Whether the view is flat with x to the right, as the divider needs it."""
        dims = self.viewer.dims
        return bool(dims.ndisplay == 2 and dims.displayed[-1] == dims.ndim - 1)

    @property
    def is_from_side(self) -> bool:
        return self.controller.image is not None and self.viewer.dims.displayed == self._side_axes

    @request
    def set_view(self, view: View) -> None:
        self.document.view = view
        self.image.show_results()

    @request
    def change_display(self, /, **changes: Any) -> None:
        """Change fields of the `Display`."""
        self.document.display = replace(self.document.display, **changes)

    @request
    def set_detail(self, detail: int) -> None:
        if (key := self.session.shown_key) is not None:
            self.document.set_detail(key, detail)

    @request
    def show_peaks(self) -> None:
        for each in self.image.results:
            each.show_peaks()

    @request
    def flip(self) -> None:
        """Go from the result to the image as it was taken, or back."""
        image = self.image
        image.hide_overlays(CHECK)
        image.show(image.visible, image.document.view if image.shows_original else None)

    @request
    def set_alone(self, alone: bool) -> None:
        self.alone = alone

    @request
    def set_divider(self, on: bool) -> None:
        """Show the original left of a line through the selected region, or take the line away."""
        self.controller.painter.divider_x = None
        if on:
            self.image.hide_overlays(CHECK, OBJECTS)
            self.image.show_results()
            to_world = placement.to_world(self.viewer, self.layers.part.layer)[-3:, -3:]
            middle = placement.mapped(to_world, self.controller.regions.corners.mean(axis=0))[1]
            camera = self.viewer.scene.camera
            seen = abs(middle - camera.center[-1]) * camera.zoom < self.viewer.canvas.size[1] / 2
            self.move_divider(middle if seen else camera.center[-1])

    @request
    def move_divider(self, x: float) -> None:
        self.controller.painter.divider_x = float(x)

    @request
    def set_side_view(self, from_side: bool) -> None:
        """Look at a stack in x and z, through the row with the most light, or from above again."""
        dims, part, corners = self.viewer.dims, self.layers.part, self.controller.regions.corners
        dims.ndisplay = 2
        if (
            not from_side
            or (axis := self.document.z_axis) is None
            or (key := self.session.key) is None
        ):
            dims.order = tuple(range(dims.ndim))
            placement.look_at(self.viewer, part.layer, corners)
            return
        # Outlines and PSFs have no z, and would be drawn as if from above.
        own = [*self.image.regions.layers, *filter(psf_of, self.viewer.layers)]
        self._flat_layers += [layer for layer in own if layer.ndim == 2 and layer.visible]
        for layer in self._flat_layers:
            layer.visible = False
        shown, z = self._side_axes, part.axis(axis)
        dims.order = (*(at for at in range(dims.ndim) if at not in shown), *shown)
        row = round(corners[:, 0].mean())
        if (result := self.session.result) is not None and result.n_sources:
            rows = result.sample_positions(_MOST_SOURCES)[:, -2]
            row = int(np.bincount(np.round(rows).astype(int).clip(0)).argmax())
        voxels = np.tile([*part.index(key.channel, self.session.plane), row, 0, 1.0], (2, 1))
        voxels[:, z] = self.document.z_range(key) or (0, part.shape[z])
        voxels[:, -2] = corners[:, 1].min(), corners[:, 1].max()
        world = (voxels @ placement.to_world(self.viewer, part.layer).T)[:, :-1]
        dims.set_point(dims.ndim - 2, float(world[0, -2]))
        placement.frame(self.viewer, world[:, [z, -1]])
        self.set_divider(True)

    def update(self) -> None:
        image, painter = self.controller.image, self.controller.painter
        if not self._has_key:
            with contextlib.suppress(ValueError):  # a key that the user has bound is theirs
                flip = weakref.WeakMethod(self.flip)
                self.viewer.bind_key(FLIP_KEY, lambda _: (flip() or int)())
                self._has_key = True
        if image is not None and image.document.image.pixel_size_nm and not self._has_shown_scale:
            # Once only: after that, the scale bar is the user's to turn off.
            self._has_shown_scale = self.viewer.canvas.overlays.scale_bar.visible = True
        if not self.is_from_side:
            self._show_flat_layers()
        fitted = image is not None and image.document.records and image is self._arranged[0]
        if painter.divider_x is not None and not (fitted and self.is_upright):
            painter.divider_x = None
            painter.paint(self.controller.images, self.session, draw_more=False)
        self._arrange(image)

    def release(self) -> None:
        """Give back what the dock had taken: the key, the divider and the hidden outlines."""
        self.controller.painter.divider_x = None
        self._show_flat_layers()
        if self._has_key:
            self._has_key = False
            self.viewer.bind_key(FLIP_KEY, None, overwrite=True)

    def _arrange(self, chosen: OpenImage | None) -> None:
        """Hide the other files that the plugin has opened, which would add to the chosen one.

        Images from elsewhere are hidden only by Alone.
        """
        before, self._arranged = (
            self._arranged,
            (chosen, self.session.channel if self.alone else None),
        )
        if before == self._arranged:
            return
        for image in self.controller.images:
            merged = len(image.results) == 1 and image.layer.blending == "additive"  # on purpose
            if chosen is not None and image.document is chosen.document:
                image.restrict([self.layers] if self.alone else None)
                if not image.visible:  # or hiding the others would leave nothing
                    image.show([self.layers], image.document.view)
            elif chosen and (self.alone or (calibration.is_ours(image.layer) and not merged)):
                image.restrict(())
            elif before[1] is not None:
                image.restrict(None)
        if (
            chosen
            and before[0]
            and not placement.same_field(self.viewer, chosen.layer, before[0].layer)
        ):
            placement.look_at(self.viewer, chosen.layer)

    @property
    def _side_axes(self) -> tuple[int, ...]:
        """The viewer's z and x."""
        ndim, part, axis = self.viewer.dims.ndim, self.layers.part, self.document.z_axis
        return () if axis is None else (part.axis(axis) - part.layer.ndim + ndim, ndim - 1)

    def _show_flat_layers(self) -> None:
        layers, self._flat_layers = self._flat_layers, []
        for layer in layers:
            layer.visible = True
