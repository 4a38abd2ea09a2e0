import numpy as np
import pytest

from benchmarks.objects import photograph
from napari_suppose import SupposeError, deconvolve
from napari_suppose.quality.colocalisation import colocalise
from napari_suppose.quality.colour_shift import measure_colour_shift
from napari_suppose.quality.objects import ObjectFilter

SHAPE, FWHM = (64, 64), (3.4, 3.4)
PLACES = np.mgrid[12:60:13, 12:60:13].reshape(2, -1).T + 0.3


def shot(places, shape=SHAPE, seed=0, peaks=40):
    fwhm = (3.0, *FWHM)[-len(shape) :]
    return photograph(np.asarray(places), shape, fwhm, peaks, np.random.default_rng(seed))


def fitted(places, shape=SHAPE, seed=0, roi=None):
    field = shot(places, shape, seed)
    return deconvolve(field.image, field.psf, roi=roi)


@pytest.fixture(scope="module")
def green():
    return fitted(PLACES)


def test_spots_on_each_other_are_told_from_spots_beside_each_other(green):
    beside = np.arange(16) >= 4
    red = fitted(PLACES + np.outer(beside, (1.2, -1.2)), seed=1)
    found = colocalise(green, red, 65, within=55)
    row = found.row()
    assert (row["n_first"], row["n_second"], row["n_paired"], row["within_nm"]) == (16, 16, 4, 55)
    assert row["share_paired"] == row["second_share_paired"] == 0.25
    assert row["median_distance_nm"] == pytest.approx(1.7 * 65, abs=8)
    assert found.chance == pytest.approx(16 * np.pi * (55 / 65) ** 2 / 64**2, rel=0.02)
    assert colocalise(green, red, within=1e9).chance == pytest.approx(1, abs=0.03)


def test_the_shift_between_colours_is_taken_out_of_every_figure(green):
    red = fitted(np.add(PLACES, (2.0, -1.5)), seed=1)
    raw, mended = colocalise(green, red), colocalise(green, red, shift=(2.0, -1.5))
    assert (raw.n_paired, mended.n_paired, mended.unit) == (0, 16, "px")
    assert raw.pearson < 0.3 < 0.9 < mended.pearson
    assert max(raw.manders) < 0.1 < 0.7 < min(mended.manders)


def test_chance_is_that_of_the_outline_and_not_of_its_box():
    cell = np.hypot(*(np.indices(SHAPE) - 32)) < 16
    one, other = (fitted([(32, 32)], seed=seed, roi=cell) for seed in (0, 1))
    assert colocalise(one, other, within=8).chance == pytest.approx(0.25, abs=0.01)
    assert colocalise(one, other, within=30).chance == pytest.approx(1, abs=0.01)


def test_distances_in_a_volume_are_in_nanometres_along_z_too():
    places, shape = np.array([(6.0, 8, 8), (7.0, 20, 20)]), (16, 28, 28)
    one, other = (
        fitted(places, shape),
        fitted(np.add(places, [(0, 0, 0), (2, 0, 0)]), shape, seed=1),
    )
    found = colocalise(one, other, 65, 200, within=150)
    np.testing.assert_allclose(np.sort(found.distances), [0, 400], atol=40)
    assert found.chance == pytest.approx(2 * 4.19 * 150**3 / (16 * 200 * (28 * 65) ** 2), rel=0.03)


def test_no_objects_give_blanks_and_bad_input_says_why(green):
    row = colocalise(green, green, filter=ObjectFilter(min_brightness=1e9)).row()
    assert (row["n_first"], row["n_paired"], row["share_by_chance"]) == (0, 0, 0)
    assert row["share_paired"] is row["manders_first"] is row["median_distance_px"] is None
    for cause, bad in (("within", -1), ("within", "a"), ("shift", 3), ("shift", (1, np.nan))):
        with pytest.raises(SupposeError, match=cause):
            colocalise(green, green, **{cause: bad})
    with pytest.raises(SupposeError, match="same region"):
        colocalise(green, fitted(PLACES, roi=np.s_[:20, :20]))


@pytest.mark.parametrize("magnified", [0, 0.008])
def test_the_shift_is_measured_on_beads_with_its_change_over_the_field(magnified):
    rng = np.random.default_rng(0)
    beads = np.mgrid[15:150:30, 15:150:30].reshape(2, -1).T + rng.uniform(-4, 4, (25, 2))
    true = (3.3, -0.6) + magnified * (beads - 75)
    others = np.vstack([(beads + true)[2:], [(90, 90)]])
    shift = measure_colour_shift(shot(beads, (150, 150)).image, shot(others, (150, 150), 1).image)
    np.testing.assert_allclose(shift.at(beads), true, atol=0.06)
    assert bool(shift.gradient) == bool(magnified)
    assert 20 <= shift.n_beads <= 23
    assert shift.scatter < 0.15


def test_stacks_of_beads_give_the_shift_along_z():
    beads, true = np.column_stack([np.linspace(6, 8, 16), PLACES])[::3], (0.7, -0.4, 1.1)
    shift = measure_colour_shift(*(shot(at, (16, 64, 64)).image for at in (beads, beads + true)))
    np.testing.assert_allclose(shift.offset, true, atol=0.1)
    np.testing.assert_allclose(shift.at(np.zeros((1, 2)))[0], true[1:], atol=0.1)


def test_what_is_no_image_of_multicolour_beads_is_refused():
    rng = np.random.default_rng(0)
    one, other = (shot(rng.uniform(8, 142, (15, 2)), (150, 150)).image for _ in range(2))
    for cause, bad in (
        ("in both", other),
        ("second channel", rng.poisson(100, one.shape)),
        ("second channel", np.zeros(one.shape)),
        ("same image", one[1:]),
    ):
        with pytest.raises(SupposeError, match=cause):
            measure_colour_shift(one, bad)
