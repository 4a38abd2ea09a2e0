import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import points_in_poly

from napari_suppose import SupposeError
from napari_suppose.geometry.outline import LabelMask, Outline, label_masks

SHAPE = (40, 50)
CENTRES = np.indices(SHAPE).reshape(2, -1).T


def pixels(outline):
    region, mask = outline.region(SHAPE), np.zeros(SHAPE, dtype=bool)
    mask[region.slices] = region.pixels
    return mask


def test_a_box_is_exactly_its_pixels_and_is_cut_to_the_image():
    region = Outline.box(3, 45, 10, 20).region(SHAPE)
    assert (region.start, region.shape, region.mask) == ((3, 45), (10, 5), None)


def test_rounding_in_a_transform_does_not_move_a_box():
    corners = np.array([(3, 4), (3, 14), (9, 14), (9, 4)], dtype=float)
    for error in (-1e-9, 1e-9):
        assert Outline.of("rectangle", corners + error).region(SHAPE).slices == np.s_[3:9, 4:14]


@given(st.integers(0, 10**6), st.integers(5, 12))
def test_a_polygon_holds_the_pixels_whose_centres_are_inside(seed, count):
    vertices = np.random.default_rng(seed).uniform(-5, 55, (count, 2))
    inside = points_in_poly(CENTRES, vertices).reshape(SHAPE)
    np.testing.assert_array_equal(pixels(Outline.of("polygon", vertices)), inside)


@given(st.floats(0.01, 3.1))
def test_turned_ellipses_and_rectangles(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    half, centre = np.array([6.13, 15.27]), np.array([20.21, 24.67])
    corners = (np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) * half) @ turn + centre
    upright = ((CENTRES - centre) @ turn.T / half).reshape(*SHAPE, 2)
    for kind, order in (("ellipse", 2), ("rectangle", np.inf)):
        expected = np.linalg.norm(upright, order, axis=-1) <= 1
        np.testing.assert_array_equal(pixels(Outline.of(kind, corners)), expected)


@pytest.mark.parametrize("kind", ["rectangle", "ellipse", "polygon"])
def test_a_shape_without_pixels_is_refused(kind):
    for box in (Outline.box(100, 100, 5, 5), Outline.box(5, 5, 0, 9), Outline.box(-1e30, 0, 5, 5)):
        with pytest.raises(SupposeError, match="no pixel"):
            Outline(kind, box.vertices).region(SHAPE)
    with pytest.raises(SupposeError, match="vertices"):
        Outline(kind, ((0, 0), (5, 5)))


@pytest.mark.parametrize("shape", [(9, 11), (3, 9, 11)])
def test_each_label_keeps_exactly_its_pixels(shape):
    labels = np.random.default_rng(0).choice([0, 3, 2**40], shape)
    labels[..., :2, :] = 0
    masks = label_masks(labels)
    assert list(masks) == [3, 2**40]
    for value, mask in masks.items():
        found, region = np.zeros(shape, bool), mask.region(shape)
        found[region.slices] = region.pixels
        assert np.array_equal(found, labels == value)
        assert {mask} == {LabelMask.of(labels == value)}
    assert repr(masks[3]) != repr(masks[2**40])


def test_a_ring_is_shown_by_its_outer_contour():
    radius = np.hypot(*np.indices((21, 21)) - 10)
    vertices = LabelMask.of((radius > 3) & (radius < 8)).vertices
    assert np.array_equal(
        Outline("polygon", vertices).region((21, 21)).pixels.sum(), (radius < 8).sum()
    )


@pytest.mark.parametrize("labels", [[1, 2], [[0.5]], [[-1]], [[np.nan]], [["a"]]])
def test_what_is_no_label_image_is_refused(labels):
    with pytest.raises(SupposeError, match="labels"):
        label_masks(labels)
