"""The ways to get a PSF, in the dock's words."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """One way to get a PSF."""

    label: str
    second_step: str
    action: str
    advice: str
    needs_image: bool = True
    in_3d: bool = True
    """Whether it can give a 3-D PSF."""
    note: str = ""


BEADS = Method(
    "An image of beads",
    "Mark the beads",
    "Fit",
    "Press Find beads, or Pick by hand. No beads at hand? Choose another source in step 1.",
)
OPTICS = Method(
    "NA and wavelength",
    "Describe the optics",
    "Calculate",
    "Check the NA and the wavelength, then press Calculate.",
    needs_image=False,
)
TYPED = Method(
    "A width that I know",
    "Type the width",
    "Make PSF",
    "Type the width of a point's image, then press Make PSF.",
    needs_image=False,
    in_3d=False,
)
SPECIMEN = Method(
    "The image itself",
    "Show a sharp plane",
    "Estimate",
    "Press Estimate.",
    in_3d=False,
    note="The plane on show is used. Any specimen will do, but the brighter and the more "
    "detailed it is, the surer the estimate.",
)
PICTURE = Method(
    "An image of a PSF",
    "Check the pixel size",
    "Use this image",
    "Choose the image of the PSF, then press Use this image.",
    note="The sizes above must be those of the PSF's image. The PSF is centred and normalised "
    "for you.",
)
METHODS = (BEADS, OPTICS, TYPED, SPECIMEN, PICTURE)
