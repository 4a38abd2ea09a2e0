"""File > Open Sample. Each function is a command of the manifest."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

from napari_suppose.plugin.files import loaded
from napari_suppose.plugin.qt.waiting import meanwhile

if TYPE_CHECKING:
    from napari_suppose.plugin.file_layers import LayerData


def beads() -> list[LayerData]:
    return _layers("beads")


def uneven_beads() -> list[LayerData]:
    return _layers("uneven_beads")


def bead_stack() -> list[LayerData]:
    return _layers("bead_stack")


def widefield_bead_stack() -> list[LayerData]:
    return _layers("widefield_bead_stack")


def lysosomes() -> list[LayerData]:
    return _layers("lysosomes")


def mitochondria() -> list[LayerData]:
    return _layers("mitochondria")


def nucleus() -> list[LayerData]:
    return _layers("nucleus")


def chromatin() -> list[LayerData]:
    return _layers("chromatin")


def neuron() -> list[LayerData]:
    return _layers("neuron")


def chromosomes() -> list[LayerData]:
    return _layers("chromosomes")


def microtubules() -> list[LayerData]:
    return _layers("microtubules")


def dim_microtubules() -> list[LayerData]:
    return _layers("dim_microtubules")


def hazy_microtubules() -> list[LayerData]:
    """With the same field by SIM lying hidden underneath, to hold a result against."""
    (sim,) = _layers("hazy_microtubules_by_sim")
    sim[1].update(visible=False, translate=[-size / 2 for size in sim[1]["scale"]])
    return [sim, *_layers("hazy_microtubules")]


def two_lines() -> list[LayerData]:
    return _layers("two_lines")


def _layers(name: str) -> list[LayerData]:
    readers = loaded("readers")
    sample = meanwhile(lambda: pkgutil.resolve_name(f"napari_suppose.samples.images:{name}")())
    layers: list[LayerData] = readers.for_viewer(sample.image)
    for _, options, _ in layers:
        options["metadata"]["credit"] = sample.credit
        if sample.psf is not None:
            options["metadata"]["sample_psf"] = sample.psf
    return layers
