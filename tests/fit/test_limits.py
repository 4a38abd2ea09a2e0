"""At each stated limit the fit works, and past it the request is refused. Large ones are shrunk."""

import numpy as np
import pytest

from napari_suppose import PSF, Search, SupposeError, deconvolve
from napari_suppose.fit import default, limits, sources, validation
from napari_suppose.fit.published import genetic, optimal_n
from tests.fit.scenes import EXACT, fibres, pair, spots

IMAGE = pair().image
METHODS = pytest.mark.parametrize("method", ["hybrid", "genetic"])


@METHODS
@pytest.mark.parametrize("columns", [32, 400])
def test_a_dense_image_is_fitted_with_no_more_than_the_most_sources(monkeypatch, method, columns):
    image = np.pad(fibres(32).image, ((0, 0), (0, columns - 32)), "symmetric")
    most = 10 * columns
    monkeypatch.setattr(optimal_n, "_MOST", most)
    for module in (sources, validation):
        monkeypatch.setattr(module, "MAX_SOURCES", most)
    result = deconvolve(image, EXACT, method=method, search=Search(max_generations=100))
    assert 0.6 * most < result.n_sources <= most
    assert result.model.sum() == pytest.approx(image.sum(), rel=0.03)
    with pytest.raises(SupposeError, match="n_sources"):
        deconvolve(image, EXACT, None, most + 1, method)


@METHODS
def test_one_source_lies_at_a_point(method):
    result = deconvolve(spots([(9.4, 12.2)], [1e5], (20, 24), EXACT), EXACT, None, 1, method)
    np.testing.assert_allclose(result.positions, [(9.4, 12.2)], atol=1)


def test_the_largest_region(monkeypatch):
    monkeypatch.setattr(validation, "MAX_PIXELS", 400)
    assert deconvolve(IMAGE, EXACT, np.s_[6:26, 6:26]).n_sources
    with pytest.raises(SupposeError, match="past the limit of 400"):
        deconvolve(IMAGE, EXACT, np.s_[6:27, 6:26])


@METHODS
@pytest.mark.parametrize("shape", [(4,), (4, 4), (1, 4, 4)])
def test_the_smallest_image(method, shape):
    psf, place = PSF.gaussian(3, len(shape)), np.subtract(shape, 1) / 2
    result = deconvolve(spots([place], [1e6], shape, psf), psf, method=method, noise=10)
    assert result.positions.shape[1] == len(shape)
    assert np.isfinite(result.model).all()


@METHODS
@pytest.mark.parametrize(("fwhm", "size"), [(1, 16), (64, 200)])
def test_the_narrowest_and_the_widest_psf(method, fwhm, size):
    psf, place = PSF.gaussian(fwhm), (size / 2, size / 2 - 1)
    image = spots([place], [2000 * fwhm**2], (size, size), psf)
    result = deconvolve(image, psf, method=method, search=Search(max_generations=300))
    assert np.median(result.positions, axis=0) == pytest.approx(place, abs=0.2 * fwhm)


@pytest.mark.parametrize("power", [-1, 1])
def test_the_least_and_the_greatest_range_of_values(power):
    scale = (limits.MAX_COUNTS / 2) ** power / np.ptp(IMAGE)
    plain, scaled = deconvolve(IMAGE, EXACT), deconvolve(IMAGE * scale, EXACT)
    np.testing.assert_allclose(scaled.model / scale, plain.model, rtol=0.02)
    with pytest.raises(SupposeError, match="Rescale"):
        deconvolve(IMAGE * scale * 4.0**power, EXACT)


def test_the_most_workers_and_too_little_working_memory_change_nothing(monkeypatch):
    image = np.tile(IMAGE, 12)
    plain = deconvolve(image, EXACT, workers=1)
    monkeypatch.setattr(default, "MAX_WORKING_BYTES", 1)
    crowded = deconvolve(image, EXACT, workers=limits.MAX_WORKERS)
    np.testing.assert_array_equal(crowded.positions, plain.positions)


def test_the_largest_population(monkeypatch):
    monkeypatch.setattr(genetic, "MAX_POPULATION_BYTES", 2**20)
    assert deconvolve(IMAGE, EXACT, None, 4000, "genetic").n_sources == 4000
    with pytest.raises(SupposeError, match="more than 1 MB"):
        deconvolve(IMAGE, EXACT, None, 6000, "genetic")


@pytest.mark.parametrize("end", [0, 1])
@METHODS
def test_each_parameter_of_the_search_at_the_ends_of_its_range(method, end):
    ends = {name: span[end] for name, span in validation.SEARCH_RANGES.items()}
    search = Search(**ends | {"max_generations": 2})
    result = deconvolve(IMAGE[8:24, 8:24], EXACT, None, 50, method, search=search)
    assert np.isfinite(result.positions).all()
    assert np.isfinite(result.model).all()
