"""Can the evidence on a result be believed? Its warnings, resolution and agreement map, tried."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks import trust_figures
from benchmarks import trust_trials as trials
from benchmarks.specimens import parallel_lines, photograph
from napari_suppose import deconvolve
from napari_suppose.quality.agreement import RELIABLE, agreement_map
from napari_suppose.quality.resolution import resolution_of, told_apart

SOUND_FITS, REAL_FITS, FAULTY_FITS = 400, 200, 200
MICROSCOPES, PAIRS_EACH = 30, 20
SCENES_EACH = 12


def doubts_of(make, count, stream):
    return [make(np.random.default_rng([stream, i])).fit().doubts for i in range(count)]


def warnings():
    """How often a fault draws no warning of its kind, and a sound fit draws one."""
    false = Counter(d for fit in doubts_of(trials.sound_or_resampled, SOUND_FITS, 0) for d in fit)
    real = Counter(d for fit in doubts_of(trials.real, REAL_FITS, 1) for d in fit)
    rows = []
    for stream, (doubt, make) in enumerate(trials.FAULTS.items(), start=2):
        fits = doubts_of(make, FAULTY_FITS, stream)
        shares = [
            np.mean([not trials.names(doubt, fit) for fit in fits]),
            np.mean([not fit for fit in fits]),
            false[doubt] / SOUND_FITS,
            real[doubt] / REAL_FITS,
        ]
        rows.append([doubt, *(f"{share:.1%}" for share in shares)])
    return (
        [
            "Warning",
            f"Missed, of {FAULTY_FITS}",
            "No warning at all",
            f"False, of {SOUND_FITS} simulated",
            f"False, of {REAL_FITS} real",
        ],
        rows,
    )


def fit_pair(gap, microscope, psf, rng):
    """Fit two lines, and give each source's distance to either side of their middle."""
    size = math.ceil(9 * microscope.fwhm)
    centre, angle = size / 2 + rng.uniform(-1, 1, 2), rng.uniform(0, np.pi)
    truth = parallel_lines(centre, angle, rng.uniform(3, 5) * microscope.fwhm, gap)
    fit = deconvolve(photograph(truth, size, microscope, rng.integers(2**31)).image, psf, workers=1)
    return fit, (fit.positions - centre) @ [np.cos(angle), -np.sin(angle)]


def resolution():
    """State the resolution for one image, then try it on new images from the same microscope."""
    stated, outcomes = [], []
    for index in range(MICROSCOPES):
        rng = np.random.default_rng([20, index])
        microscope = trials.random_microscope(rng)
        psf = trials.psf_at_hand(microscope, rng)
        gap = resolution_of(fit_pair(0.6 * microscope.fwhm, microscope, psf, rng)[0]).gap
        stated.append(gap / microscope.fwhm)
        if math.isfinite(gap):
            cases = [(gap, gap), (0.8 * gap, 0.8 * gap), (0.0, gap)]
            outcomes.append(
                [
                    [told_apart(fit_pair(true, microscope, psf, rng)[1], at) for true, at in cases]
                    for _ in range(PAIRS_EACH)
                ]
            )
    shares = np.mean(outcomes, axis=1)
    at, closer, single = shares.mean(axis=0)
    return (
        [f"Of {MICROSCOPES} microscopes, {PAIRS_EACH} images each", ""],
        [
            ["Stated gap, in FWHM", f"{min(stated):.2f} to {max(stated):.2f}"],
            ["Pairs at the stated gap that are told apart", f"{at:.0%}"],
            ["Microscopes on which that is at least 8 in 10", np.sum(shares[:, 0] >= 0.8)],
            ["Pairs a fifth closer that are told apart", f"{closer:.0%}"],
            ["Single lines that split", f"{single:.1%}"],
        ],
    )


def agreement_at_sources(specimen, over_fit, rng):
    microscope = replace(trials.random_microscope(rng, dimmest=200), haze=0)
    shot = photograph(*trials.specimen_for(specimen, microscope, rng), microscope)
    psf = trials.psf_at_hand(microscope, rng)
    fit = trials.Trial(shot.image, psf, specimen, sharpest=over_fit).fit()
    values = agreement_map(fit, shot.image).at(fit.positions)
    return np.nanmedian(values), np.mean(values >= RELIABLE)


def agreement():
    """The agreement under the sources. Any grain in an even area is speckle."""
    cases = [
        ("Filaments and vesicles", ("fibres", "vesicles"), False),
        ("Spots", ("puncta",), False),
        ("Even areas", ("discs", "blobs"), False),
        ("Even areas, over-fitted into speckle", ("discs", "blobs"), True),
    ]
    rows = []
    for label, specimens, over_fit in cases:
        rngs = [np.random.default_rng([30, index]) for index in range(SCENES_EACH)]
        found = [agreement_at_sources(rng.choice(specimens), over_fit, rng) for rng in rngs]
        medians, reliable = np.transpose(found)
        spread = f"{np.median(medians):.2f} ({medians.min():.2f} to {medians.max():.2f})"
        rows.append([label, spread, f"{reliable.mean():.0%}"])
    return [f"{SCENES_EACH} scenes each", "Agreement", f"Sources at {RELIABLE} or more"], rows


def tables():
    yield "Warnings", *warnings()
    yield "The stated resolution", *resolution()
    yield "The agreement map", *agreement()
    trust_figures.draw_figures()
