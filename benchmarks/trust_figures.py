"""The pictures of docs/reading-a-result.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.specimens import ZOOM, Microscope, draw, line, parallel_lines, photograph
from napari_suppose import PSF, deconvolve
from napari_suppose.quality.agreement import agreement_map
from napari_suppose.render import Picture, picture
from napari_suppose.report.contrast import AGREEMENT_COLOURS, RESIDUAL_LIMIT
from napari_suppose.report.plots import plot, png, scale_bar

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "images"
SIZE, PIXEL_NM, TRUTH_SIGMA = 40, 68.0, 0.3
MICROSCOPE = Microscope(peak=1500)


def specimen():
    """Two close lines, a curved filament, and an evenly filled disc."""
    grid = np.mgrid[-7:7:0.4, -7:7:0.4].reshape(2, -1).T
    turn = np.linspace(0.1, 1.5, 330)
    arc = 24 * np.column_stack([np.cos(turn), np.sin(turn)]) + [10, 10]
    disc = grid[np.hypot(*grid.T) < 7] + np.array([17, 18])
    return np.vstack([disc, arc, parallel_lines((5, 26), 0.15, 16, 2.8), line((27, 5), 1.4, 14)])


def sheet(columns):
    """Two rows of panels, the first of which opens with the truth and the second with the image."""
    figure = Figure((2.5 * columns, 5.4), layout="constrained")
    rows = figure.subplots(2, columns)
    shot = photograph(specimen(), SIZE, MICROSCOPE)
    first = (0.5 / ZOOM - 0.5,) * 2
    truth = Picture(draw(shot.truth, SIZE, TRUTH_SIGMA), 1 / ZOOM, first)
    plot(rows[0, 0], truth, "Truth")
    plot(rows[1, 0], Picture(shot.image, 1.0, (0.0, 0.0)), "As taken")
    scale_bar(rows[1, 0], PIXEL_NM)
    return figure, rows[:, 1:].T, shot.image


def over_fit():
    figure, columns, image = sheet(3)
    fit = deconvolve(image, PSF.gaussian(MICROSCOPE.fwhm, error=0), explore=True)
    results = {"Automatic Detail": fit, "Sharpest Detail": fit.at_detail(len(fit.states) - 1)}
    for (top, bottom), (title, result) in zip(columns, results.items(), strict=True):
        plot(top, picture(result, 1 / ZOOM), title)
        shown = plot(bottom, agreement_map(result), "Its agreement", AGREEMENT_COLOURS, (0, 1))
    figure.colorbar(shown, ax=bottom, shrink=0.8)
    return figure


def wrong_psf():
    figure, columns, image = sheet(4)
    factors = {"PSF 0.7 times as wide": 0.7, "The right PSF": 1.0, "PSF 1.4 times as wide": 1.4}
    for (top, bottom), (title, factor) in zip(columns, factors.items(), strict=True):
        result = deconvolve(image, PSF.gaussian(factor * MICROSCOPE.fwhm, error=0))
        plot(top, picture(result, 1 / ZOOM), title)
        verdict = "a warning" if result.warnings else "no warning"
        residual = Picture.of_pixels(result.residual_in_noise, result.region)
        limits = (-RESIDUAL_LIMIT, RESIDUAL_LIMIT)
        shown = plot(bottom, residual, f"Residual: {verdict}", "RdBu_r", limits)
    figure.colorbar(shown, ax=bottom, shrink=0.8)
    return figure


def draw_figures():
    for name, make in (("over-fit", over_fit), ("wrong-psf", wrong_psf)):
        (FOLDER / f"{name}.png").write_bytes(png(make()))
