"""Units of length and time, as microscopes and their users spell them."""

from __future__ import annotations

import html
import re
import unicodedata

NM_PER_INCH = 25.4e6

_METRE = r"\.?[-_ ]?(?:m|meters?|metres?|metern|metros?|metri)"
# A micro sign that went through the wrong encoding arrives as "Âµ", "Î¼", "?" or "\ufffd".
_SPELLINGS = (
    (rf"(?:u|mu|a?μ|i1⁄4|[?\ufffd]+|mi[ck]ro){_METRE}|mi[ck]rons?|μ", 1e3),
    (rf"(?:n|nano){_METRE}", 1.0),
    (rf"(?:p|pico){_METRE}", 1e-3),
    (rf"(?:m|mill?i){_METRE}", 1e6),
    (rf"(?:c|[cz]enti){_METRE}", 1e7),
    (_METRE, 1e9),
    (r"a|angstroe?ms?", 0.1),
    (r'in|inch|inches|"', NM_PER_INCH),
)
_SECOND = r"s(?:ec(?:ond)?s?)?"
_TIMES = (
    (_SECOND, 1.0),
    (rf"m(?:illi)?{_SECOND}", 1e-3),
    (rf"(?:u|µ|μ|\\u00b5|micro){_SECOND}", 1e-6),
    (r"min(?:ute)?s?", 60.0),
    (r"h|hrs?|hours?", 3600.0),
    (r"d|days?", 86400.0),
)


def nanometres_per(unit: object) -> float | None:
    """How long a unit is, or None if it is no length: "pixel", say."""
    text = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    letters = unicodedata.normalize("NFKD", html.unescape(text)).casefold()
    text = "".join(char for char in letters if not unicodedata.combining(char)).strip(" .\0\r\n")
    return next((nm for spelling, nm in _SPELLINGS if re.fullmatch(spelling, text)), None)


def seconds_per(unit: object) -> float | None:
    """How long a unit of time is, or None if it is none."""
    text = str(unit).strip(" .").lower()
    return next((s for spelling, s in _TIMES if re.fullmatch(spelling, text)), None)
