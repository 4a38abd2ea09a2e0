"""The table of lines: the clumps of a 1-D cloud that the data cannot do without."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from napari_suppose.arrays import Floats, Ints
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.spectra.reading.spectrum import Spectrum
from napari_suppose.spectra.significance import CENTRE, FLUX, SIGMA, FittedRange, needed_lines

_SMOOTHING = 0.06  # this and the next three in FWHM
_CLEARLY_BROAD = 0.3
_FURTHEST_MEMBER = 0.5
_LONGEST_CLUMP = 0.5
_BINS_PER_FWHM = 50
_ROUGH_RESPONSE = 0.05  # a relative error


@dataclass(frozen=True)
class Line:
    """One row of the table of lines."""

    wavelength_nm: float
    """The line's centre, fitted to the spectrum from where its sources gather."""
    share: float
    """Its `intensity`, as a share of the light in the range, from 0 to 1."""
    spread_nm: float
    """The standard deviation of its sources. It is neither an error bar nor a line width."""
    n_sources: int
    intensity: float
    """Its fitted light, summed over samples, in the spectrum's own counts."""
    parts_nm: tuple[float, ...] = ()
    """Of a broad line: where its parts lie if it is a blend, which the data cannot tell."""

    @property
    def broad(self) -> bool:
        """Whether it is wider than the response."""
        return bool(self.parts_nm)


def line_table(
    result: Result, spectrum: Spectrum, *, cancel: threading.Event | None = None
) -> tuple[Line, ...]:
    """List the lines in a fit of a spectrum.

    A clump of sources is listed only if the spectrum is fitted clearly worse without a line there:
    by more than the noise and the response's error can explain. Clumps that one broad line
    explains as well are listed as that one. The sources of other clumps join a line next to them,
    or are left out, so the shares may add up to less than 1.

    Parameters
    ----------
    result
        That of ``deconvolve(spectrum.counts, ...)``.
    spectrum
        The spectrum that was fitted, for its wavelengths.
    cancel
        Set it to stop. The table is then empty, since no line has been proven.

    Returns
    -------
    tuple of Line
        By rising wavelength.

    Examples
    --------
    >>> result = deconvolve(spectrum.counts, response, roi=spectrum.between(584, 595))
    >>> wavelengths = [line.wavelength_nm for line in line_table(result, spectrum)]
    """
    if result.psf.ndim != 1 or result.region.stop[0] > len(spectrum.counts):
        raise SupposeError(
            f"result covers {result.region.slices}, which is no range of {spectrum.name}. Give "
            "the result of deconvolve(spectrum.counts, ...)."
        )
    if not result.n_sources:
        return ()
    fwhm, sources = result.psf.fwhm[0], result.positions[:, 0].astype(float)
    clumps = _clumps(np.sort(np.r_[sources, result.state.margin[:, 0]]), fwhm)
    trial = np.array([[clump.mean(), len(clump) * result.intensity, 0] for clump in clumps])
    error = result.psf.error
    sharp = needed_lines(FittedRange.of(result, error), trial, broad=False, cancel=cancel)
    # A response that is only roughly known may be lopsided in ways that pass for a second line.
    error *= 1 + min(error / _ROUGH_RESPONSE, 1)
    proven = needed_lines(FittedRange.of(result, error), sharp, broad=True, cancel=cancel)
    if not len(proven):
        return ()
    rows = _rows(proven, fwhm)
    row_of_part = rows[_owners(sharp[:, CENTRE], proven, fwhm)]
    owners = _owners(sources, proven, fwhm)
    reach = _FURTHEST_MEMBER * fwhm + 3 * proven[owners, SIGMA]
    row_of_source = np.where(abs(sources - proven[owners, CENTRE]) <= reach, rows[owners], -1)
    weights = proven[:, FLUX] + 1e-300
    fluxes = np.bincount(rows, weights)
    centres = np.bincount(rows, weights * proven[:, CENTRE]) / fluxes
    inside = (centres >= result.region.start[0]) & (centres <= result.region.stop[0] - 1)
    listed = [int(row) for row in np.flatnonzero(inside) if (row_of_source == row).any()]
    total = fluxes[listed].sum() + result.intensity * (~np.isin(row_of_source, listed)).sum()

    def line(row: int) -> Line:
        members = spectrum.wavelength_at(sources[row_of_source == row])
        parts = spectrum.wavelength_at(sharp[row_of_part == row, CENTRE])
        return Line(
            float(spectrum.wavelength_at(centres[row])),
            float(fluxes[row] / total),
            float(members.std()),
            len(members),
            float(fluxes[row]),
            tuple(parts.tolist()) if len(parts) > 1 else (),
        )

    return tuple(map(line, listed))


def _clumps(positions: Floats, fwhm: float) -> list[Floats]:
    """Sorted positions, cut at each dip in their density, and where they run on without one."""
    step = fwhm / _BINS_PER_FWHM
    start = positions[0] - fwhm
    counts = np.bincount(((positions - start) / step).astype(int)).astype(float)
    density = ndimage.gaussian_filter1d(counts, _SMOOTHING * _BINS_PER_FWHM, mode="constant")
    cuts = start + step * (signal.find_peaks(-density)[0] + 0.5)
    return [
        part
        for clump in np.split(positions, np.searchsorted(positions, cuts))
        if len(clump)
        for part in np.array_split(clump, 1 + int(np.ptp(clump) / (_LONGEST_CLUMP * fwhm)))
        if len(part)
    ]


def _rows(lines: Floats, fwhm: float) -> Ints:
    """Assign each line to a table row. Overlapping lines of one broad band share a row."""
    sigmas = np.maximum(lines[1:, SIGMA], lines[:-1, SIGMA])
    within = np.where(sigmas > _CLEARLY_BROAD * fwhm, 2 * sigmas + 0.5 * fwhm, 0)
    return np.cumsum(np.r_[0, np.diff(lines[:, CENTRE]) > within])


def _owners(positions: Floats, lines: Floats, fwhm: float) -> Ints:
    """For each position, the line that it is nearest to, in units of that line's width."""
    owners, nearest = np.zeros(len(positions), dtype=int), np.full(len(positions), np.inf)
    for index, (centre, _, sigma) in enumerate(lines):
        distances = abs(positions - centre) / np.hypot(sigma, 0.2 * fwhm)
        owners[distances < nearest] = index
        nearest = np.minimum(nearest, distances)
    return owners
