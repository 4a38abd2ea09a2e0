from dataclasses import replace

import numpy as np
import pytest

from benchmarks import trust_trials as trials
from benchmarks.specimens import photograph
from benchmarks.trust_figures import MICROSCOPE, SIZE, specimen
from napari_suppose import PSF, Search, deconvolve
from napari_suppose.fit.misfit import Misfit
from napari_suppose.fit.verdict import judge, judge_circumstances
from napari_suppose.geometry.region import Region
from napari_suppose.samples import images
from tests.clouds import result_of

LINES = images.two_lines()
CELLS = [images.microtubules, images.dim_microtubules, images.hazy_microtubules]


def doubts_of(make, count):
    return [make(np.random.default_rng([77, index])).fit().doubts for index in range(count)]


def test_sound_fits_seldom_draw_a_warning():
    assert sum(map(bool, doubts_of(trials.sound_or_resampled, 40))) <= 3


@pytest.mark.parametrize("doubt", trials.FAULTS)
def test_each_fault_is_named(doubt):
    assert sum(trials.names(doubt, fit) for fit in doubts_of(trials.FAULTS[doubt], 10)) >= 8


@pytest.mark.parametrize("sample", CELLS)
def test_real_cells_are_sound_with_their_psf_but_not_with_one_twice_as_wide(sample):
    cells, roi = sample(), np.s_[40:104, 40:104]
    assert deconvolve(cells.image.data, cells.psf, roi).warnings == []
    wide = PSF.gaussian(2 * cells.psf.fwhm[0])
    assert "psf too wide" in deconvolve(cells.image.data, wide, roi).doubts


def test_broad_light_that_went_into_the_background_is_named():
    image = np.random.default_rng(0).poisson(np.linspace(100, 400, 40) * np.ones((40, 1)))
    assert '"constant"' in deconvolve(image, LINES.psf).doubts["no signal"]


def test_noise_alone_gives_no_sources_and_says_why():
    result = deconvolve(np.random.default_rng(0).poisson(100, (40, 40)), LINES.psf)
    assert result.n_sources == 0
    assert list(result.doubts) == ["no signal"]


def test_spots_that_a_far_too_wide_psf_took_for_noise_are_not_called_no_signal():
    rows, columns = np.indices((40, 40)) - 20
    image = 1000 * np.exp(-(rows**2 + columns**2) / 5)
    empty = result_of(np.empty((0, 2)), Region((0, 0), image.shape), image=image, fwhm=9)
    empty = replace(empty, stop_reason="no signal")
    assert list(judge(empty, empty.model)) == ["psf too wide"]


def test_dim_filaments_beside_a_bright_body_give_a_wide_psf_away():
    image = photograph(specimen(), SIZE, MICROSCOPE).image
    assert deconvolve(image, PSF.gaussian(MICROSCOPE.fwhm)).warnings == []
    assert "psf too wide" in deconvolve(image, PSF.gaussian(1.4 * MICROSCOPE.fwhm)).doubts


def test_bands_are_not_blamed_on_the_psf():
    bands = 3000 * np.sin(2 * np.pi * np.arange(25) / 3)
    for pattern in bands, bands[:, None]:
        result = deconvolve(LINES.image.data + pattern, LINES.psf)
        assert list(result.doubts) == ["structured residual"]
        assert "bands" in result.warnings[0]


def test_a_filament_along_a_row_is_no_band():
    rows = np.arange(40)[:, None] * np.ones(40)
    light = 100 + 20_000 * np.exp(-0.5 * ((rows - 20.3) / 1.5) ** 2)
    image = np.random.default_rng(0).poisson(light)
    assert deconvolve(image, PSF.gaussian(1.04 * 2.355 * 1.5)).warnings == []


def test_the_advice_fits_the_way_the_search_was_cut_short():
    search = Search(max_generations=2)
    result = deconvolve(LINES.image.data, LINES.psf, method="genetic", search=search)
    assert "Raise that limit" in result.doubts["stopped early"]
    stopped = judge(replace(result, stop_reason="stopped"), result.model)
    assert list(stopped) == ["stopped early"]
    assert "Run it again" in stopped["stopped early"]


@pytest.mark.parametrize(("count", "words"), [(1, "1 pixel is"), (1200, "1,200 pixels are")])
def test_saturated_pixels_are_counted(count, words):
    result = replace(result_of([[4, 4]], Region((0, 0), (9, 9))), n_saturated=count)
    assert judge_circumstances(result)["saturated"].startswith(words)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_verdict_does_not_depend_on_the_scale_of_the_counts(scale):
    image = LINES.image.data.astype(float) * scale
    assert deconvolve(image, LINES.psf).warnings == []
    assert list(deconvolve(image, PSF.gaussian(6.8)).doubts) == ["psf too wide"]


@pytest.mark.parametrize("angle", [0, 0.4, np.pi / 4])
@pytest.mark.parametrize(("true_fwhm", "low", "high"), [(6, 0.9, 1.02), (4, 1.5, 2), (9, 0, 0.7)])
def test_a_line_is_as_sharp_as_the_psf_at_any_angle(angle, true_fwhm, low, high):
    rows, columns = np.indices((41, 41)) - 20.2
    across = (rows * np.cos(angle) + columns * np.sin(angle)) * 2.355 / true_fwhm
    image = 1e5 * np.exp(-0.5 * across**2)
    result = result_of([[20, 20]], Region((0, 0), image.shape), image=image, fwhm=6)
    assert low < Misfit(result, image).sharpness < high


@pytest.mark.parametrize("shape", [(4, 4), (4, 30), (5,)])
def test_a_region_with_no_inside_can_be_judged(shape):
    result = result_of([[2] * len(shape)], Region((0,) * len(shape), shape), 1e4, fwhm=4)
    assert judge(replace(result, image=result.model), result.model) == {}
