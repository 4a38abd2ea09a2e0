"""The figures in docs/psf.md: how close each way of measuring a PSF comes to the truth."""

import numpy as np

from napari_suppose import PSF, SupposeError, fit_psf
from napari_suppose.samples import images
from tests.psf.specimens import airy, bead_field, distance, expose, filaments, gaussian, haloed

TRIALS = [(fwhm, seed) for fwhm in (2.5, 4, 7) for seed in range(3)]
BEADS = (
    ("Gaussian", gaussian, 25, 3000),
    ("Gaussian", gaussian, 25, 150),
    ("Gaussian", gaussian, 150, 3000),
    ("Gaussian", gaussian, 400, 3000),
    ("With a halo", haloed, 25, 3000),
    ("Airy", airy, 25, 3000),
)


def width_of(spot, fwhm):
    x = np.linspace(0, fwhm, 2001)
    return 2 * x[np.argmax(spot(x, 0) < 0.5)]


def span(ratios):
    return f"{min(ratios):.2f} to {max(ratios):.2f}" if len(ratios) else "–"


def beads():
    for name, shape, count, height in BEADS:
        rows = []
        for fwhm, seed in TRIALS:
            spot = shape(fwhm)
            try:
                fit = fit_psf(bead_field(spot, fwhm, count, height, seed))
            except SupposeError:
                continue
            if not fit.warnings:
                ratio = np.mean(fit.psf.fwhm) / width_of(spot, fwhm)
                rows.append((ratio, distance(fit.psf, spot), fit.psf.error))
        ratios, *errors = np.reshape(rows, (-1, 3)).T
        medians = [f"{np.median(each):.1%}" if rows else "–" for each in errors]
        doubted = f"{len(TRIALS) - len(rows)} of {len(TRIALS)}"
        yield name, count, height, doubted, span(ratios), *medians


def thinnest_details():
    for count in (5, 20):
        for height in (1000, 40):
            ratios = []
            for fwhm, seed in TRIALS:
                image = expose(filaments(round(32 * fwhm), count, fwhm, height, seed))
                ratios.append(PSF.from_specimen(image).fwhm[0] / fwhm)
            yield count, height, span(ratios)


def samples():
    for sample in (images.microtubules(), images.dim_microtubules(), images.hazy_microtubules()):
        yield sample.image.name, f"{PSF.from_specimen(sample.image.data).fwhm[0]:.2f} px"
    sample = images.beads().image
    for diameter in (None, 200):
        fit = fit_psf(sample.data, pixel_size_nm=sample.pixel_size_nm, bead_diameter_nm=diameter)
        width = np.mean(fit.psf.fwhm) * sample.pixel_size_nm
        yield f"Beads, diameter {diameter}", f"{width:.0f} nm, error {fit.psf.error:.1%}"


def tables():
    measures = ["Refused or warned", "FWHM / true", "True error", "Stated error"]
    yield "A PSF from beads", ["Shape", "Beads", "Peak counts", *measures], beads()
    yield (
        "From the thinnest details",
        ["Filaments", "Peak counts", "FWHM / true"],
        thinnest_details(),
    )
    yield "The samples", ["Image", "FWHM"], samples()
