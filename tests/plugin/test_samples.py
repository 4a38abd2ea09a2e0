import numpy as np
import pytest
from npe2 import PluginManifest

from napari_suppose.plugin.layers.calibration import pixel_size_nm

PIXEL_SIZES_NM = {
    "beads": 108.33,
    "uneven_beads": 63.5,
    "bead_stack": 22.49,
    "microtubules": 65,
    "dim_microtubules": 65,
    "hazy_microtubules": 60,
    "two_lines": 68,
    "widefield_bead_stack": 108.33,
    "chromosomes": 33.85,
    **dict.fromkeys(["lysosomes", "mitochondria", "nucleus", "chromatin", "neuron"]),
}


def test_every_sample_of_the_menu_opens_calibrated_and_credited(viewer):
    offered = PluginManifest.from_distribution("napari-suppose").contributions.sample_data
    assert {sample.key for sample in offered} == set(PIXEL_SIZES_NM)
    for key, size in PIXEL_SIZES_NM.items():
        layer = viewer.open_sample("napari-suppose", key)[-1]
        assert pixel_size_nm(layer) == (size and pytest.approx(size, rel=1e-3)), key
        assert layer.metadata["credit"]
        assert ("sample_psf" in layer.metadata) == ("microtubules" in key or "lines" in key)
        viewer.layers.clear()


def test_the_sim_picture_lies_exactly_under_the_widefield_one(viewer):
    sim, widefield = viewer.open_sample("napari-suppose", "hazy_microtubules")
    corners = [
        [layer.data_to_world(np.multiply(end, layer.data.shape) - 0.5) for end in (0, 1)]
        for layer in (sim, widefield)
    ]
    np.testing.assert_allclose(*corners)
