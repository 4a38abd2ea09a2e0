"""Numbers as people and spreadsheets write them: decimal commas, thousands marks, gaps."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError

_GAP = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n[./]?a\.?|n\.?d\.?|null|none|missing|\\n|[-–—?.]*|#[\w/]+[!?]?|#+",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\s*(nm|counts?|cts|a\.u\.|%)$")
_SPACERS = "'’ "


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACERS}]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


_CONVENTIONS = [
    (_pattern(decimal, thousands), str.maketrans(decimal + "dD", ".ee", thousands + _SPACERS))
    for decimal, thousands in (".,", ",.")
]


@lru_cache(maxsize=4096)
def readings(cell: str) -> tuple[float | None, float | None]:
    """What a cell says if the decimal mark is a point, and what if it is a comma."""
    if len(cell) > 64:
        return None, None
    text = _UNIT.sub("", unicodedata.normalize("NFKC", cell))
    text = text.removeprefix("'").replace("−", "-").replace("–", "-")
    point, comma = (
        float(text.translate(plain)) if pattern.fullmatch(text) else None
        for pattern, plain in _CONVENTIONS
    )
    return point, comma


def is_number(cell: str) -> bool:
    return readings(cell) != (None, None)


def is_gap(cell: str) -> bool:
    """Whether a cell is blank, or one of the ways to write that there is no value."""
    return _GAP.fullmatch(cell) is not None


def to_numbers(
    columns: Sequence[Sequence[str]], lines: Sequence[int], decimal: str | None
) -> Floats:
    """The (rows, columns) values, NaN where a cell holds no number.

    "1,234" alone could be either of two numbers. The other cells of its column decide, then those
    of the other columns.
    """
    both = np.array([[readings(cell) for cell in column] for column in columns], dtype=float)
    both[np.isinf(both)] = math.nan
    point, comma = both[..., 0], both[..., 1]
    proves = np.stack([np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)])
    doubtful = (point != comma) & ~np.isnan(point + comma)
    values = np.where(np.isnan(point), comma, point)
    for index in np.flatnonzero(doubtful.any(axis=1)).tolist():
        mark = (
            decimal
            or _proven(proves[:, index].any(axis=1))
            or _proven(proves.any(axis=(1, 2)))
            or _customary(columns, doubtful, values)
        )
        if mark is None:
            row = int(doubtful[index].argmax())
            raise SupposeError(
                f"line {lines[row]} holds {columns[index][row]!r}, which could be "
                f"{point[index, row]:g} or {comma[index, row]:g}. Set the option decimal to the "
                "file's decimal mark, '.' or ','."
            )
        if mark == ",":
            values[index, doubtful[index]] = comma[index, doubtful[index]]
    return np.asarray(values.T)


def _proven(proofs: ArrayLike) -> str | None:
    point, comma = np.asarray(proofs)
    return None if point == comma else "." if point else ","


def _customary(columns: Sequence[Sequence[str]], doubtful: Mask, values: Floats) -> str | None:
    """The mark of a column that has three digits after it in every row, where that settles it."""
    for column, unsure, numbers in zip(columns, doubtful, values, strict=True):
        filled = ~np.isnan(numbers)
        if not unsure.any() or not unsure[filled].all():
            continue
        cell = column[int(unsure.argmax())]
        if "." in unicodedata.normalize("NFKC", cell):
            return "."
        # 589,123 rising row by row is a wavelength: no spectrometer reaches 589,123 nm.
        steps = np.diff(numbers[filled])
        if numbers[filled].min() >= 100_000 and ((steps > 0).all() or (steps < 0).all()):
            return ","
    return None
