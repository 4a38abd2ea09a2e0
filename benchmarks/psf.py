"""The figures in docs/psf.md: how close each way of measuring a PSF comes to the truth."""

import numpy as np

from napari_suppose import PSF, SupposeError, fit_psf
from napari_suppose.samples import images
from tests.psf.specimens import (
    BEAD_PLACES,
    airy,
    bead_field,
    bead_stack,
    confocal,
    distance,
    distance_in_3d,
    gaussian,
    haloed,
    photographed,
    soft_specimen,
    uneven_field,
    widefield,
)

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


def stacks():
    for name, spot in (("Widefield", widefield), ("Confocal", confocal)):
        for height in (5000, 300):
            psf = fit_psf(bead_stack(BEAD_PLACES, spot, height), ndim=3).psf
            along, *across = np.divide(psf.fwhm, (3, 3.5, 3.5))
            errors = distance_in_3d(psf, spot), psf.error
            yield (
                name,
                height,
                f"{np.mean(across):.2f}",
                f"{along:.2f}",
                *(f"{e:.1%}" for e in errors),
            )


def field():
    image, spot_at = uneven_field()
    places = np.mgrid[12:160:24, 12:160:24].reshape(2, -1).T
    for name, varying in (("One for all", False), ("Varying", True)):
        fit = fit_psf(image, varying=varying)
        errors = [distance(fit.psf.at(place), spot_at(place)) for place in places]
        yield name, fit.n_used, f"{np.median(errors):.1%}", f"{max(errors):.1%}"


def from_specimens():
    for peak in (3000, 200):
        found = [
            (PSF.from_specimen(photographed(soft_specimen(name), fwhm, peak, seed)), fwhm)
            for name in ("lysosomes", "mitochondria", "nucleus", "chromatin", "neuron")
            for seed, fwhm in enumerate((2.8, 3.5, 4.5, 6))
        ]
        ratios = np.array([psf.fwhm[0] / np.hypot(fwhm, 0.6) for psf, fwhm in found])
        unsure = np.array([bool(psf.doubts) for psf, _ in found])
        error = f"{np.median(abs(ratios - 1)):.0%}"
        yield peak, error, span(ratios[~unsure]), f"{unsure.sum()} of 20", span(ratios[unsure])


def samples():
    for sample in (images.microtubules(), images.dim_microtubules(), images.hazy_microtubules()):
        yield sample.image.name, f"{PSF.from_specimen(sample.image.data).fwhm[0]:.2f} px"
    psf = fit_psf(images.widefield_bead_stack().image.data, ndim=3).psf
    yield "Bead stack", f"{np.mean(psf.fwhm[1:]):.2f} px, {psf.fwhm[0]:.2f} planes"
    sample = images.beads().image
    for diameter in (None, 200):
        fit = fit_psf(sample.data, pixel_size_nm=sample.pixel_size_nm, bead_diameter_nm=diameter)
        width = np.mean(fit.psf.fwhm) * sample.pixel_size_nm
        yield f"Beads, diameter {diameter}", f"{width:.0f} nm, error {fit.psf.error:.1%}"


def tables():
    measures = ["Refused or warned", "FWHM / true", "True error", "Stated error"]
    yield "A PSF from beads", ["Shape", "Beads", "Peak counts", *measures], beads()
    widths = ["Lateral FWHM / true", "Axial FWHM / true", *measures[2:]]
    yield "A 3-D PSF from four beads", ["Shape", "Peak counts", *widths], stacks()
    yield "A field that varies", ["PSF", "Beads kept", "Median error", "Worst error"], field()
    sureness = ["Median error", "FWHM / true, where sure", "Cannot tell", "FWHM / true there"]
    yield "From the specimen", ["Peak photons", *sureness], from_specimens()
    yield "The samples", ["Image", "FWHM"], samples()
