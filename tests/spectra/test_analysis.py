from dataclasses import replace

import numpy as np
import pytest

from napari_suppose import SupposeError
from napari_suppose.psf.profiles import SpectralLine
from napari_suppose.samples.spectra import expose, krypton, sodium
from napari_suppose.spectra.analysis import prepare, resolve
from napari_suppose.spectra.exposures import Exposures
from napari_suppose.spectra.reading.spectrum import Spectrum

NA = sodium()


def set_up(sample=NA, spectrum=None, **options):
    options.setdefault("references", [sample.reference])
    exposures = Exposures((spectrum or sample.spectrum,), (sample.dark,))
    return prepare(exposures, sample.range_nm, **options)


def taken(lines, seed=0):
    return expose(lines, np.random.default_rng(seed))


@pytest.mark.parametrize(("n_sources", "nm", "share"), [(None, 0.05, 0.05), (5, 0.22, 0.15)])
def test_the_sodium_doublet_is_resolved(n_sources, nm, share):
    resolved = resolve(set_up(), n_sources)
    assert [line.wavelength_nm for line in resolved.lines] == pytest.approx(list(NA.truth), abs=nm)
    assert [line.share for line in resolved.lines] == pytest.approx([2 / 3, 1 / 3], abs=share)


def test_raising_n_reaches_the_faint_krypton_line_at_a_stated_cost():
    setup = set_up(krypton())
    assert len(resolve(setup, 5).lines) == 2
    resolved = resolve(setup, 300)
    found = [line.wavelength_nm for line in resolved.lines]
    assert found == pytest.approx(list(krypton().truth), abs=0.15)
    doubled = 2 * resolved.estimate.n_optimal
    assert "1.12 times" in setup.cost(resolved.estimate, doubled)


@pytest.mark.parametrize("seed", range(4))
def test_a_single_line_stays_single_and_noise_gives_none(seed):
    single = resolve(set_up(spectrum=taken({589.3: 0.1 ** (seed / 2)}, seed)))
    assert [line.wavelength_nm for line in single.lines] == pytest.approx([589.3], abs=0.05)
    empty = resolve(set_up(spectrum=taken({}, seed + 10)))
    assert empty.lines == ()


@pytest.mark.parametrize("seed", [1001, 1002])
def test_a_hump_under_a_line_gives_no_second_one(seed):
    rng = np.random.default_rng(seed)
    at = 589 + rng.uniform(-0.5, 0.5)
    line = expose({at: 1}, rng)
    hump = rng.poisson(15_000 / np.cosh((line.wavelength_nm - at) / 3 - 0.5))
    resolved = resolve(set_up(spectrum=replace(line, counts=line.counts + hump)))
    assert [line.wavelength_nm for line in resolved.lines] == pytest.approx([at], abs=0.05)


def test_a_lopsided_line_under_a_typed_gaussian_is_not_split():
    resolved = resolve(set_up(spectrum=taken({589: 1}), fwhm_nm=1.0))
    assert [line.wavelength_nm for line in resolved.lines] == pytest.approx([589], abs=0.1)


def test_a_blend_too_close_to_prove_is_one_broad_row_that_names_its_parts():
    resolved = resolve(set_up(spectrum=taken({589: 0.1, 589.4: 0.1})))
    (line,) = resolved.lines
    assert line.parts_nm == pytest.approx([589, 589.4], abs=0.15)
    assert resolved.rows[0][-1] == "broad"
    assert f"may be a blend of {line.parts_nm[0]:.2f}" in resolved.summary


def test_a_response_from_far_along_the_detector_is_trusted_less():
    x = np.arange(1500.0)
    light = sum(4e4 * SpectralLine(1.0, 0.8)(x - at) for at in (50, 100, 150))
    spectrum = Spectrum(400 + x / 10, np.random.default_rng(0).poisson(100 + light))
    near, far = (prepare(Exposures((spectrum,)), (low, low + 3)) for low in (418, 533))
    assert (near.response.psf.error < 0.02, near.warnings) == (True, ())
    assert far.response.psf.error > 0.1
    assert "focus changes" in far.warnings[0]


def test_the_response_comes_from_the_lines_nearest_to_the_range():
    x = np.arange(1500.0)
    light = sum(
        4e4 * SpectralLine(1.0, 0.8).stretched(1 + at / 1500)(x - at) for at in range(50, 1500, 70)
    )
    spectrum = Spectrum(400 + x / 10, np.random.default_rng(0).poisson(100 + light))
    blue, red = (prepare(Exposures((spectrum,)), (low, low + 3)) for low in (414, 533))
    assert red.fwhm_nm / blue.fwhm_nm == pytest.approx(1.9 / 1.1, rel=0.06)


def test_a_blend_is_not_its_own_response_without_a_warning():
    assert "in the range itself" in set_up(references=[]).warnings[-1]
    setup = set_up(spectrum=taken({546: 1, 589: 1, 589.3: 0.5, 610: 1}), references=[])
    assert "at 546.0, 610.0 nm" in setup.summary
    assert not setup.warnings


def test_known_lines_move_the_result_to_its_true_place():
    off = {
        role: replace(one, wavelength_nm=one.wavelength_nm * 1.002)
        for role, one in vars(NA).items()
        if isinstance(one, Spectrum)
    }
    resolved = resolve(set_up(replace(NA, **off), known_nm=[546.07, 614.31], lines_nm=[585.2]))
    assert [line.wavelength_nm for line in resolved.lines] == pytest.approx(
        list(NA.truth), abs=0.05
    )


def test_saturation_and_missing_rows_draw_warnings():
    full = replace(NA.spectrum, counts=np.minimum(NA.spectrum.counts, 30_000))
    assert "Saturated samples" in set_up(spectrum=full).warnings[0]
    gap = Spectrum(*(np.delete(a, 246) for a in (full.wavelength_nm, NA.spectrum.counts)))
    assert "unevenly spaced" in prepare(Exposures((gap,)), NA.range_nm, fwhm_nm=1).warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fwhm_nm": 0.01}, "0.01 nm, but samples are 0.22"),
        ({"lines_nm": [300]}, "300 nm is outside"),
        ({"references": [Spectrum(np.arange(400.0), NA.reference.counts)]}, "1 nm a sample"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(SupposeError, match=cause):
        set_up(**options)
