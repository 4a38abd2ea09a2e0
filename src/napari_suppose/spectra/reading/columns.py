"""Which column of a table is the wavelength, in which unit, and which is the signal."""

from __future__ import annotations

import re

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.spectra.reading.text import TextTable

UNITS = ("nm", "um", "angstrom", "m", "cm-1", "pixel")


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


_WAVELENGTH = _words(r"wave(?![ _]?num)|wellenl|longueur|longitud|lambda|λ|^\W*(wl|nm)\b")
_ENERGY = _words(r"wave[ _]?num|wellenz|shift|cm\W{0,2}[-⁻−][1¹]|1/cm|energy|freq|\b(ev|[tg]hz)\b")
_PIXEL = _words(r"^\W*(pixels?|px|index|channel)([ _]?(no|nr|number|index))?\W*$")
_CORRECTED = _words(r"dark[ _-]?(subtracted|corrected)|corrected for dark")
_AUXILIARY = _words(r"dark|\bref|background|blank|err|std|sigma|uncert")
_SIGNAL = _words(r"sample|scope|count|intens|signal|raw")
_NAMED_UNITS = {
    "nm": _words(r"(?<![a-z])nm\b|nanomet"),
    "um": _words(r"(?<![a-z])[uµμ]m\b|micro[nm]"),
    "angstrom": _words(r"å|angstr|[(\[]\s*(a|aa|ang)\s*[)\]]|_(a|aa|ang)$"),
    "m": _words(r"[(\[/_]\s*m\b"),
}
_NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "angstrom": 0.1, "m": 1e9, "pixel": 1.0}


def named_column(table: TextTable, wanted: int | str, option: str) -> int:
    """The column with this heading, or at this place in the file."""
    key = str(wanted).strip().casefold()
    names = [name.casefold() for name in table.names]
    for matches in (
        [i for i, place in enumerate(table.places) if str(place) == key],
        [i for i, name in enumerate(names) if name == key],
        [i for i, name in enumerate(names) if name.startswith(key)],
    ):
        if len(matches) == 1:
            return matches[0]
    raise SupposeError(
        f"{option} is {wanted!r}, but the columns of numbers are "
        f"{_listed(table, list(range(len(names))))}. Give the number or the name of one."
    )


def wavelength_column(table: TextTable) -> int:
    """Find the axis: a column that rises or falls, by its heading or else by its even steps."""
    columns = range(len(table.names))
    steps = [_steps(table.values[:, i]) for i in columns]
    running = [i for i in columns if len(steps[i]) and abs(np.sign(steps[i]).mean()) > 0.6]
    if named := [i for i in running if _WAVELENGTH.search(table.names[i])]:
        return named[0]
    even = [
        i for i in running if np.ptp(np.quantile(steps[i], [0.1, 0.9])) <= abs(np.median(steps[i]))
    ]
    if len(columns) > 2 and len(even) > 1:
        return next((i for i in even if not _is_row_number(table.values[:, i])), even[1])
    return (even or running or [0])[0]


def signal_column(table: TextTable, axis: int) -> int:
    """Find the one column that can be the signal, or refuse and name the candidates."""
    names = table.names
    others = [
        i
        for i in range(len(names))
        if i != axis
        and not (_PIXEL.search(names[i]) or _ENERGY.search(names[i]))
        and not (i < axis and _is_row_number(table.values[:, i]))
    ]
    if not others:
        raise SupposeError("its columns are all axes. Export it again, with the counts.")
    varying = [
        i
        for i in others
        if _steps(table.values[:, i]).any()
        and not (_is_row_number(table.values[:, i]) or _WAVELENGTH.search(names[i]))
    ] or others
    measured = [i for i in varying if not _AUXILIARY.search(names[i])]
    for candidates in (
        [i for i in varying if _CORRECTED.search(names[i])],
        [i for i in measured if _SIGNAL.search(names[i])],
        measured,
        varying,
    ):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            break
    raise SupposeError(
        f"the signal could be in any of the columns {_listed(table, varying)}. Set the option "
        "column to the number or the name of one."
    )


def in_nanometres(values: Floats, name: str, unit: str | None) -> Floats:
    """Convert an axis to nm. Without a `unit`, its heading `name` or its range must show one."""
    unit = unit or _unit_of(values, name)
    if unit != "pixel" and values.min() <= 0:
        raise SupposeError(
            f"its axis reaches {values.min():g}, which is no wavelength. Set the option "
            "wavelength_column, or unit to 'pixel' to calibrate the axis from known lines."
        )
    return np.asarray(1e7 / values if unit == "cm-1" else values * _NM_PER_UNIT[unit])


def _unit_of(values: Floats, name: str) -> str:
    if _ENERGY.search(name):
        raise SupposeError(
            f"its axis is {name!r}, not a wavelength. If these are absolute wavenumbers, set the "
            "option unit to 'cm-1'; otherwise export the spectrum against wavelength."
        )
    for unit, pattern in _NAMED_UNITS.items():
        if pattern.search(name):
            return unit
    if _PIXEL.search(name) or (_is_row_number(values) and values.min() <= 1):
        raise SupposeError(
            "its axis counts pixels, not wavelengths. Set the option unit to 'pixel' and "
            "calibrate the axis from known lines, or set wavelength_column."
        )
    if values.max() < 30 or values.min() > 3000:
        raise SupposeError(
            f"its axis runs from {values.min():g} to {values.max():g} with no unit, which does "
            f"not look like nanometres. Set the option unit to one of {', '.join(UNITS)}."
        )
    return "nm"


def _steps(values: Floats) -> Floats:
    return np.diff(values[~np.isnan(values)])


def _is_row_number(values: Floats) -> bool:
    steps = _steps(values)
    return (
        len(steps) > 0 and abs(np.median(steps)) == 1 and (steps == np.median(steps)).mean() > 0.9
    )


def _listed(table: TextTable, columns: list[int]) -> str:
    return ", ".join(map(table.label, columns[:12])) + (", …" if len(columns) > 12 else "")
