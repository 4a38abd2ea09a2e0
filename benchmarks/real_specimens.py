"""Error and real share on real specimens photographed again, and the README's picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, stats

from benchmarks import again, methods, specimens
from benchmarks.again import Widefield
from napari_suppose import deconvolve
from napari_suppose.samples import images

FIGURE = Path(__file__).parents[1] / "docs/images/comparison.png"
PLANES = (images.lysosomes, images.mitochondria, images.nucleus, images.chromatin, images.neuron)
LIGHTS = {
    "bright": (Widefield(), 3000),
    "dim": (Widefield(), 200),
    "aberrated": (Widefield(aberration=0.07), 1000),
    "coarse pixels": (Widefield((75.0, 75.0)), 1000),
}
STACK = Widefield((200.0, 65.0, 65.0))


def drawn(points, size=192):
    """Emitters in the camera's pixels, on the fine grid."""
    return np.histogramdd(2 * points + 1, (size, size), [(0, size)] * 2)[0]


def thin_specimens(size=192):
    rng = np.random.default_rng(40)
    fibres = drawn(specimens.fibres(size // 2, rng, 900), size)
    puncta = drawn(rng.uniform(0, size // 2, (size**2 // 350, 2)), size)
    body = np.asarray(images.nucleus().image.data, float)[-size:, -size:]
    body = (body - body.min()) / np.ptp(body)
    fibres_on, puncta_on = (x + body * again.blur(x, Widefield()).max() for x in (fibres, puncta))
    return {
        "Thin fibres": fibres,
        "Points": puncta,
        "Fibres over a nucleus": fibres_on,
        "Points over a nucleus": puncta_on,
    }


def tubules(size=192, sigma=2.0):
    """Not quite thin: 0.6 of the PSF's width across. Drawing them as lines would be false."""
    fibres = specimens.fibres(size // 2, np.random.default_rng(41), 900)
    return ndimage.gaussian_filter(drawn(fibres, size), sigma)


def stack_specimen():
    """The sample, binned to hide its noise, and fading to nothing above and below."""
    stack = np.asarray(images.chromosomes().image.data, float)
    stack = ndimage.gaussian_filter(stack, (0.5, 0.7, 0.7))[:, : 2 * 96 : 2, : 2 * 96 : 2]
    stack = stack[tuple(slice(n // 2 * 2) for n in stack.shape)]
    fade = np.clip(np.minimum(*(np.arange(len(stack))[::way] for way in (1, -1))) / 6, 0, 1)
    return np.maximum(stack - np.median(stack), 0) * fade[:, None, None]


def pictures(exposure):
    """As taken, by scikit-image as it comes, by the best Richardson-Lucy, and ours."""
    psf = exposure.microscope.psf
    peer = methods.richardson_lucy(exposure.image - again.DARK, psf)
    ours = again.light_of(deconvolve(exposure.image, psf))
    return [*map(again.enlarged, (exposure.image, peer)), exposure.best_richardson_lucy(), ours]


def scores(exposure):
    taken, peer, best, ours = pictures(exposure)
    errors = [exposure.error(each) / exposure.error(best) for each in (taken, peer, ours)]
    return *errors, exposure.real_share(ours)


def _row(name, cases):
    *errors, shares = np.transpose(cases)
    figures = [*map(stats.gmean, errors), errors[-1].max(), np.median(shares), shares.min()]
    return [name, *(f"{figure:.2f}" for figure in figures)]


def tables():
    real = {each().image.name: np.asarray(each().image.data, float) for each in PLANES}
    simulated = thin_specimens() | {"Tubules": tubules()}
    found = {
        (name, light): scores(again.expose(specimen, *LIGHTS[light], seed=7))
        for name, specimen in (real | simulated).items()
        for light in LIGHTS
    }

    def row(label, names, lights=LIGHTS):
        return _row(label, [found[name, light] for name in names for light in lights])

    rows = [row(name, [name]) for name in real]
    rows += [row(f"These five, {light}", real, [light]) for light in LIGHTS]
    rows += [row("**All real planes**", real), *(row(name, [name]) for name in simulated)]
    stacks = [scores(again.expose(stack_specimen(), STACK, peak, 7)) for peak in (3000, 200)]
    rows.append(_row("Chromosomes, in 3-D", stacks))
    head = ["", "As taken", "scikit-image", "**Ours**", "Our worst", "Real share", "Its least"]
    yield "Error over that of the best Richardson-Lucy", head, rows
    draw_figure(real)


def draw_figure(real):
    cases = {
        "Fibres over a nucleus": (thin_specimens()["Fibres over a nucleus"], Widefield(), 3000),
        "Lysosomes": (real["Lysosomes"], Widefield(), 3000),
        "Chromatin, dim": (real["Chromatin"], Widefield(), 200),
        "Chromosomes, xz": (stack_specimen(), STACK, 3000),
    }
    figure = Figure(figsize=(9, 8.6), layout="constrained")
    rows = figure.subplots(4, 4, height_ratios=[1, 1, 1, 0.75])
    for axes, (name, case) in zip(rows, cases.items(), strict=True):
        exposure = again.expose(*case, seed=7)
        taken, peer, _, ours = pictures(exposure)
        shown = {"As taken": taken, "scikit-image": peer, "SUPPOSe": ours, "Truth": exposure.truth}
        for ax, (title, fine) in zip(axes, shown.items(), strict=True):
            fine, aspect = ndimage.gaussian_filter(fine, 0.7), 1
            if fine.ndim == 3:
                fine, aspect = fine[8:-8, exposure.truth.sum(axis=(0, 2)).argmax()], 200 / 65
            else:
                fine = fine[32:160, 32:160]
            ax.imshow(fine, cmap="magma", vmax=np.quantile(fine, 0.999), aspect=aspect)
            ax.set(title=title * (name == next(iter(cases))), xticks=[], yticks=[])
        axes[0].set_ylabel(name)
    figure.savefig(FIGURE, dpi=90)
