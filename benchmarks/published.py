"""The genetic search: the paper's two lines, its time, and its error beside the gradient fit's."""

import time
from functools import partial

import numpy as np

import napari_suppose as suppose
from benchmarks import again, methods, real_specimens, specimens
from napari_suppose.samples import images

DRAWS = 20


def _lobes(image, psf, **options):
    result = suppose.deconvolve(image, psf, workers=1, **options)
    width, bias = specimens.published_lobes(result.positions)
    return width, bias, psf.fwhm[0] / np.sqrt(8 * np.log(2)) / width, result.chi2


def _example():
    samples = [images.two_lines(seed) for seed in range(DRAWS)]
    shots = [(sample.image.data, sample.psf) for sample in samples]
    genetic = np.median([_lobes(*shot, method="genetic", n_sources=461) for shot in shots], axis=0)
    default = np.median([_lobes(*shot) for shot in shots], axis=0)
    estimates = [suppose.estimate_n(*shot) for shot in shots]
    n, sigma = np.median([(each.n_optimal, each.sigma_optimal) for each in estimates], axis=0)
    figures = [
        ("Width of each line (σ), px", "0.40", "{:.2f}"),
        ("Offset of each line, px", "under 0.04", "{:.3f}"),
        ("M_s, from that width", "3.6", "{:.1f}"),
        ("χ² / noise", "1.01", "{:.2f}"),
    ]
    rows = [
        [name, theirs, form.format(a), form.format(b)]
        for (name, theirs, form), a, b in zip(figures, genetic, default, strict=True)
    ]
    rows += [["N_op", "461", "", f"{n:.0f}"], ["σ_op, px", "", "", f"{sigma:.2f}"]]
    return rows


def cpu_seconds(function, repeats=2):
    """The processor time of the quickest call, and what the function returns."""
    times = []
    for _ in range(repeats):
        began, value = time.process_time(), function()
        times.append(time.process_time() - began)
    return min(times), value


def _times():
    cell = images.microtubules()
    whole = np.pad(cell.image.data, (0, 512 - len(cell.image.data)), "symmetric")
    fibres = specimens.fibres(128, np.random.default_rng(7))
    fibres = specimens.photograph(fibres, 128, specimens.Microscope(3.4, peak=40_000), 7).image
    for name, image, psf, n in (
        ("64 × 64 of real microtubules", whole[40:104, 130:194], cell.psf, None),
        ("The same, with a typed N", whole[40:104, 130:194], cell.psf, 100_000),
        ("128 × 128 of real microtubules", whole[:128, :128], cell.psf, None),
        ("128 × 128 of bright simulated fibres", fibres, suppose.PSF.gaussian(3.4, error=0), None),
        ("A whole cell, mirrored out to 512 × 512", whole, cell.psf, None),
    ):
        search = partial(suppose.deconvolve, image, psf, None, n, "genetic", workers=1)
        ours, result = cpu_seconds(search, 2 if image.size < 10**5 else 1)
        theirs, _ = cpu_seconds(partial(methods.richardson_lucy, image, psf))
        yield name, f"{result.n_sources:,}", f"{ours:.2f}", f"{ours / theirs:.0f}"


def _errors():
    real = (images.lysosomes, images.mitochondria, images.nucleus)
    truths = {"Thin fibres": real_specimens.thin_specimens()["Thin fibres"]}
    truths |= {each.__name__.title(): np.asarray(each().image.data, float) for each in real}
    for name, truth in truths.items():
        row = [name]
        for peak in (3000, 200):
            exposure = again.expose(truth[:192, :192], again.Widefield(), peak)
            for method in ("genetic", "hybrid"):
                result = suppose.deconvolve(exposure.image, exposure.microscope.psf, method=method)
                row.append(f"{exposure.error(suppose.picture(result).data / 4):.2f}")
        yield row


def tables():
    yield "The published example", ["", "Published", "Genetic, N = 461", "Gradient"], _example()
    yield "The genetic search on one core", ["Image", "N", "Seconds", "/ scikit-image"], _times()
    head = [f"{light}: {m}" for light in ("Bright", "Dim") for m in ("genetic", "gradient")]
    yield "The picture's error", ["Specimen", *head], _errors()
