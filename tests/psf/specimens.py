"""Simulated beads and filaments of known truth, drawn without the package's own code."""

from importlib.resources import files

import numpy as np
import tifffile
from scipy import ndimage, signal, special
from skimage import transform


def gaussian(fwhm, angle=0.0):
    """A spot of height 1, as a function of the offsets; `fwhm` is one number or two."""
    first, second = np.broadcast_to(fwhm, 2)

    def spot(y, x):
        u, v = np.cos(angle) * y + np.sin(angle) * x, np.cos(angle) * x - np.sin(angle) * y
        return 0.5 ** (4 * (u / first) ** 2 + 4 * (v / second) ** 2)

    return spot


def airy(fwhm):
    def spot(y, x):
        v = np.maximum(3.2327 * np.hypot(y, x) / fwhm, 1e-9)
        return (2 * special.j1(v) / v) ** 2

    return spot


def haloed(fwhm):
    return lambda y, x: 0.85 * gaussian(0.93 * fwhm)(y, x) + 0.15 * gaussian(2 * fwhm)(y, x)


def lattice(per_side, gap, seed=0):
    """Positions about `gap` apart at random sub-pixel phases, and a shape that holds them."""
    whole = gap * (np.indices((per_side, per_side)).reshape(2, -1).T + 0.75)
    size = round(gap * (per_side + 0.5))
    return whole + np.random.default_rng(seed).uniform(-1, 1, whole.shape), (size, size)


def draw(shape, positions, spot, heights=1000.0):
    """`spot` is one function, or one for each position."""
    spots = spot if isinstance(spot, list) else [spot] * len(positions)
    heights = np.broadcast_to(heights, len(positions))
    y, x = np.ogrid[: shape[0], : shape[1]]
    image = np.zeros(shape)
    for (y0, x0), each, height in zip(positions, spots, heights, strict=True):
        image += height * each(y - y0, x - x0)
    return image


def expose(light, background=100.0, seed=0):
    """Shot noise, and a read noise of 2 counts."""
    rng = np.random.default_rng(seed)
    return rng.poisson(light + background) + rng.normal(0, 2, np.shape(light))


def scan(light, background, seed=0):
    """As a photomultiplier sees it: each photon is a pulse of about 30 counts."""
    rng = np.random.default_rng(seed)
    photons = rng.poisson(light + background * np.linspace(0, 1.4, light.shape[1]) ** 2)
    return np.round(rng.gamma(3 * photons, 10) + rng.normal(50, 1, light.shape))


def bead_field(spot, fwhm, count, height, seed=0):
    """An exposure of beads that lie at random on a square of 40 FWHM, and vary 15% in light."""
    rng, size, reach = np.random.default_rng(seed), round(40 * fwhm), round(8 * fwhm)
    light = np.zeros((size, size))
    for position in rng.uniform(0, size, (count, 2)):
        first = np.maximum(position.astype(int) - reach, 0)
        part = light[first[0] :, first[1] :][: 2 * reach, : 2 * reach]
        part += draw(part.shape, [position - first], spot, height * rng.lognormal(0, 0.15))
    return expose(light, seed=seed)


def through_focus(shape, positions, fwhm, focus, depth):
    """An exposed z-stack, whose beads widen away from the plane `focus` and keep their light."""
    growth = np.hypot(1, 0.5 * (np.arange(depth) - focus))
    return expose(
        np.array([draw(shape, positions, gaussian(fwhm * g), 3000 / g**2) for g in growth])
    )


def filaments(size, count, fwhm, height=1000.0, seed=0):
    """Gently curved lines of no width, blurred by a Gaussian."""
    rng, fine = np.random.default_rng(seed), 4
    counts = np.zeros((fine * size, fine * size))
    steps = np.arange(-size, size, 0.1)
    for _ in range(count):
        angle = rng.uniform(0, np.pi) + steps * rng.normal(0, 0.6 / size)
        path = 0.1 * np.cumsum([np.sin(angle), np.cos(angle)], axis=1)
        path += rng.uniform(0.15 * size, 0.85 * size, (2, 1)) - path[:, [len(steps) // 2]]
        drawn = np.histogram2d(*path, fine * size, [[0, size]] * 2)[0]
        counts += rng.uniform(0.5, 1.5) * drawn
    sigma = fwhm / 2.3548
    blurred = ndimage.gaussian_filter(counts, fine * sigma)[::fine, ::fine]
    return blurred * height * 0.1 * fine**2 * sigma * np.sqrt(2 * np.pi)


def distance(psf, spot):
    """How far a PSF is from the true spot, relative to its norm, at the best scale."""
    axis = np.arange(-3 * max(psf.fwhm), 3 * max(psf.fwhm), 0.25)
    found, true = psf.sample(axis, axis), spot(axis[:, None], axis)
    return np.sqrt(1 - np.vdot(found, true) ** 2 / np.vdot(found, found) / np.vdot(true, true))


def photographed(specimen, fwhm, peak, seed=0):
    """A real image as the specimen, seen through an Airy pattern on pixels twice its own."""
    light = np.maximum(specimen - np.percentile(specimen, 1), 0)[: len(specimen) // 2 * 2]
    kernel = airy(2 * fwhm)(*np.ogrid[-80:81, -80:81])
    light = signal.fftconvolve(np.pad(light, 80, "symmetric"), kernel, "valid")
    light = transform.downscale_local_mean(np.maximum(light, 0), 2)
    return expose(light * peak / light.max(), background=5, seed=seed)


def soft_specimen(name):
    return tifffile.imread(files("napari_suppose.samples") / f"data/{name}.tif").astype(float)


BEAD_PLACES = np.array([[9.3, 20.2, 19.6], [10.8, 21.4, 58.1], [11.5, 59.7, 20.4], [9, 60, 60.5]])


def widefield(z, y, x):
    """A beam of 3 by 3.5 by 3.5 voxels FWHM, with the same light in every plane."""
    growth = 1 + (z / 1.5) ** 2
    return gaussian(3.5)(y / np.sqrt(growth), x / np.sqrt(growth)) / growth


def confocal(z, y, x):
    return gaussian(3.5)(y, x) * gaussian(3)(z, 0)


def bead_stack(places, spot=widefield, height=5000, shape=(21, 80, 80), background=100.0):
    z, y, x = np.ogrid[: shape[0], : shape[1], : shape[2]]
    return expose(height * sum(spot(z - a, y - b, x - c) for a, b, c in places), background)


def uneven_field(size=168, seed=0):
    """Beads that are drawn out away from the middle, by 40% at the corners; and the true spots."""

    def spot_at(position):
        away = 2 * np.asarray(position) / size - 1
        return gaussian((3 * (1 + 0.2 * away @ away), 3), np.arctan2(away[1], away[0]))

    positions = lattice(7, size / 7.5, seed)[0]
    light = draw((size, size), positions, [spot_at(each) for each in positions], 4000)
    light += draw((size, size), positions[[8, 24, 33]] + 1.7, gaussian(3), 4000)  # three clumps
    return expose(light, seed=seed), spot_at


def spots_through(psf, photons=500, seed=0):
    """An exposed stack of six points, each imaged as this PSF's kernel."""
    points = np.zeros((24, 40, 40))
    points[[10, 13, 11, 14, 9, 12], [9, 11, 30, 28, 20, 21], [10, 29, 12, 31, 19, 8]] = photons
    light = signal.fftconvolve(points, psf.kernel / psf.kernel.max(), "same")
    return expose(np.maximum(light, 0), background=20, seed=seed)


def distance_in_3d(psf, spot):
    axes = np.arange(-6, 6.5, 0.5), np.arange(-14.0, 15), np.arange(-14.0, 15)
    found, true = psf.sample(*axes), spot(*np.ix_(*axes))
    return np.sqrt(1 - np.vdot(found, true) ** 2 / np.vdot(found, found) / np.vdot(true, true))
