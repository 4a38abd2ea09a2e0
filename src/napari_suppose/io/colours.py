"""The colour that each channel is shown in."""

from __future__ import annotations

from collections.abc import Sequence

from napari_suppose.psf.optics import Optics

GREY = "#ffffff"
NAMED = {
    "green": "#00ff00", "magenta": "#ff00ff", "cyan": "#00ffff", "yellow": "#ffff00",
    "red": "#ff0000", "blue": "#0000ff", "gray": GREY,
}  # fmt: skip
"""The colours that have names, in the order in which channels of unknown colour take them."""

# The longest emission, in nm, that microscopists show in each colour. Far red is magenta.
_BANDS = ((470, "blue"), (500, "cyan"), (545, "green"), (575, "yellow"), (650, "red"))


def channel_colours(own: Sequence[str], optics: Sequence[Optics], rgb: bool) -> tuple[str, ...]:
    """Return each channel's colour: the file's own, else its wavelength's, else an unused one."""
    if len(own) == 1:
        return (own[0] or _of_wavelength(optics[0]) or GREY,)
    if rgb and len(own) in (3, 4):
        return (NAMED["red"], NAMED["green"], NAMED["blue"], GREY)[: len(own)]
    if len(own) > len(NAMED):  # the steps of a spectrum, say, which cannot all differ
        return tuple(
            mine or _of_wavelength(each) or GREY for mine, each in zip(own, optics, strict=True)
        )
    # Programs that know no colour write white for every channel.
    colours = [""] * len(own) if len(set(own)) == 1 else list(own)
    for at, each in enumerate(optics):
        if not colours[at] and _of_wavelength(each) not in colours:
            colours[at] = _of_wavelength(each)
    for at, colour in enumerate(colours):
        colours[at] = colour or next(each for each in NAMED.values() if each not in colours)
    return tuple(colours)


def from_rgb(red: float, green: float, blue: float) -> str:
    """Return "#rrggbb" for values up to 255. Black shows nothing, so it gives no colour, ""."""
    parts = [min(max(round(part), 0), 255) for part in (red, green, blue)]
    return "#{:02x}{:02x}{:02x}".format(*parts) if any(parts) else ""


def _of_wavelength(optics: Optics) -> str:
    if optics.modality == "brightfield":
        return GREY
    if not (nm := optics.wavelength_nm):
        return ""
    return NAMED[next((name for longest, name in _BANDS if nm < longest), "magenta")]
