import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose import SupposeError, fit_psf
from napari_suppose.psf.profiles import SpectralLine
from napari_suppose.spectra.line_shape import fit_lines

TRUE = SpectralLine(rise=0.8, fall=0.5)


def lamp(lines, samples=400, profile=TRUE, seed=0):
    x = np.arange(float(samples))
    light = sum((height * profile(x - at) for at, height in lines.items()), np.zeros(samples))
    rng = np.random.default_rng(seed)
    return 500 + 0.5 * x + rng.poisson(light) + rng.normal(0, 10, samples)


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.floats(0.3, 1.2), st.floats(0.6, 1.6), st.floats(0, 1), st.sampled_from([1e-6, 1, 1e6]))
def test_the_response_is_recovered_at_any_scale(rise, ratio, phase, scale):
    truth = SpectralLine(rise, rise * ratio)
    places = np.array([70.0, 200.3, 320.6]) + phase
    calibration = fit_lines([scale * lamp(dict.fromkeys(places, 60_000), profile=truth)])
    assert calibration.psf.profile.rise == pytest.approx(truth.rise, rel=0.04)
    assert calibration.psf.profile.fall == pytest.approx(truth.fall, rel=0.04)
    assert [b.position[0] for b in calibration.beads if b.used] == pytest.approx(places, abs=0.1)
    assert calibration.psf.error < 0.02


def test_each_unfit_line_is_dropped_with_its_reason():
    lines = {
        5: 2e4, 60: 3e4, 120: 2e4, 122.7: 1e4, 180: 3e4, 240: 2e4, 250: 2e4, 310: 280, 370: 2e5,
        430: 2e4, 490: 3e4,
    }  # fmt: skip
    counts = np.minimum(lamp(lines, 600), 40_000)
    counts[430], counts[550] = np.nan, 9000
    calibration = fit_lines([counts])
    assert [bead.reason for bead in calibration.beads] == [
        "edge", "", "wide", "", "blend", "blend", "faint", "saturated", "incomplete", "", "spike",
    ]  # fmt: skip
    assert calibration.psf.profile.fall == pytest.approx(TRUE.fall, rel=0.03)


def test_one_line_in_a_short_window_is_enough_but_draws_a_warning():
    calibration = fit_psf(lamp({12.4: 50_000}, 25))
    assert calibration.beads[0].position[0] == pytest.approx(12.4, abs=0.1)
    assert calibration.psf.profile.rise == pytest.approx(TRUE.rise, rel=0.05)
    assert "one line" in calibration.warnings[0]


def test_given_positions_and_several_spectra():
    spectra = [lamp({50.2: 3e4, 150: 3e4}, 200), lamp({80.7: 2e4}, 150, seed=1)]
    beads = fit_psf(spectra, [[52, 49, 100], [80]]).beads
    assert [(b.image, b.reason) for b in beads] == [
        (0, ""),
        (0, "duplicate"),
        (0, "faint"),
        (1, ""),
    ]
    assert [b.position[0] for b in beads if b.used] == pytest.approx([50.2, 80.7], abs=0.1)


def test_g_is_what_the_formula_misses_and_big_g_its_autocorrelation():
    def gaussian(x):
        return np.exp(-0.5 * (x / 2.5) ** 2)

    psf = fit_lines([lamp({70: 6e4, 200.3: 6e4, 320.6: 6e4}, profile=gaussian)]).psf
    g, middle = psf.residual, psf.radius[0]
    assert (
        0.02 < psf.error == pytest.approx(np.linalg.norm(g) / np.linalg.norm(psf.kernel), rel=0.1)
    )
    # A Gaussian has a blunter top and fuller shoulders than the published response.
    assert g[middle] < 0 < min(g[middle - 3], g[middle + 3])
    assert psf.residual_autocorrelation[2 * middle] == pytest.approx(g @ g)


@pytest.mark.parametrize(
    ("counts", "positions", "cause"),
    [
        (lamp({}), None, "No line stands out"),
        (np.ones(50), None, "No line stands out"),
        (np.minimum(lamp({200: 1e5}), 9000), None, "1 saturated"),
        (np.full(50, np.nan), None, "0 of them with a value"),
        (np.zeros(200_000), None, "200,000 samples"),
        (lamp({200: 1e4}), [546.07], "546.07, outside"),
    ],
)
def test_refusals(counts, positions, cause):
    with pytest.raises(SupposeError, match=cause):
        fit_lines([counts], [positions])
