"""Whole images: how time and memory grow with area, and whether the joins between tiles show."""

import numpy as np
from scipy import ndimage

import napari_suppose as suppose
from benchmarks import measure, methods, specimens
from napari_suppose.fit.tiles.tiling import split
from napari_suppose.geometry.region import Region

MICROSCOPE = specimens.Microscope(peak=2000)
PSF = suppose.PSF.gaussian(MICROSCOPE.fwhm, error=0)


def field(size, seed=0):
    truth = specimens.fibres(size, np.random.default_rng(seed))
    return specimens.photograph(truth, size, MICROSCOPE, seed)


def seam_ratio(result, shot, padding=0):
    """The relative error within one FWHM of a join, over that elsewhere.

    If a padded image was fitted, its joins lay elsewhere, and this gives the same bands without.
    """
    size, sigma = len(shot.image), specimens.detail_of(shot)
    joins = np.zeros((size, size), dtype=bool)
    for tile in split(Region.of(None, shot.image.shape), result.psf, result.settings.method):
        for axis, start in enumerate(tile.start):
            if start:
                np.moveaxis(joins, axis, 0)[start - 1 : start + 1] = True
    joins = ndimage.maximum_filter(joins, 2 * round(shot.microscope.fwhm) - 1)
    joins = joins.repeat(specimens.ZOOM, 0).repeat(specimens.ZOOM, 1)
    truth = shot.light * specimens.draw(shot.truth, size, sigma)
    error = result.intensity * specimens.draw(result.positions - padding, size, sigma) - truth
    near, far = (np.linalg.norm(error[at]) / np.linalg.norm(truth[at]) for at in (joins, ~joins))
    return near / far


def _ours(image, workers):
    result = suppose.deconvolve(image, PSF, workers=workers)
    return result.n_sources, result.positions.nbytes / 2**20


def _peer(image):
    methods.richardson_lucy(image, PSF)


def tables():
    tile = field(512).image
    rows = []
    for size in (256, 512, 1024, 2048):
        image = np.pad(tile, (0, 1536), "symmetric")[:size, :size].astype(np.float32)
        one, two = (measure.in_new_process(_ours, image, workers) for workers in (1, 2))
        peer = measure.in_new_process(_peer, image)
        n_sources, cloud_mb = two.value
        rows.append(
            [
                f"{size} × {size}",
                f"{n_sources:,} ({cloud_mb:.0f} MB)",
                f"{one.seconds:.2f} s",
                f"{two.seconds:.2f} s",
                f"{one.seconds / peer.seconds:.1f}",
                f"{two.added_mb:.0f} MB ({two.peak_mb:.0f} MB)",
                f"{two.added_mb / peer.added_mb:.1f}",
            ]
        )
    head = ["Pixels", "Sources", "1 core", "2 cores", "1 core / RL", "Memory (process)", "/ RL"]
    yield "Whole images", head, rows

    shots = [field(600, seed) for seed in range(6)]
    rows = []
    for name, padding in (("along the joins", 0), ("in the same bands with no join", 60)):
        fits = (suppose.deconvolve(np.pad(shot.image, padding, "symmetric"), PSF) for shot in shots)
        ratios = [seam_ratio(fit, shot, padding) for fit, shot in zip(fits, shots, strict=True)]
        spread = f"{np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        rows.append([f"Error {name} / elsewhere, six fields", spread])
    full = shots[0].image
    empty = np.random.default_rng(0).poisson(MICROSCOPE.background, full.shape)
    cost = [measure.seconds(_ours, image, 1) for image in (empty, full)]
    rows.append(["Time for an empty field / a full one", f"{cost[0] / cost[1]:.2f}"])
    yield "Tiles", ["Figure", "Value"], rows
