"""What is known about the microscope that took one channel."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Optics:
    """The objective and the light of one channel. Each field is None where the file is silent."""

    na: float | None = None
    """The objective's numerical aperture."""
    wavelength_nm: float | None = None
    """That of the emitted light; of a detection band, its middle."""
    immersion_index: float | None = None
    """The refractive index of the immersion medium."""
    modality: str | None = None
    """Either "widefield", "confocal", or the name of another kind, such as "brightfield"."""
    pinhole_au: float | None = None
    """The diameter of a confocal pinhole, in Airy units."""
