"""The sample images. The real ones are in data/, with their origins and licences."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.io.image import Image, read_image
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics

DATA = Path(__file__).parent / "data"

_HOOGENBOOM = "The Hoogenboom group, PSF-Extractor (CC-BY-4.0)"
_HAASE = "Robert Haase and contributors, BioImageAnalysisNotebooks (CC-BY-4.0)"
_MANDRACCHIA = "© 2019 Biagio Mandracchia, ACsN (BSD-3-Clause)"
_LIU = "© 2019 Bei Liu, DeepLearning (MIT)"
_NEUBIAS = "NEUBIAS training resources (CC-BY-4.0)"
_CELL_FWHM = 4.95
_LINES_PIXEL_NM = 68.0


@dataclass(frozen=True, eq=False)
class Sample:
    image: Image
    credit: str
    psf: PSF | None = None
    """What is known of it. None for beads, and where the authors name no optics."""


def beads() -> Sample:
    """Beads of 200 nm, widefield, NA 0.95 at 520 nm. A few are clumps or at the border."""
    return Sample(_read("widefield-108nm", "Beads"), _HOOGENBOOM)


def uneven_beads() -> Sample:
    """Slightly elliptical beads, on an uneven background with dust."""
    return Sample(_read("astigmatic-63nm", "Beads on an uneven background", 63.5), _HOOGENBOOM)


def bead_stack() -> Sample:
    """A confocal z-stack of four beads."""
    return Sample(_read("confocal-stack-22nm", "Bead z-stack"), _HAASE)


def widefield_bead_stack() -> Sample:
    """A part of the field of `beads`, in 34 slices 300 nm apart. Its optics are known."""
    optics = Optics(na=0.95, wavelength_nm=520.0, immersion_index=1.0, modality="widefield")
    image = _read("widefield-stack-108nm", "Bead z-stack, widefield")
    return Sample(replace(image, optics=(optics,)), _HOOGENBOOM)


def lysosomes() -> Sample:
    """Puncta over a soft cell body, a few of them clipped. Its pixel size is not known."""
    return Sample(_read("lysosomes", "Lysosomes"), _NEUBIAS)


def mitochondria() -> Sample:
    """Tubules among diffuse staining. Its pixel size is not known."""
    return Sample(_read("mitochondria", "Mitochondria"), _NEUBIAS)


def nucleus() -> Sample:
    """A soft body with faint texture. Its pixel size is not known."""
    return Sample(_read("nucleus", "Nucleus"), _NEUBIAS)


def chromatin() -> Sample:
    """Condensed chromatin that fills a nucleus. Its pixel size is not known."""
    return Sample(_read("chromatin", "Chromatin"), _NEUBIAS)


def neuron() -> Sample:
    """A neuron's soft body, with thin processes and puncta. Its pixel size is not known."""
    return Sample(_read("neuron", "Neuron"), _NEUBIAS)


def chromosomes() -> Sample:
    """A noisy z-stack of chromosomes: 40 slices 150 nm apart, in pixels of 34 nm."""
    return Sample(_read("chromosomes-stack", "Chromosomes"), _NEUBIAS)


def microtubules() -> Sample:
    """Microtubules by TIRF, NA 1.45 at about 680 nm."""
    image = _read("microtubules-tirf-65nm", "Microtubules", 65.0)
    return Sample(image, _MANDRACCHIA, _cell_psf(65.0))


def dim_microtubules() -> Sample:
    """The same field as `microtubules`, in a short exposure."""
    image = _read("microtubules-tirf-65nm-dim", "Microtubules, short exposure", 65.0)
    return Sample(image, _MANDRACCHIA, _cell_psf(65.0))


def hazy_microtubules() -> Sample:
    """Microtubules in out-of-focus haze, widefield.

    Its authors doubled the number of rows and columns; it is binned back to the camera's pixels.
    """
    image = _read("paired-widefield-30nm", "Microtubules in haze", 60.0)
    rows, columns = image.data.shape
    binned = image.data.reshape(rows // 2, 2, columns // 2, 2).mean(axis=(1, 3), dtype=np.float32)
    return Sample(replace(image, data=binned), _LIU, _cell_psf(60.0))


def hazy_microtubules_by_sim() -> Sample:
    """The field of `hazy_microtubules` by structured illumination, in pixels half the size."""
    return Sample(_read("paired-sim-30nm", "Microtubules in haze, by SIM", 30.0), _LIU)


def two_lines(seed: int = 0) -> Sample:
    """The published example: two lines 144 nm apart, 40,000 counts on a background of 20,000."""
    sigma, size = 1.435, 25
    offsets = np.arange(size)[:, None, None] - two_lines_truth()
    down, across = np.moveaxis(np.exp(-0.5 * (offsets / sigma) ** 2), -1, 0)
    light = down @ across.T
    counts = 20_000 + 40_000 * light / light.max()
    noise = (23 + np.sqrt(counts)) * np.random.default_rng(seed).standard_normal(counts.shape)
    pixel = _LINES_PIXEL_NM
    image = Image((counts + noise).astype(np.float32), "YX", pixel, pixel, name="Two lines")
    exact = PSF.gaussian(FWHM_PER_SIGMA * sigma, error=0)
    psf = replace(exact, pixel_size_nm=pixel, origin="known from the simulation")
    return Sample(image, "Simulated after Martínez and Martínez, arXiv:1805.03170", psf)


def two_lines_truth() -> Floats:
    """The (142, 2) positions of the emitters in `two_lines`: two diagonal rows, 9.6 nm a step."""
    along, across = np.meshgrid(9.6 * np.arange(-35, 36), [-72.0, 72.0])
    turned = np.column_stack([(along + across).ravel(), (along - across).ravel()]) / np.sqrt(2)
    return np.asarray(12 + turned / _LINES_PIXEL_NM)


def _read(stem: str, name: str, pixel_size_nm: float | None = None) -> Image:
    """Some files lack their pixel size, which is then the one that their authors state."""
    image = read_image(DATA / f"{stem}.tif")
    size = pixel_size_nm or image.pixel_size_nm
    return replace(image, name=name, path=None, pixel_size_nm=size, pixel_height_nm=size)


def _cell_psf(pixel_size_nm: float) -> PSF:
    psf = PSF.gaussian(_CELL_FWHM)
    return replace(psf, pixel_size_nm=pixel_size_nm, origin="supplied with the sample")
