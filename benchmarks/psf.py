"""The figures in docs/psf.md: how close each way of getting a PSF comes to the truth; its cost."""

import time
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import restoration

from napari_suppose import PSF, SupposeError, deconvolve, fit_psf, picture, refine_psf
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
    spots_through,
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


def apart(psf, true):
    """The relative distance between two 3-D PSFs, at the best scale."""
    axes = np.arange(-8.0, 9), np.arange(-10.0, 11), np.arange(-10.0, 11)
    a, b = psf.sample(*axes), true.sample(*axes)
    return f"{np.sqrt(max(1 - np.vdot(a, b) ** 2 / np.vdot(a, a) / np.vdot(b, b), 0)):.0%}"


def refined():
    for modality in ("widefield", "confocal"):
        optics = partial(PSF.from_optics, 1.4, 520, 80, z_step_nm=200, modality=modality)
        for depth in (0, 2000, 5000, 10_000):
            true = optics(sample_index=1.333, depth_nm=depth) if depth else optics()
            found = (refine_psf(spots_through(true, peak, 1), optics()) for peak in (1000, 200, 50))
            errors = (apart(psf, true) for psf in (optics(), *found))
            yield modality, f"{depth / 1000:g} µm" if depth else "No water", *errors


def real_stack():
    """Refine the optics on the real bead stack, and draw the pair that docs/stacks.md shows."""
    stack = np.asarray(images.widefield_bead_stack().image.data)
    nominal = PSF.from_optics(0.95, 520, 108.3, z_step_nm=300, immersion_index=1)
    psf, calibration = refine_psf(stack, nominal), fit_psf(stack, ndim=3)
    places = np.array([bead.position for bead in calibration.beads if bead.used])
    z, y, x = (
        places[np.hypot(*(places[:, 1:] - np.divide(stack.shape[1:], 2)).T).argmin()]
        .round()
        .astype(int)
    )
    crop = stack[max(z - 12, 0) : z + 13, y - 24 : y + 25, x - 24 : x + 25]
    views = {"As taken": crop}
    for name, each in (("PSF from the optics", nominal), ("Refined PSF", psf)):
        views[name] = picture(deconvolve(crop, each, workers=1)).data
    figure = Figure((9, 3.9), layout="constrained")
    for axes, (name, view) in zip(figure.subplots(1, 3), views.items(), strict=True):
        side = np.maximum(view - np.median(view), 0).max(axis=1)
        extent = 0, 0.1083 * crop.shape[2], 0, 0.3 * len(crop)
        axes.imshow((side / side.max()) ** 0.3, "magma", extent=extent)
        axes.set(title=name, xlabel="x (µm)", ylabel="z (µm)")
    figure.savefig(Path(__file__).parents[1] / "docs/images/stacks-refined.png", dpi=80)
    yield psf.refinement, apart(nominal, calibration.psf), apart(psf, calibration.psf)


def cpu_seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def costs():
    """Each over 50 of scikit-image's Richardson-Lucy iterations on the same pixels."""
    beads, cell = images.beads().image.data, images.microtubules().image.data
    stack = np.asarray(images.widefield_bead_stack().image.data)
    optics = PSF.from_optics(0.95, 520, 108.3, z_step_nm=300)
    for name, work, inputs in (
        ("Beads", fit_psf, (beads[:256, :256], np.tile(beads, (4, 4)))),
        (
            "Beads in 3-D",
            partial(fit_psf, ndim=3),
            (stack[:, :128, :128], np.tile(stack, (1, 2, 2))),
        ),
        ("From the specimen", PSF.from_specimen, (cell[:128, :128], np.tile(cell, (8, 8)))),
        (
            "Refining",
            partial(refine_psf, psf=optics),
            (stack[:, :128, :128], np.tile(stack, (1, 2, 2))),
        ),
    ):
        work(inputs[0])  # its imports must not be timed
        for image in inputs:
            kernel = PSF.gaussian(3.5, image.ndim).kernel.astype(np.float32)
            peer = partial(restoration.richardson_lucy, image.astype(np.float32), kernel, 5, False)
            ours = cpu_seconds(partial(work, image))
            shape = " × ".join(map(str, image.shape))
            yield name, shape, f"{ours:.2f}", f"{ours / (10 * cpu_seconds(peer)):.2f}"


def tables():
    measures = ["Refused or warned", "FWHM / true", "True error", "Stated error"]
    yield "A PSF from beads", ["Shape", "Beads", "Peak counts", *measures], beads()
    widths = ["Lateral FWHM / true", "Axial FWHM / true", *measures[2:]]
    yield "A 3-D PSF from four beads", ["Shape", "Peak counts", *widths], stacks()
    yield "A field that varies", ["PSF", "Beads kept", "Median error", "Worst error"], field()
    sureness = ["Median error", "FWHM / true, where sure", "Cannot tell", "FWHM / true there"]
    yield "From the specimen", ["Peak photons", *sureness], from_specimens()
    yield "The samples", ["Image", "FWHM"], samples()
    errors = ["From the optics", "Refined, 1000 photons", "200 photons", "50 photons"]
    yield "Refining: oil over water", ["Microscope", "Depth", *errors], refined()
    yield "Refining: real beads", ["Found", "From the optics", "Refined"], real_stack()
    yield "Time", ["Work", "Pixels", "CPU seconds", "Over scikit-image"], costs()
