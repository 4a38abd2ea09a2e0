"""The spectra that the dock works on, and how opening one more file changes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from napari_suppose.errors import SupposeError
from napari_suppose.samples.spectra import SpectrumSample
from napari_suppose.spectra.correction import require_same_axis
from napari_suppose.spectra.exposures import Exposures
from napari_suppose.spectra.reading.spectrum import Spectrum, read_spectrum

Role: TypeAlias = Literal["spectrum", "dark", "lamp", "reference"]
ReadOptions: TypeAlias = Mapping[str, str | None]
_FIRST_RANGE = 30  # samples on each side of the brightest


@dataclass(frozen=True, eq=False)
class Inputs:
    spectra: Mapping[Role, tuple[Spectrum, ...]] = field(default_factory=dict)
    simulated: bool = False
    unit: str | None = None
    """The unit that the spectrum's axis was read in, if the user chose one."""

    @classmethod
    def of_sample(cls, sample: SpectrumSample) -> Inputs:
        return cls(
            {
                "spectrum": (sample.spectrum,),
                "dark": (sample.dark,),
                "reference": (sample.reference,),
            },
            simulated=True,
        )

    def __getitem__(self, role: Role) -> tuple[Spectrum, ...]:
        return self.spectra.get(role, ())

    @property
    def measurement(self) -> Exposures:
        return Exposures(self["spectrum"], self["dark"], next(iter(self["lamp"]), None))

    def opened(self, role: Role, paths: Sequence[Path], options: ReadOptions) -> Inputs:
        """Return the inputs with these files in a role. A new spectrum keeps only what suits it."""
        read = tuple(read_spectrum(path, **options) for path in paths)
        if role != "spectrum":
            return Inputs({**self.spectra, role: read}, self.simulated, self.unit)
        kept = {
            other: spectra
            for other, spectra in self.spectra.items()
            if not self.simulated and all(_same_axis(read[0], one) for one in spectra)
        }
        return Inputs({**kept, role: read}, unit=options["unit"])


def first_range(spectrum: Spectrum) -> tuple[float, float]:
    """Return a range around the brightest sample, to be dragged from there."""
    peak = int(np.nan_to_num(spectrum.counts, nan=-np.inf).argmax())
    low, high = spectrum.wavelength_nm.take([peak - _FIRST_RANGE, peak + _FIRST_RANGE], mode="clip")
    return float(low), float(high)


def _same_axis(spectrum: Spectrum, other: Spectrum) -> bool:
    try:
        require_same_axis(spectrum, other, "other")
    except SupposeError:
        return False
    return True
