"""Many regions laid into their image."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose.plugin.layers import canvas
from napari_suppose.plugin.layers.canvas import Canvas, Composite, Original
from napari_suppose.plugin.layers.drawing import Drawing

IMAGE = np.random.default_rng(0).uniform(1, 2, (3, 20, 20)).astype(np.float32)
ORIGINAL = Original([IMAGE])


def patch(value, first, shape):
    return Drawing(np.full(shape, value, np.float32), 0.5, first)


PLACED = [
    ((1,), patch(7, (0, 4, 6), (1, 8, 8))),
    ((None,), patch(9, (1, 8, 2), (2, 6, 6))),
    ((2,), patch(5, (0, 9, 0), (1, 31, 5))),
]


def test_the_newer_drawing_is_on_top_and_the_image_is_everywhere_else():
    expected = IMAGE.repeat(2, axis=1).repeat(2, axis=2)
    expected[1, 4:12, 6:14] = 7
    expected[1:, 8:14, 2:8] = 9
    assert np.array_equal(
        Canvas(IMAGE.shape, 0.5, Composite(tuple(PLACED[:2]), ORIGINAL)).data, expected
    )


def test_left_of_the_divider_is_the_image():
    drawings = (((None,), patch(9, (0, 0, 0), (3, 40, 40))),)
    data = Canvas(IMAGE.shape, 0.5, Composite(drawings, ORIGINAL, divider=(0, 1, -9.5))).data
    assert np.array_equal(data[:, ::2, :20:2], IMAGE[:, :, :10])
    assert (data[:, :, 20:] == 9).all()


composites = st.builds(
    Composite,
    st.lists(st.sampled_from(PLACED), unique=True).map(tuple),
    st.sampled_from([ORIGINAL, None]),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from([None, (0, 1, -2.5)]),
)


@given(st.lists(composites, min_size=2, max_size=4))
def test_painting_only_what_has_changed_gives_the_same_as_painting_all(steps):
    kept = Canvas(IMAGE.shape, 0.5, steps[0])
    for composite in steps[1:]:
        kept.show(composite)
        assert np.array_equal(kept.data, Canvas(IMAGE.shape, 0.5, composite).data, equal_nan=True)


def test_every_level_of_a_pyramid_has_the_same_brightness_in_the_same_place(monkeypatch):
    monkeypatch.setattr(canvas, "_MOST_IN_MEMORY", 2**20)
    image = np.broadcast_to(np.float32(1), (2, 1500, 1100))
    drawings = (((1,), patch(5, (0, 2000, 400), (1, 64, 32))),)
    levels = Canvas(image.shape, 0.5, Composite(drawings, Original([image]))).data
    for k, level in zip((1, 2, 4), levels, strict=True):
        window = np.asarray(level[1, 1960 // k : 2120 // k, 360 // k : 520 // k])
        assert window[40 // k : 104 // k, 40 // k : 72 // k] == pytest.approx(5)
        assert (window - 1).sum() * k**2 == pytest.approx(4 * 64 * 32)
