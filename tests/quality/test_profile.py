from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_suppose import PSF, SupposeError, deconvolve, picture
from napari_suppose.geometry.region import Region
from napari_suppose.quality.profile import line_profile, profile_rows
from napari_suppose.render import finest_width
from tests.clouds import result_of
from tests.render.test_specimen import even_area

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


def test_two_close_lines_are_one_peak_as_taken_and_two_too_thin_to_size_in_the_result():
    result = upright_lines([219, 221.2], 0.1)
    profile = line_profile(result, (120, 210), (120, 230), 65)
    assert profile.unit == "nm"
    assert len(profile.original.peaks) == 1
    assert profile.result.gaps == [pytest.approx(2.2 * 65, abs=12)]
    limit = finest_width(result)[1] * 65
    for peak in profile.result.peaks:
        assert (peak.unresolved, peak.fwhm) == (True, pytest.approx(limit, rel=0.02))


def test_widths_are_those_of_the_image_and_the_picture():
    result = upright_lines([220.3], 1.2)
    profile = line_profile(result, (120, 210), (120, 230))
    (taken,), (sharp,) = profile.original.peaks, profile.result.peaks
    assert profile.unit == "px"
    assert (taken.position, sharp.position) == pytest.approx((10.3, 10.3), abs=0.3)
    assert taken.fwhm == pytest.approx(3.4, rel=0.02)
    assert not sharp.unresolved
    assert sharp.fwhm == pytest.approx(np.hypot(1.2 * 2.355, profile.diameter), rel=0.06)
    points = np.column_stack([np.full_like(profile.distance, 120), 210 + profile.distance])
    drawn = np.mean(
        [picture(result).at(np.add(points, (dy, 0))) for dy in np.linspace(-1.5, 1.5, 9)], 0
    )
    np.testing.assert_allclose(profile.result.values, drawn, atol=0.03 * drawn.max())


def test_a_volume_is_measured_in_nanometres_along_any_line():
    points = np.repeat([[8.0, 10, 10], [12, 10, 10], [12, 10, 16]], 5000, axis=0)
    volume = result_of(points, Region((0, 0, 0), (20, 20, 24)), image=np.full((20, 20, 24), 500.0))
    volume = replace(volume, psf=PSF.gaussian(3.4, 3, pixel_size_nm=50, z_step_nm=200))
    along_z, along_x, slanted = (
        line_profile(volume, *ends, 50).result
        for ends in (
            [(2, 10, 10), (18, 10, 10)],
            [(12, 10, 2), (12, 10, 22)],
            [(4, 10, 4), (16, 10, 22)],
        )
    )
    assert along_z.gaps == [pytest.approx(800, abs=20)]
    assert along_x.gaps == [pytest.approx(300, abs=10)]
    assert slanted.gaps == [pytest.approx(np.hypot(800, 300), abs=20)]
    assert along_z.peaks[0].fwhm == pytest.approx(4 * along_x.peaks[0].fwhm)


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


def test_an_even_area_has_no_peaks():
    profile = line_profile(even_area(REGION), (120, 200), (120, 239))
    assert profile.result.peaks == ()


def test_an_even_body_is_one_peak_of_its_own_width_and_not_two_rims():
    disc = 400.0 * (np.hypot(*(np.indices((128, 128)) - 63.5)) < 45)
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(disc, SIGMA) + 100)
    profile = line_profile(deconvolve(image, PSF.gaussian(3.4)), (63.5, 2), (63.5, 125))
    assert [peak.fwhm for peak in profile.result.peaks] == [pytest.approx(90, rel=0.03)]


def test_what_the_haze_leaves_of_a_slope_is_no_peak_and_the_haze_can_be_shown():
    lumps = upright_lines([210, 230], 1.2)
    # The first lump is the steep part of a rise, and the second stands on the level above it.
    haze = np.tile(np.interp(np.arange(40), [9, 13], [0, 600]), (40, 1))
    state = replace(lumps.state, background=haze)
    result = replace(lumps, image=lumps.image + haze, states=(state,))
    profile = line_profile(result, (120, 200), (120, 239), haze=True)
    for trace in (profile.original, profile.result):
        (peak,) = trace.peaks
        assert peak.position == pytest.approx(30, abs=0.3)
        assert peak.height == pytest.approx(trace.values.max())
        assert trace.values[-1] == pytest.approx(600, abs=1)


def test_a_thin_line_in_very_little_light_is_given_a_limit_no_wider_than_it_was_taken():
    line = 22 * np.exp(-0.5 * ((np.arange(64) - 31.3) / (4 / 2.355)) ** 2)
    image = np.random.default_rng(0).poisson(np.tile(line, (64, 1)) + 100)
    result = deconvolve(image, PSF.gaussian(4))
    profiles = [line_profile(result, (row, 15), (row, 50)) for row in range(8, 60, 4)]
    seen = [(p.original.peaks, p.result.peaks) for p in profiles if len(p.original.peaks) == 1]
    assert len(seen) > 3
    for (taken,), (sharp,) in seen:
        assert sharp.unresolved or sharp.fwhm > taken.fwhm
        assert not sharp.unresolved or sharp.fwhm <= taken.fwhm


def test_channels_share_one_table_along_the_line():
    narrow = upright_lines([214])
    wide = replace(upright_lines([225]), psf=PSF.gaussian(5))
    ends = (120, 190), (120, 235)
    rows = profile_rows({"a": line_profile(narrow, *ends, 50), "b": line_profile(wide, *ends, 50)})
    assert list(rows[0]) == ["distance_nm", "a as taken", "a sharp", "b as taken", "b sharp"]
    assert rows[0]["a sharp"] is None
    tops = [max(rows, key=lambda row: row[key] or 0) for key in ("a sharp", "b as taken")]
    assert [top["distance_nm"] for top in tops] == pytest.approx([24 * 50, 35 * 50], abs=15)
