"""Turn what a file states of its microscope into `Optics`, without the values that none has."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from napari_suppose.io.readers.contents import Channel, number
from napari_suppose.psf.optics import INDICES, Optics

SHARPENED = ("deconvolved", "super-resolved", "SIM", "STED")
"""The modalities whose images are sharper than their aperture and wavelength would make them."""

_MEDIA = {
    "silicone": r"\bsil", "glycerol": r"\bglyc", "oil": r"\boil\b", "water": r"\bwater|\bw\b",
    "air": r"\b(air|dry)\b",
}  # fmt: skip
# The first that matches wins: a spinning disk with its lamp on takes a brightfield image.
_MODALITIES = {
    "brightfield": r"bright.?field|transmi|phase.?contrast|dicontrast|\bdic\b|^phase| phase",
    "STED": r"\bsted\b",
    "SIM": r"structured|\bi?sim\b",
    "super-resolved": r"\b(sora|livesr|rcm|vcs)\b",
    "two-photon": r"(multi|two).?photon",
    "light sheet": r"\bspim\b|light.?sheet",
    "confocal": r"confocal|spinning.?dis[ck]",
    "widefield": r"wide.?field|tirf|totalinternal",
}
# Whole names, so that "trans-Golgi", "S phase" and "DIC-GFP" are not among them.
_TRANSMITTED = (
    r"(\d+x?\W+)?(tl\W*)?(bf|dic|dia|tl|tld|td|ph|phase(\W?contrast)?"
    r"|trans(mi\w+)?(\W?light)?|bright(\W?field)?|chd|t\W?pmt|esid)"
    r"(\W*([nt]?\d+x?|led|oil|cam(era)?))*"
)
_INFRARED_NM = 680  # two-photon lasers are tuned to longer wavelengths than this
_ONE_PHOTON_NM = 790  # the longest that excites a dye with one photon
_LEAST_TWO_PHOTON = 1.15  # a laser's wavelength over the emission's, as 750 is to 610 nm
_LASER_GAP_NM = 10  # from a laser's line to the first light of the dye that it excites
_DYE_WIDTH_NM = 80  # that holds most of a dye's light: Alexa 488's lies from 500 to 580 nm


def stated_optics(
    na: object,
    *,
    emission_nm: object = None,
    band_nm: Iterable[object] = (),
    lasers_nm: Iterable[object] = (),
    immersion: Sequence[object] = (),
    modality: str | None = None,
    pinhole_au: object = None,
) -> Optics:
    """Return the optics of one channel, from values as a file gives them.

    `emission_nm` is the dye's, and `band_nm` has the edges of the band that was detected.
    `lasers_nm` has the lines that were on. `immersion` is all that the file says of the medium,
    the surest first: indices, or names.
    """
    aperture = number(na, 0.01, 1.7)
    indices = (number(each, 0.99, 1.8) or _index_of(str(each)) for each in immersion)
    # No objective's aperture exceeds its medium's index; a default of 1.0 is often left in.
    index = next((each for each in indices if each and each >= (aperture or 0)), None)
    if modality == "brightfield":
        return Optics(aperture, None, index, modality)
    emission, band = number(emission_nm, 200, 2000), _wavelengths(band_nm)
    # Knowing no dye, ZEN states the laser's line or the band's middle as its emission.
    if emission and band:
        is_middle = abs(emission - (band[0] + band[-1]) / 2) < 1
        emission = emission if band[0] <= emission <= band[-1] and not is_middle else None
    detected = [emission] if emission else band
    laser = _excitation(_wavelengths(lasers_nm), detected, modality)
    if laser and laser > max(detected or [_ONE_PHOTON_NM]) and modality in (None, "confocal"):
        modality = "two-photon"
    wavelength = _mean_wavelength(detected, laser) if detected else None
    pinhole = number(pinhole_au) if modality == "confocal" else None
    return Optics(aperture, wavelength, index, modality, pinhole, excitation_nm=laser)


def modality_of(*words: object) -> str | None:
    """Return the kind of microscope that any of these words name."""
    text = " ".join(str(word) for word in words if word).replace("_", " ").casefold()
    return next((name for name, signs in _MODALITIES.items() if re.search(signs, text)), None)


def by_name(channel: Channel) -> Channel:
    """Return a channel as transmitted light if it has a name such as "DIC".

    The name outranks the wavelength of a filter that was left in, but "pH" may be a dye.
    """
    name, optics = channel.name.replace("_", " ").strip().casefold(), channel.optics
    if not re.fullmatch(_TRANSMITTED, name) or (name == "ph" and optics.wavelength_nm):
        return channel
    return replace(channel, optics=Optics(optics.na, None, optics.immersion_index, "brightfield"))


def marked(channels: Iterable[Channel], modality: str) -> tuple[Channel, ...]:
    """Return these channels with another modality, but for those of transmitted light."""
    return tuple(
        each
        if each.optics.modality == "brightfield"
        else replace(each, optics=replace(each.optics, modality=modality))
        for each in channels
    )


def airy_units(diameter_nm: float | None, optics: Optics) -> float | None:
    """Return a pinhole's diameter in the specimen, over that of the Airy disk."""
    if not (diameter_nm and optics.na and optics.wavelength_nm) or optics.modality != "confocal":
        return None
    return round(diameter_nm * optics.na / (1.22 * optics.wavelength_nm), 3)


def _wavelengths(values: Iterable[object]) -> list[float]:
    return sorted({nm for value in values if (nm := number(value, 200, 2000))})


def _excitation(lasers: list[float], detected: list[float], modality: str | None) -> float | None:
    """Return which of the lines that were on excited the light that was detected."""
    if modality != "two-photon":
        if not detected:
            return lasers[0] if len(lasers) == 1 else None
        # The nearest line below the band; failing that, the first one within it.
        below = [nm for nm in lasers if nm <= detected[0]]
        within = [nm for nm in lasers if nm < detected[-1]]
        if below or within:
            return below[-1] if below else within[0]
    shortest = max(_INFRARED_NM, *detected, _LEAST_TWO_PHOTON * min(detected, default=0))
    infrared = [nm for nm in lasers if nm > shortest]
    scanned = modality in (None, "confocal", "two-photon")
    return infrared[0] if scanned and len(infrared) == 1 else None


def _mean_wavelength(band: list[float], laser: float | None) -> float:
    """Return the middle of the part of a band that a dye fills, which is its short end."""
    start, end = band[0], band[-1]
    if laser and laser > end:  # two photons say nothing of where the dye emits
        return (start + end) / 2
    if laser and laser >= start:
        start = min(laser + _LASER_GAP_NM, end)
    return (start + min(end, start + _DYE_WIDTH_NM)) / 2


def _index_of(medium: str) -> float | None:
    found = (INDICES[name] for name, sign in _MEDIA.items() if re.search(sign, medium.lower()))
    return next(found, None)
