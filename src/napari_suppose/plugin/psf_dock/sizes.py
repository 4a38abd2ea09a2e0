"""The pixel size of each image: what the user has typed, or else what the layer knows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QDoubleSpinBox

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.calibration import pixel_size_nm
from napari_suppose.plugin.widgets import LayerChoice
from napari_suppose.psf.checks import common_pixel_size


def id_of(layer: Any) -> object:
    """What a layer is known by, whatever its name."""
    return None if layer is None else layer.unique_id


class PixelSizes:
    """Keeps `box` at the pixel size of the image that `choice` is on."""

    def __init__(self, box: QDoubleSpinBox, choice: LayerChoice) -> None:
        self._box, self._choice = box, choice
        self._typed: dict[object, float] = {}
        box.valueChanged.connect(self._remember)

    def of(self, image: Any) -> float | None:
        if (key := id_of(image)) in self._typed:
            return self._typed[key] or None
        return None if image is None else pixel_size_nm(image)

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

    def forget(self, image: Any) -> None:
        """The layer itself has been calibrated anew."""
        self._typed.pop(id_of(image), None)
        self.show()

    def _remember(self, size: float) -> None:
        self._typed[id_of(self._choice.layer)] = size
