"""Random measurements for benchmarks/trust.py and the tests: sound, or with one known flaw."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import ndimage, signal
from skimage import restoration

from benchmarks.specimens import SPECIMENS, Microscope, parallel_lines, photograph
from napari_suppose import PSF, deconvolve, fit_psf
from napari_suppose.psf.profiles import SpectralLine
from napari_suppose.samples import images

THIN = ("fibres", "puncta", "mixture", "vesicles", "pair")
SHAPES = (*THIN, "discs", "blobs", "nucleus")
REAL = (images.mitochondria, images.chromatin)
"""The limits of the verdict were set on the lysosomes, the nucleus and the neuron."""
_DRAWN_FOR = Microscope().fwhm


@dataclass(frozen=True)
class Trial:
    image: np.ndarray
    psf: PSF
    specimen: str
    options: dict = field(default_factory=dict)

    def fit(self):
        return deconvolve(self.image, self.psf, workers=1, **self.options)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_microscope(rng, dimmest=100):
    peak = between(rng, dimmest, 40_000)
    return Microscope(
        fwhm=rng.uniform(2.3, 5.5),
        peak=peak,
        background=peak * rng.uniform(0.02, 0.4),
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
    """A specimen 7 to 14 PSF widths across, and the size of its image."""
    size, zoom = int(rng.integers(24, 48)), microscope.fwhm / _DRAWN_FOR
    if name == "pair":
        centre, gap = rng.uniform(0.3, 0.7, 2) * size, rng.uniform(0.3, 1.2) * _DRAWN_FOR
        truth = parallel_lines(centre, rng.uniform(0, np.pi), 14, gap)
    else:
        truth = SPECIMENS[name](size, rng)
    return zoom * truth, round(zoom * size)


def digitised(photons, rng):
    return np.round(100 + rng.uniform(0.5, 3) * photons)


def exposed(light, peak, background, rng):
    photons = rng.poisson(background + peak * np.maximum(light, 0) / light.max())
    return digitised(rng.normal(photons, 2), rng)


def shapes(rng, names=SHAPES, microscope=None):
    name, microscope = str(rng.choice(names)), microscope or random_microscope(rng)
    shot = photograph(*specimen_for(name, microscope, rng), microscope, rng.integers(2**31))
    return Trial(digitised(shot.image, rng), psf_at_hand(microscope, rng), name)


def photographed_again(rng, samples=REAL, peak=None):
    """A real image stands for the specimen, on a grid twice as fine as the camera's."""
    sample, fwhm = samples[rng.integers(len(samples))]().image, rng.uniform(2.5, 4.5)
    specimen = np.asarray(sample.data, float)
    # A real objective is a little worse than its optics promise.
    kernel = Microscope(fwhm * rng.uniform(1, 1.06), airy=True).response(2)
    padded = np.pad(specimen - specimen.min(), len(kernel) // 2, "symmetric")
    light = signal.fftconvolve(padded, kernel, "valid").reshape(96, 2, 96, 2).sum(axis=(1, 3))
    size = int(rng.integers(40, 80))
    top, left = rng.integers(0, 97 - size, 2)
    peak = peak or between(rng, 150, 10_000)
    image = exposed(light[top : top + size, left : left + size], peak, 0, rng)
    return Trial(image, PSF.from_optics(1.4, 520, 0.5145 * 520 / 1.4 / fwhm), sample.name)


@cache
def real_images():
    """The samples of cells with their typed PSF, and those of beads with their measured one."""
    cells = [images.microtubules(), images.dim_microtubules(), images.hazy_microtubules()]
    beads = [images.beads(), images.uneven_beads()]
    return [Trial(np.asarray(s.image.data), s.psf, s.image.name) for s in cells] + [
        Trial(np.asarray(s.image.data), fit_psf(s.image.data).psf, s.image.name) for s in beads
    ]


def as_taken(rng):
    """A region, 25 to 80 pixels across, around a bright place of a real image."""
    trial = real_images()[rng.integers(len(real_images()))]
    smooth = ndimage.gaussian_filter(trial.image.astype(float), 2)
    places = np.argwhere(smooth > (np.median(smooth) + np.percentile(smooth, 99.9)) / 2)
    size = int(rng.integers(25, 81))
    corner = np.clip(rng.choice(places) - size // 2, 0, np.subtract(smooth.shape, size))
    return replace(trial, options={"roi": tuple(map(slice, corner, corner + size))})


def spectrum(rng):
    """A few lines through a lopsided response."""
    fwhm, peak = rng.uniform(2.3, 6), between(rng, 300, 40_000)
    profile = SpectralLine(rng.uniform(1, 1.5) * 2.3 / fwhm, 2.3 / fwhm)
    samples = np.arange(round(fwhm * rng.uniform(24, 48)))
    centres = rng.uniform(0.2, 0.8, rng.integers(2, 7)) * len(samples)
    light = sum(rng.uniform(0.2, 1) * profile(samples - centre) for centre in centres)
    counts = exposed(light, peak, peak * rng.uniform(0.02, 0.4), rng)
    if rng.random() < 0.5:
        return Trial(counts, PSF(profile, error=0), "spectrum")
    return Trial(counts, PSF(profile.stretched(rng.uniform(0.95, 1.05))), "spectrum")


@cache
def _stack_psf(modality, **sample):
    return PSF.from_optics(1.4, 520, 65, z_step_nm=200, modality=modality, **sample)


def volume(rng, names=("puncta", "chromosomes"), peak=None, psf=None):
    """Widefield or confocal. The specimen goes on beyond the stack."""
    name, modality = str(rng.choice(names)), str(rng.choice(["widefield", "confocal"]))
    psf = psf or _stack_psf(modality)
    if name == "puncta":
        specimen = (rng.random((20, 44, 44)) < 6e-4) * rng.uniform(0.3, 1, (20, 44, 44))
    else:
        specimen = np.asarray(images.chromosomes().image.data, float)[::2, ::2, ::2]
        top, left = rng.integers(0, np.subtract(specimen.shape[1:], 43))
        specimen = specimen[:, top : top + 44, left : left + 44]
    light = signal.fftconvolve(specimen, psf.kernel, "same")[4:-4, 6:-6, 6:-6]
    peak = peak or between(rng, 150, 10_000)
    return Trial(exposed(light, peak, peak * rng.uniform(0.02, 0.2), rng), psf, f"{name}, 3-D")


def planes(rng):
    return shapes(rng) if rng.random() < 0.5 else photographed_again(rng)


def dim_puncta(rng):
    """Peaks 7 to 12 times the noise of the dark, with the exact PSF."""
    fwhm, background = rng.uniform(3, 5), rng.uniform(10, 200)
    light = np.zeros((72, 72))
    light[tuple(np.mgrid[8:72:18, 8:72:18] + rng.integers(-3, 4, (2, 4, 4)))] = 1
    light = ndimage.gaussian_filter(light, fwhm / 2.355)
    image = exposed(light, rng.uniform(7, 12) * np.sqrt(background + 4), background, rng)
    return Trial(image, PSF.gaussian(fwhm), "dim puncta")


def resampled(rng):
    """Shifted, and perhaps enlarged, by interpolation, which correlates the noise."""
    trial, zoom = planes(rng), rng.choice([1.0, 1.0, 1.5])
    axes = [np.arange(rng.uniform(0.2, 0.5), size - 1, 1 / zoom) for size in trial.image.shape]
    places = np.meshgrid(*axes, indexing="ij")
    image = ndimage.map_coordinates(trial.image, places, order=int(rng.choice([1, 3])))
    return replace(trial, image=image, psf=PSF(trial.psf.profile.stretched(zoom)))


def widened(make, low, high):
    def too_wide(rng):
        trial = make(rng)
        profile = trial.psf.profile.stretched(rng.uniform(low, high))
        return replace(trial, psf=replace(trial.psf, profile=profile, residual=None))

    return too_wide


def thin(rng):
    return shapes(rng, THIN, random_microscope(rng, dimmest=300))


def sharpened(rng):
    """By Richardson-Lucy, or by an unsharp mask."""
    trial = shapes(rng, THIN, random_microscope(rng, dimmest=1000))
    image = trial.image - trial.image.min()
    if rng.random() < 0.5:
        image = 3 * image - 2 * ndimage.gaussian_filter(image, trial.psf.fwhm[0] / 2)
    else:
        padded, steps = np.pad(image, 16, "symmetric"), int(rng.integers(15, 60))
        image = restoration.richardson_lucy(padded, trial.psf.kernel, steps, False)[16:-16, 16:-16]
    return replace(trial, image=image)


def seam(rng):
    """The tiles on either side differ in gain, or in offset."""
    trial = planes(rng)
    image, cut = trial.image - 100, int(len(trial.image) * rng.uniform(0.3, 0.7))
    if rng.random() < 0.5:
        image[cut:] *= rng.uniform(1.15, 1.5)
    else:
        image[cut:] += rng.uniform(0.05, 0.3) * np.ptp(image)
    return replace(trial, image=image.T if rng.random() < 0.5 else image)


def bands(rng):
    """Each row has an offset of its own, or a ripple runs down the rows."""
    trial = planes(rng)
    rows = np.arange(len(trial.image))[:, None]
    wave = np.sin(2 * np.pi * rows / max(2.2, rng.uniform(0.6, 1.0) * trial.psf.fwhm[0]))
    pattern = wave if rng.random() < 0.5 else rng.normal(0, 0.7, rows.shape)
    image = trial.image + rng.uniform(0.05, 0.15) * np.ptp(trial.image) * pattern
    return replace(trial, image=image.T if rng.random() < 0.5 else image)


def shifted_rows(rng):
    """A scanner that runs both ways has put every other row a quarter to a whole FWHM aside."""
    trial = planes(rng)
    image, shift = trial.image.copy(), max(1, round(rng.uniform(0.25, 1) * trial.psf.fwhm[0]))
    image[::2, shift:] = trial.image[::2, :-shift]
    image = image[:, shift:]
    return replace(trial, image=image.T if rng.random() < 0.25 else image)


def misplaced_tile(rng):
    """The tile below a seam lies one to three FWHM to the side of where it belongs."""
    trial = planes(rng)
    image, shift = trial.image.copy(), round(rng.uniform(1, 3) * trial.psf.fwhm[0])
    cut = int(len(image) * rng.uniform(0.3, 0.7))
    image[cut:, shift:] = trial.image[cut:, :-shift]
    image = image[:, shift:]
    return replace(trial, image=image.T if rng.random() < 0.5 else image)


def aberrated(rng):
    """Puncta 2 to 10 µm deep in water, under an oil objective whose PSF is taken as perfect."""
    modality, depth = str(rng.choice(["widefield", "confocal"])), rng.choice([2000, 5000, 10_000])
    true = _stack_psf(modality, sample_index=1.33, depth_nm=depth)
    return replace(volume(rng, ["puncta"], psf=true), psf=_stack_psf(modality))


def too_few_sources(rng):
    trial = shapes(rng, ("fibres", "mixture", "vesicles"), random_microscope(rng, dimmest=300))
    return replace(trial, options={"method": "genetic", "n_sources": int(rng.integers(2, 6))})


def clipped(rng):
    """At 50 to 75% of the way from the median to the maximum; half are then flat-fielded."""
    trial = planes(rng)
    low, high = np.median(trial.image), trial.image.max()
    image = np.minimum(trial.image, round(low + rng.uniform(0.5, 0.75) * (high - low)))
    if rng.random() < 0.5:
        y, x = np.indices(image.shape) / len(image) - 0.4
        image = (image - 100) / (1 - 0.1 * (y**2 + x**2))
    return replace(trial, image=image)


def noise_alone(rng):
    ndim, fwhm = int(rng.choice([1, 2, 2, 2, 3])), rng.uniform(2.3, 4)
    shape = (round(fwhm * rng.uniform(7, 14) * (3, 1, 0.5)[ndim - 1]),) * ndim
    return Trial(
        exposed(np.ones(shape), 0, between(rng, 2, 5000), rng), PSF.gaussian(fwhm, ndim), ""
    )


def faint(rng):
    """The brightest place stands 6 to 12 standard deviations out of the noise, over a PSF."""
    microscope = replace(random_microscope(rng), background=rng.uniform(20, 500), haze=0)
    noise = np.sqrt(microscope.background + microscope.read_noise**2)
    peak = rng.uniform(6, 12) * noise * np.linalg.norm(microscope.response())
    return shapes(rng, microscope=replace(microscope, peak=peak))


SOUND = {
    "Simulated shapes": shapes,
    "Real specimens, photographed again": photographed_again,
    "Real images of cells and beads": as_taken,
    "Dim puncta": dim_puncta,
    "Resampled images": resampled,
    "Spectra": spectrum,
    "Volumes": volume,
}
_WIDE, _STRUCTURED, _DIM = {"psf too wide"}, {"structured residual"}, {"no signal", "faint signal"}
FLAWED = {
    "PSF 1.3 to 1.5 times too wide, thin shapes": (widened(thin, 1.3, 1.5), _WIDE),
    "PSF 1.5 to 2.2 times too wide, thin shapes": (widened(thin, 1.5, 2.2), _WIDE),
    "The same, real specimens": (widened(photographed_again, 1.5, 2.2), _WIDE),
    "The same, real images": (widened(as_taken, 1.5, 2.2), _WIDE),
    "The same, spectra": (widened(spectrum, 1.5, 2.2), _WIDE),
    "The same, puncta in volumes": (widened(lambda rng: volume(rng, ["puncta"]), 1.5, 2.2), _WIDE),
    "Already sharpened": (sharpened, _WIDE),
    "A seam between tiles": (seam, _STRUCTURED),
    "Bands of the camera": (bands, _STRUCTURED),
    "Far too few sources, in a genetic search": (too_few_sources, _STRUCTURED),
    "Clipped": (clipped, {"saturated"}),
    "Noise alone": (noise_alone, _DIM),
    "A faint signal": (faint, _DIM),
    "Alternate rows that are shifted": (shifted_rows, _STRUCTURED),
    "A misplaced tile": (misplaced_tile, _STRUCTURED),
    "Spherical aberration, in volumes": (aberrated, _STRUCTURED),
}
"""Each with the warnings that name it rightly."""
