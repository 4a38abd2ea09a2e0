import numpy as np
import pytest

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.region import Region
from napari_suppose.quality.profile import line_profile
from tests.clouds import result_of

REGION = Region((100, 200), (40, 40))
SIGMA = 3.4 / 2.355


def upright_lines(columns, spread=0.3, region=REGION):
    """Lines of 1000 counts a row, as a cloud of this spread and as the microscope shows them."""
    rng = np.random.default_rng(0)
    rows = rng.uniform(99.5, 139.5, 40_000)
    cloud = [np.column_stack([rows, rng.normal(c, spread, len(rows))]) for c in columns]
    across = np.arange(200, 240)[:, None] - np.array(columns)
    row = 1000 * np.exp(-0.5 * (across / SIGMA) ** 2).sum(axis=1) / SIGMA / np.sqrt(2 * np.pi)
    return result_of(np.vstack(cloud), region, image=np.tile(row, (40, 1)))


def test_two_close_lines_are_one_peak_as_taken_and_two_in_the_result():
    profile = line_profile(upright_lines([219, 221.2]), (120, 210), (120, 230), 65, 0.1)
    assert profile.unit == "nm"
    assert len(profile.original.peaks) == 1
    assert profile.result.gaps == [pytest.approx(2.2 * 65, abs=12)]
    assert [p.fwhm for p in profile.result.peaks] == [pytest.approx(0.3 * 2.355 * 65, rel=0.12)] * 2


def test_widths_are_those_of_the_psf_and_of_the_sphere():
    profile = line_profile(upright_lines([220.3], 0), (120, 210), (120, 230), diameter_px=2)
    (taken,), (sharp,) = profile.original.peaks, profile.result.peaks
    assert profile.unit == "px"
    assert (taken.position, sharp.position) == pytest.approx((10.3, 10.3), abs=0.06)
    assert taken.fwhm == pytest.approx(3.4, rel=0.02)
    assert sharp.fwhm == pytest.approx(2 / np.sqrt(2), rel=0.02)


@pytest.mark.parametrize("row", [120, 100])
def test_both_traces_hold_the_same_light_even_along_the_edge(row):
    profile = line_profile(upright_lines([220]), (row, 205), (row, 235))
    for trace in (profile.original, profile.result):
        assert np.trapezoid(trace.values, profile.distance) == pytest.approx(1000, rel=0.05)


def test_distances_are_along_a_slanted_line():
    profile = line_profile(upright_lines([210, 230]), (105, 202), (132, 238))
    assert profile.original.gaps == [pytest.approx(20 / 0.8, abs=0.2)]


def test_a_very_long_line_is_measured_where_it_crosses_the_region():
    profile = line_profile(upright_lines([220]), (120, -1e7), (120, 1e7))
    assert len(profile.distance) < 2000
    assert np.isnan(profile.original.values[[0, -1]]).all()
    assert [p.position for p in profile.result.peaks] == [pytest.approx(1e7 + 220, abs=0.15)]


def test_a_pixel_with_no_value_does_not_blank_the_trace():
    result = upright_lines([220])
    result.image[20, 12] = np.nan
    assert np.isfinite(line_profile(result, (120, 205), (120, 235)).original.values).all()


def test_noise_makes_no_peak():
    noise = np.random.default_rng(1).normal(size=(40, 40))
    empty = result_of(np.empty((0, 2)), REGION, image=noise)
    profile = line_profile(empty, (120, 210), (120, 230))
    assert profile.original.peaks == profile.result.peaks == ()


@pytest.mark.parametrize(
    ("start", "end", "cause"),
    [
        ((0, 0), (9, 9), "outside"),
        ((90, 200), (90, 240), "outside"),
        ((120, 220), (120, 220), "long"),
        ((120, 220), (np.nan, 220), "long"),
        ((1, 120, 220), (1, 120, 230), "two points"),
    ],
)
def test_a_line_that_cannot_be_measured_says_why(start, end, cause):
    with pytest.raises(SupposeError, match=cause):
        line_profile(upright_lines([220]), start, end)


def test_the_grain_of_an_even_cloud_makes_few_peaks_but_lone_sources_count():
    even = np.random.default_rng(0).uniform([99.5, 199.5], [139.5, 239.5], (20_000, 2))
    assert len(line_profile(result_of(even, REGION), (120, 200), (120, 239)).result.peaks) < 5
    lone = result_of([[120, 210], [120, 215]], REGION)
    assert line_profile(lone, (120, 200), (120, 239)).result.gaps == [pytest.approx(5, abs=0.1)]
