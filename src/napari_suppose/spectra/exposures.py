"""The exposures that make up one spectrum, and the noise that their differences show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from napari_suppose.arrays import Floats
from napari_suppose.camera.noise import Noise
from napari_suppose.errors import SupposeError
from napari_suppose.spectra.correction import (
    average,
    correct_spectrum,
    lamp_light,
    require_same_axis,
)
from napari_suppose.spectra.peaks import clipped
from napari_suppose.spectra.reading.spectrum import Spectrum

_LEAST_SAMPLES = 20
_COSMIC_RAY = 20  # times the expected variance
_ROUNDS = 6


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


def noise_from_repeats(exposures: Sequence[Spectrum], dark: Spectrum | None = None) -> Noise:
    """The noise of a single exposure, from how two or more of the same source differ.

    The lines and the gaps between them supply the several brightnesses that show how noise grows
    with the signal. A source that flickers or drifts as a whole does not count as noise.
    """
    if len(exposures) < 2:
        raise SupposeError(f"exposures holds {len(exposures)} spectra. Give at least two.")
    for other in exposures[1:]:
        require_same_axis(exposures[0], other, "repeated exposure")
    counts = np.array([correct_spectrum(exposure, dark).counts for exposure in exposures])
    counts = counts[:, np.isfinite(counts).all(axis=0)]
    if counts.shape[1] < _LEAST_SAMPLES:
        raise SupposeError(
            f"The exposures share only {counts.shape[1]} usable samples, but measuring their "
            f"noise takes {_LEAST_SAMPLES}. Give longer spectra, or a single exposure."
        )
    if len(np.unique(counts, axis=0)) < len(counts):
        raise SupposeError(
            "Two of the exposures are identical, so they say nothing about the noise. Give each "
            "file once."
        )
    mean = counts.mean(axis=0)
    level = float(np.quantile(mean, 0.1))
    signal = np.maximum(mean - level, 0)
    expected = np.full(len(mean), counts.var(axis=0, ddof=1).mean())
    usable = np.ones(len(mean), dtype=bool)
    design = np.column_stack([np.ones_like(signal), signal])
    for _ in range(_ROUNDS):
        variance = _scatter(counts, mean, usable / expected)
        usable = variance < _COSMIC_RAY * expected
        # The error of a variance is in proportion to the variance itself.
        weights = usable / expected
        floor, gain = optimize.nnls(design * weights[:, None], variance * weights)[0]
        floor = max(floor, 1e-6 * expected.mean())
        expected = floor + gain * signal
    return Noise(float(floor), float(gain), level)


def _scatter(counts: Floats, mean: Floats, weights: Floats) -> Floats:
    """Each sample's variance, once every exposure's own brightness and offset are allowed for."""
    design = np.column_stack([np.ones_like(mean), mean - mean.mean()])
    root = np.sqrt(weights)[:, None]
    fitted = design @ np.linalg.lstsq(design * root, counts.T * root)[0]
    return np.asarray(((counts.T - fitted) ** 2).sum(axis=1) / (len(counts) - 1))
