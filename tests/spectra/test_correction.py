import numpy as np
import pytest

from napari_suppose import SupposeError
from napari_suppose.spectra.correction import correct_spectrum
from napari_suppose.spectra.exposures import Exposures, noise_from_repeats
from napari_suppose.spectra.reading.spectrum import Spectrum

NM = np.linspace(400, 700, 1500)
LIGHT = sum(2e4 * np.exp(-0.5 * ((NM - at) / 3) ** 2) for at in range(430, 700, 40))
PATTERN = 900 + np.random.default_rng(9).normal(0, 60, len(NM))
SENSITIVITY = np.clip((NM - 420) / 200, 0, 1)


def expose(light, rng, name="taken"):
    """Read noise of 12 counts, and 2 counts for each photon."""
    return Spectrum(NM, PATTERN + 2 * rng.poisson(light / 2) + rng.normal(0, 12, len(NM)), name)


def test_dark_and_lamp_take_out_the_detector():
    dark, lamp = Spectrum(NM, PATTERN), Spectrum(NM, PATTERN + 4e4 * SENSITIVITY)
    taken = Spectrum(NM, PATTERN + LIGHT * SENSITIVITY)
    np.testing.assert_allclose(correct_spectrum(taken, dark).counts, LIGHT * SENSITIVITY, atol=1e-9)
    corrected = correct_spectrum(taken, dark, lamp)
    assert np.isnan(corrected.counts[NM <= 420]).all()
    np.testing.assert_allclose(corrected.counts[NM > 421], LIGHT[NM > 421] / 4e4, atol=1e-9)
    assert "gives no light" in corrected.notes[0]


def test_noise_in_an_unlit_lamp_is_not_taken_for_light():
    rng = np.random.default_rng(0)
    dark = expose(0 * NM, rng)
    corrected = correct_spectrum(expose(LIGHT, rng), dark, expose(3000 * SENSITIVITY, rng))
    assert np.isnan(corrected.counts[NM <= 420]).all()
    assert np.isfinite(corrected.counts[NM > 450]).all()
    with pytest.raises(SupposeError, match=r"off\.txt, gives no light"):
        correct_spectrum(expose(LIGHT, rng), dark, expose(0 * NM, rng, "off.txt"))


def test_saturation_is_found_before_the_dark_hides_it():
    taken = Spectrum(NM, np.minimum(PATTERN + LIGHT, 15_000))
    corrected = correct_spectrum(taken, Spectrum(NM, PATTERN))
    np.testing.assert_array_equal(np.isnan(corrected.counts), taken.counts == 15_000)


@pytest.mark.parametrize("role", ["dark", "lamp"])
def test_axes_must_match_but_for_rounding(role):
    taken, values = Spectrum(NM, LIGHT, "a.txt"), 100 + NM
    assert correct_spectrum(taken, **{role: Spectrum(NM.round(2), values)}).name == "a.txt"
    with pytest.raises(SupposeError, match=f"the {role}, b.txt, has 400.2 nm where a.txt has 400"):
        correct_spectrum(taken, **{role: Spectrum(NM + 0.2, values, "b.txt")})
    with pytest.raises(SupposeError, match=r"has 1499 samples.*has 1500 samples"):
        correct_spectrum(taken, **{role: Spectrum(NM[1:], values[1:])})


@pytest.mark.parametrize("repeats", [2, 8])
def test_repeats_give_the_noise_despite_flicker_and_a_cosmic_ray(repeats):
    rng = np.random.default_rng(repeats)
    exposures = [expose(LIGHT * rng.uniform(0.9, 1.1), rng) for _ in range(repeats)]
    exposures[0].counts[20] += 5000
    noise = noise_from_repeats(exposures, Spectrum(NM, PATTERN))
    assert noise.floor == pytest.approx(144, rel=0.25)
    assert noise.gain == pytest.approx(2, rel=0.2)


def test_repeats_must_be_several_and_different():
    one = expose(LIGHT, np.random.default_rng(0))
    with pytest.raises(SupposeError, match="at least two"):
        noise_from_repeats([one])
    with pytest.raises(SupposeError, match="identical"):
        noise_from_repeats([one, one])


@pytest.mark.parametrize("with_lamp", [False, True])
def test_the_stated_noise_is_that_of_the_corrected_mean(with_lamp):
    rng = np.random.default_rng(1)
    lamp = expose(np.full(len(NM), 4e4), rng) if with_lamp else None
    exposures = Exposures(tuple(expose(LIGHT, rng) for _ in range(4)), (expose(0 * NM, rng),), lamp)
    truth = LIGHT / 4e4 if with_lamp else LIGHT
    variance = exposures.noise((slice(0, len(NM)),)).variance(truth)
    assert 0.6 < np.mean((exposures.spectrum.counts - truth) ** 2 / variance) < 1.2
