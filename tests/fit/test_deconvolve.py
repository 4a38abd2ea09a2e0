"""The promises of `deconvolve` that hold for any specimen."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import specimens
from napari_suppose import PSF, Search, SupposeError, deconvolve
from tests.fit.scenes import EXACT, fibres, pair

IMAGE = pair().image.round()
METHODS = pytest.mark.parametrize("method", ["hybrid", "genetic"])


@settings(max_examples=8)
@given(st.integers(-(10**6), 10**6), st.floats(-12, 12))
def test_offset_and_scale_give_the_same_cloud(offset, power):
    plain, other = deconvolve(IMAGE, EXACT), deconvolve((IMAGE + offset) * 10**power, EXACT)
    np.testing.assert_array_equal(other.positions, plain.positions)
    assert other.intensity == pytest.approx(plain.intensity * 10**power)


@METHODS
@pytest.mark.parametrize("dtype", ["u2", ">i4", "f4"])
def test_the_type_does_not_matter_and_the_input_is_not_changed(dtype, method):
    image = np.asfortranarray(IMAGE.astype(dtype))
    image.flags.writeable = False
    np.testing.assert_array_equal(
        deconvolve(image, EXACT, method=method).positions,
        deconvolve(IMAGE, EXACT, method=method).positions,
    )


@METHODS
def test_the_seed_decides_and_the_workers_do_not(method):
    def cloud(seed, workers):
        return deconvolve(IMAGE, EXACT, None, 900, method, seed=seed, workers=workers).positions

    np.testing.assert_array_equal(cloud(3, 1), cloud(3, 4))
    assert not np.array_equal(cloud(3, 1), cloud(4, 1))


@settings(max_examples=10)
@given(st.integers(1, 5000), st.integers(5, 12))
def test_a_round_region_holds_exactly_the_sources_asked_for(n, radius):
    mask = np.hypot(*(np.indices(IMAGE.shape) - 15.0)) <= radius
    result = deconvolve(IMAGE, EXACT, mask, n)
    assert result.positions.shape == (n, 2)
    assert mask[tuple(np.floor(result.positions + 0.5).astype(int).T)].all()


def test_only_the_surroundings_of_the_region_are_read():
    class Vast:
        shape, dtype = (10**6, 10**6), IMAGE.dtype

        def __getitem__(self, key):
            assert key == np.s_[4888:5144, 6888:7144]
            return np.pad(IMAGE.astype(float), 112, constant_values=np.nan)

    far = deconvolve(Vast(), EXACT, np.s_[5009:5023, 7009:7023])
    near = deconvolve(IMAGE, EXACT, np.s_[9:23, 9:23])
    middle = far.positions.mean(axis=0) - [5000, 7000]
    np.testing.assert_allclose(middle, near.positions.mean(axis=0), atol=0.02)
    assert far.n_sources * far.intensity == pytest.approx(near.n_sources * near.intensity, rel=0.01)


def test_progress_rises_and_stop_keeps_the_best_so_far():
    seen, cancel = [], threading.Event()

    def watch(progress):
        seen.append(progress)
        if len(seen) == 2:
            cancel.set()

    image = pair(peak=50_000).image
    result = deconvolve(image, EXACT, progress=watch, cancel=cancel)
    assert result.stop_reason == "stopped"
    assert "stopped early" in result.doubts
    assert 0 < seen[0].fraction <= seen[1].fraction < 1
    assert result.chi2_history.tolist() == [progress.chi2 for progress in seen]
    assert result.chi2 < seen[0].chi2


@METHODS
def test_exploring_keeps_the_automatic_result_among_smoother_and_sharper_states(method):
    plain, explored = (deconvolve(IMAGE, EXACT, method=method, explore=e) for e in (False, True))
    np.testing.assert_array_equal(explored.positions, plain.positions)
    smoothest, sharpest = explored.at_detail(0), explored.at_detail(len(explored.states) - 1)
    assert smoothest.chi2 > 1.05 * explored.chi2
    # A thin specimen is at the noise floor already, where drawing the sources moves χ² as much.
    assert sharpest.chi2 < 1.005 * explored.chi2
    assert not np.array_equal(sharpest.positions, explored.positions)
    assert "past the data" in sharpest.doubts
    assert not explored.warnings


@given(st.integers(0, 30), st.sampled_from([0.05, 3, 1000]))
def test_noise_alone_gives_no_sources(seed, level):
    result = deconvolve(np.random.default_rng(seed).poisson(level, (40, 40)), EXACT)
    assert (result.n_sources, result.stop_reason) == (0, "no signal")


def test_an_empty_region_beside_a_bright_one_has_no_signal():
    result = deconvolve(IMAGE, EXACT, np.s_[0:7, 18:26])
    assert (result.n_sources, result.stop_reason) == (0, "no signal")
    assert result.chi2 < 1.5


def test_the_default_is_nearer_the_truth_than_the_image_is():
    shot = fibres(48, airy=True)
    result = deconvolve(shot.image, PSF.gaussian(shot.microscope.fwhm))
    truth = specimens.draw(shot.truth, 48, specimens.detail_of(shot))
    as_taken = specimens.mismatch(np.kron(shot.image - shot.background, np.ones((4, 4))), truth)
    assert specimens.cloud_error(result.positions, shot) < as_taken / 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"array": np.ones((20, 20))}, "constant"),
        ({"array": np.ones((400, 400))}, "constant"),
        ({"array": np.full((20, 20), np.nan)}, "all NaN"),
        ({"array": np.empty((0, 5))}, "empty"),
        ({"array": np.ones((3, 20, 20))}, "one plane"),
        ({"array": IMAGE + 1j}, "complex"),
        ({"array": "cells.tif"}, "read_image"),
        ({"array": IMAGE * 1e200}, "Rescale"),
        ({"array": np.broadcast_to(0, (10**5, 10**5))}, "past the limit"),
        ({"psf": EXACT.kernel}, "Give a PSF"),
        ({"roi": np.s_[40:50, 0:9]}, "no pixel of the image"),
        ({"roi": np.zeros((32, 32), bool)}, "no pixel of the image"),
        ({"roi": np.s_[5:7, 5:20]}, "smaller than the PSF"),
        ({"roi": np.s_[::2, :]}, "without a step"),
        ({"roi": np.ones((5, 5), bool)}, "boolean mask of the image's shape"),
        ({"n_sources": 0}, "n_sources is 0"),
        ({"n_sources": 2.5}, "whole number"),
        ({"n_sources": 10**9}, "20,000,000"),
        ({"n_sources": 10**7, "method": "genetic"}, "Lower search.population or n_sources"),
        (
            {"n_sources": 500_000, "method": "genetic", "search": Search(population=900)},
            "Lower search.population",
        ),
        ({"method": "fast"}, "hybrid, genetic"),
        ({"background": None}, "auto, none"),
        ({"seed": -1}, "seed is -1"),
        ({"workers": 0}, "workers is 0"),
        ({"noise": 0}, "noise is 0"),
        ({"saturation": -5}, "no pixel of the region is below"),
        ({"search": Search(population=4, elite=4)}, "no offspring"),
        ({"search": Search(mutation_rate=float("nan"))}, "mutation_rate"),
        ({"scheduler": 8786}, "address"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, words):
    with pytest.raises(SupposeError, match=words):
        deconvolve(**{"array": IMAGE, "psf": EXACT} | arguments)


def test_the_library_loads_neither_napari_nor_qt():
    code = (
        "import sys, napari_suppose as s; [getattr(s, name) for name in s.__all__];"
        "print({'napari', 'qtpy', 'PyQt6'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
