"""Error against known truth, on seven kinds of specimen under four microscopes."""

from functools import cache

import numpy as np
from scipy import ndimage, stats

import napari_suppose as suppose
from benchmarks import measure, methods, specimens
from benchmarks.specimens import Microscope

SIZE = 48
SEEDS = (100,)
MICROSCOPES = {
    "bright": Microscope(3.4, peak=5000),
    "dim": Microscope(4.5, peak=100, background=20),
    "hazy": Microscope(2.8, peak=800, haze=0.5),
    "Airy": Microscope(5.0, peak=1500, airy=True),
}


@cache
def scenes():
    """(specimen, microscope, photograph) of every case."""
    return [
        (kind, name, specimens.photograph(draw(SIZE, np.random.default_rng(s)), SIZE, scope, s))
        for kind, draw in specimens.SPECIMENS.items()
        for name, scope in MICROSCOPES.items()
        for s in SEEDS
    ]


def psf_of(shot):
    """An Airy pattern is given as a typed-in Gaussian, as a user would."""
    fwhm = shot.microscope.fwhm
    return (
        suppose.PSF.gaussian(fwhm) if shot.microscope.airy else suppose.PSF.gaussian(fwhm, error=0)
    )


def fit(shot, method="hybrid", search=None):
    return suppose.deconvolve(shot.image, psf_of(shot), method=method, search=search, workers=1)


def picture_error(picture, shot):
    sigma = specimens.detail_of(shot)
    fine = ndimage.gaussian_filter(
        methods.enlarged(picture, specimens.ZOOM), sigma * specimens.ZOOM
    )
    return specimens.mismatch(fine.astype(float), specimens.draw(shot.truth, SIZE, sigma))


def compare(shot):
    """Each method's error; how much sooner we are done; and our time over the default peer's."""
    psf = psf_of(shot)
    errors = {m: specimens.cloud_error(fit(shot, m).positions, shot) for m in ("hybrid", "genetic")}
    for name, image in (("RL", shot.image), ("RL−", methods.without_background(shot.image, psf))):
        steps = dict(methods.richardson_lucy_steps(image, psf))
        errors[name] = picture_error(steps[methods.DEFAULT], shot)
        errors[f"{name} best"] = min(picture_error(step, shot) for step in steps.values())
    along, seconds = methods.ideal_richardson_lucy(shot)
    errors["RL ideal"] = along.min()
    ours = measure.seconds(fit, shot)
    theirs = seconds[np.argmax(along <= 1.05 * max(errors["hybrid"], along.min()))]
    return errors, theirs / ours, ours / measure.seconds(methods.richardson_lucy, shot.image, psf)


def tables():
    found = [(kind, name, *compare(shot)) for kind, name, shot in scenes()]
    names, rows = list(found[0][2]), []
    for group in (*specimens.SPECIMENS, *MICROSCOPES, "all"):
        cases = [case[2:] for case in found if group in (*case[:2], "all")]
        errors = {name: stats.gmean([case[0][name] for case in cases]) for name in names}
        sooner, slower = stats.gmean([case[1:] for case in cases])
        ratio = errors["hybrid"] / errors["RL ideal"]
        rows.append(
            [
                group,
                *(f"{e:.3f}" for e in errors.values()),
                f"{ratio:.2f}",
                f"{sooner:.1f}",
                f"{slower:.1f}",
            ]
        )
    yield (
        "Error against the truth",
        ["", *names, "hybrid / ideal", "Times sooner", "Time / RL"],
        rows,
    )
