"""File > Open Sample. Each function is a command of the manifest."""

from __future__ import annotations

from napari_suppose.plugin.readers import LayerData, for_viewer
from napari_suppose.samples import images


def beads() -> list[LayerData]:
    return _layers(images.beads())


def uneven_beads() -> list[LayerData]:
    return _layers(images.uneven_beads())


def bead_stack() -> list[LayerData]:
    return _layers(images.bead_stack())


def widefield_bead_stack() -> list[LayerData]:
    return _layers(images.widefield_bead_stack())


def lysosomes() -> list[LayerData]:
    return _layers(images.lysosomes())


def mitochondria() -> list[LayerData]:
    return _layers(images.mitochondria())


def nucleus() -> list[LayerData]:
    return _layers(images.nucleus())


def chromatin() -> list[LayerData]:
    return _layers(images.chromatin())


def neuron() -> list[LayerData]:
    return _layers(images.neuron())


def chromosomes() -> list[LayerData]:
    return _layers(images.chromosomes())


def microtubules() -> list[LayerData]:
    return _layers(images.microtubules())


def dim_microtubules() -> list[LayerData]:
    return _layers(images.dim_microtubules())


def hazy_microtubules() -> list[LayerData]:
    """With the same field by SIM lying hidden underneath, to hold a result against."""
    (sim,) = _layers(images.hazy_microtubules_by_sim())
    sim[1].update(visible=False, translate=[-size / 2 for size in sim[1]["scale"]])
    return [sim, *_layers(images.hazy_microtubules())]


def two_lines() -> list[LayerData]:
    return _layers(images.two_lines())


def _layers(sample: images.Sample) -> list[LayerData]:
    layers = for_viewer(sample.image)
    for _, options, _ in layers:
        options["metadata"]["credit"] = sample.credit
        if sample.psf is not None:
            options["metadata"]["sample_psf"] = sample.psf
    return layers
