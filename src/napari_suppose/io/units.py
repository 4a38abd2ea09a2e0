"""Units of length and time, as microscopes and their users spell them."""

from __future__ import annotations

import html
import re
import unicodedata

NM_PER_INCH = 25.4e6

# OME's symbols are told apart by their case, and OME-Zarr spells the same prefixes out.
_PREFIXES = {
    ("Y", "yotta"): 24, ("Z", "zetta"): 21, ("E", "exa"): 18, ("P", "peta"): 15, ("T", "tera"): 12,
    ("G", "giga"): 9, ("M", "mega"): 6, ("k", "kilo"): 3, ("h", "hecto"): 2, ("da", "deca"): 1,
    ("d", "deci"): -1, ("c", "centi"): -2, ("n", "nano"): -9, ("p", "pico"): -12,
    ("f", "femto"): -15, ("a", "atto"): -18, ("z", "zepto"): -21, ("y", "yocto"): -24,
}  # fmt: skip
_INCHES = {
    "thou": 1e-3, "pt": 1 / 72, "li": 1 / 12, "ft": 12, "foot": 12, "yd": 36, "yard": 36,
    "mi": 63360, "mile": 63360,
}  # fmt: skip
_EXACT_NM = {
    **{
        name: 10.0 ** (power + 9)
        for (s, word), power in _PREFIXES.items()
        for name in (f"{s}m", f"{word}meter")
    },
    **{name: inches * NM_PER_INCH for name, inches in _INCHES.items()},
    "ua": 1.495978707e20,
    "ly": 9.4607304725808e24,
    "pc": 3.0856775814914e25,
    "parsec": 3.0856775814914e25,
}
_EXACT_S = {
    name: 10.0**power
    for (s, word), power in _PREFIXES.items()
    for name in (f"{s}s", f"{word}second")
}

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
    """Return the length of a unit in nanometres, or None if it is no length, such as "pixel"."""
    if str(unit) in _EXACT_NM:
        return _EXACT_NM[str(unit)]
    text = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    letters = unicodedata.normalize("NFKD", html.unescape(text)).casefold()
    text = "".join(char for char in letters if not unicodedata.combining(char)).strip(" .\0\r\n")
    return next((nm for spelling, nm in _SPELLINGS if re.fullmatch(spelling, text)), None)


def seconds_per(unit: object) -> float | None:
    """Return the length of a unit in seconds, or None if it is no unit of time."""
    if str(unit) in _EXACT_S:
        return _EXACT_S[str(unit)]
    text = str(unit).strip(" .").lower()
    return next((s for spelling, s in _TIMES if re.fullmatch(spelling, text)), None)
