"""The pixel size of the chosen image, which the user may type in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QDoubleSpinBox

from napari_suppose.checks import common_pixel_size
from napari_suppose.errors import SupposeError
from napari_suppose.plugin.layers.calibration import pixel_size_nm
from napari_suppose.plugin.layers.pixel_size import set_pixel_size
from napari_suppose.plugin.qt.widgets import LayerChoice


def id_of(layer: Any) -> object:
    """What a layer is known by, whatever its name."""
    return None if layer is None else layer.unique_id


class PixelSizes:
    """Keeps `box` at the pixel size of the image that `choice` is on."""

    def __init__(self, viewer: Any, box: QDoubleSpinBox, choice: LayerChoice) -> None:
        self._viewer, self._box, self._choice = viewer, box, choice
        self._without_image: float | None = None
        box.valueChanged.connect(self._on_typed)

    def of(self, image: Any) -> float | None:
        return self._without_image if image is None else pixel_size_nm(image)

    def needed_for(self, purpose: str) -> float:
        """That of the chosen image, which must be known."""
        if (size := self.of(self._choice.layer)) is None:
            raise SupposeError(
                f"The pixel size is unknown, and {purpose} needs it. Type it in step 1."
            )
        return size

    def common(self, images: Sequence[Any]) -> float | None:
        return common_pixel_size((image.name, self.of(image)) for image in images)

    def show(self) -> None:
        with QSignalBlocker(self._box):
            self._box.setValue(self.of(self._choice.layer) or 0)

    def _on_typed(self, size_nm: float) -> None:
        if (image := self._choice.layer) is None:
            self._without_image = size_nm or None
        elif size_nm:
            set_pixel_size(self._viewer, image, size_nm)
        self.show()
