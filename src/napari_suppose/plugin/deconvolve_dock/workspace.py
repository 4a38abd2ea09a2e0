"""What the user has chosen in the viewer: the image, the plane, the regions and the PSF."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock import regions, result_layers
from napari_suppose.plugin.deconvolve_dock.regions import WHOLE, Drawn
from napari_suppose.plugin.deconvolve_dock.study import (
    REGIONS,
    WHOLE_IMAGE,
    Index,
    Study,
    all_studies,
    busiest,
    family_of,
    is_specimen,
    studies_of,
)
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.pixel_size import set_pixel_size

_LENS_PX = 48


class Workspace(QObject):
    """Follows the viewer. Its many events come out as one `changed`, once it has settled."""

    changed = Signal()
    forgot = Signal(str)
    """The region of this name was deleted."""

    def __init__(self, viewer: Any, owner: QObject) -> None:
        super().__init__(owner)  # type: ignore[arg-type]
        self.viewer = viewer
        self.study: Study | None = None
        self.family: list[Study] = []
        """The studies of all the channels of the image."""
        self.plane: Index = ()
        self.shapes: Any = None
        self.regions: list[Drawn] = []
        self.chosen: list[str] = []
        """The names of the regions that Run would run. It is never empty if there is an image."""
        self._names: list[str] = []
        self._selected: list[str] = []
        self._watched: list[Any] = []
        self._stale: dict[Study, bool] = {}
        self._active: Any = None
        self._closed = False
        self._soon = QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self.refresh)
        for event in self._viewer_events():
            event.connect(self.touch)
        self._rewatch()

    @property
    def region(self) -> Drawn:
        """The last of the chosen regions: the one whose N and result are shown."""
        return next((r for r in self.regions if [r.name] == self.chosen[-1:]), WHOLE)

    @property
    def record(self) -> RegionRecord | None:
        """The result of `region` on the plane on show."""
        key = (self.region.name, self.region.plane(self.plane))
        return None if self.study is None else self.study.records.get(key)

    @property
    def cover(self) -> Any:
        """Another image that hides the middle of the chosen one, or None."""
        if self.study is None or self.study.image not in (layers := self.viewer.layers):
            return None
        image = self.study.image
        middle = np.array(self.study.plane_shape) / 2
        for layer in filter(is_specimen, layers[layers.index(image) + 1 :]):
            if layer.visible and layer.opacity == 1 and layer.blending != "additive":
                at = placement.mapped(placement.between(self.viewer, image, layer), middle)
                if ((at >= 0) & (at < layer.level_shapes[0][: layer.ndim][-2:])).all():
                    return layer
        return None

    @property
    def settled(self) -> bool:
        """Whether all that has happened in the viewer has been told of."""
        return not self._soon.isActive()

    def touch(self, _event: object = None) -> None:
        # Starting it again would put it off for as long as a drag goes on.
        if not self._closed and self.settled:
            self._soon.start(0)

    def redraw_soon(self, studies: Sequence[Study], *, quickly: bool = False) -> None:
        """However fast results come or a slider moves, only the latest state is drawn."""
        for study in studies:
            self._stale[study] = quickly and self._stale.get(study, True)
        self.touch()

    def shut_down(self) -> None:
        if self._closed:
            return
        self._redraw_stale()
        self._closed = True
        self._soon.stop()
        for event in (*self._viewer_events(), *self._watched):
            event.disconnect(self.touch)

    def use(self, study: Study | None) -> None:
        self.study, self._active = study, self.viewer.layers.selection.active
        if study is not None:
            self._use_shapes(result_layers.layer_of(self.viewer, study, REGIONS) or self.shapes)
        self.touch()

    def refresh(self) -> None:
        if self._closed:
            return
        self._follow_selection()
        self._redraw_stale()
        layers = self.viewer.layers
        if self.shapes is None or self.shapes not in layers:
            own = self.study and result_layers.layer_of(self.viewer, self.study, REGIONS)
            self._use_shapes(own or next(filter(regions.holds_regions, reversed(layers)), None))
        if self.study is not None and self.study not in all_studies(layers):
            self.study = next(iter(all_studies(set(layers) & {self.study.image})), None)
        if self.study is None:
            self.study, self.family, self.regions, self.chosen = None, [], [], []
        else:
            self.family = family_of(self.study.image, layers)
            self.plane = placement.plane_at(self.viewer, self.study.image, self.viewer.dims.point)
            if not (self.regions and regions.is_being_drawn(self.shapes)):
                self._read_regions(self.study)
        self._rewatch()
        self._soon.stop()
        self.changed.emit()

    def choose(self, names: Sequence[str]) -> None:
        self.chosen = list(names)
        if self.shapes is not None:
            regions.select(self.shapes, names)
            self._selected = regions.selected_in(self.shapes)
        self.refresh()

    def go_to(self, study: Study, name: str, plane: Index) -> None:
        """Show a region on a plane, and choose it."""
        self.use(study)
        placement.show_plane(self.viewer, study.image, plane)
        self.choose([name])
        outline = self.region.outline or Outline.box(0, 0, *study.plane_shape)
        placement.look_at(self.viewer, study.image, np.array(outline.vertices))

    def start_drawing(self, mode: str) -> None:
        """Hand the user one of the tools of a Shapes layer."""
        self.refresh()
        if self.study is None:
            return
        if self.shapes is None:
            self._use_shapes(self.viewer.add_layer(regions.new_layer(self.study.image)))
        elif not self.shapes.nshapes and self.shapes.ndim == 2:
            placement.set_transform(self.shapes, placement.flat_transform_over(self.study.image))
        self._uncover_shapes()
        self.viewer.layers.selection.active = self.shapes
        self.shapes.visible, self.shapes.mode = True, mode

    def take_lens(self) -> None:
        """Hand the user the selected region to drag; without one, a new one in mid view."""
        self.start_drawing("select")
        if self.study is None:
            return
        if self.region.outline is None:
            regions.add_box(self.viewer, self.shapes, self.study.image, _LENS_PX)
            self.refresh()
        self.choose([self.region.name])

    def remove_chosen(self) -> None:
        self.refresh()
        names, self.chosen = self.chosen, []
        if self.shapes is not None:
            regions.remove(self.shapes, names)
        self._forget(names, self.family)
        self.refresh()

    def rename(self, old: str, new: str) -> None:
        if not new or new == WHOLE_IMAGE or any(region.name == new for region in self.regions):
            raise SupposeError(f'A region cannot be called "{new}". Give it a name of its own.')
        for study in self._drawn_over():
            study.rename(old, new)
        if self.shapes is not None:
            regions.rename(self.shapes, old, new)
            self._names = regions.names_in(self.shapes)
        self.choose([new])

    def calibrate(self, size_nm: float) -> None:
        """Give the image, in all its channels, a pixel size."""
        if self.study is not None:
            set_pixel_size(self.viewer, self.study.image, size_nm)
        self.refresh()

    def _uncover_shapes(self) -> None:
        """An image that is opened later than the regions were drawn lies over them."""
        layers = self.viewer.layers
        top = max(layers.index(member.image) for member in self.family)
        if layers.index(self.shapes) < top:
            layers.move(layers.index(self.shapes), len(layers))

    def _redraw_stale(self) -> None:
        stale, self._stale = self._stale, {}
        for study, quickly in stale.items():
            if study in all_studies(self.viewer.layers):
                result_layers.redraw(self.viewer, study, quickly=quickly)

    def _read_regions(self, study: Study) -> None:
        drawn = self._read_shapes(study) if self.shapes is not None else []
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

    def _read_shapes(self, study: Study) -> list[Drawn]:
        for member in self.family:
            member.layers[REGIONS] = self.shapes
        if self.shapes.metadata.get(placement.OVER) != study.image.unique_id:
            self.shapes.metadata[placement.OVER] = study.image.unique_id
            self._uncover_shapes()
        regions.name_shapes(self.shapes, {name for s in self.family for name, _ in s.records})
        before, self._names = self._names, regions.names_in(self.shapes)
        if len(self._names) < len(before):
            self._forget([name for name in before if name not in self._names], self._drawn_over())
        selected = regions.selected_in(self.shapes)
        added = [name for name in self._names if name and name not in before]
        if selected and selected != self._selected:
            self.chosen = selected
        elif added:
            self.chosen = added[-1:]
        self._selected = selected
        return regions.drawn_in(self.viewer, self.shapes, study.image)

    def _drawn_over(self) -> list[Study]:
        """Every study that has the same regions as this one."""
        return [
            study
            for study in all_studies(self.viewer.layers)
            if study in self.family or (self.shapes and study.layers.get(REGIONS) is self.shapes)
        ]

    def _forget(self, names: Sequence[str], studies: Sequence[Study]) -> None:
        for name in names:
            self.forgot.emit(name)
        for study in studies:
            before = len(study.records)
            for name in names:
                study.forget(name)
            if len(study.records) < before:
                result_layers.redraw(self.viewer, study)

    def _use_shapes(self, layer: Any) -> None:
        if layer is not self.shapes:
            self.shapes, self._names, self._selected = layer, [], []

    def _follow_selection(self) -> None:
        """Clicking an image or a Shapes layer in napari's list chooses it."""
        before, self._active = self._active, self.viewer.layers.selection.active
        if (active := self._active) is None or active is before:
            return
        if regions.holds_regions(active):
            self._use_shapes(active)
        elif is_specimen(active) and (self.study is None or self.study.image is not active):
            self.use(busiest(studies_of(active)))

    def _viewer_events(self) -> list[Any]:
        layers, dims = self.viewer.layers.events, self.viewer.dims.events
        active = self.viewer.layers.selection.events.active
        return [layers.inserted, layers.removed, layers.renamed, layers.moved, dims.point, active]

    def _rewatch(self) -> None:
        events = []
        for study in all_studies(self.viewer.layers):
            for name in placement.TRANSFORM_EVENTS:
                getattr(study.image.events, name).connect(self._on_image_moved)
            events += [study.image.events.data, study.image.events.visible]
            events += [layer.events.visible for layer in study.layers.values()]
            events += [layer.events.metadata for layer in study.psf_layers.values()]
        if self.shapes is not None:
            # A drag reports `data` only as it starts and ends.
            names = ("data", "set_data", "highlight", "mode", *placement.TRANSFORM_EVENTS)
            events += [getattr(self.shapes.events, name) for name in names]
        for event in self._watched:
            if event not in events:
                event.disconnect(self.touch)
        for event in events:
            if event not in self._watched:
                event.connect(self.touch)
        self._watched = events

    def _on_image_moved(self, event: Any) -> None:
        if not self._closed:
            studies = all_studies([event.source])
            for study in studies:
                result_layers.follow_image(self.viewer, study)
            # A new pixel size changes how many pixels a sphere spans.
            self.redraw_soon([study for study in studies if study.records])
