"""Spectra from the text files that spectrometers export and people save."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.errors import SupposeError
from napari_suppose.spectra.peaks import running_median
from napari_suppose.spectra.reading import columns
from napari_suppose.spectra.reading.text import TextTable, parse_table

MAX_BYTES = 8_000_000
MIN_SAMPLES = 3
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Counts against a rising wavelength, one value for each sample of the detector."""

    wavelength_nm: Floats
    counts: Floats
    """NaN where a sample has no value. It keeps its place, or the lines would change shape."""
    name: str = "spectrum"
    notes: tuple[str, ...] = ()
    """Plain sentences on what was chosen or left out in reading and correcting it."""

    def __post_init__(self) -> None:
        axis, counts = (np.asarray(a, dtype=float) for a in (self.wavelength_nm, self.counts))
        if axis.ndim != 1 or axis.shape != counts.shape or len(axis) < MIN_SAMPLES:
            raise SupposeError(
                f"wavelength_nm has shape {axis.shape} and counts {counts.shape}. Give two 1-D "
                f"arrays of one length, at least {MIN_SAMPLES}."
            )
        if not (np.diff(axis) > 0).all():
            raise SupposeError("wavelength_nm does not rise at every sample. Sort both arrays.")
        object.__setattr__(self, "wavelength_nm", axis)
        object.__setattr__(self, "counts", counts)

    def wavelength_at(self, samples: Floats | float) -> Floats:
        """The wavelengths at these fractional indices, such as a result's positions."""
        axis = self.wavelength_nm
        padded = np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]]
        return np.asarray(np.interp(samples, np.arange(-1, len(axis) + 1), padded))

    def sample_at(self, wavelength_nm: Floats | float) -> Floats:
        """The fractional indices of these wavelengths."""
        return np.asarray(np.interp(wavelength_nm, self.wavelength_nm, range(len(self.counts))))

    def between(self, low_nm: float, high_nm: float) -> tuple[slice]:
        """The samples in this range, as the `roi` of `deconvolve` and `estimate_n`."""
        axis = self.wavelength_nm
        inside = np.flatnonzero((axis >= min(low_nm, high_nm)) & (axis <= max(low_nm, high_nm)))
        if not len(inside):
            raise SupposeError(
                f"The range {low_nm:g} to {high_nm:g} nm holds no sample of {self.name}, which "
                f"runs from {axis[0]:g} to {axis[-1]:g} nm. Choose a range within that."
            )
        return (slice(int(inside[0]), int(inside[-1]) + 1),)


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    column: int | str | None = None,
    wavelength_column: int | str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
) -> Spectrum:
    """Read a spectrum from a text file with one row a sample.

    Each option is needed only when the file is ambiguous, and the error then names it.

    Parameters
    ----------
    path
        A spectrometer's text export or a table of columns, up to 8 MB.
    column, wavelength_column
        The columns of the signal and of the axis: a heading, or a place counted from 1.
    unit
        The axis's: "nm", "um", "angstrom", "m", "cm-1", or "pixel" if it is yet to be calibrated.
    decimal
        The decimal mark, "." or ",".
    separator
        What stands between columns: one character, "tab" or "space".

    Returns
    -------
    Spectrum
        Counts against a rising wavelength in nm. Its `notes` say what was chosen or left out.

    Examples
    --------
    >>> spectrum = read_spectrum("flame.txt", column="Dark Subtracted")
    """
    path = Path(path)
    separator = _SEPARATOR_NAMES.get(separator or "", separator)
    if unit not in (None, *columns.UNITS):
        raise SupposeError(f"unit is {unit!r}. Choose one of {', '.join(columns.UNITS)}.")
    if decimal not in (None, ".", ","):
        raise SupposeError(f"decimal is {decimal!r}. Give '.' or ','.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise SupposeError(f"separator is {separator!r}. Give one character, 'tab' or 'space'.")
    try:
        table = parse_table(_read(path), separator, decimal)
        if wavelength_column is None:
            axis = columns.wavelength_column(table)
        else:
            axis = columns.named_column(table, wavelength_column, "wavelength_column")
        rows = _rows_along(table, axis)
        if column is None:
            signal = columns.signal_column(table, axis)
        else:
            signal = columns.named_column(table, column, "column")
        return _assemble(table, rows, axis, signal, unit, path.name)
    except SupposeError as error:
        raise SupposeError(f"Cannot read {path.name or path} as a spectrum: {error}") from None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SupposeError(f"{error.strerror or error}. Check the path, {path}.") from None
    if len(raw) > MAX_BYTES:
        raise SupposeError(f"it is over {MAX_BYTES // 10**6} MB. Export one spectrum as text.")
    if not raw.strip():
        raise SupposeError("it is empty. Export the spectrum again.")
    return raw


def _rows_along(table: TextTable, axis: int) -> Ints:
    """The rows whose wavelengths run one way, without numbers that belong to a header or footer."""
    values = table.values[:, axis]
    rows: Ints = np.flatnonzero(~np.isnan(values))
    _require_enough(len(rows))
    usual = np.median(np.diff(values[rows]))
    rows = _from_first_in_step(values, _from_first_in_step(values, rows)[::-1])[::-1]
    wrong = np.flatnonzero(np.diff(values[rows]) * usual <= 0)
    if len(wrong):
        before, after = rows[wrong[0]], rows[wrong[0] + 1]
        raise SupposeError(
            f"the wavelength in column {table.label(axis)} goes from {values[before]:g} to "
            f"{values[after]:g} at line {table.lines[after]}, but must rise or fall throughout. "
            "Keep one spectrum a file, in order and with all its decimals. If this is the wrong "
            "column, set the option wavelength_column; if commas both separate the numbers and "
            "mark their decimals, set decimal to ','."
        )
    return rows


def _from_first_in_step(values: Floats, rows: Ints) -> Ints:
    """Drop the first row or two, if their wavelengths are out of step with those that follow."""
    steps = np.diff(values[rows[:12]])
    if len(rows) <= 2 * MIN_SAMPLES or not (usual := np.median(steps[2:])):
        return rows
    in_step = (steps[:3] / usual >= 0) & (steps[:3] / usual < 2.5)
    return rows[in_step.argmax() :]


def _samples_of(axis: Floats) -> Ints:
    """Each row's sample of the detector. Where an even axis leaps, rows have been taken out."""
    steps = np.abs(np.diff(axis))
    usual = running_median(steps, 9)
    spread = running_median(np.abs(steps - usual), 9)
    # A step may also be long by the rounding of its last decimal.
    decimals = next((d for d in range(8) if np.allclose(axis, axis.round(d), 0, 1e-9)), 8)
    leaps = steps - usual > 1.5 * 10.0**-decimals + 10 * spread
    taken = np.where(leaps, np.rint(steps / usual), 1)
    if taken.sum() > 2 * len(steps):  # separate ranges, too far apart to be one detector's
        taken[:] = 1
    return np.append(0, np.cumsum(taken)).astype(np.intp)


def _assemble(
    table: TextTable, rows: Ints, axis: int, signal: int, unit: str | None, name: str
) -> Spectrum:
    """Make a spectrum of these rows and two columns, with a sample for each row that is missing."""
    if signal == axis:
        raise SupposeError(f"column {table.label(axis)} is the wavelength. Choose another column.")
    measured = rows[~np.isnan(table.values[rows, signal])]
    _require_enough(len(measured))
    span = np.arange(measured[0], measured[-1] + 1)
    for (row, column), cell in table.misprints.items():
        if column in (axis, signal) and rows[0] <= row <= rows[-1]:
            raise SupposeError(
                f"line {table.lines[row]} holds {cell[:40]!r}, which is not a number. Correct it, "
                "or leave the cell blank."
            )
    known = columns.in_nanometres(table.values[rows, axis], table.names[axis], unit)
    wavelength, counts = np.interp(span, rows, known), table.values[span, signal]
    samples = _samples_of(np.interp(span, rows, table.values[rows, axis]))
    every = np.arange(samples[-1] + 1)
    wavelength = np.interp(every, samples, wavelength)
    counts = np.where(np.isin(every, samples), counts[np.searchsorted(samples, every)], np.nan)
    notes = []
    if len(table.names) > 2:
        notes.append(f"The signal is column {table.label(signal)}.")
    if outside := len(table.lines) - len(span):
        first, last = table.lines[span[[0, -1]]]
        notes.append(
            f"Rows at the ends with no usable wavelength or value are left out: {outside}. "
            f"Lines {first} to {last} are read."
        )
    if blank := int(np.isnan(counts).sum()):
        notes.append(f"Samples with no value are left out of the fit: {blank}.")
    if filled := len(np.setdiff1d(span, rows)) + len(every) - len(span):
        notes.append(f"Missing wavelengths were filled in from their neighbours: {filled}.")
    order = np.argsort(wavelength)
    return Spectrum(wavelength[order], counts[order], name, tuple(notes))


def _require_enough(samples: int) -> None:
    if samples < MIN_SAMPLES:
        raise SupposeError(
            f"only {samples} of its rows hold a wavelength and a value. Export it as text, with "
            "one row for each wavelength."
        )
