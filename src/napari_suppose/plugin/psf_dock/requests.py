"""What the dock's controls ask of the library, gathered so that no worker touches a widget."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from napari_suppose.arrays import Floats
from napari_suppose.calibrate import fit_psf
from napari_suppose.errors import SupposeError
from napari_suppose.io.lazy import Subarray
from napari_suppose.plugin.psf_dock.controls import PSFControls
from napari_suppose.plugin.psf_dock.methods import OPTICS, SPECIMEN, TYPED
from napari_suppose.plugin.psf_dock.pixels import channel_on_show, pixels_of
from napari_suppose.plugin.psf_dock.sizes import PixelSizes, id_of
from napari_suppose.psf.beads.calibration import NoUsableBead
from napari_suppose.psf.measured import Calibration
from napari_suppose.psf.model import PSF


@dataclass(frozen=True)
class Request:
    """For a PSF that needs no beads."""

    work: Callable[[], PSF]
    name: str
    source: object
    """The next PSF from the same source replaces this one."""
    doing: str | None = None
    """What to say meanwhile, if it takes a while."""


def psf_request(controls: PSFControls, viewer: Any, sizes: PixelSizes) -> Request:
    method, image, ndim = controls.chosen_method, controls.image.layer, controls.ndim
    size = sizes.of(image)
    step = sizes.needed_step([image]) if ndim == 3 else None
    if method is OPTICS:
        optics = controls.optics
        work = optics.calculation(sizes.needed_for("a PSF from the optics"), step)
        name = f"{'3-D ' * (ndim == 3)}PSF for {optics.describe()}"
        return Request(work, name, (method, optics.fields.wavelength_nm.value, ndim), "Calculating")
    if method is TYPED:
        width, unit = controls.fwhm.value(), controls.fwhm_unit.currentText()
        per_pixel = sizes.needed_for("a width in nm") if unit == "nm" else 1
        work = partial(PSF.gaussian, width / per_pixel, pixel_size_nm=size)
        return Request(work, f"PSF of {width:g} {unit}", (method, id_of(image)))
    pictured = partial(PSF.from_image, ndim=ndim, z_step_nm=step)
    measure: Callable[..., PSF] = PSF.from_specimen if method is SPECIMEN else pictured
    pixels = chosen_pixels(controls, viewer, image, through_focus=method is not SPECIMEN)
    work = partial(measure, pixels, pixel_size_nm=size)
    name, source = name_for(controls, viewer, image)
    return Request(work, name, (method, source), "Measuring")


def bead_fit(
    controls: PSFControls,
    viewer: Any,
    sizes: PixelSizes,
    images: Sequence[Any],
    positions: list[Floats],
) -> Callable[[], Calibration | NoUsableBead]:
    """Return the work of fitting beads. It returns a refusal, which holds each bead's verdict."""
    if not any(map(len, positions)):
        raise SupposeError("No bead is marked. Click on some beads, or press Find beads.")
    diameter = controls.bead_diameter.value()
    if diameter:
        sizes.needed_for("the bead diameter")
    fit = partial(
        fit_psf,
        [chosen_pixels(controls, viewer, each) for each in images],
        positions,
        pixel_size_nm=sizes.common(images),
        bead_diameter_nm=diameter or None,
        names=[each.name for each in images],
        ndim=controls.ndim,
        z_step_nm=sizes.needed_step(images) if controls.ndim == 3 else None,
        varying=controls.varying.isChecked(),
    )

    def work() -> Calibration | NoUsableBead:
        try:
            return fit()
        except NoUsableBead as error:
            return error

    return work


def chosen_pixels(
    controls: PSFControls, viewer: Any, image: Any, *, through_focus: bool = True
) -> Subarray:
    colour = controls.colour.currentIndex()
    if image.rgb and colour < 0:
        raise SupposeError(f"{image.name} is a colour image. Choose its colour in step 1.")
    return pixels_of(viewer, image, colour, through_focus=through_focus)


def name_for(controls: PSFControls, viewer: Any, image: Any) -> tuple[str, object]:
    """Return a name for the PSF of an image's channel, and a key that is that channel's own."""
    colour = f", {controls.colour.currentText().lower()}" if image.rgb else ""
    channel = colour or channel_on_show(viewer, image)
    name = f"{'3-D ' * (controls.ndim == 3)}PSF from {image.name}{channel}"
    return name, (id_of(image), channel, controls.ndim)
