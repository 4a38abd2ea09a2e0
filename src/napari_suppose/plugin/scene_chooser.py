"""A list of the scenes of a file, to open the others from."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QWidget

from napari_suppose.io.image import Image
from napari_suppose.plugin.layers.arrival import once_whole
from napari_suppose.plugin.layers.calibration import METADATA_KEY
from napari_suppose.plugin.layers.placement import DERIVED, OVER
from napari_suppose.plugin.qt.lifetime import end_with_dock
from napari_suppose.plugin.qt.turns import Turns

TITLE = "Scenes"


class SceneChooser(QWidget):
    """Shows the chosen scene of one file. The others are hidden, not closed, so no work is lost."""

    def __init__(self, viewer: Any, image: Image, open_scene: Callable[[Path, int], None]) -> None:
        super().__init__()
        end_with_dock(self)
        assert image.path is not None
        self._viewer, self._path, self._open_scene = weakref.ref(viewer), image.path, open_scene
        self._hidden: weakref.WeakSet[Any] = weakref.WeakSet()
        self._wanted, self._reading = 0, False
        self._turns = Turns(self)
        self.scenes = QComboBox()
        self.scenes.addItems([f"{at}: {name}" for at, name in enumerate(image.scenes, 1)])
        self.scenes.setCurrentIndex(-1 if image.scene is None else image.scene)
        self.scenes.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.scenes.setMaxVisibleItems(20)
        self.scenes.currentIndexChanged.connect(self._choose)
        label = QLabel(f"{image.path.name} has {len(image.scenes)} scenes. Show")
        label.setTextFormat(Qt.TextFormat.PlainText)
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 0, 8, 0)
        row.addWidget(label)
        row.addWidget(self.scenes, 1)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        viewer.layers.events.removed.connect(self._on_removed)

    def _on_removed(self) -> None:
        if (viewer := self._viewer()) is not None:
            once_whole(viewer, self._leave_if_closed)

    def _leave_if_closed(self) -> None:
        """The list goes with the last layer of its file."""
        viewer = self._viewer()
        if viewer is not None and not any(self._layers(viewer, 0)):
            viewer.layers.events.removed.disconnect(self._on_removed)
            if self in viewer.window.dock_widgets.values():
                viewer.window.remove_dock_widget(self)

    def _choose(self, scene: int) -> None:
        """Not from within the menu's own event: the menu may be gone before the scene is read."""
        self._wanted = scene
        if (viewer := self._viewer()) is not None:
            self._turns.soon(partial(once_whole, viewer, self._catch_up))

    def _catch_up(self) -> None:
        """The user may choose again while a scene is read. The last choice is the one to show."""
        if (viewer := self._viewer()) is None or self._reading:
            return
        self._reading, scene = True, None
        try:
            while scene != self._wanted:
                scene = self._wanted
                if not self._layers(viewer, scene)[0]:
                    self._open_scene(self._path, scene)
        finally:
            self._reading = False
        self._show(viewer, self._wanted)

    def _show(self, viewer: Any, scene: int) -> None:
        chosen, others = self._layers(viewer, scene)
        if not chosen:
            return
        self._hidden |= {layer for layer in others if layer.visible}
        # Hiding a result uncovers its image, so that goes last.
        for layer in reversed(others):
            layer.visible = False
        for layer in chosen:
            if layer in self._hidden:
                layer.visible = True
            self._hidden.discard(layer)
        images = [layer for layer in chosen if isinstance(layer, ImageLayer)][::-1]
        viewer.layers.selection.active = next((a for a in images if a.visible), images[0])

    def _layers(self, viewer: Any, scene: int) -> tuple[list[Any], list[Any]]:
        """Those of this scene of the file, and those of its other scenes; images, then results."""
        chosen: list[Any] = []
        others: list[Any] = []
        for layer in viewer.layers:
            noted = layer.metadata.get(METADATA_KEY, {})
            if noted.get("path") == str(self._path):
                (chosen if noted.get("scene") == scene else others).append(layer)
        for group in (chosen, others):
            ids = [image.unique_id for image in group]
            group += [
                layer
                for layer in viewer.layers
                if layer.metadata.get(DERIVED) and layer.metadata.get(OVER) in ids
            ]
        return chosen, others


def offer_scenes(viewer: Any, image: Image, open_scene: Callable[[Path, int], None]) -> None:
    """Put a chooser over the canvas, in place of that of an earlier file."""
    window = viewer.window
    if TITLE in window.dock_widgets:
        window.remove_dock_widget(window.dock_widgets[TITLE])
    window.add_dock_widget(SceneChooser(viewer, image, open_scene), name=TITLE, area="top")
