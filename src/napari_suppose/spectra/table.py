"""The table of lines: the clumps of a 1-D cloud that the data cannot do without."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.io.spectrum import Spectrum
from napari_suppose.spectra.support import needed_lines

_SMOOTHING = 0.06  # this and the next in FWHM
_FURTHEST_MEMBER = 0.5
_BINS_PER_FWHM = 50


@dataclass(frozen=True)
class Line:
    wavelength_nm: float
    """The mean of its sources."""
    share: float
    """Of the light of all sources in the range, from 0 to 1."""
    spread_nm: float
    """The standard deviation of its sources. It is neither an error bar nor a line width."""
    n_sources: int
    intensity: float
    """Its light, summed over samples, in the spectrum's own counts."""


def line_table(result: Result, spectrum: Spectrum) -> tuple[Line, ...]:
    """The lines in a fit of `spectrum.counts`, by rising wavelength.

    A clump of sources is listed only if the spectrum is fitted clearly worse without a line there:
    by more than the noise and the response's error can explain. The sources of other clumps join
    a line next to them, or are left out, so the shares may add up to less than 1.
    """
    if result.psf.ndim != 1 or result.region.stop[0] > len(spectrum.counts):
        raise SupposeError(
            f"result covers {result.region.slices}, which is no range of {spectrum.name}. Give "
            "the result of deconvolve(spectrum.counts, ...)."
        )
    if not result.n_sources:
        return ()
    fwhm = result.psf.fwhm[0]
    clumps = _clumps(np.sort(result.positions[:, 0]).astype(float), fwhm)
    centres = needed_lines(result, clumps)
    if not len(centres):
        return ()
    members: list[list[Floats]] = [[] for _ in centres]
    for clump in clumps:
        distances = abs(centres - clump.mean())
        if distances.min() <= _FURTHEST_MEMBER * fwhm:
            members[distances.argmin()].append(clump)
    groups = [spectrum.wavelength_at(np.concatenate(parts)) for parts in members if parts]
    return tuple(
        Line(
            float(group.mean()),
            len(group) / result.n_sources,
            float(group.std()),
            len(group),
            len(group) * result.intensity,
        )
        for group in groups
    )


def _clumps(positions: Floats, fwhm: float) -> list[Floats]:
    """Sorted positions, cut at each dip in their density."""
    step = fwhm / _BINS_PER_FWHM
    start = positions[0] - fwhm
    counts = np.bincount(((positions - start) / step).astype(int)).astype(float)
    density = ndimage.gaussian_filter1d(counts, _SMOOTHING * _BINS_PER_FWHM, mode="constant")
    cuts = start + step * (signal.find_peaks(-density)[0] + 0.5)
    return [clump for clump in np.split(positions, np.searchsorted(positions, cuts)) if len(clump)]
