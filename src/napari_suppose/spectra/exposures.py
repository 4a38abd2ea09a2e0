"""The exposures that make up one spectrum, and the noise that is left after correcting them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_suppose.camera.noise import Noise
from napari_suppose.spectra.correction import average, correct_spectrum, lamp_light
from napari_suppose.spectra.noise import noise_from_repeats
from napari_suppose.spectra.reading.spectrum import Spectrum
from napari_suppose.spectra.response.candidates import clipped


@dataclass(frozen=True, eq=False)
class Exposures:
    """One or more exposures of a source, with the darks and the smooth lamp that go with them."""

    lit: tuple[Spectrum, ...]
    darks: tuple[Spectrum, ...] = ()
    lamp: Spectrum | None = None

    @cached_property
    def spectrum(self) -> Spectrum:
        """The exposures' mean, corrected."""
        return correct_spectrum(average(self.lit), self._dark, self.lamp)

    def n_saturated(self, roi: tuple[slice]) -> int:
        """How many samples in this range are saturated in any exposure."""
        return int(np.any([clipped(one.counts)[roi] for one in self.lit], axis=0).sum())

    def noise(self, roi: tuple[slice]) -> Noise | None:
        """The noise of `spectrum` in this range, or None if there are no repeats to show it."""
        if len(self.lit) < 2:
            return None
        one = noise_from_repeats(self.lit, self._dark)
        share = 1 / len(self.lit)
        floor = one.floor * (share + (1 / len(self.darks) if self.darks else 0))
        if self.lamp is None:
            return Noise(floor, one.gain * share, one.level)
        light = float(np.nanmedian(lamp_light(self.lamp, self._dark)[roi]))
        # The lamp's own shot noise grows as the signal squared; this matches it at the peak.
        share += max(float(np.nanmax(self.spectrum.counts[roi])), 0)
        return Noise(floor / light**2, one.gain * share / light, one.level / light)

    @cached_property
    def _dark(self) -> Spectrum | None:
        return average(self.darks) if self.darks else None
