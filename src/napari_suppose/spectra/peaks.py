"""The peaks of a spectrum, and the reasons why some cannot serve to measure the response."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, signal

from napari_suppose.arrays import Floats, Ints, Mask

_FOUND_SNR = 8
_USABLE_SNR = 20
_MOST_LINES = 100
_WINDOW = 3.5  # each of these three in FWHM, from the line's centre
_NEAREST_NEIGHBOUR = 3.5
_NEAREST_EDGE = 1.5
_HARMLESS_NEIGHBOUR = 0.03


@dataclass(frozen=True, eq=False)
class Peak:
    """The samples around one line, with first guesses at its place and size, in samples."""

    samples: Floats
    counts: Floats
    centre: float
    fwhm: float
    height: float
    noise: float
    reason: str = ""
    """One word for why it cannot be used, as `Bead.reason`; empty if it can."""
    detail: str = ""


def running_median(values: Floats, size: int) -> Floats:
    """The median over an odd number of samples, mirrored at the ends."""
    half = size // 2  # padded here, since scipy corrupts memory if the window is the longer
    return np.asarray(ndimage.median_filter(np.pad(values, half, "symmetric"), size)[half:-half])


def clipped(counts: Floats, saturation: float | None = None) -> Mask:
    """The saturated samples: those at a given level, a converter's limit, or in a flat top."""
    if saturation is not None:
        return np.asarray(counts >= saturation)
    finite = counts[np.isfinite(counts)]
    if not len(finite) or finite.max() <= np.quantile(finite, 0.25):
        return np.zeros(len(counts), dtype=bool)
    top = counts == finite.max()
    at_limit = finite.max() + 1 in (2**12, 2**14, 2**15, 2**16, 2**18)
    # A few whole counts tie by chance, and so do the two middle samples of a line without noise.
    flat = top.sum() >= 3 and (top[1:] & top[:-1]).any() and len(np.unique(finite)) > 2 * top.sum()
    return np.asarray(top & (at_limit or flat))


def find_lines(counts: Floats, positions: Floats | None, saturation: float | None) -> list[Peak]:
    """The lines that stand clear of the noise, or the one nearest to each given position."""
    samples, known = np.arange(len(counts), dtype=float), np.isfinite(counts)
    filled = np.interp(samples, samples[known], counts[known])
    noise = _local_noise(filled)
    peaks, heights, widths, centres = _peaks(filled, noise)
    saturated = clipped(counts, saturation)

    def examined(index: int) -> Peak:
        centre, fwhm, height = float(centres[index]), float(widths[index]), float(heights[index])
        distance = abs(samples - centre)
        window = known & (distance <= max(_WINDOW * fwhm, 5))
        scatter = float(noise[peaks[index]])
        peak = partial(Peak, samples[window], counts[window], centre, fwhm, height, scatter)
        core = distance <= fwhm
        near = abs(centres - centre) < _NEAREST_NEIGHBOUR * fwhm
        near &= (heights > _HARMLESS_NEIGHBOUR * height) & (peaks != peaks[index])
        if saturated[core].any():
            return peak("saturated", "its top is cut off")
        if not known[core].all() or window.sum() < 7:
            return peak("incomplete", "some of its samples have no value")
        if min(centre, len(counts) - 1 - centre) < _NEAREST_EDGE * fwhm:
            return peak("edge", "the spectrum ends within it")
        if fwhm < 1.15:
            return peak("spike", "one sample wide, like a hot pixel")
        if height < _USABLE_SNR * scatter:
            return peak("faint", f"only {height / scatter:.0f} times the noise")
        if near.any():
            gap = abs(centres[near] - centre).min()
            return peak("blend", f"another line lies {gap:.1f} samples away")
        return peak()

    if positions is None:
        return [examined(index) for index in np.sort(np.argsort(-heights)[:_MOST_LINES])]
    chosen, taken, nan = [], set(), math.nan
    for position in positions:
        nowhere = partial(Peak, samples[:0], counts[:0], float(position), nan, nan, nan)
        close = np.flatnonzero(abs(centres - position) <= np.maximum(1.5 * widths, 3))
        if not len(close):
            chosen.append(nowhere("faint", "no line stands out of the noise here"))
        elif (index := int(close[abs(centres[close] - position).argmin()])) in taken:
            chosen.append(nowhere("duplicate", "this line was given already"))
        else:
            taken.add(index)
            chosen.append(examined(index))
    return chosen


def _local_noise(counts: Floats) -> Floats:
    """The noise at each sample, from fourth differences, to which a line adds little."""
    rough = abs(np.diff(counts, 4)) / math.sqrt(70) / 0.6745
    local = np.pad(running_median(rough, 65), 2, mode="edge")
    steps = np.diff(np.unique(counts))
    rounding = steps.min() / 2 if len(steps) > 8 else 0
    return np.asarray(np.maximum(local, max(np.median(rough), rounding, 1e-6 * np.ptp(counts))))


def _peaks(counts: Floats, noise: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """Each peak's sample, its height over the ground next to it, its FWHM and its middle."""
    peaks, found = signal.find_peaks(counts, prominence=_FOUND_SNR * noise, wlen=1001)
    bases = (found["prominences"], found["left_bases"], found["right_bases"])
    widths, _, left, right = signal.peak_widths(counts, peaks, prominence_data=bases)
    # The lowest point far from a line can be a dead pixel, or the foot of a continuum.
    heights = np.empty(len(peaks))
    for index, (peak, width) in enumerate(zip(peaks, widths, strict=True)):
        reach = math.ceil(max(3 * width, 5))
        around = counts[max(peak - reach, 0) : peak + reach + 1]
        heights[index] = min(counts[peak] - np.quantile(around, 0.15), bases[0][index])
    heights = np.maximum(heights, 1e-3 * bases[0])
    widths, _, left, right = signal.peak_widths(
        counts, peaks, prominence_data=(heights, *bases[1:])
    )
    clear = heights >= 0.75 * _FOUND_SNR * noise[peaks]
    return peaks[clear], heights[clear], widths[clear], ((left + right) / 2)[clear]
