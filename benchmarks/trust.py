"""Can the evidence on a result be believed? Its warnings, widths, resolution and agreement."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import trust_figures
from benchmarks import trust_trials as trials
from benchmarks.specimens import Microscope, parallel_lines, photograph
from napari_suppose import PSF, deconvolve, line_profile
from napari_suppose.quality.agreement import RELIABLE, agreement_map
from napari_suppose.quality.resolution import resolution_of, told_apart
from napari_suppose.render import smoothing_width

FITS, VOLUMES = 40, 10
MICROSCOPES, PAIRS_EACH = 10, 10
SCENES_EACH = 6
WIDTHS = (0.0, 0.4, 0.7, 1.0, 1.5)


def doubts_of(make, name, stream):
    count = VOLUMES if "volume" in name.lower() else FITS
    return [set(make(np.random.default_rng([2, stream, i])).fit().doubts) for i in range(count)]


def false_warnings():
    rows = []
    for stream, (name, make) in enumerate(trials.SOUND.items()):
        fits = doubts_of(make, name, stream)
        rows.append([name, len(fits), sum(map(bool, fits))])
    return ["Sound fits", "Fits", "With a warning"], rows


def missed_warnings():
    rows = []
    for stream, (name, (make, right)) in enumerate(trials.FLAWED.items(), len(trials.SOUND)):
        fits = doubts_of(make, name, stream)
        named, silent = sum(bool(fit & right) for fit in fits), sum(not fit for fit in fits)
        rows.append([name, len(fits), named, len(fits) - named - silent, silent])
    return ["Flaw", "Fits", "Named", "Another warning", "None"], rows


def width_read(true, peak, rng):
    """The profile's peak across a filament of this FWHM. Both are in FWHM of the PSF."""
    fwhm, angle = rng.uniform(2.8, 4.5), rng.uniform(0, np.pi)
    size, across = round(10 * fwhm), np.array([np.cos(angle), -np.sin(angle)])
    centre = size / 2 + rng.uniform(-0.5, 0.5, 2)
    distance = (np.moveaxis(np.indices((size, size)), 0, -1) - centre) @ across / fwhm
    image = trials.exposed(0.5 ** (4 * distance**2 / (1 + true**2)), peak, 30, rng)
    result = deconvolve(image, PSF.gaussian(fwhm * rng.uniform(0.96, 1.04)), workers=1)
    peaks = line_profile(
        result, centre - 3 * fwhm * across, centre + 3 * fwhm * across
    ).result.peaks
    highest = max(peaks, key=lambda peak: peak.height)
    return replace(highest, fwhm=highest.fwhm / fwhm)


def widths():
    rows = []
    for peak in (100, 1000, 10_000):
        rows.append([f"{peak:,}"])
        for index, true in enumerate(WIDTHS):
            rng = np.random.default_rng([40, peak, index])
            read = [width_read(true, peak, rng) for _ in range(SCENES_EACH)]
            limits = sum(each.unresolved for each in read)
            median = f"{np.median([each.fwhm for each in read]):.2f}"
            rows[-1].append(f"under {median}" if 2 * limits > len(read) else median)
    return ["Photons at the crest", *(f"True {width:g}" for width in WIDTHS)], rows


def fit_pair(gap, microscope, psf, rng):
    """Fit two lines, and give each source's distance to either side of their middle."""
    size = math.ceil(9 * microscope.fwhm)
    centre, angle = size / 2 + rng.uniform(-1, 1, 2), rng.uniform(0, np.pi)
    truth = parallel_lines(centre, angle, rng.uniform(3, 9) * microscope.fwhm, gap)
    fit = deconvolve(photograph(truth, size, microscope, rng.integers(2**31)).image, psf, workers=1)
    return fit, (fit.positions - centre) @ [np.cos(angle), -np.sin(angle)]


def shown_as_two(microscope, psf, rng, true, asked):
    fit, across = fit_pair(true, microscope, psf, rng)
    return told_apart(across, asked, float(smoothing_width(fit).mean()))


def resolution():
    """State the resolution for one image, then try it on new images from the same microscope."""
    stated, shares = [], []
    for index in range(MICROSCOPES):
        rng = np.random.default_rng([20, index])
        microscope = trials.random_microscope(rng)
        psf = trials.psf_at_hand(microscope, rng)
        gap = resolution_of(fit_pair(0.6 * microscope.fwhm, microscope, psf, rng)[0]).gap
        stated.append(gap / microscope.fwhm)
        if math.isfinite(gap):
            two = partial(shown_as_two, microscope, psf, rng)
            cases = [(gap, gap), (0.8 * gap, 0.8 * gap), (0.0, gap)]
            shares.append([np.mean([two(*case) for _ in range(PAIRS_EACH)]) for case in cases])
    at, closer, single = np.mean(shares, axis=0)
    return (
        [f"Of {MICROSCOPES} microscopes, {PAIRS_EACH} images each", ""],
        [
            ["Stated gap, in FWHM", f"{min(stated):.2f} to {max(stated):.2f}"],
            ["Pairs at the stated gap that are told apart", f"{at:.0%}"],
            ["Pairs a fifth closer that are told apart", f"{closer:.0%}"],
            ["Single lines that split", f"{single:.0%}"],
        ],
    )


def agreement_at_sources(names, sharpest, rng):
    trial = trials.shapes(rng, names, Microscope(peak=trials.between(rng, 200, 3000)))
    fit = deconvolve(trial.image, trial.psf, explore=sharpest)
    fit = fit.at_detail(len(fit.states) - 1)
    values = agreement_map(fit, trial.image).at(fit.positions)
    return np.nanmedian(values), np.mean(values[np.isfinite(values)] >= RELIABLE)


def agreement():
    """The agreement under the sources. Any grain in an even area is speckle."""
    cases = [
        ("Filaments, vesicles and spots", ("fibres", "vesicles", "puncta"), False),
        ("Even areas", ("discs", "blobs"), False),
        ("Even areas, at the sharpest Detail", ("discs", "blobs"), True),
    ]
    rows = []
    for label, names, sharpest in cases:
        rngs = [np.random.default_rng([30, index]) for index in range(SCENES_EACH)]
        medians, reliable = np.transpose([agreement_at_sources(names, sharpest, r) for r in rngs])
        spread = f"{np.median(medians):.2f} ({medians.min():.2f} to {medians.max():.2f})"
        rows.append([label, spread, f"{reliable.mean():.0%}"])
    return [f"{SCENES_EACH} scenes each", "Agreement", f"Sources at {RELIABLE} or more"], rows


def tables():
    yield "False warnings", *false_warnings()
    yield "Missed warnings", *missed_warnings()
    yield "The width that is read across a filament, in FWHM of the PSF", *widths()
    yield "The stated resolution", *resolution()
    yield "The agreement map", *agreement()
    trust_figures.draw_figures()
