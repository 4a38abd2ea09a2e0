from typing import get_args

import numpy as np
import pytest

from napari_suppose.samples import demos, images


def test_every_file_is_credited():
    credits = (images.DATA / "CREDITS.txt").read_text(encoding="utf-8")
    files = [file.name for file in images.DATA.glob("*.tif")]
    assert len(files) == 14
    assert [name for name in files if name not in credits] == []


def test_the_two_lines_are_the_published_ones_and_cannot_be_told_apart_as_taken():
    image = images.two_lines().image
    first, second = np.split(images.two_lines_truth(), 2)
    assert np.hypot(*(first - second).T) * image.pixel_size_nm == pytest.approx(144)
    assert (np.median(image.data), image.data.max()) == pytest.approx((20_000, 60_000), rel=0.02)
    assert np.fliplr(image.data).diagonal().argmax() == 12


@pytest.mark.parametrize("name", ["lysosomes", "mitochondria", "nucleus", "chromatin", "neuron"])
def test_the_specimens_claim_no_pixel_size(name):
    image = getattr(images, name)().image
    assert (image.data.shape, image.pixel_size_nm) == ((192, 192), None)


def test_the_stacks_know_their_voxels():
    cells, beads = images.chromosomes().image, images.widefield_bead_stack().image
    assert cells.space.voxel_nm == pytest.approx((150, 33.85, 33.85), rel=1e-3)
    assert beads.space.voxel_nm == pytest.approx((300, 108.33, 108.33), rel=1e-3)
    np.testing.assert_array_equal(beads.data[17], images.beads().image.data[192:448, 128:384])


@pytest.mark.parametrize("name", get_args(demos.DemoName))
def test_each_demo_has_a_region_inside_its_image(name):
    top, left, height, width = demos.BOXES[name]
    pixels = getattr(images, name)().image.data
    inside = pixels[..., top : top + height, left : left + width]
    assert inside.shape[-2:] == (height, width)
    assert inside.mean() > np.median(pixels)
