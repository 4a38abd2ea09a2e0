"""A list of the scenes of a file, to open the others from."""

from __future__ import annotations

import weakref
from typing import Any
from weakref import WeakSet

from napari.utils.notifications import show_error
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QWidget

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import Image
from napari_suppose.plugin.files.opening import file_layers
from napari_suppose.plugin.layers import calibration
from napari_suppose.plugin.layers.kinds import OVER, is_input
from napari_suppose.plugin.qt.docks import end_with_dock
from napari_suppose.plugin.qt.widgets import narrow

TITLE = "Scenes"


class SceneChooser(QWidget):
    """Shows the chosen scene of one file. The others are hidden, not closed, so no work is lost."""

    def __init__(self, viewer: Any, image: Image) -> None:
        super().__init__()
        end_with_dock(self)
        assert image.path is not None
        self._viewer, self._path = weakref.ref(viewer), image.path
        self._hidden: WeakSet[Any] = WeakSet()
        self.scenes = narrow(QComboBox())
        self.scenes.addItems([f"{at}: {name}" for at, name in enumerate(image.scenes, 1)])
        self.scenes.setCurrentIndex(-1 if image.scene is None else image.scene)
        self.scenes.setMaxVisibleItems(20)
        self.scenes.currentIndexChanged.connect(self._choose)
        label = QLabel(f"{image.path.name} has {len(image.scenes)} scenes. Show")
        label.setTextFormat(Qt.TextFormat.PlainText)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(8, 0, 8, 0)
        layout.addWidget(label)
        layout.addWidget(self.scenes, 1)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        viewer.layers.events.removed.connect(self._on_removed)

    def _on_removed(self) -> None:
        """Close the list with the last layer of its file."""
        viewer = self._viewer()
        if viewer is not None and not any(self._layers(viewer, 0)):
            viewer.layers.events.removed.disconnect(self._on_removed)
            if self in viewer.window.dock_widgets.values():
                viewer.window.remove_dock_widget(self)

    def _choose(self, scene: int) -> None:
        if (viewer := self._viewer()) is None:
            return
        try:
            new = [] if self._layers(viewer, scene)[0] else file_layers(self._path, scene)
        except SupposeError as error:
            show_error(str(error))
            return
        for data, options, _ in new:
            viewer.add_image(data, **options)
        chosen, others = self._layers(viewer, scene)
        self._hidden |= {layer for layer in others if layer.visible}
        for layer in reversed(others):  # hiding a result uncovers its image, so that goes last
            layer.visible = False
        for layer in (layer for layer in chosen if layer in self._hidden):
            layer.visible = True
            self._hidden.discard(layer)
        viewer.layers.selection.active = chosen[0]

    def _layers(self, viewer: Any, scene: int) -> tuple[list[Any], list[Any]]:
        """Return this scene's layers and the other scenes': images, then what lies over them."""
        own = [
            each
            for each in viewer.layers
            if is_input(each) and calibration.file_of(each) == self._path
        ]
        chosen = [layer for layer in own if calibration.scene_of(layer) == scene]
        others = [layer for layer in own if layer not in chosen]
        for group in (chosen, others):
            ids = [image.unique_id for image in group]
            group += [layer for layer in viewer.layers if layer.metadata.get(OVER) in ids]
        return chosen, others


def offer_scenes(viewer: Any, image: Image) -> None:
    """Put a chooser over the canvas, in place of that of an earlier file."""
    window = viewer.window
    if TITLE in window.dock_widgets:
        window.remove_dock_widget(window.dock_widgets[TITLE])
    window.add_dock_widget(SceneChooser(viewer, image), name=TITLE, area="top")
