"""File > Open Sample. Each sample is a command of the manifest."""

from __future__ import annotations

from functools import partial

from napari_suppose.plugin.files.image_layers import LayerData
from napari_suppose.plugin.files.opening import for_viewer
from napari_suppose.samples import images


def _layers(name: str) -> list[LayerData]:
    sample = getattr(images, name)()
    layers = for_viewer(sample.image)
    for _, options, _ in layers:
        options["metadata"]["credit"] = sample.credit
        if sample.psf is not None:
            options["metadata"]["sample_psf"] = sample.psf
    return layers


def hazy_microtubules() -> list[LayerData]:
    """Open the widefield image, with the same field by SIM hidden underneath to compare with."""
    (sim,) = _layers("hazy_microtubules_by_sim")
    sim[1].update(visible=False, translate=[-size / 2 for size in sim[1]["scale"]])
    return [sim, *_layers("hazy_microtubules")]


beads = partial(_layers, "beads")
uneven_beads = partial(_layers, "uneven_beads")
bead_stack = partial(_layers, "bead_stack")
widefield_bead_stack = partial(_layers, "widefield_bead_stack")
lysosomes = partial(_layers, "lysosomes")
mitochondria = partial(_layers, "mitochondria")
nucleus = partial(_layers, "nucleus")
chromatin = partial(_layers, "chromatin")
neuron = partial(_layers, "neuron")
chromosomes = partial(_layers, "chromosomes")
microtubules = partial(_layers, "microtubules")
dim_microtubules = partial(_layers, "dim_microtubules")
two_lines = partial(_layers, "two_lines")
