"""The "Measure PSF" dock: it runs what its controls ask for, and shows what comes back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QSignalBlocker, QTimer

from napari_suppose.analysis.explain import explain
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.io.saved.psf_file import save_psf
from napari_suppose.plugin import compat
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.calibration import file_of
from napari_suppose.plugin.layers.kinds import is_input, psf_of
from napari_suppose.plugin.layers.psf_layer import add_psf_layer
from napari_suppose.plugin.psf_dock import marks, requests
from napari_suppose.plugin.psf_dock.controls import PSFControls
from napari_suppose.plugin.psf_dock.methods import BEADS, PICTURE
from napari_suppose.plugin.psf_dock.pixels import is_stack, show_focus
from napari_suppose.plugin.psf_dock.sizes import PixelSizes, id_of
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.docks import DECONVOLVE, become_tab, end_with_dock, open_dock
from napari_suppose.plugin.qt.worker import JobRunner
from napari_suppose.psf.beads.calibration import NoUsableBead, find_beads
from napari_suppose.psf.measured import Bead, Calibration
from napari_suppose.psf.model import PSF


@dataclass(frozen=True, eq=False)
class _Fitted:
    """Beads that were fitted, the ids of the images that they are in, and what came of it."""

    beads: Sequence[Bead] = ()
    images: Sequence[object] = ()
    pixel_size_nm: float | None = None
    calibration: Calibration | None = None


class MeasurePSF(PSFControls):
    """Get a PSF from beads, the optics, a width, the specimen itself or an image of one."""

    def __init__(self, napari_viewer: Any) -> None:
        napari_viewer = compat.unwrapped(napari_viewer)
        super().__init__(napari_viewer)
        become_tab(self)
        end_with_dock(self)
        self._viewer = napari_viewer
        self.psf_layer: Any = None
        """The layer of the PSF that step 3 shows."""
        self._fitted = _Fitted()
        self._sizes = PixelSizes(napari_viewer, self.pixel_size, self.z_step, self.image)
        self._made: dict[object, Any] = {}
        """The PSF layer for each source, which the next PSF from that source replaces."""
        self._fits: dict[object, _Fitted] = {}
        """By the id of a PSF layer, the beads behind it."""

        self.runner = JobRunner(self)
        self.runner.failed.connect(self.message.fail)
        self.runner.busy_changed.connect(self._refresh)
        self.method.currentIndexChanged.connect(self._on_source)
        self.image.layer_changed.connect(self._on_image)
        self.in_3d.toggled.connect(self._on_source)
        self.varying.clicked.connect(self._on_varying)
        self.method.currentIndexChanged.connect(self._on_picked)
        self.image.activated.connect(self._on_picked)
        self.find_button.clicked.connect(self._on_find)
        self.pick_button.clicked.connect(self._on_pick)
        self.fit_button.clicked.connect(self._on_fit)
        self.save_button.clicked.connect(self._on_save)
        self.rescale_button.clicked.connect(self._on_rescale)
        self.bead_table.clicked.connect(self._on_bead)
        self.next_button.clicked.connect(self._on_next)
        napari_viewer.layers.selection.events.active.connect(self._on_selected)
        events = napari_viewer.layers.events
        events.inserted.connect(self._on_inserted)
        events.removed.connect(self._on_removed)
        events.connect(self._on_layer_event)
        self._on_image()

    @property
    def psf(self) -> PSF | None:
        return psf_of(self.psf_layer)

    @property
    def busy(self) -> bool:
        """Whether anything is still being worked out or shown."""
        return self.runner.busy

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write the PSF to a JSON file or a TIFF, and say how that went."""
        if self.psf is not None and self._attempt(
            partial(save_psf, self.psf, path, overwrite=overwrite)
        ):
            is_json = path.suffix.lower() == ".json"
            use = "Drop it on napari to use it again" if is_json else "It is for other programs"
            self.message.say(f"Saved {path.name}. {use}.")

    def _refresh(self, *_: object) -> None:
        self.arrange(len(self._marked_images()))
        able = self.image.layer is not None or not self.chosen_method.needs_image
        busy = self.runner.busy
        for control in (self.find_button, self.pick_button, self.fit_button, self.varying):
            control.setEnabled(able and not busy)
        self.progress.setVisible(busy)

    def _on_image(self) -> None:
        """Propose what the image's own file says."""
        image = self.image.layer
        with QSignalBlocker(self.in_3d):
            self.in_3d.setChecked(is_stack(image) and self._sizes.step_of(image) is not None)
        self.optics.fill(None if image is None else image.metadata.get("optics"))
        self._on_source()

    def _on_source(self, *_: object) -> None:
        self.runner.abandon()
        self._sizes.show()
        self.varying.setChecked(False)
        self._show(None, _Fitted())
        self._refresh()
        method, image = self.chosen_method, self.image.layer
        if method.needs_image and image is None:
            self.message.say("Open an image, or try one from File > Open Sample.")
        elif method is BEADS and marks.marks_of(self._viewer, image) is not None:
            self.message.say("The beads of this image are marked. Press Fit.")
        else:
            self.message.say(method.advice)

    def _on_picked(self) -> None:
        if self.chosen_method is BEADS and self.image.layer is not None:
            marks.bring_forward(self._viewer, self.image.layer)
        else:
            marks.hide(self._viewer)

    def _on_inserted(self, event: Any) -> None:
        image = self.image.layer
        marked = image is not None and marks.marks_of(self._viewer, image) is not None
        begun = self.psf is not None or (marked and self.chosen_method is BEADS)
        if is_input(event.value) and not (self.runner.busy or begun):  # or it is the specimen
            self.image.refresh()
            self.image.choose(event.value)
        elif is_input(event.value, Points):
            self.picks.refresh()
            self.picks.choose(event.value)
        self._refresh()

    def _on_removed(self, event: Any) -> None:
        self._fits.pop(id_of(event.value), None)
        if event.value == self.psf_layer:
            self._show(None, _Fitted())
            self.message.say(self.chosen_method.advice)
        self._refresh()

    def _on_selected(self, _event: object) -> None:
        # napari selects every new layer, if only for a moment.
        QTimer.singleShot(0, self._show_selected)

    def _show_selected(self) -> None:
        """Show the PSF of the selected layer, so that any can be looked at, saved and rescaled."""
        layer = self._viewer.layers.selection.active
        psf = psf_of(layer)
        if psf is not None and psf.ndim > 1 and layer != self.psf_layer and not self.runner.busy:
            self._show(layer, self._fits.get(id_of(layer), _Fitted()))

    def _on_layer_event(self, event: Any) -> None:
        layer = event.sources[0]
        if event.type in ("scale", "units") and is_input(layer):
            self._sizes.show()
        elif (
            event.type == "data"
            and not self.runner.busy
            and (marks.is_marks(layer) or layer is self.picks.layer)
        ):
            self.message.say(f"{_beads(len(layer.data))} marked. Press Fit.")

    def _on_next(self) -> None:
        marks.hide(self._viewer)
        pictured = self.image.layer if self.chosen_method is PICTURE else None
        layer, beads = self.psf_layer, self._image_of(0) or pictured
        open_dock(self._viewer, DECONVOLVE).controller.setup.use_measured_psf(layer, beads)

    def _marked_images(self) -> list[Any]:
        images = filter(is_input, self._viewer.layers)
        return [image for image in images if marks.marks_of(self._viewer, image) is not None]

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

    def _mark(self, image: Any, positions: Floats, fwhm: float = marks.USUAL_FWHM) -> None:
        """Ring these places, and have clicks add and remove rings."""
        rings = marks.show_found(self._viewer, image, positions, fwhm)
        marks.bring_forward(self._viewer, image)
        self.picks.choose(rings)

    def _on_pick(self) -> None:
        image = self.image.layer
        rings = marks.marks_of(self._viewer, image)
        if rings is None:
            self._mark(image, np.empty((0, 2)))
        else:
            marks.bring_forward(self._viewer, image)
            self.picks.choose(rings)
        self.message.say(
            "Click each bead that stands alone, or a ring to remove it. Then press Fit."
        )

    def _on_find(self) -> None:
        self._attempt(self._find)

    def _find(self, then: Callable[[], None] | None = None) -> None:
        image = self.image.layer
        pixels, ndim = requests.chosen_pixels(self, self._viewer, image), self.ndim

        def show(found: tuple[Floats, float, int | None]) -> None:
            positions, fwhm, plane = found
            self._mark(image, positions, fwhm)
            show_focus(self._viewer, image, plane)
            where = "" if plane is None else f" in plane {plane + 1}, the sharpest"
            self.message.say(
                f"Found {_beads(len(positions))}{where}. Click a bead to add it, or a ring to "
                "remove it. Then press Fit."
            )
            if then is not None:
                then()

        self._run("Finding beads", partial(find_beads, pixels, ndim), show)

    def _on_fit(self) -> None:
        self._attempt(self._fit_beads if self.chosen_method is BEADS else self._make_psf)

    def _on_varying(self) -> None:
        """Fit again the beads that are on show, which need not be those of step 1."""
        wanted = self.varying.isChecked()
        if (image := self._image_of(0)) is not None:
            self.choose_method(BEADS)
            self.image.choose(image)
            self.in_3d.setChecked(False)
            self.varying.setChecked(wanted)
            self._on_fit()

    def _image_of(self, index: int) -> Any:
        """Return one of the images whose beads are on show, if it is still open."""
        wanted = self._fitted.images[index : index + 1]
        return next((layer for layer in self._viewer.layers if id_of(layer) in wanted), None)

    def _make_psf(self) -> None:
        request = requests.psf_request(self, self._viewer, self._sizes)
        show = partial(self._add_psf, name=request.name, source=request.source)
        if request.doing is None:
            show(request.work())
        else:
            self._run(request.doing, request.work, show)

    def _fit_beads(self) -> None:
        image = self.image.layer
        if (picks := self.picks.layer) is not None and not marks.is_marks(picks):
            # The user's own layer is left as it is. The verdicts go on rings.
            to_pixels = placement.between(self._viewer, picks, image)
            self._mark(image, placement.mapped(to_pixels, picks.data))
        if marks.marks_of(self._viewer, image) is None:
            self._find(then=self._fit_beads)
            return
        marks.bring_forward(self._viewer, image)
        others = self._marked_images() if self.pool.isChecked() else []
        images = [image, *(other for other in others if other != image)]
        positions = [np.array(marks.marks_of(self._viewer, each).data) for each in images]
        work = requests.bead_fit(self, self._viewer, self._sizes, images, positions)
        self._run("Fitting", work, partial(self._show_fit, images, positions))

    def _show_fit(
        self, images: Sequence[Any], positions: Sequence[Floats], fit: Calibration | NoUsableBead
    ) -> None:
        unchanged = marks.show_verdicts(self._viewer, images, positions, fit.beads)
        fitted = _Fitted(fit.beads, [id_of(image) for image in images], self._sizes.of(images[0]))
        if isinstance(fit, NoUsableBead):
            self._show(None, fitted)
            self.message.fail(str(fit))
            return
        depths = [bead.position[0] for bead in fit.beads if bead.used and bead.image == 0]
        in_3d = fit.psf.ndim == 3 and depths
        show_focus(self._viewer, images[0], round(np.median(depths)) if in_3d else fit.planes[0])
        name, source = requests.name_for(self, self._viewer, images[0])

        self._add_psf(fit.psf, name, (BEADS, source), replace(fitted, calibration=fit))
        if not unchanged:
            self.message.warn("The marks were changed during the fit. Press Fit again.")

    def _add_psf(self, psf: PSF, name: str, source: object, fitted: _Fitted | None = None) -> None:
        layer = add_psf_layer(self._viewer, psf, name, replacing=self._made.get(source))
        self._made[source] = layer
        self._fits[id_of(layer)] = fitted = fitted or _Fitted()
        self._show(layer, fitted)

    def _show(self, layer: Any, fitted: _Fitted) -> None:
        self.psf_layer, self._fitted = layer, fitted
        if self.psf is not None:
            self.varying.setChecked(self.psf.varies)
        self.show_result(self.psf, fitted.calibration, fitted.beads, fitted.pixel_size_nm)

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
        self._add_psf(self.psf.rescaled(size), name, name)

    def _on_bead(self, index: Any) -> None:
        bead = self.bead_table.beads[index.row()]
        if (image := self._image_of(bead.image)) is not None:
            marks.bring_forward(self._viewer, image)
            if len(bead.position) == 3 and np.isfinite(bead.position[0]):
                show_focus(self._viewer, image, round(bead.position[0]))
            around = 5 * np.fmax(bead.fwhm, 4) * np.array([[-1], [1]])
            placement.look_at(self._viewer, image, bead.position[-2:] + around)

    def _on_save(self) -> None:
        file = None if self.image.layer is None else file_of(self.image.layer)
        if chosen := ask_where(self, "Save PSF", file and file.parent, "psf", (".json", ".tif")):
            self.save(chosen[0], overwrite=chosen[1])


def _beads(count: int) -> str:
    return f"{count} bead{'s' * (count != 1)}"
