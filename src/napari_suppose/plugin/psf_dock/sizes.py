"""The pixel size and the z step of the chosen image, which the user may type in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QDoubleSpinBox

from napari_suppose.checks import common_pixel_size, common_z_step
from napari_suppose.errors import SupposeError
from napari_suppose.plugin.layers.calibration import pixel_size_nm, space_of
from napari_suppose.plugin.layers.pixel_size import set_pixel_size, set_z_step
from napari_suppose.plugin.psf_dock.pixels import depth_of, is_stack
from napari_suppose.plugin.qt.layer_choice import LayerChoice


def id_of(layer: Any) -> object:
    """Return what identifies a layer, whatever its name."""
    return None if layer is None else layer.unique_id


class PixelSizes:
    """Keeps `box` at the pixel size, and `z_box` at the z step, of the image that is chosen."""

    def __init__(
        self, viewer: Any, box: QDoubleSpinBox, z_box: QDoubleSpinBox, choice: LayerChoice
    ) -> None:
        self._viewer, self._box, self._z_box, self._choice = viewer, box, z_box, choice
        self._without_image: float | None = None
        self._without_stack: float | None = None
        box.valueChanged.connect(self._on_typed)
        z_box.valueChanged.connect(self._on_step_typed)

    def step_of(self, image: Any) -> float | None:
        return space_of(image).z_step_nm if is_stack(image) else self._without_stack

    def needed_step(self, images: Sequence[Any]) -> float:
        """Return the z step that these images share, or raise if it is unknown."""
        steps = [(getattr(image, "name", ""), self.step_of(image)) for image in images]
        if (step := common_z_step(steps)) is None:
            raise SupposeError("The z step is unknown, and a 3-D PSF needs it. Type it in step 1.")
        return step

    def of(self, image: Any) -> float | None:
        return self._without_image if image is None else pixel_size_nm(image)

    def needed_for(self, purpose: str) -> float:
        """Return the chosen image's pixel size, or raise an error that names the `purpose`."""
        if (size := self.of(self._choice.layer)) is None:
            raise SupposeError(
                f"The pixel size is unknown, and {purpose} needs it. Type it in step 1."
            )
        return size

    def common(self, images: Sequence[Any]) -> float | None:
        return common_pixel_size((image.name, self.of(image)) for image in images)

    def show(self) -> None:
        with QSignalBlocker(self._box), QSignalBlocker(self._z_box):
            self._z_box.setValue(self.step_of(self._choice.layer) or 0)
            self._box.setValue(self.of(self._choice.layer) or 0)

    def _on_typed(self, size_nm: float) -> None:
        if (image := self._choice.layer) is None:
            self._without_image = size_nm or None
        elif size_nm:
            set_pixel_size(self._viewer, image, size_nm)
        self.show()

    def _on_step_typed(self, step_nm: float) -> None:
        if not is_stack(image := self._choice.layer):
            self._without_stack = step_nm or None
        elif step_nm and (depth := depth_of(image)) is not None:
            set_z_step(self._viewer, image, step_nm, depth)
        self.show()
