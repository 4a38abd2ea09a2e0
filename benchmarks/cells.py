"""Real microtubules: agreement with SIM and between exposures, time and memory."""

from functools import partial

import numpy as np
from scipy import ndimage

import napari_suppose as suppose
from benchmarks import measure, methods, specimens
from napari_suppose.samples import images

TIRF = np.s_[:128, :128]
PSF = images.microtubules().psf


def _cloud(method, image, psf=PSF):
    return suppose.deconvolve(image, psf, method=method, workers=1).positions


def _peer(subtract, iterations, image, psf=PSF):
    image = methods.without_background(image, psf) if subtract else image
    return methods.richardson_lucy(image, psf, iterations)


def _on_sim_grid(found, size):
    """Twice as fine as the camera. A cloud is drawn at 1 px; a picture has its own blur."""
    if found.shape[1] != 2:
        return methods.enlarged(found, 2)
    return ndimage.zoom(
        specimens.draw(found, size, 1.0), 0.5, order=1, grid_mode=True, mode="reflect"
    )


def _agreement(a, b):
    return np.corrcoef(a[12:-12, 12:-12].ravel(), b[12:-12, 12:-12].ravel())[0, 1]


def tables():
    hazy, sim = images.hazy_microtubules().image.data, images.hazy_microtubules_by_sim().image.data
    exposures = [
        np.float32(sample().image.data[TIRF])
        for sample in (images.microtubules, images.dim_microtubules)
    ]

    def with_sim(run):
        return _agreement(_on_sim_grid(run(hazy), len(hazy)), sim)

    runs = {"As taken": np.asarray} | {
        name: partial(_cloud, name) for name in ("hybrid", "genetic")
    }
    for name, subtract in (("RL", False), ("RL−", True)):
        best = max(methods.ITERATIONS, key=lambda n: with_sim(partial(_peer, subtract, n)))
        runs[name] = partial(_peer, subtract, methods.DEFAULT)
        runs[f"{name} best ({best} iterations)"] = partial(_peer, subtract, best)
    peer, rows = measure.in_new_process(runs["RL"], hazy), []
    for name, run in runs.items():
        cost = measure.in_new_process(run, hazy)
        repeated = _agreement(*(_on_sim_grid(run(image), len(image)) for image in exposures))
        row = [
            name,
            f"{_agreement(_on_sim_grid(cost.value, len(hazy)), sim):.3f}",
            f"{repeated:.3f}",
        ]
        spent = [
            f"{cost.seconds:.2f} s",
            f"{cost.seconds / peer.seconds:.1f}",
            f"{cost.added_mb:.0f} MB",
        ]
        rows.append(row + (["", "", ""] if name == "As taken" else spent))
    yield "Real cells", ["", "With SIM", "Long with short", "Time", "/ RL", "Memory"], rows
    head = ["Photons at the peak", "As taken", "hybrid", "RL− best"]
    yield "In low light", head, [_dimmed(hazy, sim, peak) for peak in (15, 30, 60)]


def _dimmed(image, sim, peak):
    """Mean agreement with SIM over five dimmer exposures, with a read noise of 1.5 photons."""
    rng = np.random.default_rng(peak)
    shots = rng.poisson(peak * image / image.max(), (5, *image.shape))
    shots = np.float32(shots + rng.normal(100, 1.5, shots.shape))

    def with_sim(run):
        return np.mean([_agreement(_on_sim_grid(run(shot), len(shot)), sim) for shot in shots])

    best = max(with_sim(partial(_peer, True, n)) for n in methods.ITERATIONS)
    scores = with_sim(np.asarray), with_sim(partial(_cloud, "hybrid")), best
    return [peak, *(f"{score:.2f}" for score in scores)]
