import threading

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import again, specimens
from napari_suppose import PSF, Search, deconvolve, estimate_n, picture
from napari_suppose.fit.kernels import genetic as kernels
from napari_suppose.fit.light import image_of
from napari_suppose.fit.published import search
from napari_suppose.fit.published.blocks import Blocks
from napari_suppose.fit.published.peeling import peel, rough_guess
from napari_suppose.fit.published.plan import GENETIC_DEFAULTS
from napari_suppose.geometry.region import Region
from napari_suppose.psf.field import Variation
from napari_suppose.psf.profiles import GaussianHalo
from napari_suppose.samples import images
from tests.fit.scenes import EXACT, fibres, measured, pair, shoot, spots

POINTS = {
    "spectrum": ((60,), [(24.3,), (31.6,)]),
    "plane": ((24, 26), [(9.3, 9.8), (14.1, 15.6)]),
    "volume": ((14, 16, 18), [(5.2, 6.3, 6.8), (8.4, 9.1, 11.6)]),
}


class Block:
    """Sources at the middle of one block, and an image that has them one pixel further on."""

    def __init__(self, shape=(24, 24), size=2, n=200, step=0.2):
        self.psf = PSF.gaussian(3.4, len(shape), error=0)
        patch = measured(spots([np.divide(shape, 2)], [1e5], shape, self.psf), self.psf).patch
        self.blocks = blocks = Blocks(patch, step)
        assert len(blocks) == 1
        self.canvas = Region(tuple(-blocks.rim - blocks.margin), blocks.canvas)
        self.population = np.zeros((size, n, 3), np.int32)
        for axis, length in enumerate(shape):
            self.population[..., axis - len(shape)] = blocks.on_lattice(length / 2, axis)
        self.homes, self.tether = self.population[0].copy(), 0.0
        self.wanted = image_of(self.positions() + 1, self.psf, self.canvas)
        self.residual = self.wanted - image_of(self.positions(), self.psf, self.canvas)

    def positions(self, individual=0):
        cloud = self.population[individual]
        return self.blocks.in_image(cloud, np.full((len(cloud), self.psf.ndim), 0.5))

    def evolve(self, generations=1, threshold=0.0, elite=0, crossover=0.0, rate=1.0, fraction=1.0):
        blocks, ones = self.blocks, np.ones(self.residual.size, np.float32)
        return kernels.evolve(
            *(blocks.lattice, blocks.table(0), blocks.runs),
            kernels.Rules(elite, crossover, rate, fraction, blocks.step),
            *(
                self.residual.ravel(),
                ones,
                np.tile(np.float32([threshold, self.tether]), len(ones)),
            ),
            *(self.population, self.homes, (0, self.population.shape[1]), (0, 0, 0)),
            *(generations, np.uint64(0x123456789ABCDEF)),
        )


def test_the_published_lines_come_out_as_published():
    psf = PSF.gaussian(specimens.PUBLISHED_FWHM, error=0)
    fits = [deconvolve(specimens.published(i), psf, None, 461, "genetic") for i in range(4)]
    width, bias = np.mean([specimens.published_lobes(fit.positions) for fit in fits], axis=0)
    assert width < 0.4
    assert bias < 0.06
    assert {fit.n_sources for fit in fits} == {461}


def test_selection_copies_by_fitness_and_fills_up_with_the_best():
    fitness = np.array([1.0, 8, 3, 1, 2, 1])  # less the offset: 0, 7, 2, 0, 1, 0
    chosen = np.zeros(6, np.int64)
    kernels.select(1 / fitness, 2, chosen)
    assert chosen.tolist() == [1, 2, 1, 1, 1, 2]


def test_crossover_takes_half_of_a_mates_better_positions_and_none_of_its_worse():
    block = Block(n=400)
    first, mate = block.population
    mate[:100, 2] += 4  # towards the light
    mate[100:, 1] -= 4  # away from it, so that the first individual is the fitter
    before, offered = first.copy(), mate.copy()
    block.evolve(crossover=1.0, rate=0.0)
    taken = (first != before).any(axis=1)
    assert taken[:100].mean() == pytest.approx(0.5, abs=0.13)
    assert not taken[100:].any()
    np.testing.assert_array_equal(first[taken], offered[taken])


def test_mutation_offers_its_share_of_sources_a_step_and_keeps_the_moves_that_help():
    block = Block(n=2000, step=0.1)
    before = block.positions()
    n_moved = block.evolve(fraction=0.05)
    moves = block.positions() - before
    assert n_moved == np.count_nonzero(moves.any(axis=1)) == pytest.approx(50, abs=15)
    assert np.median(np.abs(moves[moves.any(axis=1)]).max(axis=1)) / 3.4 == pytest.approx(0.07, 0.4)
    assert moves.sum(axis=1).min() >= 0


def test_a_move_needs_the_evidence_that_its_place_asks_for():
    block = Block()
    significance = np.linalg.norm(block.residual)  # no move could have more
    assert block.evolve(threshold=float(significance)) == 0
    assert block.evolve(threshold=float(significance) / 2) > 20


def test_a_tether_lets_a_source_stray_in_proportion_to_the_evidence():
    strayed = []
    for stiffness in (10, 20):
        block = Block()
        before, block.tether = block.positions(), stiffness * np.linalg.norm(block.residual)
        block.evolve(generations=60)
        strayed.append((block.positions() - before).mean())
    assert 0.05 < strayed[0] < 0.4  # of the whole pixel that the light asks for
    assert strayed[1] == pytest.approx(strayed[0] / 2, rel=0.3)


def test_bright_chromatin_is_not_drawn_as_a_net_of_filaments():
    """Sources that move freely leave a real share of 0.4."""
    truth = np.asarray(images.chromatin().image.data, float)[60:188, 20:148]
    exposure = again.expose(truth, again.Widefield(), 3000)
    result = deconvolve(exposure.image, exposure.microscope.psf, method="genetic")
    assert exposure.real_share(picture(result).data / 4) > 0.52


def test_the_elite_passes_unchanged():
    block = Block(size=3)
    before = block.population[0].copy()
    block.evolve(elite=1)
    assert [np.array_equal(cloud, before) for cloud in block.population].count(True) == 1


@pytest.mark.parametrize("shape", [(60,), (24, 24), (12, 12, 12)])
def test_the_residual_stays_that_of_the_fittest_cloud(shape):
    block = Block(shape, size=4)
    start = np.linalg.norm(block.residual)
    block.evolve(generations=12, elite=1, crossover=1.0)
    fresh = block.wanted - image_of(block.positions(), block.psf, block.canvas)
    assert np.linalg.norm(fresh - block.residual) < 0.06 * start
    assert np.linalg.norm(fresh) < 0.2 * start


@pytest.mark.parametrize("step", [0, 0.01, 0.2, 1.3, 10])
@pytest.mark.parametrize("fwhm", [(1,), (17.3,), (3.4, 5), (1, 1), (2, 3, 3)])
def test_no_move_reaches_past_the_cut_out_or_the_table(fwhm, step):
    """The kernel checks no address."""
    psf, shape = PSF.gaussian(fwhm, len(fwhm)), (20,) * len(fwhm)
    blocks = Blocks(measured(spots([np.divide(shape, 2)], [1e5], shape, psf), psf).patch, step)
    bits, pixels, phases, strides, low, high, longest = map(np.array, blocks.lattice[:7])
    assert (blocks.step <= longest).all()
    first, last = blocks.runs.min(axis=0) // 4, blocks.runs.max(axis=0) // 4 + kernels.LANES - 1
    assert (low >> bits) @ pixels + first[0] >= 0
    assert (high >> bits) @ pixels + last[0] < np.prod(blocks.side + 2 * blocks.rim)
    apart = -(-longest >> (bits + 1)) @ strides  # from either end of a move to its middle
    assert first[1] - apart >= 0
    assert last[1] + apart + (2**bits - 1) @ phases < len(blocks.table(0))


@pytest.mark.parametrize(
    "change",
    [
        {"population": 7},
        {"elite": 2},
        {"crossover_rate": 0},
        {"mutation_rate": 0.4},
        {"mutation_fraction": 0.1},
        {"mutation_step": 0.05},
        {"max_generations": 3},
    ],
)
def test_each_field_of_the_search_has_an_effect(change):
    usual, defaults, changed = (
        deconvolve(pair().image, EXACT, None, 500, "genetic", search=each).positions
        for each in (None, GENETIC_DEFAULTS, Search(**change))
    )
    np.testing.assert_array_equal(defaults, usual)
    assert not np.array_equal(changed, usual)


def test_the_search_does_the_sharpening_itself():
    shot, idle = pair(), Search(mutation_rate=0, crossover_rate=0)
    fits = (deconvolve(shot.image, EXACT, method="genetic", search=each) for each in (idle, None))
    start, found = (specimens.cloud_error(fit.positions, shot) for fit in fits)
    assert found < start / 2


def test_peeling_finds_the_places_within_a_cell_and_shares_the_sources_by_brightness():
    places = np.array([[9.0, 9.0], [13.0, 14.0]])  # in one cell
    patch = measured(shoot(places[[0, 0, 0, 1]]).image).patch
    background, _, intensity = rough_guess(patch, 100)
    pixels = peel(patch, background, np.full((100, 2), 15.0), intensity)
    near = np.linalg.norm(pixels[:, None] - places, axis=2) < 3
    np.testing.assert_allclose(near.sum(axis=0), [75, 25], atol=6)


def test_it_sharpens_a_bright_line_without_fitting_the_noise_of_a_dim_body_beside_it():
    line = 4e5 * image_of(specimens.line([20, 10], 1.5, 24), EXACT, Region((0, 0), (40, 64)))
    body = np.zeros((40, 64))
    body[6:34, 26:58] = 100
    light = 3000 * line / line.max() + ndimage.gaussian_filter(body, EXACT.profile.sigma)
    image = np.random.default_rng(0).poisson(20 + light)
    result = deconvolve(image, EXACT, None, 60_000, "genetic", "constant", explore=True)

    def speckle(positions):
        counts = np.histogramdd(positions, (8, 10), [(12, 28), (32, 52)])[0]
        return counts.std() / counts.mean()

    on_line = result.positions[result.positions[:, 1] < 20]
    assert np.linalg.eigvalsh(np.cov(on_line.T))[0] ** 0.5 < 0.5  # the PSF's is 1.44
    assert speckle(result.positions) < 0.22
    assert speckle(result.states[-1].positions) > 0.4


def test_a_psf_that_varies_is_followed():
    terms = ((1, 1, 0), (0, 0, 0), (0.3, 0.3, 0))
    variation = Variation((20, 260), terms, ((-1, -1), (1, 1)), (0.5, 2))
    psf = PSF(GaussianHalo((1.7, 1.7)), error=0, variation=variation)
    places = np.array([[9.6, 20.3], [10.2, 240.6]])
    image = np.random.default_rng(0).poisson(
        100 + 1e5 * image_of(places, psf, Region((0, 0), (20, 260)))
    )
    result = deconvolve(image, psf, method="genetic")
    assert result.chi2 < 1.1
    for place in places:
        near = result.positions[np.linalg.norm(result.positions - place, axis=1) < 5]
        assert near.mean(axis=0) == pytest.approx(place, abs=0.1)
        assert near.std(axis=0).max() < 0.6


def test_progress_shows_the_whole_cloud_and_stop_keeps_the_last_one_shown():
    seen, cancel, roi = [], threading.Event(), np.s_[4:60, 2:62]

    def watch(progress):
        seen.append(progress)
        if progress.fraction > 0.5:
            cancel.set()

    image = fibres(64).image
    result = deconvolve(image, EXACT, roi, 3000, "genetic", progress=watch, cancel=cancel)
    assert result.stop_reason == "stopped"
    assert np.diff([each.fraction for each in seen]).min() >= 0
    assert seen[-1].chi2 < seen[0].chi2 / 2
    assert result.n_sources == 3000
    np.testing.assert_array_equal(result.positions, seen[-1].positions)


def test_a_rough_cloud_evolves_during_a_long_trial_fit_and_stop_keeps_it(monkeypatch):
    seen, cancel, fit = [], threading.Event(), search.search_by_default

    def slow(*arguments):
        cancel.wait(30)
        return fit(*arguments)

    def watch(progress):
        seen.append(progress)
        if len(seen) == 6:
            cancel.set()

    monkeypatch.setattr(search, "search_by_default", slow)
    monkeypatch.setattr(search, "_SECONDS_BETWEEN_REPORTS", 0.001)
    shot = pair()
    result = deconvolve(shot.image, EXACT, None, 800, "genetic", progress=watch, cancel=cancel)
    assert seen[-1].chi2 < seen[0].chi2 / 2
    assert (result.stop_reason, result.chi2) == ("stopped", pytest.approx(seen[-1].chi2))
    assert specimens.cloud_error(result.positions, shot) < 0.4


def test_a_stop_before_the_start_keeps_the_peeled_cloud():
    cancel = threading.Event()
    cancel.set()
    image = spots([(9.4, 12.2)], [1e5], (20, 24), EXACT)
    result = deconvolve(image, EXACT, None, 300, "genetic", cancel=cancel)
    assert result.stop_reason == "stopped"
    assert result.positions.mean(axis=0) == pytest.approx((9.4, 12.2), abs=0.4)
    assert result.n_sources * result.intensity == pytest.approx(1e5, rel=0.1)


def test_the_estimate_gives_the_n_that_the_search_takes_and_says_why():
    image = pair().image
    estimate = estimate_n(image, EXACT)
    for method in ("genetic", "hybrid"):
        n = estimate.n_for(method)
        assert deconvolve(image, EXACT, method=method).n_sources == n >= estimate.n_optimal
        assert f"takes {n:,}" in estimate.explain(method)
        assert f"N_op = {estimate.n_optimal:,}" in estimate.explain(method)


@pytest.mark.parametrize(
    ("kind", "n_sources"), [("spectrum", None), ("plane", None), ("volume", 200)]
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
        assert len(near) * result.intensity == pytest.approx(light, rel=0.08)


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
