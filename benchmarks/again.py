"""Real specimens photographed again through a worse microscope, so that their truth is known.

The sample stands for the specimen on a grid twice as fine as the camera's. Nothing here uses the
package's forward model.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from napari_suppose import PSF

NA, WAVELENGTH, INDEX = 1.4, 520.0, 1.518
DARK, READ_NOISE = 100.0, 2.0
_ACROSS = 0.5145 * WAVELENGTH / NA  # the FWHM of Airy's pattern
_ALONG = 0.886 * WAVELENGTH / (INDEX - np.sqrt(INDEX**2 - NA**2))


@dataclass(frozen=True)
class Widefield:
    voxel: tuple[float, ...] = (50.0, 50.0)
    """In nm, with the z step first for a stack."""
    aberration: float = 0.0
    """Spherical, in waves RMS. No method is told of it."""

    @property
    def fwhm(self):
        """In samples of the fine grid."""
        return 2 * np.array([_ALONG, _ACROSS, _ACROSS][-len(self.voxel) :]) / self.voxel

    @property
    def psf(self):
        step = self.voxel[0] if len(self.voxel) == 3 else None
        return PSF.from_optics(
            NA, WAVELENGTH, self.voxel[-1], z_step_nm=step, immersion_index=INDEX, model="scalar"
        )


@cache
def _transfer(microscope, shape):
    """Of the squared transform of the pupil, on a periodic fine grid of this shape."""
    offsets = [np.rint(fft.fftfreq(n, 1 / n)).astype(int) for n in shape]
    k = fft.fftfreq(384, microscope.voxel[-1] / 2 / WAVELENGTH)
    sines = np.square(k[:, None]) + np.square(k)
    waves = microscope.aberration * np.sqrt(5) * (6 * (sines / NA**2 - 0.5) ** 2 - 0.5)
    depths = offsets[0] * microscope.voxel[0] / 2 / WAVELENGTH if len(shape) == 3 else [0]
    cosines, planes = np.sqrt(np.maximum(INDEX**2 - sines, 0)), []
    for depth in depths:
        field = fft.ifft2((sines <= NA**2) * np.exp(2j * np.pi * (waves + depth * cosines)))
        planes.append(np.square(np.abs(field))[np.ix_(*offsets[-2:])])
    kernel = np.reshape(planes, shape).astype(np.float32)
    return fft.rfftn(kernel / kernel.sum())


def blur(fine, microscope, adjoint=False):
    """The specimen goes on past its edges as their mirror image."""
    pads = [(min(n // 2, 24),) * 2 for n in fine.shape]
    padded = np.pad(fine.astype(np.float32), pads, "symmetric")
    transfer = _transfer(microscope, padded.shape)
    light = fft.irfftn(fft.rfftn(padded) * (transfer.conj() if adjoint else transfer), padded.shape)
    return np.maximum(light[tuple(slice(pad, -pad) for pad, _ in pads)], 0)


def binned(fine):
    for axis in range(fine.ndim):
        fine = np.add.reduceat(fine, np.arange(0, fine.shape[axis], 2), axis)
    return fine


def enlarged(pixels):
    fine = ndimage.zoom(np.asarray(pixels, float), 2, mode="reflect", grid_mode=True)
    return fine / 2**fine.ndim


@dataclass(frozen=True, eq=False)
class Exposure:
    image: np.ndarray
    truth: np.ndarray
    microscope: Widefield

    def detail(self, fine, finest, coarsest):
        """Between two Gaussian blurs, given in FWHM, and clear of the edges."""
        fwhm = self.microscope.fwhm
        fine, broad = (ndimage.gaussian_filter(fine, s * fwhm) for s in (finest, coarsest))
        return (fine - broad)[tuple(slice(edge, -edge) for edge in np.rint(1.5 * fwhm).astype(int))]

    def calibrated(self, fine):
        """A widefield PSF has no finite sum in 3-D, so there the brightness is matched."""
        if fine.ndim < 3:
            return fine
        found, true = (self.detail(each, 1 / 2, 1).ravel() for each in (fine, self.truth))
        return fine * (true @ true) / (found @ true)

    def error(self, fine):
        """Relative, down to a third of the PSF's width."""
        found, true = (self.detail(each, 1 / 7, 1) for each in (self.calibrated(fine), self.truth))
        return np.linalg.norm(found - true) / np.linalg.norm(true)

    def real_share(self, fine):
        """Of the finest detail that is drawn. At 0.5 half is invented; over 1 is modest."""
        found, true = (self.detail(each, 0.1, 0.2) for each in (self.calibrated(fine), self.truth))
        return np.vdot(found, true) / np.vdot(found, found)

    def best_richardson_lucy(self, most=500):
        """On the fine grid, told the dark level, and stopped by the truth, as no user can."""
        nominal = Widefield(self.microscope.voxel)
        counts = np.maximum(self.image - DARK + READ_NOISE**2, 0)
        estimate = best = np.full(self.truth.shape, counts.mean() / 2**counts.ndim, np.float32)
        least, looks = np.inf, set(np.geomspace(2, most, 22).astype(int))
        for done in range(1, most + 1):
            ratio = counts / (binned(blur(estimate, nominal)) + READ_NOISE**2)
            estimate = estimate * blur(np.kron(ratio, np.ones((2,) * ratio.ndim)), nominal, True)
            if done in looks:
                if (error := self.error(estimate)) > 1.03 * least:
                    break
                least, best = min((error, estimate), (least, best), key=lambda pair: pair[0])
        return best


def expose(specimen, microscope, peak, seed=0):
    """With `peak` photons in the brightest pixel."""
    truth = np.maximum(specimen - np.quantile(specimen, 0.01), 0).astype(float)
    light, rng = binned(blur(truth, microscope)), np.random.default_rng(seed)
    scale = peak / light.max()
    counts = rng.poisson(scale * light) + rng.normal(DARK, READ_NOISE, light.shape)
    return Exposure(counts.round(), scale * truth, microscope)


def light_of(result):
    """The sources and the background on the fine grid. Sources are shared among its samples."""
    fine = enlarged(result.background)
    at = np.clip(2 * result.positions + 0.5, 0, np.subtract(fine.shape, 1 + 1e-6))
    low = at.astype(int)
    for step in np.ndindex((2,) * fine.ndim):
        shares = np.where(step, at - low, 1 - at + low).prod(axis=1) * result.intensity
        index = np.ravel_multi_index(tuple((low + step).T), fine.shape)
        fine += np.bincount(index, shares, fine.size).reshape(fine.shape)
    return fine
