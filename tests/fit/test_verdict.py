import threading
from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import ndimage, signal

from benchmarks import trust_trials as trials
from napari_suppose import PSF, Search, deconvolve
from napari_suppose.camera.noise import Noise
from napari_suppose.fit import misfit
from napari_suppose.fit.verdict import judge
from napari_suppose.geometry.region import Region
from napari_suppose.samples import images
from tests.camera.scenes import FWHM, exposed, spots, texture
from tests.clouds import result_of

LINES, PSF_OF_SPOTS = images.two_lines(), PSF.gaussian(FWHM)
CELLS = [images.microtubules, images.dim_microtubules]
VOLUMES = {"Volumes", "The same, puncta in volumes"}
_SURE = ("thin shapes", "Bands", "too few", "Clipped", "Noise", "faint", "puncta in volumes")


def doubts_of(make, count):
    return [make(np.random.default_rng([77, index])).fit().doubts for index in range(count)]


@pytest.mark.parametrize("kind", trials.SOUND)
def test_sound_fits_seldom_draw_a_warning(kind):
    count = 3 if kind in VOLUMES else 8
    assert sum(map(bool, doubts_of(trials.SOUND[kind], count))) <= count // 8


@pytest.mark.parametrize("flaw", [f for f in trials.FLAWED if any(part in f for part in _SURE)])
def test_each_flaw_is_named(flaw):
    (make, names), count = trials.FLAWED[flaw], 2 if flaw in VOLUMES else 5
    assert sum(bool(names & set(fit)) for fit in doubts_of(make, count)) >= count - count // 5


@pytest.mark.parametrize("sample", CELLS)
def test_real_cells_are_sound_with_their_psf_but_not_with_one_twice_as_wide(sample):
    cells, roi = sample(), np.s_[40:104, 40:104]
    assert deconvolve(cells.image.data, cells.psf, roi).warnings == []
    wide = PSF.gaussian(2 * cells.psf.fwhm[0])
    assert list(deconvolve(cells.image.data, wide, roi).doubts) == ["psf too wide"]


def test_a_soft_specimen_gives_a_wide_psf_away_by_what_lies_past_its_cut_off():
    image = exposed(texture(2, 3000)[:72, :72])
    assert deconvolve(image, PSF_OF_SPOTS).warnings == []
    assert list(deconvolve(image, PSF.gaussian(1.8 * FWHM)).doubts) == ["psf too wide"]


def test_a_psf_from_the_specimen_is_never_called_too_wide():
    estimated = PSF.from_specimen(exposed(texture(2, 3000)))
    wide = replace(estimated, profile=estimated.profile.stretched(2.0), doubts=())
    doubts = deconvolve(exposed(spots(2, 3000)[:48, :48]), wide).doubts
    assert list(doubts) == ["structured residual"]
    assert "too wide" not in doubts["structured residual"]


@pytest.mark.parametrize("step", [30, 300, 1000, 3000])
@pytest.mark.parametrize("size", [48, 120])
def test_a_seam_is_not_blamed_on_the_psf(step, size):
    image = exposed(spots(2, 300)[:size, :size])
    image[:, 21:] += step
    doubts = deconvolve(image, PSF_OF_SPOTS).doubts
    assert set(doubts) <= {"structured residual"}
    assert step < 300 or "seam" in doubts["structured residual"]


def test_shifted_rows_and_a_misplaced_tile_are_named_and_not_blamed_on_the_psf():
    image = exposed(spots(2, 3000)[:64, :64])
    zigzag, misplaced = image.copy(), image.copy()
    zigzag[::2], misplaced[26:] = np.roll(image[::2], 1, axis=1), np.roll(image[26:], 7, axis=1)
    for flawed, cause in ((zigzag, "Every other line"), (misplaced, "seam")):
        for turned in (flawed[:, 7:], flawed[:, 7:].T):
            doubts = deconvolve(turned, PSF_OF_SPOTS).doubts
            assert list(doubts) == ["structured residual"]
            assert cause in doubts["structured residual"]


def test_spherical_aberration_is_not_called_too_wide_a_psf():
    optics, specimen = {"z_step_nm": 200, "modality": "widefield"}, np.zeros((16, 32, 32))
    true = PSF.from_optics(1.4, 520, 65, sample_index=1.33, depth_nm=5000, **optics).kernel
    specimen[[7, 9], [9, 22], [10, 21]] = 10_000 / true.max()
    stack = np.random.default_rng(0).poisson(100 + signal.fftconvolve(specimen, true, "same"))
    doubts = deconvolve(stack, PSF.from_optics(1.4, 520, 65, **optics)).doubts
    assert "psf too wide" not in doubts
    assert "aberration" in doubts["structured residual"]


def test_one_speck_is_not_blamed_on_the_psf():
    image = exposed(spots(2, 300))
    image[55:58, 55:59] = np.random.default_rng(0).uniform(5000, 20_000, (3, 4))
    assert deconvolve(image, PSF_OF_SPOTS).warnings == []


@pytest.mark.parametrize("fwhm", [5, 10, 16])
def test_a_sharpened_image_is_not_told_to_expose_for_longer(fwhm):
    sharp = np.asarray(images.hazy_microtubules_by_sim().image.data)[60:156, 60:156]
    said = " ".join(deconvolve(sharp, PSF.gaussian(fwhm)).warnings)
    assert "expose" not in said
    assert fwhm < 10 or "sharpened" in said


def test_spots_hardly_wider_than_a_pixel_are_signal():
    result = deconvolve(exposed(spots(2, 1000, 1.2)[:60, :60]), PSF.gaussian(1.2))
    assert list(result.doubts) == ["coarse sampling"]


@pytest.mark.parametrize("fwhm", [3, 6])
def test_such_spots_give_a_wide_psf_away(fwhm):
    image = exposed(spots(2, 1000, 1.4)[:60, :60])
    (warning,) = deconvolve(image, PSF.gaussian(fwhm)).warnings
    assert "PSF is too wide" in warning or "PSF should be narrower" in warning


def test_hot_pixels_all_over_a_specimen_are_not_blamed_on_the_psf():
    image = exposed(texture(2, 600)[:60, :60])
    image[tuple(np.random.default_rng(0).integers(0, 60, (2, 30)))] = 9000
    result = deconvolve(image, PSF_OF_SPOTS)
    assert result.n_hot > 25
    assert result.warnings == []


def test_what_is_doubtful_about_the_psf_is_filed_by_its_kind():
    psf = replace(PSF.gaussian((1.2, 1.5, 1.5), 3), doubts=("Few beads.",))
    result = replace(result_of([[2, 4, 4]], Region((0, 0, 0), (5, 9, 9)), 1e4), psf=psf)
    doubts = judge(replace(result, image=result.model), result.model)
    assert doubts["doubtful psf"] == "Few beads."
    assert all(words in doubts["coarse sampling"] for words in ("pixels wide", "z step"))


def test_broad_light_that_went_into_the_background_is_named():
    image = np.random.default_rng(0).poisson(np.linspace(100, 400, 40) * np.ones((40, 1)))
    empty = result_of(np.empty((0, 2)), Region((0, 0), image.shape), image=image)
    haze = np.linspace(100, 400, 40) * np.ones((40, 1))
    empty = replace(empty, background_kind="smooth", noise=Noise(100, 1, 100))
    empty = replace(empty, states=(replace(empty.state, background=haze),))
    assert '"constant"' in judge(empty, haze)["no signal"]


def test_spots_that_a_far_too_wide_psf_took_for_noise_are_not_called_no_signal():
    rows, columns = np.indices((40, 40)) - 20
    image = np.random.default_rng(0).normal(1000 * np.exp(-(rows**2 + columns**2) / 5))
    empty = result_of(np.empty((0, 2)), Region((0, 0), image.shape), image=image, fwhm=9)
    assert list(judge(replace(empty, stop_reason="no signal"), empty.model)) == ["psf too wide"]


def test_bands_are_not_blamed_on_the_psf():
    bands = 3000 * np.sin(2 * np.pi * np.arange(25) / 3)
    for pattern in bands, bands[:, None]:
        result = deconvolve(LINES.image.data + pattern, LINES.psf)
        assert list(result.doubts) == ["structured residual"]
        assert "bands" in result.warnings[0]


@pytest.mark.parametrize(("factor", "doubts"), [(1.04, []), (1.7, ["psf too wide"])])
def test_a_filament_along_a_row_is_no_band(factor, doubts):
    rows = np.arange(40)[:, None] * np.ones(40)
    light = 100 + 20_000 * np.exp(-0.5 * ((rows - 20.3) / 1.5) ** 2)
    image = np.random.default_rng(0).poisson(light)
    assert list(deconvolve(image, PSF.gaussian(factor * 2.355 * 1.5)).doubts) == doubts


def test_the_advice_fits_the_way_the_search_was_cut_short():
    search = Search(max_generations=2)
    result = deconvolve(LINES.image.data, LINES.psf, search=search)
    assert list(result.doubts) == ["stopped early"]
    assert "Raise that limit" in result.warnings[0]
    stopped = judge(replace(result, stop_reason="stopped"), result.model)
    assert "less sharp" in stopped["stopped early"]


def test_tiles_that_a_stopped_search_never_reached_are_named():
    stop, image = threading.Event(), exposed(np.tile(spots(2, 300)[:20], (1, 8)))
    result = deconvolve(image, PSF_OF_SPOTS, workers=1, cancel=stop, progress=lambda _: stop.set())
    assert np.isnan(result.image).any()
    assert "every tile" in result.doubts["stopped early"]


@pytest.mark.parametrize(("count", "words"), [(1, "1 pixel is"), (1200, "1,200 pixels are")])
def test_saturated_pixels_are_counted(count, words):
    result = replace(result_of([[4, 4]], Region((0, 0), (9, 9))), n_saturated=count)
    assert judge(result, result.model)["saturated"].startswith(words)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_verdict_does_not_depend_on_the_scale_of_the_counts(scale):
    image = LINES.image.data.astype(float) * scale
    assert deconvolve(image, LINES.psf).warnings == []
    assert list(deconvolve(image, PSF.gaussian(6.8)).doubts) == ["psf too wide"]


def test_a_filtered_image_of_a_few_spots_is_sound_and_keeps_its_empty_space():
    light = spots(2, 150)
    light[:, 56:] = 0
    result = deconvolve(ndimage.uniform_filter(exposed(light), 3), PSF_OF_SPOTS)
    assert result.warnings == []
    assert np.mean(result.positions[:, 1] > 60) < 0.05


def test_only_the_pixels_of_an_outline_are_judged():
    image, mask = exposed(spots(2, 3000)), np.eye(120, dtype=bool)
    mask = ndimage.binary_dilation(mask, iterations=8)
    assert deconvolve(image, PSF_OF_SPOTS, mask).warnings == []
    assert list(deconvolve(image, PSF.gaussian(1.7 * FWHM), mask).doubts) == ["psf too wide"]


@pytest.mark.parametrize("shape", [(4, 4), (4, 30), (5,), (1, 6, 6)])
def test_the_smallest_region_can_be_judged(shape):
    result = result_of([np.divide(shape, 3)], Region((0,) * len(shape), shape), 1e5, fwhm=4)
    assert judge(replace(result, image=result.model), result.model) == {}


def test_a_model_that_is_far_from_the_image_is_named_whatever_the_cause():
    result = deconvolve(exposed(spots(2, 3000)[:48, :48]), PSF_OF_SPOTS)
    assert judge(result, result.model) == {}
    assert "do not explain" in judge(result, result.model - 40)["structured residual"]


def test_a_noise_that_is_given_far_too_low_is_named():
    result = deconvolve(exposed(spots(2, 100)[:48, :48]), PSF_OF_SPOTS, noise=2)
    assert "noisier" in result.doubts["structured residual"]


@pytest.mark.parametrize("fwhm", [FWHM, 1.4 * FWHM])
def test_windows_that_are_measured_one_by_one_give_the_same_misfit(fwhm, monkeypatch):
    result = deconvolve(np.tile(exposed(spots(2, 3000)), (1, 2)), PSF.gaussian(fwhm))
    together = astuple(misfit.misfit_of(result, result.model))
    monkeypatch.setattr(misfit, "_AT_ONCE", 1)
    assert astuple(misfit.misfit_of(result, result.model)) == pytest.approx(together, rel=1e-4)
