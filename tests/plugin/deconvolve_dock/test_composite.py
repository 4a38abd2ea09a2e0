"""Many regions laid into their image, a window at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose.plugin.deconvolve_dock.composite import Composite, Original, layer_data
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing, Level, Style

IMAGE = np.random.default_rng(0).uniform(1, 2, (3, 20, 20)).astype(np.float32)


def patch(value, first, shape):
    level = Level(np.full(shape, value, np.float32), 0.5, first)
    return Drawing(None, Style("picture", 0.5), level.pyramid(), value)


def painted(composite):
    return layer_data(IMAGE.shape, 0.5, composite.paint)


def test_the_newer_drawing_is_on_top_and_the_image_is_everywhere_else():
    plane, volume = (
        ((1,), patch(7, (0, 4, 6), (1, 8, 8))),
        ((None,), patch(9, (1, 8, 2), (2, 6, 6))),
    )
    expected = IMAGE.repeat(2, axis=1).repeat(2, axis=2)
    expected[1, 4:12, 6:14] = 7
    expected[1:, 8:14, 2:8] = 9
    assert np.array_equal(painted(Composite([plane, volume], Original([IMAGE]))), expected)


def test_left_of_the_divider_is_the_image():
    drawings = [((None,), patch(9, (0, 0, 0), (3, 40, 40)))]
    data = np.asarray(painted(Composite(drawings, Original([IMAGE]), divider=(0, 1, -9.5))))
    assert np.array_equal(data[:, ::2, :20:2], IMAGE[:, :, :10])
    assert (data[:, :, 20:] == 9).all()


@given(
    st.tuples(st.integers(0, 2) | st.slices(3), st.integers(0, 39) | st.slices(40), st.slices(40))
)
def test_a_slice_of_a_stack_is_that_part_of_the_whole(key):
    data = painted(Composite([((None,), patch(9, (1, 7, 3), (2, 9, 8)))], Original([IMAGE])))
    assert np.array_equal(data[key], np.asarray(data)[key])


def test_every_level_of_a_pyramid_has_the_same_brightness_in_the_same_place():
    image = np.broadcast_to(np.float32(1), (2, 1500, 1100))
    composite = Composite([((1,), patch(5, (0, 2000, 400), (1, 64, 32)))], Original([image]))
    levels = layer_data(image.shape, 0.5, composite.paint)
    assert len(levels) == 3
    for k, level in zip((1, 2, 4), levels, strict=True):
        window = np.asarray(level[:, 1960 // k : 2120 // k, 360 // k : 520 // k][1])
        assert window[40 // k : 104 // k, 40 // k : 72 // k] == pytest.approx(5)
        assert (window - 1).sum() * k**2 == pytest.approx(4 * 64 * 32)
