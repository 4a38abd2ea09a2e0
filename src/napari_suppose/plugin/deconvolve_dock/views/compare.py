"""Before and after: a flip, a divider, and a stack seen from the side."""

from __future__ import annotations

import contextlib
import itertools
import weakref
from typing import Any

import numpy as np
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel
from napari_suppose.plugin.deconvolve_dock.over_image import layer_of
from napari_suppose.plugin.deconvolve_dock.stand_in import show
from napari_suppose.plugin.deconvolve_dock.views.divider import Divider
from napari_suppose.plugin.deconvolve_dock.views.image_step import alone_toggle, can_be_alone
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.qt.widgets import toggle

FLIP_KEY = "W"
_MOST_SOURCES = 100_000


class Compare(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._viewer = workspace, workspace.viewer
        self.divider: Divider | None = None
        self._divided: list[ImageChannel] = []
        self._flat_layers: weakref.WeakSet[Any] = weakref.WeakSet()
        """Those that are hidden while the stack is seen from the side."""
        self.original_button = toggle(
            f"Original ({FLIP_KEY})",
            f"Flip between the image as it was and the result, at one contrast. Key: {FLIP_KEY}.",
            self.flip,
        )
        self.divider_button = toggle(
            "Divider", "A line to drag, with the original on its left.", self._on_divider
        )
        self.side_button = toggle(
            "Side view",
            "Look at the stack in x and z. The slider under the image then moves along y.",
            self._on_side,
        )
        self.alone_button = alone_toggle(workspace)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for each in (
            self.original_button,
            self.divider_button,
            self.side_button,
            self.alone_button,
        ):
            layout.addWidget(each)
        # A key that the user has bound is theirs.
        flip = weakref.WeakMethod(self.flip)
        self._has_key = False
        with contextlib.suppress(ValueError):
            self._viewer.bind_key(FLIP_KEY, lambda _: (flip() or int)())
            self._has_key = True

    @property
    def _shows_original(self) -> bool:
        return any(result_layers.shows_original(self._viewer, c) for c in self._workspace.family)

    def flip(self) -> None:
        original = not self._shows_original
        lit = [c for c in self._workspace.family if result_layers.is_lit(self._viewer, c)]
        self._uncover("check")
        for channel in lit:
            result_layers.light(self._viewer, channel, True, original=original)
        self._workspace.touch()

    def refresh(self) -> None:
        channel, dims = self._workspace.channel, self._viewer.dims
        self.original_button.setChecked(self._shows_original)
        self.alone_button.setVisible(can_be_alone(self._workspace.family))
        self.side_button.setVisible(channel is not None and "Z" in channel.axes)
        from_side = channel is not None and dims.displayed == self._side_axes(channel)
        self.side_button.setChecked(from_side)
        if not from_side:
            self._bring_back_flat_layers()
        upright = dims.ndisplay == 2 and dims.displayed[-1] == dims.ndim - 1
        self.divider_button.setEnabled(upright)
        family = self._workspace.family
        any_result = any(each.records for each in family)
        if self._divided and not (upright and any_result and self._divided == family):
            self._divide(None)
        elif self.divider is not None and channel is not None and channel.divider is not None:
            self.divider.put_at(self._world_of(channel, channel.divider)[1])
            # With no result on show, "after" would stand over the original.
            sharp = (layer_of(self._viewer, each, "picture") for each in family)
            self.divider.setVisible(any(layer is not None and layer.visible for layer in sharp))

    def shut_down(self) -> None:
        self._divide(None)
        self._bring_back_flat_layers()
        if self._has_key:
            self._has_key = False
            self._viewer.bind_key(FLIP_KEY, None, overwrite=True)

    def _on_divider(self) -> None:
        channel = self._workspace.channel
        if channel is None or not self.divider_button.isChecked():
            self._divide(None)
            return
        if self._shows_original:
            self.flip()
        self._uncover("check", "objects")
        middle = self._world_of(channel, self._workspace.region_corners.mean(axis=0))[1]
        camera = self._viewer.scene.camera
        in_sight = abs(middle - camera.center[-1]) * camera.zoom < self._viewer.canvas.size[1] / 2
        self._divide(middle if in_sight else camera.center[-1])

    def _uncover(self, *kinds: str) -> None:
        """Evidence that lies over the region would be the same before and after."""
        for channel, kind in itertools.product(self._workspace.family, kinds):
            if (layer := layer_of(self._viewer, channel, kind)) is not None:
                show(layer, False)

    def _divide(self, x: float | None) -> None:
        """At this x of the world, or nowhere."""
        before, self._divided = self._divided, [] if x is None else self._workspace.family
        for channel in before:
            channel.divider = None
        for channel in self._divided:
            to_pixels = np.linalg.inv(placement.to_world(self._viewer, channel.image)[-3:, -3:])
            row, column = placement.mapped(to_pixels, np.array([0, x]))
            channel.divider = (row, column)
        self._workspace.redraw_soon([*before, *self._divided], remake=False)
        self.divider_button.setChecked(x is not None)
        if x is None and self.divider is not None:
            self.divider.take_away()
            self.divider = None
        elif x is not None:
            if self.divider is None:
                self.divider = Divider(self._viewer)
                self.divider.dragged.connect(self._divide)
                self.divider.show()
            self.divider.put_at(x)

    def _world_of(self, channel: ImageChannel, pixel: Any) -> Any:
        return placement.mapped(placement.to_world(self._viewer, channel.image)[-3:, -3:], pixel)

    def _side_axes(self, channel: ImageChannel) -> tuple[int, ...]:
        """The viewer's z and x."""
        ndim, z = self._viewer.dims.ndim, channel.z_axis
        return () if z is None else (z - channel.image.ndim + ndim, ndim - 1)

    def _on_side(self) -> None:
        workspace, dims = self._workspace, self._viewer.dims
        if (channel := workspace.channel) is None or (z := channel.z_axis) is None:
            return
        corners = workspace.region_corners
        dims.ndisplay = 2
        if not self.side_button.isChecked():
            dims.order = tuple(range(dims.ndim))
            placement.look_at(self._viewer, channel.image, corners)
            return
        # Outlines and PSFs have no z, and would be drawn as if from above.
        self._flat_layers |= {
            each for each in self._viewer.layers if each.ndim == 2 and each.visible
        }
        for layer in self._flat_layers:
            layer.visible = False
        shown = self._side_axes(channel)
        dims.order = (*(axis for axis in range(dims.ndim) if axis not in shown), *shown)
        voxels = np.tile(np.array([*workspace.plane, self._brightest_row(), 0, 1.0]), (2, 1))
        voxels[:, z] = channel.z_ranges.get(workspace.region.name, (0, channel.stack_shape[z]))
        voxels[:, -2] = corners[:, 1].min(), corners[:, 1].max()
        world = (voxels @ placement.to_world(self._viewer, channel.image).T)[:, :-1]
        dims.set_point(dims.ndim - 2, float(world[0, -2]))
        placement.frame(self._viewer, world[:, [z, -1]])
        if not self._divided:
            self.divider_button.setChecked(True)
            self._on_divider()

    def _brightest_row(self) -> float:
        record = self._workspace.record
        if record is None or record.result is None or not record.result.n_sources:
            return float(np.round(self._workspace.region_corners[:, 0].mean()))
        rows = record.result.positions[:: record.result.n_sources // _MOST_SOURCES + 1, -2]
        return float(np.bincount(np.round(rows).astype(int).clip(0)).argmax())

    def _bring_back_flat_layers(self) -> None:
        for layer in list(self._flat_layers):
            layer.visible = True
        self._flat_layers.clear()
