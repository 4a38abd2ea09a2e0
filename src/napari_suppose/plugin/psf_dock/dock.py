"""The "Measure PSF" dock: it gathers settings, calls the library and shows what comes back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QFileDialog

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.io.planes import Plane
from napari_suppose.io.psf_file import save_psf
from napari_suppose.plugin.calibration import pixel_size_nm
from napari_suppose.plugin.deconvolve_dock import placement
from napari_suppose.plugin.psf_dock import marks
from napari_suppose.plugin.psf_dock.controls import BEADS, BLIND, OPTICS, TYPED, Controls
from napari_suppose.plugin.psf_dock.pixels import channel_on_show, pixels_of, show_focus
from napari_suppose.plugin.psf_layer import add_psf_layer, is_input
from napari_suppose.plugin.worker import JobRunner, explain
from napari_suppose.psf.blind import estimate_psf
from napari_suppose.psf.calibration import NoUsableBead, find_beads, fit_psf
from napari_suppose.psf.measured import Bead, Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.psf.summary import describe_beads, describe_width

_READY = "The PSF is ready. Next, open Plugins > SUPPOSe > Deconvolve."


class MeasurePSF(Controls):
    """Get a PSF from beads, the optics, a width, the specimen itself or an image of one."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._viewer = napari_viewer
        self.psf: PSF | None = None
        self.psf_layer: Any = None
        self.calibration: Calibration | None = None
        self._typed_sizes: dict[object, float] = {}
        self._made: dict[object, Any] = {}
        """The PSF layer for each source, which the next PSF from that source replaces."""
        self._fitted: list[object] = []
        """The ids of the images that the table's beads are in."""

        self.runner = JobRunner(self)
        self.runner.failed.connect(self.message.fail)
        self.runner.busy_changed.connect(self._refresh)
        self.method.currentIndexChanged.connect(self._on_source)
        self.image.layer_changed.connect(self._on_source)
        self.pixel_size.valueChanged.connect(self._remember_size)
        self.find_button.clicked.connect(self._on_find)
        self.fit_button.clicked.connect(self._on_fit)
        self.save_button.clicked.connect(self._on_save)
        self.rescale_button.clicked.connect(self._on_rescale)
        self.bead_table.clicked.connect(self._on_bead)
        events = napari_viewer.layers.events
        events.inserted.connect(self._refresh)
        events.removed.connect(self._refresh)
        events.connect(self._on_layer_event)
        self._on_source()

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write the PSF to a JSON file, and say how that went."""
        if self.psf is not None and self._attempt(
            partial(save_psf, self.psf, path, overwrite=overwrite)
        ):
            self.message.say(f"Saved {path.name}. Drop it on napari to use it again.")

    def _refresh(self, *_: object) -> None:
        self.arrange(len(self._marked_images()))
        able = self.image.layer is not None or not self.chosen_method.needs_image
        busy = self.runner.busy
        for control in (self.find_button, self.fit_button):
            control.setEnabled(able and not busy)
        self.progress.setVisible(busy)

    def _on_source(self, *_: object) -> None:
        self.runner.abandon()
        self._show_size()
        self._refresh()
        method, image = self.chosen_method, self.image.layer
        if method.needs_image and image is None:
            self.message.say("Open an image, or try one from File > Open Sample.")
        elif method is BEADS and marks.marks_of(self._viewer, image) is not None:
            self.message.say("The beads of this image are marked. Press Fit.")
        else:
            self.message.say(method.advice)

    def _on_layer_event(self, event: Any) -> None:
        layer = event.sources[0]
        if event.type in ("scale", "units") and layer == self.image.layer:
            self._typed_sizes.pop(layer.unique_id, None)
            self._show_size()
        elif event.type == "data" and marks.is_marks(layer) and not self.runner.busy:
            self.message.say(f"{_beads(len(layer.data))} marked. Press Fit.")

    def _size_of(self, image: Any) -> float | None:
        if (key := _id(image)) in self._typed_sizes:
            return self._typed_sizes[key] or None
        return None if image is None else pixel_size_nm(image)

    def _show_size(self) -> None:
        self.pixel_size.blockSignals(True)
        self.pixel_size.setValue(self._size_of(self.image.layer) or 0)
        self.pixel_size.blockSignals(False)

    def _remember_size(self, size: float) -> None:
        self._typed_sizes[_id(self.image.layer)] = size

    def _known_size(self, purpose: str) -> float:
        if (size := self._size_of(self.image.layer)) is None:
            raise SupposeError(
                f"The pixel size is unknown, and {purpose} needs it. Type it in step 1."
            )
        return size

    def _marked_images(self) -> list[Any]:
        images = filter(is_input, self._viewer.layers)
        return [image for image in images if marks.marks_of(self._viewer, image) is not None]

    def _pixels(self, image: Any, *, through_focus: bool = True) -> Plane:
        if image.rgb and self.colour.currentIndex() < 0:
            raise SupposeError(f"{image.name} is a colour image. Choose its colour in step 1.")
        colour = self.colour.currentIndex()
        return pixels_of(self._viewer, image, colour, through_focus=through_focus)

    def _attempt(self, action: Callable[[], object]) -> bool:
        try:
            action()
        except Exception as error:
            self.message.fail(explain(error))
            return False
        return True

    def _run(self, doing: str, work: Callable[[], Any], on_done: Callable[[Any], None]) -> None:
        if self.runner.start(lambda job: work(), on_done):
            self.message.say(f"{doing}…")

    def _on_find(self) -> None:
        self._attempt(self._find)

    def _find(self, then: Callable[[], None] | None = None) -> None:
        image = self.image.layer

        def show(found: tuple[Floats, float, int | None]) -> None:
            positions, fwhm, plane = found
            marks.show_found(self._viewer, image, positions, fwhm)
            show_focus(self._viewer, image, plane)
            where = "" if plane is None else f" in plane {plane}, the sharpest"
            self.message.say(
                f"Found {_beads(len(positions))}{where}. Click a bead to add it, or a ring to "
                "remove it. Then press Fit."
            )
            if then is not None:
                then()

        self._run("Finding beads", partial(find_beads, self._pixels(image)), show)

    def _on_fit(self) -> None:
        self._attempt(self._fit_beads if self.chosen_method is BEADS else self._make_psf)

    def _make_psf(self) -> None:
        method, image = self.chosen_method, self.image.layer
        size = self._size_of(image)
        if method is OPTICS:
            na, wavelength = self.na.value(), self.wavelength.value()
            psf = PSF.from_optics(na, wavelength, self._known_size("a PSF from the optics"))
            self._show_psf(psf, f"PSF for NA {na:g}, {wavelength:g} nm", (method, wavelength))
        elif method is TYPED:
            width, unit = self.fwhm.value(), self.fwhm_unit.currentText()
            per_pixel = self._known_size("a width in nm") if unit == "nm" else 1
            psf = PSF.gaussian(width / per_pixel, pixel_size_nm=size)
            self._show_psf(psf, f"PSF of {width:g} {unit}", (method, _id(image)))
        else:
            measure = estimate_psf if method is BLIND else PSF.from_image
            pixels = self._pixels(image, through_focus=method is not BLIND)
            name, source = self._name_for(image)
            show = partial(self._show_psf, name=name, source=(method, source))
            self._run("Measuring", partial(measure, pixels, pixel_size_nm=size), show)

    def _name_for(self, image: Any) -> tuple[str, object]:
        """A name for the PSF of an image's channel, and a key that no other channel shares."""
        colour = f", {self.colour.currentText().lower()}" if image.rgb else ""
        channel = colour or channel_on_show(self._viewer, image)
        return f"PSF from {image.name}{channel}", (_id(image), channel)

    def _fit_beads(self) -> None:
        image = self.image.layer
        if marks.marks_of(self._viewer, image) is None:
            self._find(then=self._fit_beads)
            return
        others = self._marked_images() if self.pool.isChecked() else []
        images = [image, *(other for other in others if other != image)]
        positions = [np.array(marks.marks_of(self._viewer, each).data) for each in images]
        if not any(map(len, positions)):
            raise SupposeError("No bead is marked. Click on some beads, or press Find beads.")
        diameter = self.bead_diameter.value()
        if diameter:
            self._known_size("the bead diameter")
        fit = partial(
            fit_psf,
            [self._pixels(each) for each in images],
            positions,
            pixel_size_nm=self._common_size(images),
            bead_diameter_nm=diameter or None,
            names=[each.name for each in images],
        )

        def work() -> Calibration | NoUsableBead:
            try:
                return fit()
            except NoUsableBead as error:
                return error

        self._run("Fitting", work, partial(self._show_fit, images, positions))

    def _common_size(self, images: Sequence[Any]) -> float | None:
        size = self._size_of(images[0])
        for image in images:
            if size and (own := self._size_of(image)) and not math.isclose(own, size, rel_tol=0.01):
                raise SupposeError(
                    f"{image.name} has pixels of {own:.4g} nm, not {size:.4g} nm. Pool only "
                    "images that were taken with the same settings."
                )
        return size

    def _show_fit(
        self, images: Sequence[Any], positions: Sequence[Floats], fit: Calibration | NoUsableBead
    ) -> None:
        edited = not self._show_beads(images, positions, fit.beads)
        if isinstance(fit, NoUsableBead):
            self.psf = self.psf_layer = self.calibration = None
            self.reveal(psf=False, beads=True)
            self.message.fail(str(fit))
            return
        show_focus(self._viewer, images[0], fit.planes[0])
        name, source = self._name_for(images[0])
        self._show_psf(fit.psf, name, (BEADS, source), fit)
        if edited:
            self.message.warn("The marks were changed during the fit. Press Fit again.")

    def _show_beads(
        self, images: Sequence[Any], positions: Sequence[Floats], beads: Sequence[Bead]
    ) -> bool:
        """Say whether the marks still are those that were fitted."""
        self._fitted = [_id(image) for image in images]
        self.bead_table.show_beads(beads, self._size_of(images[0]))
        unchanged = True
        for index, (image, marked) in enumerate(zip(images, positions, strict=True)):
            layer = marks.marks_of(self._viewer, image)
            if layer is not None and not np.array_equal(layer.data, marked):
                unchanged = False
            elif layer is not None and (own := [bead for bead in beads if bead.image == index]):
                marks.show_verdicts(layer, own)
        return unchanged

    def _show_psf(
        self, psf: PSF, name: str, source: object, calibration: Calibration | None = None
    ) -> None:
        self.psf, self.calibration = psf, calibration
        layer = add_psf_layer(self._viewer, psf, name, replacing=self._made.get(source))
        self.psf_layer = self._made[source] = layer
        if calibration is None:
            self.plots.show_psf(psf)
            self.summary.say(f"{describe_width(psf)}.\nIt was {psf.origin}.")
        else:
            self.plots.show_calibration(calibration)
            self.summary.say(
                f"{describe_width(psf)}. Error {psf.error:.1%}.\n{describe_beads(calibration)}"
            )
        self.reveal(psf=True, beads=calibration is not None)
        if warnings := psf.warnings if calibration is None else calibration.warnings:
            self.message.warn(" ".join(warnings))
        else:
            self.message.say(_READY)

    def _on_rescale(self) -> None:
        self._attempt(self._rescale)

    def _rescale(self) -> None:
        if not (size := self.new_pixel_size.value()):
            raise SupposeError("Type the pixel size of the other images first.")
        if self.psf is None or self.psf.pixel_size_nm is None:
            raise SupposeError(
                "This PSF's own pixel size is unknown. Type it in step 1, and make the PSF again."
            )
        name = f"{self.psf_layer.name}, for {size:g} nm pixels"
        self._show_psf(self.psf.rescaled(size), name, name)

    def _on_bead(self, index: Any) -> None:
        bead = self.bead_table.beads[index.row()]
        for image in self._viewer.layers:
            if _id(image) == self._fitted[bead.image]:
                around = 5 * np.fmax(bead.fwhm, 4) * np.array([[-1], [1]])
                placement.look_at(self._viewer, image, bead.position + around)

    def _on_save(self) -> None:
        name, _ = QFileDialog.getSaveFileName(self, "Save PSF", "psf.json", "PSF (*.json)")
        if name:
            # The dialog has asked about replacing the name as it was typed, and no other.
            as_typed = name.lower().endswith(".json")
            self.save(Path(name if as_typed else f"{name}.json"), overwrite=as_typed)


def _id(layer: Any) -> object:
    return None if layer is None else layer.unique_id


def _beads(count: int) -> str:
    return f"{count} bead{'s' * (count != 1)}"
