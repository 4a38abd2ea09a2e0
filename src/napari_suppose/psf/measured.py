"""What measuring a PSF gives back, from beads or from the lines of a spectrum."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

from napari_suppose.arrays import Floats
from napari_suppose.psf.field import Variation
from napari_suppose.psf.model import PSF
from napari_suppose.psf.profiles import GaussianHalo, Ringed

NOT_NEEDED = "not needed"
"""The reason given for a good bead that is left out because there are plenty."""


@dataclass(frozen=True)
class Bead:
    """One bead, or one isolated line of a spectrum, and whether it went into the PSF."""

    position: tuple[float, ...]
    """Its centre in the image, or in the chosen plane of a stack. For a 3-D PSF its plane comes
    first, and is NaN if the bead was dropped before that was sought."""
    used: bool
    reason: str = ""
    """Why it was dropped, in a word or two such as "clump"; empty if it was used."""
    detail: str = ""
    """The evidence for that, in words that follow the reason and a colon."""
    image: int = 0
    """Which of the pooled images it is in."""
    fwhm: float = math.nan
    """Its own width in pixels; NaN where it could not be fitted."""
    height: float = math.nan
    """Its peak above the background, in the image's own counts."""

    @property
    def verdict(self) -> str:
        """The word "kept", or the reason with its evidence."""
        return "kept" if self.used else ": ".join(filter(None, (self.reason, self.detail)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A measured PSF, and the beads that it was measured on."""

    psf: PSF
    beads: tuple[Bead, ...]
    offsets: Floats
    """(n, ndim): where each pixel of the used beads lies from its bead's centre."""
    values: Floats
    """(n,): those pixels without background, on the scale of `psf.sample`."""
    warnings: tuple[str, ...] = ()
    """Plain sentences; empty when nothing is doubtful."""
    planes: tuple[int | None, ...] = ()
    """For each image, the plane that was used if it is a z-stack, and None if it is not."""
    uncorrected: PSF | None = None
    """If the beads' diameter was taken out of `psf`, the wider shape that `values` follow."""
    variation: Variation | None = None
    """How the beads' width changes over the field, whether or not `psf` follows it."""

    @property
    def published(self) -> GaussianHalo | None:
        """The published parameters, of a Gaussian with a halo; None for a spectrum or in 3-D."""
        profile = self.psf.profile
        if isinstance(profile, Ringed):
            return profile.published
        return profile if isinstance(profile, GaussianHalo) else None

    @property
    def n_used(self) -> int:
        return sum(bead.used for bead in self.beads)

    @property
    def dropped(self) -> dict[str, int]:
        """How many beads were dropped for each reason, the commonest first."""
        return dict(Counter(bead.reason for bead in self.beads if not bead.used).most_common())
