"""The table of numbers in a text file, whatever its separator, decimal mark, header and footer."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import charset_normalizer
import numpy as np
from numpy.typing import ArrayLike

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.errors import SupposeError

MAX_LINES = 100_000
MAX_COLUMNS = 256

# In order of precedence: a comma or a space can also be part of a number.
_SEPARATORS = ("\t", ";", "|", " ", ",", ":")
# Every legacy code page writes numbers alike, so more of them would only be more wrong guesses.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = re.compile("[\x00\x1a\ufeff\u200b\u200e\u200f]")
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: ?[(\[][^)\]]{0,30}[)\]])?')
_COMMA_PAIR = re.compile(r"([-+]?\d+,\d+),([-+]?\d+(?:,\d+)?),?")
_COMMENT = ("#", "%", "//", "!")
_GAP = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n[./]?a\.?|n\.?d\.?|null|none|missing|\\n|[-–—?.]*|#[\w/]+[!?]?|#+",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\s*(nm|counts?|cts|a\.u\.|%)$")
_SPACERS = "'’ "


@dataclass(frozen=True, eq=False)
class TextTable:
    """The columns of a file that hold numbers."""

    values: Floats
    """(rows, columns), NaN where a cell holds no number."""
    names: tuple[str, ...]
    """Each column's heading, with its unit; empty if it has none."""
    places: tuple[int, ...]
    """Each column's place in the file, from 1."""
    lines: Ints
    """Each row's line in the file, from 1."""
    misprints: dict[tuple[int, int], str]
    """By row and column, the cells that are neither a number nor a gap."""

    def label(self, column: int) -> str:
        """A column as messages name it: its place, and its heading if it has one."""
        name = self.names[column]
        return f"{self.places[column]} ({name[:40]!r})" if name else str(self.places[column])


def parse_table(raw: bytes, separator: str | None, decimal: str | None) -> TextTable:
    """Find the table in a file's bytes. A `separator` or `decimal` mark of None is found too."""
    if raw.startswith(_WORKBOOKS):
        raise SupposeError("it is a workbook or an archive. Save the spectrum as CSV or text.")
    # A table of numbers is no prose, so how plausible its text looks must not outrank valid UTF.
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    text = _INVISIBLE.sub("", str(min(matches, key=lambda match: _ENCODINGS.index(match.encoding))))
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise SupposeError(f"it has over {MAX_LINES:,} lines. Export a shorter range.")
    lines = re.split(r"\r\r\n|\r\n|\r|\n", text)
    if max(map(len, lines)) > 50 * MAX_COLUMNS:
        raise SupposeError(
            "it has lines too long for a spectrum in columns. Export it as text, with one row "
            "for each wavelength."
        )
    separator = separator or _find_separator(lines)
    rows = [_split(line, separator, decimal) for line in lines]
    if max(map(len, rows)) > MAX_COLUMNS:
        raise SupposeError(
            f"it has over {MAX_COLUMNS} columns. Export one spectrum, with one row for each "
            "wavelength."
        )
    if separator == "\t" and _is_aligned_with_tabs(rows):
        rows = [[cell for cell in row if cell] for row in rows]
    places, body = _find_body(rows)
    columns = [[_cell(rows[line], place) for line in body] for place in places]
    numbers = [line + 1 for line in body]
    misprints = {
        (row, index): cell
        for index, column in enumerate(columns)
        for row, cell in enumerate(column)
        if not _is_number(cell) and not _is_gap(cell)
    }
    if separator in " ,":
        misprints |= _broken_numbers([rows[line] for line in body], places, separator)
    return TextTable(
        _to_numbers(
            columns, numbers, decimal or ("." if _has_bare_commas(rows, separator) else None)
        ),
        _headings(rows[: body[0]], places, len(_trimmed(rows[body[len(body) // 2]]))),
        tuple(place + 1 for place in places),
        np.array(numbers),
        misprints,
    )


def _split(line: str, separator: str, decimal: str | None = None) -> list[str]:
    if separator == decimal == "," and (pair := _COMMA_PAIR.fullmatch(line.strip())):
        return list(pair.groups())
    if separator == " " or (separator == "\t" and "\t" not in line):
        cells = _WORD.findall(line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().removeprefix('="').strip('"').strip() for cell in cells]


def _find_separator(lines: list[str]) -> str:
    sample = [line for line in lines if line.strip()]
    sample = sample[:: len(sample) // 400 + 1]

    def rows_of_numbers(separator: str) -> int:
        fitting = [line for line in sample if separator in line]
        if separator == " ":
            fitting = [line for line in fitting if not re.search(r"\s,|,\s", line.strip())]
        return sum(sum(map(_is_number, _split(line, separator))) >= 2 for line in fitting)

    scores = [rows_of_numbers(separator) for separator in _SEPARATORS]
    return next(s for s, n in zip(_SEPARATORS, scores, strict=True) if n >= max(scores) / 2)


def _has_bare_commas(rows: list[list[str]], separator: str) -> bool:
    """Whether commas only ever separate cells, which leaves the point as the decimal mark."""
    return separator == "," and not any("," in cell for row in rows for cell in row)


def _is_aligned_with_tabs(rows: list[list[str]]) -> bool:
    """Whether two columns were lined up by eye, with more tabs in some rows than in others."""
    filled = {tuple(i for i, cell in enumerate(row) if _is_number(cell)) for row in rows}
    return max(map(len, filled)) == 2 and sum(len(places) == 2 for places in filled) > 1


def _broken_numbers(
    rows: list[list[str]], places: list[int], separator: str
) -> dict[tuple[int, int], str]:
    """Rows with a number too many: a stray separator has moved their cells out of place."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    return {
        (index, column): separator.join(row)
        for index, row in enumerate(rows)
        if len(row) > width == places[-1] + 1 and _is_number(row[width])
        for column in range(len(places))
    }


def _cell(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _find_body(rows: list[list[str]]) -> tuple[list[int], list[int]]:
    """The places of the columns of numbers, and the indices of the rows that belong to them."""
    numeric = [
        set() if row and row[0].startswith(_COMMENT) and not _is_gap(row[0])
        else {place for place, cell in enumerate(row) if _is_number(cell)}
        for row in rows
    ]  # fmt: skip
    tally = Counter(place for places in numeric if len(places) >= 2 for place in places)
    places = sorted(place for place, n in tally.items() if n >= max(tally.values()) / 4)
    whole = [
        index
        for index, (row, found) in enumerate(zip(rows, numeric, strict=True))
        if len(found.intersection(places)) >= 2
        and (places[0] in found or _is_gap(_cell(row, places[0])))
    ]
    if not whole:
        raise SupposeError(
            "it has no two columns of numbers. Export it as text, with a wavelength and the counts "
            "in each row, or set the option separator to what stands between them."
        )

    def damaged(index: int) -> bool:
        """Whether a row has lost one number. With a word there, it is a heading or a total."""
        cells = [_cell(rows[index], place) for place in places]
        return len(cells) - len(numeric[index].intersection(places)) == 1 and all(
            _is_gap(cell) or re.search(r"\d", cell) for cell in cells
        )

    first = whole[0] - (whole[0] > 0 and damaged(whole[0] - 1))
    last = whole[-1] + (whole[-1] + 1 < len(rows) and damaged(whole[-1] + 1))
    return places, [i for i in range(first, last + 1) if numeric[i].intersection(places)]


def _headings(above: list[list[str]], places: list[int], width: int) -> tuple[str, ...]:
    """Names from the last row above the numbers that has one a column, and units under them."""
    rows = [_trimmed(row) for row in above if any(row)][-3:]
    rows = [row[1:] if row[0] in _COMMENT and len(row) > width else row for row in rows]
    rows = [row for row in rows if len(row) >= width and not _is_number(_cell(row, places[0]))]
    if width == 2:
        # Several words may stand over each of two columns; the axis's unit is among the first.
        rows = [row if len(row) == 2 else [" ".join(row[:-1]), ""] for row in rows]
    if not rows:
        return ("",) * len(places)
    units = all(re.fullmatch(r"[(\[].*|.{0,2}|counts|a\.u\.", cell) for cell in rows[-1])
    # Columns may be named by numbers, or this may be a first sample with a word for a wavelength.
    both = units or any(_is_number(_cell(rows[-1], place)) for place in places)
    return tuple(
        " ".join(_cell(row, place) for row in rows[-2 if both else -1 :]).strip("# ")
        for place in places
    )


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACERS}]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


_CONVENTIONS = [
    (_pattern(decimal, thousands), str.maketrans(decimal + "dD", ".ee", thousands + _SPACERS))
    for decimal, thousands in (".,", ",.")
]


@lru_cache(maxsize=4096)
def _readings(cell: str) -> tuple[float | None, float | None]:
    """A cell's value if the decimal mark is a point, and its value if the mark is a comma."""
    if len(cell) > 64:
        return None, None
    text = _UNIT.sub("", unicodedata.normalize("NFKC", cell))
    text = text.removeprefix("'").replace("−", "-").replace("–", "-")
    point, comma = (
        float(text.translate(plain)) if pattern.fullmatch(text) else None
        for pattern, plain in _CONVENTIONS
    )
    return point, comma


def _is_number(cell: str) -> bool:
    return _readings(cell) != (None, None)


def _is_gap(cell: str) -> bool:
    """Whether a cell is blank, or one of the ways to write that there is no value."""
    return _GAP.fullmatch(cell) is not None


def _to_numbers(
    columns: Sequence[Sequence[str]], lines: Sequence[int], decimal: str | None
) -> Floats:
    """The (rows, columns) values, NaN where a cell holds no number.

    "1,234" alone could be either of two numbers. The other cells of its column decide, then those
    of the other columns.
    """
    both = np.array([[_readings(cell) for cell in column] for column in columns], dtype=float)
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
    """Return the decimal mark if the cells allow only a point, or only a comma."""
    point, comma = np.asarray(proofs)
    return None if point == comma else "." if point else ","


def _customary(columns: Sequence[Sequence[str]], doubtful: Mask, values: Floats) -> str | None:
    """Guess the decimal mark of a column that has three digits after it in every row."""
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
