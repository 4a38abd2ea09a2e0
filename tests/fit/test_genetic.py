import numpy as np
import pytest

from benchmarks import specimens
from napari_suppose import PSF, Search, deconvolve
from napari_suppose.fit.kernels import genetic as kernels
from napari_suppose.fit.published.genetic import Evolution, peeled, target_of
from napari_suppose.fit.published.plan import Plan
from napari_suppose.samples import images
from tests.fit.scenes import EXACT, measured, pair, shoot, spots

N = 400
POINTS = {
    "spectrum": ((60,), [(24.3,), (31.6,)]),
    "plane": ((24, 26), [(9.3, 9.8), (14.1, 15.6)]),
    "volume": ((14, 16, 18), [(5.2, 6.3, 6.8), (8.4, 9.1, 11.6)]),
}


def target_for(image, psf=EXACT):
    patch = measured(image, psf).patch
    return target_of(patch, np.maximum(patch.values, 0), np.zeros_like(patch.values))


def evolution_of(**plan):
    target, plan = target_for(pair().image), Plan(**plan)
    return Evolution(target, EXACT, plan, peeled(target, N, None), np.random.default_rng(0))


def test_the_published_lines_come_out_as_published():
    psf = PSF.gaussian(specimens.PUBLISHED_FWHM, error=0)
    fits = [deconvolve(specimens.published(i), psf, None, 461, "genetic") for i in range(4)]
    width, bias = np.mean([specimens.published_lobes(fit.positions) for fit in fits], axis=0)
    assert width < 0.4
    assert bias < 0.06
    assert {fit.n_sources for fit in fits} == {461}


def test_selection_copies_by_fitness_and_fills_up_with_the_best():
    fitness = np.array([1.0, 8, 3, 1, 2, 1])  # less the offset: 0, 7, 2, 0, 1, 0
    ranks, chosen = np.zeros((2, 6), np.int64)
    kernels.select(1 / fitness, 2, ranks, chosen)
    assert chosen.tolist() == [1, 2, 1, 1, 1, 2]


def test_crossover_exchanges_about_half_of_the_sources():
    evolution = evolution_of()
    clouds = evolution.parents.clouds
    one, other = clouds[:2].copy()
    kernels.cross(evolution.target.stamps, evolution.parents, 0, 1, evolution.random)
    moved = (clouds[0] != one).any(axis=1, keepdims=True)
    assert moved.mean() == pytest.approx(0.5, abs=0.08)
    np.testing.assert_array_equal(clouds[0], np.where(moved, other, one))
    np.testing.assert_array_equal(clouds[1], np.where(moved, one, other))


def test_mutation_moves_its_share_of_sources_by_at_most_its_step():
    evolution = evolution_of(mutation_fraction=0.02, mutation_step=0.1)
    cloud, light = evolution.best
    before = cloud.copy()
    kernels.mutate(evolution.target.stamps, cloud, light, evolution.rules, evolution.random)
    moves = np.abs(cloud - before).max(axis=1)
    assert np.count_nonzero(moves) == 8
    assert 0.03 < moves.max() / EXACT.fwhm[0] <= 0.1


def test_the_elite_is_never_lost_and_each_light_stays_that_of_its_cloud():
    evolution = evolution_of(crossover_rate=1.0, mutation_step=2.0)
    assert all(evolution.advance(5) >= 0 for _ in range(20))
    cloud, light = evolution.best
    direct = sum(EXACT.sample(np.arange(32) - y, np.arange(32) - x) for _, y, x in cloud)
    np.testing.assert_allclose(light[0], direct, atol=0.005 * direct.max())
    for cloud, patched in zip(evolution.parents.clouds, evolution.parents.lights, strict=True):
        fresh = np.zeros_like(patched)
        kernels.stamp_all(fresh, evolution.target.stamps, cloud)
        np.testing.assert_allclose(patched, fresh, atol=1e-3)


def test_peeling_shares_the_sources_by_brightness():
    places = np.array([[9.0, 9.0], [22.0, 20.0]])
    positions = peeled(target_for(shoot(places[[0, 0, 0, 1]]).image), 100, None)[:, 1:]
    near = np.linalg.norm(positions[:, None] - places, axis=2) < 2.5
    np.testing.assert_allclose(near.sum(axis=0), [75, 25], atol=4)


@pytest.mark.parametrize(
    ("kind", "n_sources"), [("spectrum", None), ("plane", None), ("volume", 90)]
)
def test_two_points_are_found_with_their_light_in_any_number_of_dimensions(kind, n_sources):
    (shape, places), lights = POINTS[kind], [2e5, 1e5]
    psf = PSF.gaussian((4.0, 3.4, 3.4)[-len(shape) :], len(shape), error=0)
    result = deconvolve(spots(places, lights, shape, psf), psf, None, n_sources, "genetic")
    assert result.n_sources == (n_sources or result.n_sources)
    for place, light in zip(places, lights, strict=True):
        near = result.positions[np.linalg.norm(result.positions - place, axis=1) < 3]
        assert near.mean(axis=0) == pytest.approx(place, abs=0.1)
        assert near.std(axis=0).max() < 0.6  # the PSF's is 1.4 or more
        assert len(near) * result.intensity == pytest.approx(light, rel=0.06)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"noise": 60}, "noise floor"),
        ({"n_sources": 8}, "no gain"),
        ({"search": Search(max_generations=5)}, "generation limit"),
    ],
)
def test_each_way_to_stop_is_named(options, reason):
    assert deconvolve(pair().image, EXACT, method="genetic", **options).stop_reason == reason


def test_without_background_alpha_is_the_light_over_n():
    image = pair(background=0).image
    result = deconvolve(image, EXACT, None, 300, "genetic", "none")
    assert result.model.sum() == pytest.approx(image.sum(), rel=1e-3)
    assert result.intensity == pytest.approx(image.sum() / 300, rel=0.01)
    assert not result.background.any()


def test_in_haze_it_finds_the_light_that_the_default_does():
    sample, roi = images.microtubules(), np.s_[72:104, 20:52]
    genetic, hybrid = (
        deconvolve(sample.image.data, sample.psf, roi, method=method, background="smooth")
        for method in ("genetic", "hybrid")
    )
    assert genetic.n_sources * genetic.intensity < 1.5 * hybrid.n_sources * hybrid.intensity


def test_an_even_background_is_fitted_as_the_published_constant():
    result = deconvolve(pair().image, EXACT, method="genetic")
    assert result.background_kind == "constant"
    np.testing.assert_allclose(result.background, 100, atol=3)


def test_a_psf_that_is_too_wide_is_named():
    sample = images.two_lines()
    wide = PSF.gaussian(1.6 * sample.psf.fwhm[0])
    assert "psf too wide" in deconvolve(sample.image.data, wide, method="genetic").doubts


def test_stopping_short_is_not_blamed_on_the_psf():
    cells = images.hazy_microtubules()
    short = deconvolve(cells.image.data, cells.psf, np.s_[:40, :40], 1500, "genetic")
    assert "psf too wide" not in short.doubts
