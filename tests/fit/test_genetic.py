from dataclasses import replace

import numpy as np
import pytest

from benchmarks import specimens
from napari_suppose import PSF, Search, deconvolve
from napari_suppose.fit.kernels import breeding
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.plan import DEFAULTS
from napari_suppose.fit.published.genetic import Evolution
from napari_suppose.fit.start import drawn, peeled
from napari_suppose.fit.verdict import judge
from napari_suppose.samples import images
from tests.fit.scenes import EXACT, pair, problem_of, shoot

N = 400


def evolution_of(**plan):
    problem, rng = problem_of(pair().image, method="genetic"), np.random.default_rng(0)
    plan = replace(DEFAULTS["genetic"], **plan)
    return Evolution(problem, plan, [drawn(problem, N, rng) for _ in range(plan.population)], rng)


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
    breeding.select(1 / fitness, 2, ranks, chosen)
    assert chosen.tolist() == [1, 2, 1, 1, 1, 2]


def test_crossover_exchanges_about_half_of_the_sources():
    evolution = evolution_of()
    one, other = evolution.cloud(0).copy(), evolution.cloud(1).copy()
    breeding.cross(evolution.parents, 0, 1, N, evolution.random[0])
    moved = (evolution.cloud(0) != one).any(axis=1, keepdims=True)
    assert moved.mean() == pytest.approx(0.5, abs=0.08)
    np.testing.assert_array_equal(evolution.cloud(0), np.where(moved, other, one))
    np.testing.assert_array_equal(evolution.cloud(1), np.where(moved, one, other))


def test_mutation_moves_its_share_of_sources_by_at_most_its_step():
    evolution = evolution_of(mutation_fraction=0.02, mutation_step=0.1)
    parents, before = evolution.parents, evolution.cloud(0).copy()
    mesh = evolution.problem.mesh
    breeding.mutate(
        parents.clouds[0], parents.meshes[0], N, evolution.rules, mesh.limits, evolution.random[0]
    )
    moves = np.abs(mesh.positions_of(evolution.cloud(0)) - mesh.positions_of(before)).max(axis=1)
    assert np.count_nonzero(moves) == 8
    assert 0.03 < moves.max() / EXACT.fwhm[0] <= 0.1


def test_the_elite_is_never_lost_and_patched_meshes_stay_true():
    evolution = evolution_of(crossover_rate=1.0, mutation_step=2.0)
    assert all(evolution.advance(5) >= 0 for _ in range(20))
    for cloud, patched in zip(evolution.parents.clouds, evolution.parents.meshes, strict=True):
        fresh = np.empty_like(patched)
        draw_all(fresh, cloud, N)
        np.testing.assert_allclose(patched, fresh, atol=1e-3)


def test_peeling_shares_the_sources_by_brightness():
    spots = np.array([[9.0, 9.0], [22.0, 20.0]])
    problem = problem_of(shoot(spots[[0, 0, 0, 1]]).image, method="genetic")
    positions = problem.mesh.positions_of(peeled(problem, 100))
    near = np.linalg.norm(positions[:, None] - spots, axis=2) < 2.5
    np.testing.assert_allclose(near.sum(axis=0), [75, 25], atol=4)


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


def test_in_haze_it_finds_the_light_that_the_hybrid_does():
    sample, roi = images.microtubules(), np.s_[72:104, 20:52]
    genetic, hybrid = (
        deconvolve(sample.image.data, sample.psf, roi, method=method, background="smooth")
        for method in ("genetic", "hybrid")
    )
    assert genetic.n_sources * genetic.intensity < 1.5 * hybrid.n_sources * hybrid.intensity


def test_stopping_short_is_not_blamed_on_the_psf():
    cells = images.hazy_microtubules()
    short = deconvolve(cells.image.data, cells.psf, np.s_[:72, :72], method="genetic")
    assert "psf too wide" in judge(short, short.model)
    assert "psf too wide" not in short.doubts
    sample = images.two_lines()
    wide = PSF.gaussian(1.6 * sample.psf.fwhm[0])
    assert "psf too wide" in deconvolve(sample.image.data, wide, method="genetic").doubts
