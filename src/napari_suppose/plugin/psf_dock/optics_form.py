"""The form for a PSF from the optics, which magicgui makes from a function's signature."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from magicgui import magicgui
from qtpy.QtWidgets import QWidget

from napari_suppose.plugin.qt.widgets import Folded, Form, tip
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import DEPTH_NM, INDICES, MODALITIES, Optics

_IMMERSIONS = [("usual for this NA", None), *INDICES.items()]
_SAMPLES = [("like the immersion", None), *list(INDICES.items())[1:]]


def _arguments(
    na: Annotated[float, {"label": "NA", "min": 0.05, "max": 1.7, "step": 0.01}] = 1.4,
    wavelength_nm: Annotated[int, {"label": "Emission (nm)", "min": 200, "max": 2000}] = 520,
    modality: Annotated[str, {"label": "Microscope", "choices": MODALITIES}] = "widefield",
    excitation_nm: Annotated[int, {"label": "Laser (nm)", "max": 2000}] = 0,
    pinhole_au: Annotated[float, {"label": "Pinhole (AU)", "max": 100, "step": 0.01}] = 1.0,
    immersion: Annotated[Any, {"label": "Immersion", "choices": _IMMERSIONS}] = None,
    sample: Annotated[Any, {"label": "Sample", "choices": _SAMPLES}] = None,
    depth_um: Annotated[float, {"label": "Depth (µm)", "max": 50, "step": 0.5}] = DEPTH_NM / 1000,
) -> dict[str, Any]:
    """Turn the form's values into the arguments of `PSF.from_optics`.

    Parameters
    ----------
    na
        The numerical aperture, as written on the objective.
    wavelength_nm
        Of the light that the dye emits: about 510 nm for GFP, 670 nm for Cy5.
    modality
        TIRF counts as widefield, and a spinning disk as confocal.
    excitation_nm
        The laser's wavelength. With 0, one that is usual for the emission is assumed.
    pinhole_au
        The pinhole's diameter in Airy units, as the microscope's software shows it.
    immersion
        What lies between the objective and the coverslip.
    sample
        What the specimen is mounted in. If that is unlike the immersion, the PSF is longer and
        lopsided.
    depth_um
        How far the specimen lies from the coverslip.
    """
    return {
        "na": na,
        "wavelength_nm": wavelength_nm,
        "modality": modality,
        "excitation_nm": excitation_nm or None,
        "pinhole_au": pinhole_au,
        "immersion_index": immersion,
        "sample_index": sample,
        "depth_nm": 1000 * depth_um,
    }


class OpticsForm(Form):
    """The objective and the light, with the media folded away."""

    def __init__(self) -> None:
        super().__init__()
        self.fields = fields = magicgui(_arguments, call_button=False)
        media = Folded("Immersion and sample", "They shape the PSF along z.")
        self._rows_of: dict[str, tuple[Any, QWidget]] = {}
        for field in fields:
            holder = media if field.name in ("immersion", "sample", "depth_um") else self
            row = holder.add(tip(field.native, field.tooltip), label=field.label)
            self._rows_of[field.name] = holder, row
        self.add(media)
        fields.modality.changed.connect(self._arrange)
        fields.sample.changed.connect(self._arrange)
        self._arrange()

    def fill(self, optics: Optics | None) -> None:
        """Take what a file says, and leave the rest."""
        if optics is None:
            return
        for name in ("na", "wavelength_nm", "excitation_nm", "pinhole_au"):
            field, value = self.fields[name], getattr(optics, name)
            if value and field.min <= value <= field.max:
                field.value = round(value) if name.endswith("nm") else value
        if optics.modality in MODALITIES:
            self.fields.modality.value = optics.modality
        index = optics.immersion_index or 0
        near = [each for each in INDICES.values() if abs(each - index) < 0.025]
        self.fields.immersion.value = near[0] if near and index > (optics.na or 0) else None

    def calculation(self, pixel_size_nm: float, z_step_nm: float | None) -> Callable[[], PSF]:
        """Return a function that calculates the PSF of the present values, on any thread."""
        sizes: dict[str, Any] = {"pixel_size_nm": pixel_size_nm, "z_step_nm": z_step_nm}
        return partial(PSF.from_optics, **self.fields(), **sizes)

    def describe(self) -> str:
        """Return a text such as "NA 1.4, 520 nm"."""
        return f"NA {self.fields.na.value:g}, {self.fields.wavelength_nm.value} nm"

    def _arrange(self) -> None:
        modality, mismatch = self.fields.modality.value, self.fields.sample.value
        for name, shown in {
            "excitation_nm": modality != "widefield",
            "pinhole_au": modality == "confocal",
            "depth_um": bool(mismatch),
        }.items():
            holder, row = self._rows_of[name]
            holder.show_row(row, shown)
