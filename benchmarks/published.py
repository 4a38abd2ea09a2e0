"""The paper's two lines, 144 nm apart, beside the figures that it gives."""

import time

import numpy as np

import napari_suppose as suppose
from benchmarks import specimens
from napari_suppose.samples import images

DRAWS = 20


def _lobes(image, psf, **options):
    began = time.process_time()
    result = suppose.deconvolve(image, psf, workers=1, **options)
    seconds = time.process_time() - began
    width, bias = specimens.published_lobes(result.positions)
    return width, bias, psf.fwhm[0] / np.sqrt(8 * np.log(2)) / width, result.chi2, seconds


def tables():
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
        ("Seconds of one core", "", "{:.2f}"),
    ]
    rows = [
        [name, theirs, form.format(a), form.format(b)]
        for (name, theirs, form), a, b in zip(figures, genetic, default, strict=True)
    ]
    rows += [["N_op", "461", "", f"{n:.0f}"], ["σ_op, px", "", "", f"{sigma:.2f}"]]
    yield "The published example", ["", "Published", "genetic, N = 461", "default"], rows
