"""Random measurements for benchmarks/trust.py and the tests: sound, or with one known fault."""

import threading
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import ndimage

from benchmarks.specimens import SPECIMENS, Microscope, parallel_lines, photograph
from napari_suppose import PSF, Search, deconvolve, fit_psf
from napari_suppose.psf.profiles import SpectralLine
from napari_suppose.samples import images

THIN = ("fibres", "puncta", "mixture", "vesicles", "pair", "body")
PICTURES = (*THIN, "discs", "blobs", "nucleus")
_DRAWN_FOR = Microscope().fwhm


@dataclass(frozen=True)
class Trial:
    image: np.ndarray
    psf: PSF
    specimen: str
    options: dict = field(default_factory=dict)
    sharpest: bool = False

    def fit(self):
        result = deconvolve(self.image, self.psf, explore=self.sharpest, workers=1, **self.options)
        return result.at_detail(len(result.states) - 1)


def random_microscope(rng, fwhms=(2.3, 6.0), dimmest=50):
    peak = np.exp(rng.uniform(np.log(dimmest), np.log(40_000)))
    return Microscope(
        fwhm=rng.uniform(*fwhms),
        peak=peak,
        background=peak * rng.uniform(0.02, 0.5),
        read_noise=rng.uniform(1, 4),
        haze=rng.choice([0, 0, rng.uniform(0.1, 0.5)]),
        airy=rng.random() < 0.4,
    )


def psf_at_hand(microscope, rng):
    """The exact PSF, or a Gaussian whose width is up to 5% off, with the default error."""
    if not microscope.airy and rng.random() < 0.5:
        return PSF.gaussian(microscope.fwhm, error=0)
    return PSF.gaussian(microscope.fwhm * rng.uniform(0.95, 1.05))


def specimen_for(name, microscope, rng):
    """A specimen 7 to 16 PSF widths across, and the size of its image."""
    size, zoom = int(rng.integers(24, 56)), microscope.fwhm / _DRAWN_FOR
    if name == "pair":
        centre, gap = rng.uniform(0.3, 0.7, 2) * size, rng.uniform(0.3, 1.2) * _DRAWN_FOR
        truth = parallel_lines(centre, rng.uniform(0, np.pi), 14, gap)
    elif name == "body":  # filaments that are dim beside an even area
        truth = np.vstack([SPECIMENS["discs"](size, rng), SPECIMENS["fibres"](size, rng)])
    else:
        truth = SPECIMENS[name](size, rng)
    return zoom * truth, round(zoom * size)


def sound(rng, specimens=(*PICTURES, "spectrum"), fwhms=(2.3, 6.0), dimmest=50):
    name, microscope = str(rng.choice(specimens)), random_microscope(rng, fwhms, dimmest)
    if name == "spectrum":
        return _spectrum(microscope, rng)
    shot = photograph(*specimen_for(name, microscope, rng), microscope, rng.integers(2**31))
    return Trial(_digitised(shot.image, rng), psf_at_hand(microscope, rng), name)


def _spectrum(microscope, rng):
    """A few lines through a lopsided response."""
    profile = SpectralLine(rng.uniform(1, 1.5) * 2.3 / microscope.fwhm, 2.3 / microscope.fwhm)
    samples = np.arange(round(microscope.fwhm * rng.uniform(24, 48)))
    centres = rng.uniform(0.2, 0.8, rng.integers(2, 7)) * len(samples)
    light = sum(rng.uniform(0.2, 1) * profile(samples - centre) for centre in centres)
    photons = rng.poisson(microscope.background + microscope.peak * light / light.max())
    counts = _digitised(photons + rng.normal(0, microscope.read_noise, len(samples)), rng)
    if rng.random() < 0.5:
        return Trial(counts, PSF(profile, error=0), "spectrum")
    return Trial(counts, PSF(profile.stretched(rng.uniform(0.95, 1.05))), "spectrum")


def _digitised(photons, rng):
    return np.round(100 + rng.uniform(0.5, 3) * photons)


def sound_or_resampled(rng):
    """One in eight has been enlarged or shifted by interpolation, which correlates its noise."""
    if rng.random() > 1 / 8:
        return sound(rng)
    trial, zoom = sound(rng, PICTURES, (2.3, 4.0)), rng.choice([1.0, 1.5, 2.0])
    axes = [np.arange(0.3, size - 1, 1 / zoom) for size in trial.image.shape]
    image = ndimage.map_coordinates(trial.image, np.meshgrid(*axes, indexing="ij"), mode="nearest")
    psf = PSF(trial.psf.profile.stretched(zoom))
    return replace(trial, image=image, psf=psf, specimen=f"{trial.specimen}, resampled")


@cache
def real_images():
    """The samples of cells with their typed PSF, and those of beads with their measured one."""
    cells = [images.microtubules(), images.dim_microtubules(), images.hazy_microtubules()]
    beads = [images.beads(), images.uneven_beads()]
    return [Trial(np.asarray(s.image.data), s.psf, s.image.name) for s in cells] + [
        Trial(np.asarray(s.image.data), fit_psf(s.image.data).psf, s.image.name) for s in beads
    ]


def real(rng):
    """A region, 25 to 96 pixels across, around a bright place of a real image."""
    trial = real_images()[rng.integers(len(real_images()))]
    smooth = ndimage.gaussian_filter(trial.image.astype(float), 2)
    places = np.argwhere(smooth > (np.median(smooth) + np.percentile(smooth, 99.9)) / 2)
    size = int(rng.integers(25, 97))
    corner = np.clip(rng.choice(places) - size // 2, 0, np.subtract(smooth.shape, size))
    return replace(trial, options={"roi": tuple(map(slice, corner, corner + size))})


def widened(trial, factor):
    return replace(trial, psf=PSF(trial.psf.profile.stretched(factor)))


def psf_too_wide(rng):
    """By 1.3 to 2 times. Only a specimen with thin parts can show it."""
    return widened(sound(rng, (*THIN, "spectrum"), dimmest=200), rng.uniform(1.3, 2.0))


def structured_residual(rng):
    """Far too few sources, or bands or dark rows from the camera."""
    fault = str(rng.choice(["too few sources", "bands", "dark rows"]))
    if fault == "too few sources":
        trial = sound(rng, ("fibres", "mixture", "vesicles"), dimmest=200)
        return replace(trial, specimen=fault, options={"n_sources": int(rng.integers(2, 6))})
    trial = sound(rng, PICTURES, (3.0, 6.0), 200)
    image, fwhm = trial.image, trial.psf.fwhm[0]
    rows = np.arange(len(image))[:, None]
    if fault == "bands":
        wave = np.sin(2 * np.pi * rows / (rng.uniform(0.7, 1.2) * fwhm))
        return replace(
            trial, specimen=fault, image=image + rng.uniform(0.05, 0.15) * np.ptp(image) * wave
        )
    shaded = np.abs(rows - image.max(axis=1).argmax()) < 0.3 * fwhm
    return replace(trial, specimen=fault, image=np.where(shaded, 0.2 * image, image))


def saturated(rng):
    """Clipped at 50 to 85% of the way from the median to the maximum."""
    trial = sound(rng, dimmest=200)
    low, high = np.median(trial.image), trial.image.max()
    ceiling = round(low + rng.uniform(0.5, 0.85) * (high - low))
    return replace(trial, image=np.minimum(trial.image, ceiling))


def hollow_body(rng):
    """A nucleus, with the smooth background that is meant for haze."""
    return replace(sound(rng, ("nucleus",), dimmest=200), options={"background": "smooth"})


def no_signal(rng):
    microscope, ndim = random_microscope(rng), 1 if rng.random() < 1 / 8 else 2
    shape = (round(microscope.fwhm * rng.uniform(7, 16) * (3 if ndim == 1 else 1)),) * ndim
    photons = rng.poisson(microscope.background, shape) + rng.normal(
        0, microscope.read_noise, shape
    )
    return Trial(_digitised(photons, rng), PSF.gaussian(microscope.fwhm, ndim), "noise")


def faint_signal(rng):
    """The brightest place stands 8 to 14 standard deviations out of the noise, over a PSF."""
    microscope, name = random_microscope(rng), str(rng.choice(PICTURES))
    microscope = replace(microscope, background=rng.uniform(20, 500), haze=0)
    noise = np.sqrt(microscope.background + microscope.read_noise**2)
    peak = rng.uniform(8, 14) * noise * np.linalg.norm(microscope.response())
    microscope = replace(microscope, peak=peak)
    shot = photograph(*specimen_for(name, microscope, rng), microscope, rng.integers(2**31))
    return Trial(_digitised(shot.image, rng), psf_at_hand(microscope, rng), name)


def coarse_sampling(rng):
    return sound(rng, THIN, fwhms=(1.15, 1.8), dimmest=200)


def stopped_early(rng):
    """By the user, or by a limit of generations that is far too low."""
    stop = threading.Event()
    stop.set()
    limited = {"method": "genetic", "search": Search(max_generations=3)}
    options = limited if rng.random() < 0.5 else {"cancel": stop}
    return replace(sound(rng, dimmest=200), options=options)


def past_the_data(rng):
    return replace(sound(rng), sharpest=True)


FAULTS = {
    "psf too wide": psf_too_wide,
    "structured residual": structured_residual,
    "hollow body": hollow_body,
    "saturated": saturated,
    "no signal": no_signal,
    "coarse sampling": coarse_sampling,
    "stopped early": stopped_early,
    "past the data": past_the_data,
    "faint signal": faint_signal,
}


def names(fault, doubts):
    """A faint specimen may be too faint for any source, and the advice is the same."""
    return fault in doubts or (fault == "faint signal" and "no signal" in doubts)
