"""Simulated specimens of known truth, and a microscope to photograph them with.

Nothing here uses the package's own forward model, so an error in that model cannot hide.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, special
from scipy.stats import norm, qmc

ZOOM = 4
"""Samples per pixel of the grid on which clouds are compared."""

_DRAWN_AT = 9  # samples per pixel of the microscope's object plane; odd, so that one is central
_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def line(centre, angle, length, step=0.1):
    along = np.linspace(-length / 2, length / 2, round(length / step) + 1)
    return np.asarray(centre) + np.outer(along, [np.sin(angle), np.cos(angle)])


def parallel_lines(centre, angle, length, gap):
    side = gap / 2 * np.array([np.cos(angle), -np.sin(angle)])
    return np.vstack([line(centre + sign * side, angle, length) for sign in (-1, 1)])


def fibres(size, rng, pixels_per_fibre=500):
    """Bending filaments of unequal brightness that run over the image's edges."""
    paths = []
    for _ in range(max(2, size**2 // pixels_per_fibre)):
        heading = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.015, 400))
        path = 0.15 * np.cumsum(np.column_stack([np.sin(heading), np.cos(heading)]), axis=0)
        paths += [path - path[200] + rng.uniform(0, size, 2)] * rng.integers(1, 4)
    return np.vstack(paths)


def puncta(size, rng):
    spots = rng.uniform(3, size - 4, (size**2 // 70, 2))
    return np.repeat(spots, 8 * rng.integers(1, 8, len(spots)), axis=0)


def vesicles(size, rng):
    """Rings of two to six pixels' radius."""
    rings = []
    for centre in _spread_out(size, rng):
        radius = rng.uniform(2, 6)
        turn = np.linspace(0, 2 * np.pi, round(60 * radius), endpoint=False)
        rings.append(centre + radius * np.column_stack([np.sin(turn), np.cos(turn)]))
    return np.vstack(rings)


def discs(size, rng):
    """Evenly filled areas."""
    grid = np.mgrid[-6:6:0.2, -6:6:0.2].reshape(2, -1).T
    return np.vstack(
        [
            centre + grid[np.hypot(*grid.T) < rng.uniform(2.5, 6)]
            for centre in _spread_out(size, rng)
        ]
    )


def blobs(size, rng):
    """Soft-edged clouds, which hold no detail for a deconvolution to find."""
    cloud = norm.ppf(qmc.Sobol(2, seed=1).random(2**14))
    return np.vstack([centre + rng.uniform(1.5, 3) * cloud for centre in _spread_out(size, rng)])


def nucleus(size, rng):
    """One wide oval with a sharp edge, unevenly filled."""
    grid = qmc.Sobol(2, seed=2).random(2**17) * size
    offsets = (grid - size * rng.uniform(0.4, 0.6, 2)) / (size * rng.uniform(0.25, 0.38, 2))
    texture = ndimage.gaussian_filter(rng.normal(size=(size, size)), 2.5)
    fill = 0.7 + 0.12 * ndimage.map_coordinates(texture / texture.std(), grid.T, mode="nearest")
    return grid[(np.hypot(*offsets.T) < 1) & (np.linspace(0, 1, len(grid)) < fill)]


def mixture(size, rng):
    """Filaments among faint puncta."""
    return np.vstack([fibres(size, rng, 1200), puncta(size, rng)[::2]])


def _spread_out(size, rng):
    cells = max(1, size // 24)
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) * size / cells
    return centres + rng.uniform(-2, 2, centres.shape)


SPECIMENS: dict[str, Callable] = {
    specimen.__name__: specimen
    for specimen in (fibres, puncta, mixture, vesicles, discs, blobs, nucleus)
}


@dataclass(frozen=True)
class Microscope:
    fwhm: float = 3.4
    peak: float = 2000.0
    """Photons in the brightest pixel, above the background."""
    background: float = 100.0
    read_noise: float = 2.0
    haze: float = 0.0
    """Out-of-focus light at its brightest, as a share of `peak`."""
    airy: bool = False
    """Whether the true PSF is an Airy pattern. Otherwise it is a Gaussian."""

    def response(self, zoom=1):
        """The true PSF, at `zoom` samples per pixel, summing to 1."""
        half = round(3 * self.fwhm) * zoom
        radius = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1]) / zoom / self.fwhm
        if self.airy:
            phase = 3.2327 * np.maximum(radius, 1e-9)
            values = (special.j1(phase) / phase) ** 2
        else:
            values = np.exp(-0.5 * (radius * _FWHM_PER_SIGMA) ** 2)
        return values / values.sum()


@dataclass(frozen=True)
class Photograph:
    image: np.ndarray
    truth: np.ndarray
    """(m, 2) positions of equally bright emitters, some of them outside the image."""
    background: np.ndarray
    light: float
    """The counts that one emitter gives."""
    microscope: Microscope


def photograph(truth, size, microscope, seed=0):
    """Blur, add the background, and count photons."""
    rng = np.random.default_rng(seed)
    pad = round(3 * microscope.fwhm)
    emitters = _deposit(truth + pad, size + 2 * pad, _DRAWN_AT)
    fine = signal.fftconvolve(emitters, microscope.response(_DRAWN_AT), mode="same")
    centres = slice(pad * _DRAWN_AT + _DRAWN_AT // 2, -pad * _DRAWN_AT, _DRAWN_AT)
    blurred = np.maximum(fine[centres, centres], 0) * _DRAWN_AT**2
    light = microscope.peak / blurred.max()
    haze = ndimage.gaussian_filter(rng.normal(size=(size, size)), 4 * microscope.fwhm)
    haze = (haze - haze.min()) / np.ptp(haze)
    background = microscope.background + microscope.haze * microscope.peak * haze
    image = rng.poisson(light * blurred + background) + rng.normal(
        0, microscope.read_noise, haze.shape
    )
    return Photograph(image, truth, background, light, microscope)


def _deposit(points, size, zoom):
    """Share each point among the four nearest samples of a finer grid."""
    grid = np.zeros((size * zoom + 2, size * zoom + 2))
    at = (points + 0.5) * zoom + 0.5
    at = at[((at >= 0) & (at < size * zoom + 1)).all(axis=1)]
    corner = at.astype(int)
    for step in np.ndindex(2, 2):
        np.add.at(grid, tuple((corner + step).T), np.prod(1 - np.abs(at - corner - step), axis=1))
    return grid[1:-1, 1:-1]


def draw(points, size, sigma):
    """A cloud on the grid of comparison, blurred by `sigma` pixels."""
    return ndimage.gaussian_filter(_deposit(points, size, ZOOM), sigma * ZOOM, mode="constant")


def detail_of(shot):
    """The blur at which results are compared with the truth: about a third of the PSF's sigma."""
    return 0.35 * shot.microscope.fwhm / _FWHM_PER_SIGMA


def mismatch(picture, truth):
    """The relative error left after the best scaling: 0 is perfect, 1 is nothing in common."""
    scale = np.vdot(picture, truth) / max(np.vdot(picture, picture), 1e-300)
    return float(np.linalg.norm(scale * picture - truth) / np.linalg.norm(truth))


def cloud_error(positions, shot):
    size, sigma = len(shot.image), detail_of(shot)
    return mismatch(draw(positions, size, sigma), draw(shot.truth, size, sigma))


PUBLISHED_FWHM = 1.435 * _FWHM_PER_SIGMA
PUBLISHED_GAP = 144 / 68


def published(seed):
    """The paper's two lines, 144 nm apart, with its noise of 23 + √S."""
    truth = parallel_lines(np.array([12.0, 12.0]), np.pi / 4, 9.9, PUBLISHED_GAP)
    bright = Microscope(PUBLISHED_FWHM, peak=4e12, background=2e12, read_noise=0)
    counts = photograph(truth, 25, bright).image / 1e8
    return counts + np.random.default_rng(seed).normal(size=counts.shape) * (23 + np.sqrt(counts))


def published_lobes(positions):
    """The standard deviation of the sources about each of those lines, and their offset from it."""
    across = (positions - 12) @ [np.sqrt(0.5), -np.sqrt(0.5)]
    sides = [side[(side > 0) & (side < 2 * PUBLISHED_GAP)] for side in (across, -across)]
    return np.mean([(side.std(), abs(side.mean() - PUBLISHED_GAP / 2)) for side in sides], axis=0)
