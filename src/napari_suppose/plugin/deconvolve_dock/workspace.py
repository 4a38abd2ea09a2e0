"""What the user has chosen in the viewer: the image, the plane, the regions and the PSF."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_suppose.arrays import Floats
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock import regions, result_layers
from napari_suppose.plugin.deconvolve_dock.artist import Artist
from napari_suppose.plugin.deconvolve_dock.channel import (
    REGIONS,
    WHOLE_IMAGE,
    ImageChannel,
    Index,
    Key,
    all_channels,
    busiest,
    channels_of,
    family_of,
)
from napari_suppose.plugin.deconvolve_dock.fit_request import Place
from napari_suppose.plugin.deconvolve_dock.history import Change, History
from napari_suppose.plugin.deconvolve_dock.over_image import follow_image, layer_of
from napari_suppose.plugin.deconvolve_dock.regions import WHOLE, Drawn
from napari_suppose.plugin.deconvolve_dock.watch import Watch
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.arrival import is_arriving
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.qt.canvas import is_catching_up, is_undrawn
from napari_suppose.plugin.qt.turns import BREATH_MS

_LENS_PX = 48


class Workspace(QObject):
    """Follows the viewer. Its many events come out as one `changed`, once it has settled."""

    changed = Signal()
    read = Signal()
    """Just before `changed`: the last moment to make choices for the channel on show."""
    forgot = Signal(list)
    """These places were removed from the table."""
    deleted = Signal(list)
    """The regions of these names were deleted."""

    def __init__(self, viewer: Any, owner: QWidget) -> None:
        super().__init__(owner)
        self.viewer = viewer
        self.channel: ImageChannel | None = None
        self.family: list[ImageChannel] = []
        """All the channels of the image."""
        self.plane: tuple[int, ...] = ()
        self.index: Index = ()
        """The plane on show, or its stack if that is fitted in 3-D."""
        self.settings = Settings()
        self.history = History()
        self.artist = Artist(viewer, owner)
        self.artist.drew.connect(self.touch)
        self.shapes: Any = None
        self.regions: list[Drawn] = []
        self.chosen: list[str] = []
        """The names of the regions that Run would run. It is never empty if there is an image."""
        self._names: list[str] = []
        self._selected: list[str] = []
        self._active: Any = None
        self._closed = False
        self._soon = QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._on_settled)
        self._watch = Watch(viewer, self.touch, self._on_shown, self._on_image_moved)
        self._watch.follow(self.shapes)
        self.artist.note(all_channels(viewer.layers), remake=False)

    @property
    def region(self) -> Drawn:
        """The last of the chosen regions: the one whose N and result are shown."""
        return next((r for r in self.regions if [r.name] == self.chosen[-1:]), WHOLE)

    @property
    def region_corners(self) -> Floats:
        """Those of `region`, in the image's pixels."""
        assert self.channel is not None
        return np.array(
            (self.region.outline or Outline.box(0, 0, *self.channel.plane_shape)).vertices
        )

    @property
    def key(self) -> Key:
        """That of `region` on the plane, or in the stack, on show."""
        return self.region.name, self.index_of(self.region)

    @property
    def record(self) -> RegionRecord | None:
        return None if self.channel is None else self.channel.records.get(self.key)

    def index_of(self, region: Drawn) -> Index:
        """`index`, unless the region's shape lies on a plane of its own."""
        own = region.plane(self.plane)
        return tuple(None if at is None else k for at, k in zip(self.index, own, strict=True))

    @property
    def cover(self) -> Any:
        """Another image that hides the middle of the chosen one, or None."""
        if self.channel is None or self.channel.image not in (layers := self.viewer.layers):
            return None
        image = self.channel.image
        middle = np.array(self.channel.plane_shape) / 2
        for layer in filter(is_input, layers[layers.index(image) + 1 :]):
            lit = result_layers.is_lit(self.viewer, channels_of(layer)[0])
            if lit and layer.opacity == 1 and layer.blending != "additive":
                at = placement.mapped(placement.between(self.viewer, image, layer), middle)
                if ((at >= 0) & (at < layer.level_shapes[0][: layer.ndim][-2:])).all():
                    return layer
        return None

    @property
    def settled(self) -> bool:
        """Whether all that has happened in the viewer has been told of."""
        return not (self._soon.isActive() or self.artist.busy or is_catching_up(self.viewer))

    def touch(self, _event: object = None) -> None:
        # Starting it again would put it off for as long as a drag goes on.
        if not self._closed and not self._soon.isActive():
            self._soon.start(0)

    def redraw_soon(self, channels: Sequence[ImageChannel], *, remake: bool = True) -> None:
        self.artist.note(channels, remake=remake)
        self.touch()

    def shut_down(self) -> None:
        if self._closed:
            return
        self.artist.shut_down()
        self._closed = True
        self._soon.stop()
        self._watch.end()

    def use(self, channel: ImageChannel | None) -> None:
        self.channel, self._active = channel, self.viewer.layers.selection.active
        if channel is not None:
            self._use_shapes(layer_of(self.viewer, channel, REGIONS) or self.shapes)
        self.touch()

    def refresh(self) -> None:
        if self._closed:
            return
        # napari selects each layer as it arrives. Run is for the image that the dock shows.
        if not (arriving := is_arriving(self.viewer)):
            self._follow_selection()
        layers = self.viewer.layers
        if self.shapes is None or self.shapes not in layers:
            own = self.channel and layer_of(self.viewer, self.channel, REGIONS)
            self._use_shapes(own or next(filter(regions.holds_regions, reversed(layers)), None))
        if self.channel is not None and self.channel not in all_channels(layers):
            self.channel = next(iter(all_channels(set(layers) & {self.channel.image})), None)
        self.history.keep_only(all_channels(layers))
        if self.channel is None:
            self.family, self.regions, self.chosen, self.plane = [], [], [], ()
        else:
            self.family = family_of(self.channel.image, layers)
            self.plane = placement.plane_at(self.viewer, self.channel.image, self.viewer.dims.point)
            if not (self.regions and regions.is_being_drawn(self.shapes)):
                self._read_regions(self.channel)
        self.read.emit()
        self.index = () if self.channel is None else self.channel.index_at(self.plane)
        self._soon.stop()
        if arriving:
            self.touch()
        self.artist.catch_up()
        self._watch.follow(self.shapes)
        self.changed.emit()

    def choose(self, names: Sequence[str]) -> None:
        self.chosen = list(names)
        if self.shapes is not None:
            regions.select(self.shapes, names)
            self._selected = regions.selected_in(self.shapes)
        self.refresh()

    def go_to(self, channel: ImageChannel, name: str, index: Index) -> None:
        """Show a region on a plane or in a stack, and choose it."""
        self.use(channel)
        if channel.in_3d != (None in index):
            for member in family_of(channel.image, self.viewer.layers):
                member.wants_3d = None in index
        now = placement.plane_at(self.viewer, channel.image, self.viewer.dims.point)
        first, stop = channel.z_range(name, index) or (0, 0)
        plane = [
            at if at is not None else z if first <= z < stop else (first + stop) // 2
            for at, z in zip(index, now, strict=True)
        ]
        placement.show_plane(self.viewer, channel.image, tuple(plane))
        self.choose([name])
        placement.look_at(self.viewer, channel.image, self.region_corners)

    def ready_shapes(self) -> Any:
        """The Shapes layer, on show over the chosen image. It is made if there is none."""
        assert self.channel is not None
        if self.shapes is None:
            new = regions.new_layer(self.channel.image)
            self._use_shapes(placement.add_layer(self.viewer, new))
        elif not self.shapes.nshapes and self.shapes.ndim == 2:
            placement.set_transform(self.shapes, placement.flat_transform_over(self.channel.image))
        self._uncover_shapes()
        return self.shapes

    def start_drawing(self, mode: str) -> None:
        """Hand the user one of the tools of a Shapes layer."""
        self.refresh()
        if self.channel is not None:
            dims = self.viewer.dims
            if dims.displayed != (dims.ndim - 2, dims.ndim - 1):
                dims.ndisplay, dims.order = 2, tuple(range(dims.ndim))
                placement.look_at(self.viewer, self.channel.image, self.region_corners)
            self.viewer.layers.selection.active = shapes = self.ready_shapes()
            shapes.visible, shapes.mode = True, mode
            self.touch()

    def take_lens(self) -> None:
        """Hand the user the selected region to drag; without one, a new one in mid view."""
        self.start_drawing("select")
        if self.channel is None:
            return
        if self.region.outline is None:
            regions.add_box(self.viewer, self.shapes, self.channel.image, _LENS_PX)
            self.refresh()
        self.choose([self.region.name])

    def forget(self, change: Change, places: Sequence[Place]) -> None:
        """Remove the results in these places, in a way that can be undone."""
        self.forgot.emit(list(places))
        for channel, key in places:
            if key in channel.records:
                self.history.put(change, (channel, key), None)
                self.redraw_soon([channel], remake=False)

    def delete_shapes(self, change: Change, names: Collection[str]) -> None:
        change.regions = [r for r in self.regions if r.name in names and r.outline is not None]
        self.deleted.emit(list(names))
        if change.regions:
            self.history.add(change)
        self.chosen = [name for name in self.chosen if name not in names]
        if self.shapes is not None:
            regions.remove(self.shapes, names)
            self._names = regions.names_in(self.shapes)

    def drawn_over(self) -> list[ImageChannel]:
        """Every channel that has the same regions as this one."""
        return [
            channel
            for channel in all_channels(self.viewer.layers)
            if channel in self.family
            or (self.shapes and channel.layers.get(REGIONS) is self.shapes)
        ]

    def _on_settled(self) -> None:
        if is_arriving(self.viewer) or is_undrawn(self.viewer):
            self._soon.start(BREATH_MS)
        else:
            self.refresh()

    def _uncover_shapes(self) -> None:
        """An image that is opened later than the regions were drawn lies over them."""
        layers = self.viewer.layers
        top = max(layers.index(member.image) for member in self.family if member.image in layers)
        if layers.index(self.shapes) < top:
            layers.move(layers.index(self.shapes), len(layers))

    def _read_regions(self, channel: ImageChannel) -> None:
        drawn = self._read_shapes(channel) if self.shapes is not None else []
        # A result outlives the Shapes layer that it was drawn in.
        kept = {r.name: r.outline for member in self.family for r in member.records.values()}
        names = {region.name for region in drawn}
        drawn += [Drawn(name, outline) for name, outline in kept.items() if name not in names]
        if self.regions == [WHOLE] and WHOLE_IMAGE not in kept and self.chosen == [WHOLE_IMAGE]:
            # It stood in only while there was no other region.
            self.chosen = []
        if WHOLE_IMAGE not in kept and (WHOLE_IMAGE in self.chosen or not drawn):
            drawn.append(WHOLE)
        self.regions = drawn
        names = {region.name for region in drawn}
        self.chosen = [name for name in self.chosen if name in names] or [drawn[-1].name]

    def _read_shapes(self, channel: ImageChannel) -> list[Drawn]:
        for member in self.family:
            member.layers[REGIONS] = self.shapes
        if self.shapes.metadata.get(placement.OVER) != channel.image.unique_id:
            self.shapes.metadata[placement.OVER] = channel.image.unique_id
            self._uncover_shapes()
        taken = self.history.names | {name for each in self.family for name, _ in each.records}
        for name in regions.name_shapes(self.shapes, taken):
            for member in self.family:
                member.n_sources.pop(name, None)
                member.z_ranges.pop(name, None)
        before, self._names = self._names, regions.names_in(self.shapes)
        if len(self._names) < len(before):
            # Deleted with napari's own tools: the whole region goes.
            change, gone = Change("Remove"), set(before) - set(self._names)
            kept = [(c, key) for c in self.drawn_over() for key in c.records if key[0] in gone]
            self.forget(change, kept)
            self.delete_shapes(change, gone)
        selected = regions.selected_in(self.shapes)
        added = [name for name in self._names if name and name not in before]
        if selected and selected != self._selected:
            self.chosen = selected
        elif added:
            self.chosen = added[-1:]
        self._selected = selected
        return regions.drawn_in(self.viewer, self.shapes, channel.image)

    def _use_shapes(self, layer: Any) -> None:
        if layer is not self.shapes:
            self.shapes, self._names, self._selected = layer, [], []

    def _follow_selection(self) -> None:
        """Clicking an image, its result or a Shapes layer in napari's list chooses it."""
        before, self._active = self._active, self.viewer.layers.selection.active
        if (active := self._active) is None or active is before:
            return
        if regions.holds_regions(active):
            self._use_shapes(active)
        elif is_input(active) and (self.channel is None or self.channel.image is not active):
            self.use(busiest(channels_of(active)))
        else:
            for channel in all_channels(self.viewer.layers):
                if channel.layers.get("picture") is active:
                    self.use(channel)

    def _on_shown(self, _event: object) -> None:
        shown = [channel for channel in all_channels(self.viewer.layers) if channel.layers]
        self.redraw_soon(shown, remake=False)

    def _on_image_moved(self, event: Any) -> None:
        channels = all_channels([event.source])
        for channel in channels:
            follow_image(self.viewer, channel)
        # A new pixel size changes how many pixels a sphere spans.
        self.redraw_soon([channel for channel in channels if channel.records], remake=False)
